// Everything that is checked before any job is submitted: the sheet, the files, the given models and the tract atlas.
include { FETCH } from '../modules/fetch'
include { IMPORT_MODEL } from '../modules/import_model'
include { PLAN } from '../modules/plan'
include { stamp } from './files'
include { reasons } from './events'
include { codeStamp ; fileOf ; inputs ; isOn ; isUrl ; listed ; options ; pathOf ; quote ; text } from './settings'
include { storeRoot } from './store'

// Nextflow puts a staged file's path in a shell command with any $ unescaped, so such a file is staged as a copy.
def stageable(path) {
    if (!(path.toRealPath().toString() =~ '[$][^(]|[*?\\[\\]{}]').find()) {
        return path
    }
    def copy = storeRoot().resolve("inputs/${stamp(path)}/${path.name.replaceAll('[$*?\\[\\]{}]', '_')}")
    if (!copy.exists()) {
        copy.parent.mkdirs()
        path.toRealPath().copyTo(copy.resolveSibling('.part'))
        copy.resolveSibling('.part').renameTo(copy)
    }
    return copy
}

// A scan of the plan as a map: its files by column ([] for none), its scalar maps, and why it cannot run, if so.
def scanOf(entry) {
    def files = entry.files.collectEntries { column, path -> [column, pathOf(path)] }
    def absent = files.findAll { _column, path -> !path.exists() }.collect { column, path ->
        "its ${column} ${path} ${path.isLink() ? 'is a link to a file that is not there' : 'does not exist'}"
    }
    def problem = ([entry.problem ? "it ${entry.problem}" : ''] + absent).findAll().join('; ')
    def usable = problem ? [:] : files.collectEntries { column, path -> [column, stageable(path)] }
    def none = ['tractogram', 'b0', 'freesurfer', 't1', 'labels', 'bold', 'dwi', 'bval', 'bvec', 'mask', 'aligned', 'anatomy', 'signals']
    return none.collectEntries { column -> [column, []] } + usable + [
        meta: [id: entry.id],
        name: entry.name,
        folder: entry.folder,
        problem: problem ? "${entry.row ? "Row ${entry.row}: ${problem}" : problem.capitalize()}." : '',
        trains: entry.texts.split != 'test',
        space: entry.texts.bold_space ?: '',
        scalars: usable.findAll { column, _path -> column.startsWith('scalar_') }.collectEntries { column, path -> [column - 'scalar_', path] }
    ]
}

def readPlan(plan) {
    def scans = new groovy.json.JsonSlurper().parseText(plan.resolve('plan.json').getText('UTF-8')).collect { entry -> scanOf(entry) }
    scans.findAll { scan -> scan.problem }.each { scan -> log.warn("${scan.name} cannot run. ${scan.problem}") }
    def ready = scans.findAll { scan -> !scan.problem }
    def wanting = [
        'no FreeSurfer labels, so no anatomy in DFC and no TAPC or TSPC': ready.count { scan -> !scan.freesurfer && !scan.labels },
        'no BOLD, so no DMVFC and no endpoint correlation': ready.count { scan -> !scan.bold },
        'no scalar map, so only the measures that the tractogram holds': ready.count { scan -> !scan.scalars && !scan.dwi }
    ]
    log.info("${ready.size()} of ${scans.size()} scans can run." + wanting.findAll { _what, count -> count }.collect { what, count -> "\n  ${count} with ${what}" }.join())
    return scans
}

def checkModels(models, asked) {
    if (models.size() < asked.size()) {
        error(reasons())
    }
    def bare = models.find { model -> !model.resolve('reference.trx').exists() }
    if (bare && !text('reference') && !isOn('registered')) {
        error(
            "The published ${bare.name} model carries no reference. Give --reference, or --registered if the tractograms are in its space. " +
            'The ORG reference is registration_atlas.vtk, in ORG-RegAtlas-100HCP.zip of Zenodo record 2648292.'
        )
    }
    return models.collectEntries { model -> [model.name, model] }
}

def downloadCache() {
    def home = System.getenv('XDG_CACHE_HOME') ?: "${System.getenv('HOME')}/.cache"
    def cache = pathOf(System.getenv('FIBERPARC_CACHE') ?: "${home}/fiberparc")
    cache.mkdirs()
    return cache
}

workflow START {
    main:
    // A folder is searched on every run, as anything in it may have changed.
    def sources = inputs()
    def seen = sources.collect { path -> path.isDirectory() ? workflow.runName : path.bytes.md5() }
    def arguments = "${sources.collect { path -> quote(path) }.join(' ')} --expect ${codeStamp('report')}"
    PLAN(
        channel.value([sources.collect { path -> path.isDirectory() ? path : path.parent }.unique(), [seen, text('container')]]),
        options('report', ['participant_label', 'train_cohort', 'covariates', 'input_encoding'], arguments),
    )
    plan = PLAN.out.result.ifEmpty { error(reasons()) }

    def asked = ['dfc', 'supwma', 'dmvfc'].findAll { method -> text("${method}_model".toString()) }
    def imports = asked.collect { method ->
        def name = "${method}_model".toString()
        [[method, fileOf(name), stamp(fileOf(name))], options('methods', [], isUrl(name) ? quote(text(name)) : '')]
    }
    IMPORT_MODEL(channel.fromList(imports.collect { own -> own[0] }), channel.fromList(imports.collect { own -> own[1] }))
    models = IMPORT_MODEL.out.result.toList().map { found -> checkModels(found, asked) }

    if (text('tract_atlas') && !fileOf('tract_atlas')) {
        FETCH(downloadCache(), options('inputs', [], quote(text('tract_atlas'))))
        tracts = FETCH.out.result.ifEmpty { error(reasons()) }.map { folder -> [atlas: folder] }
    }
    else {
        tracts = channel.value([atlas: fileOf('tract_atlas')])
    }
    scans = plan.combine(models).combine(tracts).map { folder, _models, _tracts -> readPlan(folder) }.collect(flat: false).map { once -> once[0] }

    emit:
    plan
    scans
    models
    tracts
}
