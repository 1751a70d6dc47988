// Parameters: checked against nextflow_schema.json, converted, and turned into the scripts' flags.

def schemaGroups() {
    return new groovy.json.JsonSlurper().parseText(file("${projectDir}/nextflow_schema.json").text)['$defs'].values()
}

def schema() {
    return schemaGroups().collectEntries { group -> group['properties'] }
}

// A parameter as text, or null. Newer releases of Nextflow leave every value as text; older ones turn 007 into 7.
def text(name) {
    def value = params.containsKey(name) ? params[name] : null
    def typed = workflow.commandLine =~ ("--${name}" + '[ =](0[0-9]+)(?: |$)')
    if (typed.find()) {
        return typed.group(1)
    }
    return value == null || value == '' ? null : [value].flatten().join(',')
}

def isOn(name) {
    return text(name)?.toLowerCase() == 'true'
}

def listed(name) {
    return text(name)?.tokenize(',')?.collect { item -> item.trim() }?.unique() ?: []
}

def isUrl(name) {
    return text(name) ==~ /https?:\/\/.*/
}

def pathOf(text) {
    return launchDir.resolve(text).normalize()
}

// A parameter's file, or [] if it has none on this machine.
def fileOf(name) {
    return text(name) && !isUrl(name) && !(name == 'tract_atlas' && text(name) == 'hcp1065') ? pathOf(text(name)) : []
}

def inputs() {
    return pathOf(text('input')).exists() ? [pathOf(text('input'))] : listed('input').collect { item -> pathOf(item) }
}

def quote(word) {
    return "'" + word.toString().replace("'", "'\\''") + "'"
}

// `layer` is 'inputs', 'methods', 'results' or 'report'. Each takes in the code of those before it.
// For 'report', this is what src/fiberparc/provenance.py computes.
def codeStamp(layer) {
    def above = [inputs: ['nn', 'methods'], methods: ['evaluation', 'export', 'report'], results: ['cohort', 'phantom'], report: []]
    def skipped = ['pipeline'] + above.dropWhile { name, _folders -> name != layer }.values().flatten()
    def library = projectDir.resolve('src/fiberparc').exists() ? projectDir.resolve('src/fiberparc') : projectDir.parent
    def files = []
    library.eachFileRecurse { path -> files << path }
    def sources = files.findAll { path ->
        path.extension in ['py', 'html', 'css', 'js'] && !(library.relativize(path).getName(0).toString() in skipped)
    }
    def scripts = layer == 'report' ? projectDir.resolve('bin').listFiles().findAll { path -> path.extension == 'py' } : []
    return (sources + scripts).collect { path -> path.bytes.md5() }.sort().join().md5()
}

// The flags for those of `names` that are set, after `more`. They end in a comment that names the library's
// code up to `layer`: Nextflow hashes a task's script, but not what the script imports.
def options(layer, names = [], more = '') {
    def known = schema()
    def flags = names.findAll { name -> known[name].type == 'boolean' ? isOn(name) : text(name) }.collect { name ->
        def values = known[name].type == 'boolean' ? [] : listed(name)
        (["--${name.replace('_', '-')}"] + values.collect { value -> quote(value) }).join(' ')
    }
    return ([more] + flags + ["# code ${codeStamp(layer)}"]).join(' ').trim()
}

def device() {
    return isOn('gpu') ? '--device cuda' : '--device cpu'
}

def problemWith(name, rule) {
    def value = text(name)
    if (rule.type == 'boolean') {
        return value.toLowerCase() in ['true', 'false'] ? null : 'must be true or false'
    }
    if (rule.type in ['integer', 'number']) {
        def fits = (rule.type == 'integer' ? value.isLong() : value.isBigDecimal()) && value.toBigDecimal() >= rule.minimum
        def range = "${rule.minimum}" + (rule.maximum ? " to ${rule.maximum}" : ' or more')
        return fits && !(rule.maximum && value.toBigDecimal() > rule.maximum) ? null : "must be a ${rule.type == 'integer' ? 'whole ' : ''}number, ${range}"
    }
    if (rule['enum'] && !(value in rule['enum'])) {
        return "must be one of ${rule['enum'].join(', ')}"
    }
    if (rule.pattern && !(value ==~ rule.pattern)) {
        return rule.errorMessage
    }
    if (rule.format == 'path' && (fileOf(name) ? !fileOf(name).exists() : !(name in ['dfc_model', 'supwma_model', 'tract_atlas']))) {
        return 'does not exist'
    }
    return value == 'true' ? 'needs a value' : null
}

def checkSettings() {
    def known = schema()
    def problems = params.keySet().toList().findAll { name -> !known.containsKey(name) && !name.contains('-') }.collect { name ->
        "--${name} is not a parameter. Did you mean --${known.keySet().toList().closest(name)[0] ?: 'help'}?"
    }
    problems += known.findAll { name, rule -> text(name) && problemWith(name, rule) }.collect { name, rule ->
        "--${name} ${problemWith(name, rule)} (given: ${text(name)})."
    }
    problems += text('input') ? inputs().findAll { path -> !path.exists() }.collect { path -> "--input ${path} does not exist." } : ['--input is needed; see --help.']
    def needs = [tract_clusters: 'tract_atlas', supwma_deep: 'supwma_atlas']
    problems += needs.findAll { name, other -> text(name) && !text(other) }.collect { name, other -> "--${name} needs --${other}." }
    if (problems) {
        error(problems.join('\n'))
    }
}

def helpText() {
    def groups = schemaGroups().collect { group ->
        def lines = group['properties'].collect { name, rule ->
            def choices = rule['enum'] ? " One of ${rule['enum'].join(', ')}." : rule.errorMessage?.contains(' of ') ? " From ${rule.errorMessage.split(' of ')[1]}." : ''
            def now = rule.type != 'boolean' && text(name) ? " [${text(name)}]" : ''
            "  --${name.padRight(20)}${rule.description}${choices}${now}"
        }
        ([group.title] + lines).join('\n')
    }
    return """${workflow.manifest.description}.

  nextflow run . --input samplesheet.csv --outdir results --methods dfc,ffclust -profile slurm,gpu,singularity -resume

${groups.join('\n\n')}

Profiles, which combine: slurm, gpu, and one of docker, podman, singularity and apptainer. docs/usage.md has the methods' defaults."""
}
