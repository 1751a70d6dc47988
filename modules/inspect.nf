include { given ; memoryFor ; prelude ; timeFor } from './task'

// Scores and draws a subject's registration and labels.
process INSPECT {
    tag { "${meta.id}" }
    memory { memoryFor(task, 2, 2, downsampled) }
    time { timeFor(task, 20, 0, []) }

    input:
    tuple val(meta), path(downsampled), path(affine), path(aligned), path(b0, stageAs: 'b0/*')
    path reference
    val options

    output:
    tuple val(meta), path("${meta.id}.inspection"), emit: result

    script:
    """
    ${prelude(task)}
    fp_inspect.py ${downsampled} --affine ${affine} --reference ${reference} ${given('labels', aligned)} \\
        ${given('b0', b0, 'b0/*')} --out ${meta.id}.inspection ${options}
    """

    stub:
    """
    mkdir ${meta.id}.inspection
    """
}
