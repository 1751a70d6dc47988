// A scan travels as a map, which gains a key at each step.

// The scans whose task succeeded, each with its result under `key`.
def attach(scans, results, key) {
    return scans.map { scan -> [scan.meta, scan] }.join(results).map { _meta, scan, result -> scan + [(key): result] }
}

// The scans to learn from, in an order that does not depend on which finished first.
def trainees(scans) {
    return scans.findAll { scan -> scan.trains }.sort { scan -> scan.meta.id }.take(params.training_subjects.toString().toInteger())
}
