include { cpusFor ; given ; memoryFor ; prelude ; timeFor } from './task'

// Applies a deep model to one subject.
process PARCELLATE {
    tag { "${meta.id} ${meta.method}" }
    label 'gpu'
    cpus { cpusFor(tractogram) }
    memory { memoryFor(task, 3, 2, [downsampled, bold]) }
    time { timeFor(task, 20, 60, downsampled) }

    input:
    tuple val(meta), path(tractogram, stageAs: 'tractogram/*'), path(downsampled), path(affine), path(anatomy), path(bold), path(model)
    path reference
    val options

    output:
    tuple val(meta), path('parcellation'), emit: result
    tuple val("${meta.id}"), val("${meta.method}"), path('notes.txt'), optional: true, topic: notes

    script:
    """
    ${prelude(task)}
    fp_parcellate.py tractogram/* --downsampled ${downsampled} --model ${model} --reference ${reference} \\
        ${given('affine', affine)} ${given('anatomy', anatomy)} ${given('bold', bold)} --out parcellation ${options}
    """

    stub:
    """
    mkdir parcellation
    """
}
