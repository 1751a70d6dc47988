include { memoryFor ; prelude ; timeFor } from './task'

// Clusters one subject with QuickBundles, for the others' clusters to be matched to.
process TEMPLATE {
    memory { memoryFor(task, 2, 1, files) }
    time { timeFor(task, 30, 0, []) }
    storeDir { store }

    input:
    tuple val(store), val(arguments), path(files)
    val options

    output:
    path 'quickbundles', emit: result
    path 'notes.txt', optional: true, topic: stored_notes

    script:
    """
    ${prelude(task)}
    fp_train.py quickbundles ${arguments} --out quickbundles ${options}
    """

    stub:
    """
    mkdir quickbundles
    """
}
