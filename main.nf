#!/usr/bin/env nextflow
// fiberparc: from a cohort's tractograms to clusters that correspond across people. `--help` lists the parameters.
include { REPORT } from './modules/report'
include { SUMMARISE } from './modules/summarise'
include { DESCRIBE } from './workflows/describe'
include { conclude ; event ; failures ; ledger ; unfinished } from './workflows/events'
include { DEEP ; FFCLUST ; QUICKBUNDLES ; VFC } from './workflows/methods'
include { PREPARE } from './workflows/prepare'
include { copy ; prune ; publishedIn ; refuseForeign } from './workflows/publish'
include { checkSettings ; helpText ; inputs ; isOn ; listed ; options ; pathOf ; schema ; text } from './workflows/settings'
include { START } from './workflows/start'
include { keep ; openStore } from './workflows/store'

// What the report's methods paragraph says of this run.
def record(scans) {
    return [
        settings: schema().keySet().findAll { name -> text(name) && name != 'retrain' }.collectEntries { name -> [name, text(name)] },
        nextflow: nextflow.version.toString(),
        tracked: scans.count { scan -> !scan.problem && !scan.tractogram },
        given_reference: ['reference', 'dfc_model', 'dmvfc_model'].any { name -> text(name) }
    ]
}

def eventsOf(scans, results, notes) {
    def known = scans.findAll { scan -> scan.problem }.collect { scan -> event(scan.meta.id, 'input', true, scan.problem) } + failures()
    def warnings = notes.collectMany { id, step, file -> file.readLines('UTF-8').collect { line -> event(id, step, false, line) } }
    return (known + unfinished(scans, listed('methods'), results, known) + warnings).unique().sort { own -> own.values().join('\t') }
}

workflow FIBERPARC {
    take:
    outdir

    main:
    START()
    def scans = START.out.scans
    PREPARE(scans.flatMap { all -> all.findAll { scan -> !scan.problem } }, START.out.models)
    def prepared = PREPARE.out.prepared
    def reference = PREPARE.out.reference

    DEEP(prepared, reference, START.out.models, START.out.tracts)
    FFCLUST(prepared)
    VFC(prepared)
    QUICKBUNDLES(prepared, reference)
    DESCRIBE(DEEP.out.done.mix(FFCLUST.out.done, VFC.out.done, QUICKBUNDLES.out.done), reference, START.out.tracts)

    def models = DEEP.out.models.mix(QUICKBUNDLES.out.models)
    def results = DESCRIBE.out.tables.mix(PREPARE.out.inspections).map { _meta, path -> path }.toSortedList { a, b -> a.name <=> b.name }
    def notes = channel.topic('notes').mix(channel.topic('stored_notes').map { file -> ['', file.parent.name.tokenize('-')[0], file] })
    def events = scans.map { all -> [all] }
        .combine(results.map { all -> [all] })
        .combine(notes.toList().map { all -> [all] })
        .map { all, made, said -> eventsOf(all, made, said) }
        .first()
    def listing = events.map { all -> keep('events.json', all) }
    def run = scans.map { all -> keep('parameters.json', record(all)) }
    SUMMARISE(START.out.plan, results, listing, options('report', ['covariates']))
    REPORT(START.out.plan, results, listing, SUMMARISE.out.result, models.toSortedList { a, b -> a.name <=> b.name }, run, options('report'))

    def ofScans = prepared
        .flatMap { scan -> [[scan.meta.id, 'to_atlas.txt', scan.affine], [scan.meta.id, 'labels', scan.aligned], [scan.meta.id, 'dwi', scan.derived]] }
        .mix(PREPARE.out.inspections.map { meta, folder -> [meta.id, 'qc', folder] }, DESCRIBE.out.folders.map { meta, folder -> [meta.id, meta.method, folder] })
        .combine(scans.map { all -> all.collectEntries { scan -> [scan.meta.id, scan.folder] } })
        .map { id, place, source, folders -> ["${folders[id]}/${place}", source] }
    def ofCohort = models
        .map { model -> ["atlas/${model.name}", model] }
        .mix(
            reference.map { file -> ['atlas/reference.trx', file] },
            START.out.plan.map { plan -> ['cohort/samplesheet.csv', plan.resolve('samplesheet.csv')] },
            run.map { file -> ['pipeline_info/parameters.json', file] },
            SUMMARISE.out.result.map { folder -> ['cohort', folder] },
            REPORT.out.result.map { folder -> ['', folder] },
        )
    def ours = publishedIn(outdir)
    ofScans
        .mix(ofCohort)
        .filter { place, source -> source && !(outdir.resolve(place.toString()) in inputs()) }
        .flatMap { place, source -> copy(outdir, place, source, ours) }
        .toList()
        .map { names -> [names] }
        .combine(scans.map { all -> [all] })
        .combine(events.map { all -> [all] })
        .subscribe { names, all, happened ->
            def ended = (happened + failures()).unique()
            def others = schema().methods.pattern.findAll(/[a-z]+/) - listed('methods')
            prune(outdir, names as Set, all, ended.findAll { own -> own.failed }.collect { own -> own.id } as Set, others, inputs())
            def trouble = conclude(all, ended, outdir)
            if (trouble) {
                error(trouble)
            }
        }
}

workflow {
    if (isOn('help')) {
        log.info(helpText())
    }
    else {
        checkSettings()
        def outdir = pathOf(text('outdir'))
        refuseForeign(outdir, ['report.html', 'cohort/subjects.tsv', 'cohort/samplesheet.csv', 'atlas/reference.trx'], publishedIn(outdir))
        outdir.resolve('pipeline_info').mkdirs()
        openStore(isOn('retrain'))
        ledger().text = ''
        FIBERPARC(outdir)
    }
}
