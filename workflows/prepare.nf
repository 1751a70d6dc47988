// From each scan's files to what the methods take: streamlines, their transform, their labels and their BOLD.
include { ALIGN_LABELS } from '../modules/align_labels'
include { DOWNSAMPLE } from '../modules/downsample'
include { INSPECT } from '../modules/inspect'
include { REFERENCE } from '../modules/reference'
include { REGISTER } from '../modules/register'
include { SAMPLE_BOLD } from '../modules/sample_bold'
include { SAMPLE_LABELS } from '../modules/sample_labels'
include { TRACK } from '../modules/track'
include { stamp } from './files'
include { attach ; trainees } from './scans'
include { fileOf ; isOn ; options ; text } from './settings'
include { storeFor } from './store'

def withDerived(scan) {
    def maps = ['fa', 'md'].collectEntries { name -> [name, scan.derived.resolve("${name}.nii.gz")] }
    def made = [tractogram: scan.derived.resolve('tractogram.tck'), b0: scan.derived.resolve('b0.nii.gz')]
    return scan + made.findAll { key, _path -> !scan[key] } + [scalars: maps + scan.scalars]
}

workflow STREAMLINES {
    take:
    scans

    main:
    def by = scans.branch { scan ->
        dwi: scan.dwi && scan.bval && scan.bvec && !(scan.tractogram && scan.b0)
        ready: true
    }
    def tracking = options('inputs', ['seed'], text('track_streamlines') ? "--streamlines ${text('track_streamlines')}" : '')
    def mapping = options('inputs', [], '--streamlines 0')
    TRACK(
        by.dwi.map { scan -> [scan.meta, scan.dwi, scan.bval, scan.bvec, scan.mask, stamp([scan.dwi, scan.bval, scan.bvec, scan.mask])] },
        by.dwi.map { scan -> scan.tractogram ? mapping : tracking },
    )
    def tracked = attach(by.dwi, TRACK.out.result, 'derived').map { scan -> withDerived(scan) }.mix(by.ready)
    DOWNSAMPLE(tracked.map { scan -> [scan.meta, scan.tractogram, stamp(scan.tractogram)] }, options('inputs'))
    read = attach(tracked, DOWNSAMPLE.out.result, 'downsampled')

    emit:
    read
}

// The atlas space is --reference, or else that of a given whole-brain model, or else the cohort's own.
workflow SPACE {
    take:
    scans
    models

    main:
    def borrowed = ['dfc', 'dmvfc'].find { method -> text("${method}_model".toString()) && !isOn('registered') }
    def given = text('reference') || borrowed
    def flags = options('inputs', ['seed', 'trust_coordinates'], given || isOn('registered') ? '--as-is' : '')
    def sources = given
        ? models.map { known -> [fileOf('reference') ?: known[borrowed].resolve('reference.trx')] }
        : scans.toList().filter { all -> all }.map { all -> (trainees(all) ?: trainees(all.collect { scan -> scan + [trains: true] })).collect { scan -> scan.downsampled } }
    def settings = [flags, text('train_cohort'), text('training_subjects'), text('track_streamlines')]
    REFERENCE(sources.map { files -> [storeFor('reference', settings + (given ? stamp(files) : '')), files] }, flags)
    reference = REFERENCE.out.result.collect().map { once -> once[0] }
    REGISTER(scans.map { scan -> [scan.meta, scan.downsampled] }, reference, options('inputs', ['seed', 'trust_coordinates', 'registered']))
    affines = REGISTER.out.result

    emit:
    reference
    affines
}

workflow SAMPLING {
    take:
    scans

    main:
    def by = scans.branch { scan ->
        labelled: scan.freesurfer || scan.labels
        plain: true
    }
    ALIGN_LABELS(
        by.labelled.map { scan -> [scan.meta, scan.freesurfer, scan.labels, scan.t1, scan.b0, stamp([scan.freesurfer, scan.labels, scan.t1, scan.b0])] },
        options('inputs', ['seed']),
    )
    def aligned = attach(by.labelled, ALIGN_LABELS.out.result, 'aligned')
    SAMPLE_LABELS(aligned.map { scan -> [scan.meta, scan.tractogram, scan.aligned, stamp(scan.tractogram)] }, options('inputs'))
    def then = attach(aligned, SAMPLE_LABELS.out.result, 'anatomy').mix(by.plain).branch { scan ->
        functional: scan.bold
        plain: true
    }
    SAMPLE_BOLD(
        then.functional.map { scan -> [scan.meta, scan.downsampled, scan.bold, scan.space, scan.b0, scan.aligned, stamp([scan.bold, scan.b0])] },
        options('inputs', ['seed']),
    )
    sampled = attach(then.functional, SAMPLE_BOLD.out.result, 'signals').mix(then.plain)

    emit:
    sampled
}

workflow PREPARE {
    take:
    scans
    models

    main:
    STREAMLINES(scans)
    SPACE(STREAMLINES.out.read, models)
    SAMPLING(STREAMLINES.out.read)
    reference = SPACE.out.reference
    prepared = attach(SAMPLING.out.sampled, SPACE.out.affines, 'affine')
    INSPECT(prepared.map { scan -> [scan.meta, scan.downsampled, scan.affine, scan.aligned, scan.aligned ? scan.b0 : []] }, reference, options('results'))
    inspections = INSPECT.out.result

    emit:
    prepared
    reference
    inspections
}
