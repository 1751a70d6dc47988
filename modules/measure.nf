include { cpusFor ; memoryFor ; prelude ; scalarFlags ; timeFor } from './task'

// Measures each cluster and tract.
process MEASURE {
    tag { "${meta.id} ${meta.method}" }
    cpus { cpusFor(tractogram) }
    memory { memoryFor(task, 2, 1, tractogram) }
    time { timeFor(task, 20, 10, tractogram) }

    input:
    tuple val(meta), path(tractogram, stageAs: 'tractogram/*'), path(parcellation), val(names), path(maps, stageAs: 'scalar???/*'), val(stamp)
    val options

    output:
    tuple val(meta), path("${meta.id}.${meta.method}.measures.tsv"), emit: result
    tuple val("${meta.id}"), val("${meta.method}"), path('notes.txt'), optional: true, topic: notes

    script:
    """
    ${prelude(task)}
    TMPDIR=. fp_measure.py tractogram/* --parcellation ${parcellation} ${scalarFlags(names)} \\
        --out ${meta.id}.${meta.method}.measures.tsv ${options}
    """

    stub:
    """
    touch ${meta.id}.${meta.method}.measures.tsv
    """
}
