include { cpusFor ; given ; memoryFor ; prelude ; timeFor } from './task'

// Tracks DWI, and makes its b0, FA and MD; only those, if the subject has a tractogram already.
process TRACK {
    tag { "${meta.id}" }
    cpus { cpusFor(dwi) }
    memory { memoryFor(task, 4, 12, dwi) }
    time { timeFor(task, 60, 120, dwi) }

    input:
    tuple val(meta), path(dwi, stageAs: 'dwi/*'), path(bval, stageAs: 'bval/*'), path(bvec, stageAs: 'bvec/*'), path(mask, stageAs: 'mask/*'), val(stamp)
    val options

    output:
    tuple val(meta), path('dwi_derived'), emit: result
    tuple val("${meta.id}"), val('track'), path('notes.txt'), optional: true, topic: notes

    script:
    """
    ${prelude(task)}
    fp_track.py dwi/* --bval bval/* --bvec bvec/* ${given('mask', mask, 'mask/*')} --out dwi_derived ${options}
    """

    stub:
    """
    mkdir dwi_derived && touch dwi_derived/tractogram.tck dwi_derived/{b0,fa,md}.nii.gz
    """
}
