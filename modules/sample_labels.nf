include { cpusFor ; memoryFor ; prelude ; timeFor } from './task'

// Looks up each streamline's regions and end parcels.
process SAMPLE_LABELS {
    tag { "${meta.id}" }
    cpus { cpusFor(tractogram) }
    memory { memoryFor(task, 2, 1, tractogram) }
    time { timeFor(task, 20, 10, tractogram) }

    input:
    tuple val(meta), path(tractogram, stageAs: 'tractogram/*'), path(aligned), val(stamp)
    val options

    output:
    tuple val(meta), path("${meta.id}.anatomy.npz"), emit: result
    tuple val("${meta.id}"), val('sample labels'), path('notes.txt'), optional: true, topic: notes

    script:
    """
    ${prelude(task)}
    fp_sample_labels.py tractogram/* --labels ${aligned} --out ${meta.id}.anatomy.npz ${options}
    """

    stub:
    """
    touch ${meta.id}.anatomy.npz
    """
}
