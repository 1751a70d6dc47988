// What follows every parcellation, whichever method made it: names, metrics, measures and exports.
include { EVALUATE } from '../modules/evaluate'
include { EXPORT } from '../modules/export'
include { MEASURE } from '../modules/measure'
include { NAME } from '../modules/name'
include { stamp } from './files'
include { attach } from './scans'
include { fileOf ; listed ; options } from './settings'

def withMaps(job, maps) {
    def sorted = maps.sort()
    return [job.meta, job.tractogram, job.parcellation, sorted.keySet().toList(), sorted.values().toList(), stamp(sorted.values().toList())]
}

workflow DESCRIBE {
    take:
    jobs
    reference
    tracts

    main:
    def by = jobs
        .combine(tracts.map { named -> named + [seen: stamp([named.atlas, fileOf('cluster_names')])] })
        .map { job, named -> job + named + [table: job.meta.method == 'supwma' ? fileOf('cluster_names') : []] }
        .branch { job ->
            nameable: job.atlas || job.table
            plain: true
        }
    NAME(
        by.nameable.map { job -> [job.meta, job.tractogram, job.downsampled, job.parcellation, job.model, job.atlas, job.table, job.seen] },
        reference,
        options('results'),
    )
    def named = attach(by.nameable, NAME.out.result, 'parcellation').mix(by.plain)

    def formats = listed('export_format')
    EVALUATE(named.map { job -> [job.meta, job.tractogram, job.downsampled, job.parcellation, job.anatomy, job.signals, job.model] }, options('results'))
    MEASURE(named.map { job -> withMaps(job, job.scalars) }, options('results'))
    EXPORT(named.filter { _job -> formats != ['none'] }.map { job -> withMaps(job, job.scalars) }, options('results', [], "--format ${formats.join(' ')}"))

    tables = EVALUATE.out.result.mix(MEASURE.out.result)
    folders = named.map { job -> [job.meta, job.parcellation] }.mix(EVALUATE.out.result, EXPORT.out.result)

    emit:
    tables
    folders
}
