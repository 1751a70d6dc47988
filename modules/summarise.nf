include { memoryFor ; prelude ; timeFor } from './task'

// Joins the subjects' results into the cohort's tables.
process SUMMARISE {
    memory { memoryFor(task, 3, 0.5, results) }
    time { timeFor(task, 30, 10, results) }

    input:
    path plan
    path results, stageAs: 'results/*'
    path events
    val options

    output:
    path 'cohort', emit: result

    script:
    """
    ${prelude(task)}
    fp_summarise.py --plan ${plan} --results results --events ${events} --out cohort ${options}
    """

    stub:
    """
    mkdir cohort
    """
}
