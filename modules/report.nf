include { memoryFor ; prelude ; timeFor } from './task'

// Writes report.html.
process REPORT {
    memory { memoryFor(task, 3, 0, []) }
    time { timeFor(task, 30, 0, []) }

    input:
    path plan
    path results, stageAs: 'results/*'
    path events
    path cohort
    path models
    path run
    val options

    output:
    path 'out', emit: result

    script:
    """
    ${prelude(task)}
    fp_report.py --plan ${plan} --results results --events ${events} --cohort ${cohort} --models ${models} \\
        --run ${run} --out out ${options}
    """

    stub:
    """
    mkdir out && touch out/report.html
    """
}
