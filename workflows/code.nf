// Fingerprints of the library and of the user's files, so that -resume reruns just what a change touches.

def filesUnder(folder) {
    def found = []
    folder.toFile().traverse(type: groovy.io.FileType.FILES) { file -> found << file.toPath() }
    return found.sort()
}

// `layer` is 'inputs', 'methods', 'results' or 'report'. Each takes in the code of those before it.
// For 'report', this is what src/fiberparc/provenance.py computes.
def codeStamp(layer) {
    def above = [inputs: ['nn', 'methods'], methods: ['evaluation', 'export', 'report'], results: ['cohort', 'phantom'], report: []]
    def skipped = ['pipeline'] + above.dropWhile { name, _folders -> name != layer }.values().flatten()
    def library = projectDir.resolve('src/fiberparc').exists() ? projectDir.resolve('src/fiberparc') : projectDir.parent
    def sources = filesUnder(library).findAll { path ->
        path.extension in ['py', 'html', 'css', 'js'] && !(library.relativize(path).getName(0).toString() in skipped)
    }
    return sources.collect { path -> path.bytes.md5() }.sort().join().md5()
}

// The size and time of the user's files, and of what is in their folders. Whole seconds, as finer times drift.
def stamp(paths) {
    def files = [paths].flatten().collectMany { path -> path.isDirectory() ? filesUnder(path) : [path] }
    return files.findAll { path -> path.exists() }.collect { path -> "${path} ${path.size()} ${path.lastModified().intdiv(1000)}" }.join('\n').md5()
}
