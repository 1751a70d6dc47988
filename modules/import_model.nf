include { prelude } from './task'

// Checks a given model, or converts a published one. Without `model`, `options` has its URL.
process IMPORT_MODEL {
    label 'head'

    input:
    tuple val(method), path(model, stageAs: 'model/*'), val(stamp)
    val options

    output:
    path "${method}", emit: result
    tuple val(''), val('import model'), path('notes.txt'), optional: true, topic: notes

    script:
    """
    ${prelude(task)}
    FIBERPARC_CACHE=cache fp_import.py ${method} ${model ? 'model/*' : ''} --out ${method} ${options}
    """

    stub:
    """
    mkdir ${method} && touch ${method}/reference.trx
    """
}
