include { prelude } from './task'

// Downloads a tract atlas, through the cache.
process FETCH {
    label 'head'

    input:
    path cache, stageAs: 'cache'
    val options

    output:
    path 'download', emit: result

    script:
    """
    ${prelude(task)}
    FIBERPARC_CACHE=cache fp_fetch.py --out download ${options}
    """

    stub:
    """
    mkdir download
    """
}
