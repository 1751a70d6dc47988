include { memoryFor ; prelude ; timeFor } from './task'

// Builds the atlas space, or checks a given one. Stored, so that adding or mending subjects does not change it.
process REFERENCE {
    memory { memoryFor(task, 4, 0, []) }
    time { timeFor(task, 60, 0, []) }
    cpus 2
    storeDir { store }

    input:
    tuple val(store), path(tractograms, stageAs: 'tractogram???/*')
    val options

    output:
    path 'reference.trx', emit: result
    path 'notes.txt', optional: true, topic: stored_notes

    script:
    """
    ${prelude(task)}
    fp_reference.py tractogram*/* --out reference.trx ${options}
    """

    stub:
    """
    touch reference.trx
    """
}
