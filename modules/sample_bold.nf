include { cpusFor ; given ; memoryFor ; prelude ; timeFor } from './task'

// Registers a BOLD run, and samples it at the streamlines' ends.
process SAMPLE_BOLD {
    tag { "${meta.id}" }
    cpus { cpusFor(bold) }
    memory { memoryFor(task, 3, 2, [bold, downsampled]) }
    time { timeFor(task, 30, 30, bold) }

    input:
    tuple val(meta), path(downsampled), path(bold, stageAs: 'bold/*'), val(space), path(b0, stageAs: 'b0/*'), path(aligned), val(stamp)
    val options

    output:
    tuple val(meta), path("${meta.id}.bold.npz"), emit: result
    tuple val("${meta.id}"), val('sample bold'), path('notes.txt'), optional: true, topic: notes

    script:
    """
    ${prelude(task)}
    fp_sample_bold.py ${downsampled} bold/* ${given('space', space)} ${given('b0', b0, 'b0/*')} ${given('labels', aligned)} \\
        --out ${meta.id}.bold.npz ${options}
    """

    stub:
    """
    touch ${meta.id}.bold.npz
    """
}
