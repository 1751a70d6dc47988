include { cpusFor ; memoryFor ; prelude ; timeFor } from './task'

// Clusters one subject with VFC, which trains a network to do so.
process CLUSTER_DEEP {
    tag { "${meta.id} ${meta.method}" }
    label 'gpu'
    cpus { cpusFor(tractogram) }
    memory { memoryFor(task, 3, 4, downsampled) }
    time { timeFor(task, 60, 60, downsampled) }

    input:
    tuple val(meta), path(tractogram, stageAs: 'tractogram/*'), path(downsampled), path(affine)
    val options

    output:
    tuple val(meta), path('parcellation'), emit: result
    tuple val("${meta.id}"), val("${meta.method}"), path('notes.txt'), optional: true, topic: notes

    script:
    """
    ${prelude(task)}
    fp_cluster.py ${meta.method} tractogram/* --downsampled ${downsampled} --affine ${affine} --out parcellation ${options}
    """

    stub:
    """
    mkdir parcellation
    """
}
