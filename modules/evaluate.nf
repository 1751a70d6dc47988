include { cpusFor ; given ; memoryFor ; prelude ; timeFor } from './task'

// Scores and draws one parcellation.
process EVALUATE {
    tag { "${meta.id} ${meta.method}" }
    cpus { cpusFor(tractogram) }
    memory { memoryFor(task, 2, 3, [downsampled, bold]) }
    time { timeFor(task, 20, 20, downsampled) }

    input:
    tuple val(meta), path(tractogram, stageAs: 'tractogram/*'), path(downsampled), path(parcellation), path(anatomy), path(bold), path(model)
    val options

    output:
    tuple val(meta), path("${meta.id}.${meta.method}.evaluation"), emit: result
    tuple val("${meta.id}"), val("${meta.method}"), path('notes.txt'), optional: true, topic: notes

    script:
    """
    ${prelude(task)}
    fp_evaluate.py tractogram/* --downsampled ${downsampled} --parcellation ${parcellation} ${given('anatomy', anatomy)} \\
        ${given('bold', bold)} ${given('model', model)} --out ${meta.id}.${meta.method}.evaluation ${options}
    """

    stub:
    """
    mkdir ${meta.id}.${meta.method}.evaluation
    """
}
