include { prelude } from './task'

// Reads the samplesheets and folders. They are staged only so that a container mounts them.
process PLAN {
    label 'head'

    input:
    tuple path(folders, stageAs: 'mounted/?'), val(stamp)
    val options

    output:
    path 'plan', emit: result
    tuple val(''), val('plan'), path('notes.txt'), optional: true, topic: notes

    script:
    """
    ${prelude(task)}
    fp_plan.py --out plan ${options}
    """
}
