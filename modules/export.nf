include { cpusFor ; memoryFor ; prelude ; scalarFlags ; timeFor } from './task'

// Writes the clusters and tracts as tractograms.
process EXPORT {
    tag { "${meta.id} ${meta.method}" }
    cpus { cpusFor(tractogram) }
    memory { memoryFor(task, 2, 1, tractogram) }
    time { timeFor(task, 20, 10, tractogram) }

    input:
    tuple val(meta), path(tractogram, stageAs: 'tractogram/*'), path(parcellation), val(names), path(maps, stageAs: 'scalar???/*'), val(stamp)
    val options

    output:
    tuple val(meta), path('exported'), emit: result
    tuple val("${meta.id}"), val("${meta.method}"), path('notes.txt'), optional: true, topic: notes

    script:
    """
    ${prelude(task)}
    fp_export.py tractogram/* --parcellation ${parcellation} ${scalarFlags(names)} --out exported ${options}
    """

    stub:
    """
    mkdir exported
    """
}
