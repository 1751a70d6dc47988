include { memoryFor ; prelude ; timeFor } from './task'

// Registers a subject to the reference.
process REGISTER {
    tag { "${meta.id}" }
    memory { memoryFor(task, 2, 2, downsampled) }
    time { timeFor(task, 20, 0, []) }

    input:
    tuple val(meta), path(downsampled)
    path reference
    val options

    output:
    tuple val(meta), path("${meta.id}.to_atlas.txt"), emit: result
    tuple val("${meta.id}"), val('register'), path('notes.txt'), optional: true, topic: notes

    script:
    """
    ${prelude(task)}
    fp_register.py ${downsampled} --reference ${reference} --out ${meta.id}.to_atlas.txt ${options}
    """

    stub:
    """
    touch ${meta.id}.to_atlas.txt
    """
}
