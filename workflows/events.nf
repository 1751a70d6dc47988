// Failures and warnings, each with its subject (or '' for the cohort), its step and its reason.

// conf/base.config writes a line here for each task that it gives up on.
def ledger() {
    return workflow.workDir.resolve("fiberparc/failed-${ProcessHandle.current().pid()}.tsv")
}

def event(id, step, failed, text) {
    return [id: id.toString(), step: step.toString(), failed: failed, text: text.toString()]
}

def reasonIn(folder, status) {
    def errors = folder.resolve('.command.err')
    def lines = errors.exists() ? errors.readLines('UTF-8').findAll { line -> line.trim() } : []
    def said = lines.dropWhile { line -> !line.startsWith('error: ') }
    if (said) {
        return said.join('\n').substring('error: '.size())
    }
    if (!status.isInteger() || status.toInteger() >= 128) {
        return "The task was killed or could not be submitted, on every attempt. It may need more memory or time; see ${folder}."
    }
    return "${lines ? lines.last().trim() : 'The task failed'} (status ${status}; see ${folder})."
}

def failures() {
    def rows = ledger().exists() ? ledger().readLines().unique().collect { line -> line.split('\t') } : []
    return rows.collect { row ->
        def words = row[1].tokenize(' ')
        def step = [row[0].tokenize(':').last().toLowerCase().replace('_', ' ')] + words.drop(1)
        event(words && words[0] != 'cohort' ? words[0] : '', step.join(' '), true, reasonIn(file(row[3], glob: false), row[2]))
    }
}

// The caller passes this to error(): in an operator, an included function's error loses its message.
def reasons() {
    return failures().collect { failure -> failure.text }.join('\n')
}

// Scans that lack a result without having failed themselves, as when every training subject did.
def unfinished(scans, methods, results, known) {
    def failed = known.findAll { own -> own.failed }.collect { own -> own.id } as Set
    def made = results.collect { path -> path.name } as Set
    return scans.findAll { scan -> !(scan.meta.id in failed) && !('' in failed) }.collectMany { scan ->
        def lacking = methods.findAll { method -> !("${scan.meta.id}.${method}.evaluation".toString() in made) }
        lacking.collect { method ->
            def skipped = method == 'dmvfc' && !scan.bold
            event(scan.meta.id, method, !skipped, skipped ? 'It has no BOLD run, so DMVFC skipped it.' : 'No training subject was left to learn an atlas from.')
        }
    }
}

// Show the warnings, and return the message to end the run with if anything failed.
def conclude(scans, events, outdir) {
    def names = scans.collectEntries { scan -> [scan.meta.id, scan.name] }
    def lines = events.groupBy { own -> own.failed }.collectEntries { failed, group ->
        [failed, group.collect { own -> "${names[own.id] ?: 'cohort'} (${own.step}): ${own.text.replace('\n', ' ')}" }]
    }
    lines[false]?.take(20)?.each { line -> log.warn(line) }
    ledger().delete()
    log.info("The report is ${outdir}/report.html, and each subject's status is in cohort/subjects.tsv beside it.")
    return lines[true] ? "Not everything finished. Mend the following, and run again with -resume.\n  ${lines[true].join('\n  ')}" : null
}
