include { cpusFor ; given ; memoryFor ; prelude ; timeFor } from './task'

// Clusters one subject with FFClust or QuickBundles.
process CLUSTER {
    tag { "${meta.id} ${meta.method}" }
    cpus { cpusFor(tractogram) }
    memory { memoryFor(task, 2, 4, downsampled) }
    time { timeFor(task, 20, 60, downsampled) }

    input:
    tuple val(meta), path(tractogram, stageAs: 'tractogram/*'), path(downsampled), path(affine), path(template)
    val options

    output:
    tuple val(meta), path('parcellation'), emit: result
    tuple val("${meta.id}"), val("${meta.method}"), path('notes.txt'), optional: true, topic: notes

    script:
    """
    ${prelude(task)}
    fp_cluster.py ${meta.method} tractogram/* --downsampled ${downsampled} --affine ${affine} \\
        ${given('template', template)} --out parcellation ${options}
    """

    stub:
    """
    mkdir parcellation
    """
}
