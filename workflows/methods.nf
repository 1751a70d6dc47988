// The methods. Each emits a job per scan: the scan's map, with its method, its model and its parcellation.
include { CLUSTER as CLUSTER_FFCLUST ; CLUSTER as CLUSTER_QUICKBUNDLES } from '../modules/cluster'
include { CLUSTER_DEEP } from '../modules/cluster_deep'
include { PARCELLATE } from '../modules/parcellate'
include { TEMPLATE } from '../modules/template'
include { TRAIN ; TRAIN as TRAIN_BY_RULE } from '../modules/train'
include { stamp } from './files'
include { attach ; trainees } from './scans'
include { device ; fileOf ; isOn ; listed ; options ; text } from './settings'
include { storeFor } from './store'

def asks(method) {
    return method in listed('methods')
}

def learns(method) {
    return asks(method) && !text("${method}_model".toString())
}

def supwmaByRule() {
    return learns('supwma') && !text('supwma_atlas')
}

def jobOf(scan, method, model) {
    return scan + [meta: scan.meta + [method: method], model: model]
}

// fp_train.py's arguments for learning from `scans`, and the files that they name.
def cohortOf(scans, reference, keys) {
    def flags = [affine: 'affine', anatomy: 'anatomy', signals: 'bold'].subMap(keys).collect { key, flag ->
        "--${flag} ${scans.collect { scan -> scan[key] ? scan[key].name : '-' }.join(' ')}"
    }
    def arguments = scans.collect { scan -> scan.downsampled.name } + flags + ["--reference ${reference.name}"]
    return [arguments.join(' '), scans.collect { scan -> (['downsampled'] + keys).collect { key -> scan[key] } }.flatten() + [reference]]
}

def trainingOptions(method) {
    def own = [
        dfc: ['clusters', 'min_length', 'no_regions', 'no_endpoints'],
        dmvfc: ['clusters', 'min_length', 'functional', 'tract_clusters'],
        supwma: ['folds']
    ]
    return options('methods', own[method] + ['seed', 'preset', 'effort'], device())
}

// TRAIN's input. `basis` is what the model rests on besides its settings and the subjects.
def training(method, basis, arguments, files, atlases = [[], [], []]) {
    def store = storeFor(method, [trainingOptions(method), basis, stamp(atlases)])
    def checkpoints = store.resolveSibling("checkpoints-${store.name}")
    checkpoints.mkdirs()
    return [method, store, checkpoints, arguments, files] + atlases
}

def cohortTrainings(scans, reference, tracts) {
    def chosen = [dfc: trainees(scans), dmvfc: trainees(scans.findAll { scan -> scan.signals })]
    def wanted = [dfc: (asks('dfc') || supwmaByRule()) && !text('dfc_model'), dmvfc: learns('dmvfc')]
    return chosen.findAll { method, own -> own && wanted[method] }.collect { method, own ->
        def cohort = cohortOf(own, reference, ['affine', method == 'dfc' ? 'anatomy' : 'signals'])
        training(method, reference, cohort[0], cohort[1], [[], [], method == 'dmvfc' && text('tract_clusters') ? tracts : []])
    }
}

// DFC, SupWMA and DMVFC: a model is given or trained, and then applied to every scan.
workflow DEEP {
    take:
    scans
    reference
    given
    tracts

    main:
    def fromCohort = scans.toList().map { all -> [all] }.combine(reference).combine(tracts).flatMap { all, space, named -> cohortTrainings(all, space, named.atlas) }
    def fromAtlas = given.filter { _known -> learns('supwma') && !supwmaByRule() }.combine(scans.first()).map { _ready ->
        training('supwma', '', '', [], [fileOf('supwma_atlas'), fileOf('supwma_deep'), []])
    }
    def trainings = fromCohort.mix(fromAtlas)
    TRAIN(trainings, trainings.map { own -> trainingOptions(own[0]) })
    def first = given.flatMap { known -> known.values() }.mix(TRAIN.out.result)
    TRAIN_BY_RULE(
        first.filter { model -> model.name == 'dfc' && supwmaByRule() }.map { dfc -> training('supwma', dfc, '--dfc-model dfc', [dfc]) },
        trainingOptions('supwma'),
    )
    models = first.mix(TRAIN_BY_RULE.out.result)

    def jobs = scans.combine(models).map { scan, model -> jobOf(scan, model.name, model) }.filter { job ->
        asks(job.meta.method) && (job.meta.method != 'dmvfc' || job.signals)
    }
    def names = ['min_length', 'seed', 'keep_outliers', 'outlier_share', 'outlier_deviations', 'no_regions', 'no_endpoints', 'registered', 'trust_coordinates']
    PARCELLATE(
        jobs.map { job ->
            def sampled = [job.meta.method == 'dfc' ? job.anatomy : [], job.meta.method == 'dmvfc' ? job.signals : []]
            [job.meta, job.tractogram, job.downsampled, isOn('registered') ? [] : job.affine] + sampled + [job.model]
        },
        reference,
        options('methods', names, device()),
    )
    done = attach(jobs, PARCELLATE.out.result, 'parcellation')

    emit:
    done
    models
}

def clusterOptions(names, more = '') {
    return options('methods', names + ['min_length', 'seed', 'keep_outliers', 'outlier_share'], more)
}

workflow FFCLUST {
    take:
    scans

    main:
    def jobs = scans.filter { _scan -> asks('ffclust') }.map { scan -> jobOf(scan, 'ffclust', []) }
    CLUSTER_FFCLUST(jobs.map { job -> [job.meta, job.tractogram, job.downsampled, job.affine, []] }, clusterOptions([]))
    done = attach(jobs, CLUSTER_FFCLUST.out.result, 'parcellation')

    emit:
    done
}

workflow VFC {
    take:
    scans

    main:
    def jobs = scans.filter { _scan -> asks('vfc') }.map { scan -> jobOf(scan, 'vfc', []) }
    CLUSTER_DEEP(jobs.map { job -> [job.meta, job.tractogram, job.downsampled, job.affine] }, clusterOptions(['clusters', 'preset', 'effort'], device()))
    done = attach(jobs, CLUSTER_DEEP.out.result, 'parcellation')

    emit:
    done
}

workflow QUICKBUNDLES {
    take:
    scans
    reference

    main:
    def flags = options('methods', ['clusters', 'min_length', 'seed'])
    def chosen = scans.toList().map { all -> [trainees(all).take(3)] }.filter { own -> own[0] && asks('quickbundles') }
    TEMPLATE(chosen.combine(reference).map { few, space -> [storeFor('quickbundles', [flags, space])] + cohortOf(few, space, ['affine']) }, flags)
    models = TEMPLATE.out.result
    def jobs = scans.combine(models).map { scan, model -> jobOf(scan, 'quickbundles', model) }
    CLUSTER_QUICKBUNDLES(jobs.map { job -> [job.meta, job.tractogram, job.downsampled, job.affine, job.model] }, clusterOptions([]))
    done = attach(jobs, CLUSTER_QUICKBUNDLES.out.result, 'parcellation')

    emit:
    done
    models
}
