include { cpusFor ; memoryFor ; prelude ; timeFor } from './task'

// Reads the tractogram once, for all the steps that need only its shape.
process DOWNSAMPLE {
    tag { "${meta.id}" }
    cpus { cpusFor(tractogram) }
    memory { memoryFor(task, 2, 1, tractogram) }
    time { timeFor(task, 20, 10, tractogram) }

    input:
    tuple val(meta), path(tractogram, stageAs: 'tractogram/*'), val(stamp)
    val options

    output:
    tuple val(meta), path("${meta.id}.npz"), emit: result
    tuple val("${meta.id}"), val('downsample'), path('notes.txt'), optional: true, topic: notes

    script:
    """
    ${prelude(task)}
    fp_downsample.py tractogram/* --out ${meta.id}.npz ${options}
    """

    stub:
    """
    touch ${meta.id}.npz
    """
}
