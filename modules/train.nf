include { given ; memoryFor ; prelude ; timeFor } from './task'

// Trains one model. Stored like the reference; its checkpoints outlive the task, so that a retry carries on.
process TRAIN {
    tag { "cohort ${method}" }
    label 'gpu'
    memory { memoryFor(task, 8, 0.5, files) }
    time { timeFor(task, options.contains('cuda') || options.contains('paper') ? 480 : 60, 0, []) }
    storeDir { store }

    input:
    tuple val(method), val(store), path(checkpoints), val(arguments), path(files), path(superficial, stageAs: 'superficial/*'), path(deep, stageAs: 'deep/*'), path(tracts, stageAs: 'tracts/*')
    val options

    output:
    path "${method}", emit: result
    path 'notes.txt', optional: true, topic: stored_notes

    script:
    """
    ${prelude(task)}
    fp_train.py ${method} ${arguments} ${given('superficial', superficial, 'superficial/*')} ${given('deep', deep, 'deep/*')} \\
        ${given('tract-atlas', tracts, 'tracts/*')} --checkpoints ${checkpoints} --out ${method} ${options}
    """

    stub:
    """
    mkdir ${method}
    """
}
