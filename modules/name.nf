include { cpusFor ; given ; memoryFor ; prelude ; timeFor } from './task'

// Names the clusters after tracts.
process NAME {
    tag { "${meta.id} ${meta.method}" }
    cpus { cpusFor(tractogram) }
    memory { memoryFor(task, 2, 2, downsampled) }
    time { timeFor(task, 20, 0, []) }

    input:
    tuple val(meta), path(tractogram, stageAs: 'tractogram/*'), path(downsampled), path(parcellation), path(model), path(tracts, stageAs: 'tracts/*'), path(names, stageAs: 'names/*'), val(stamp)
    path reference
    val options

    output:
    tuple val(meta), path('named'), emit: result
    tuple val("${meta.id}"), val("${meta.method}"), path('notes.txt'), optional: true, topic: notes

    script:
    """
    ${prelude(task)}
    fp_name.py tractogram/* --downsampled ${downsampled} --parcellation ${parcellation} ${given('model', model)} \\
        ${given('tract-atlas', tracts, 'tracts/*')} ${given('cluster-names', names, 'names/*')} --reference ${reference} --out named ${options}
    """

    stub:
    """
    mkdir named
    """
}
