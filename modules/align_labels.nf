include { given ; memoryFor ; prelude ; timeFor } from './task'

// Brings FreeSurfer labels into diffusion space.
process ALIGN_LABELS {
    tag { "${meta.id}" }
    memory { memoryFor(task, 3, 0, []) }
    time { timeFor(task, 30, 0, []) }

    input:
    tuple val(meta), path(freesurfer, stageAs: 'freesurfer/*'), path(labels, stageAs: 'labels/*'), path(t1, stageAs: 't1/*'), path(b0, stageAs: 'b0/*'), val(stamp)
    val options

    output:
    tuple val(meta), path('aligned'), emit: result
    tuple val("${meta.id}"), val('align labels'), path('notes.txt'), optional: true, topic: notes

    script:
    """
    ${prelude(task)}
    fp_align_labels.py ${given('freesurfer', freesurfer, 'freesurfer/*')} ${given('labels', labels, 'labels/*')} \\
        ${given('t1', t1, 't1/*')} ${given('b0', b0, 'b0/*')} --out aligned ${options}
    """

    stub:
    """
    mkdir aligned
    """
}
