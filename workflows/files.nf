// Fingerprints of the user's files, so that -resume reruns just what a change touches.

def filesUnder(folder) {
    def found = []
    folder.toFile().traverse(type: groovy.io.FileType.FILES) { file -> found << file.toPath() }
    return found.sort()
}

// The size and time of the user's files, and of what is in their folders. Whole seconds, as finer times drift.
def stamp(paths) {
    def files = [paths].flatten().collectMany { path -> path.isDirectory() ? filesUnder(path) : [path] }
    return files.findAll { path -> path.exists() }.collect { path -> "${path} ${path.size()} ${path.lastModified().intdiv(1000)}" }.join('\n').md5()
}
