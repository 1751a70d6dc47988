// Copies results to the output folder. publishDir would leave half-written and stale files, and replace the
// user's own; here each file appears whole, and a list says which files are the pipeline's to replace or remove.
include { filesUnder } from './files'

def listIn(outdir) {
    return outdir.resolve('pipeline_info/published.txt')
}

def publishedIn(outdir) {
    return new LinkedHashSet(listIn(outdir).exists() ? listIn(outdir).readLines('UTF-8') : [])
}

def refuseForeign(outdir, names, ours) {
    def foreign = names.find { name -> !(name in ours) && outdir.resolve(name).exists() }
    if (foreign) {
        log.error("${outdir.resolve(foreign)} exists, and the pipeline did not write it. Move it, or choose another --outdir.")
        error('Nothing of yours was replaced.')
    }
}

// Copy a file to `place`, or a folder's files into it. Returns their names within the output folder.
def copy(outdir, place, source, ours) {
    def files = source.isDirectory() ? filesUnder(source).findAll { path -> !path.name.startsWith('.') && path.name != 'digest.npz' } : [source]
    def named = files.collectEntries { path -> [(path == source ? place : [place, source.relativize(path)].findAll().join('/')).toString(), path] }
    def fresh = named.keySet().findAll { name -> !(name in ours) }
    refuseForeign(outdir, fresh, ours)
    ours.addAll(fresh)
    listIn(outdir).append(fresh.collect { name -> "${name}\n" }.join(), 'UTF-8')
    named.each { name, path ->
        def target = outdir.resolve(name)
        if (!(target.exists() && target.size() == path.size() && target.lastModified() == path.lastModified())) {
            def partial = target.resolveSibling(".part-${target.name}")
            target.parent.mkdirs()
            java.nio.file.Files.copy(path, partial, java.nio.file.StandardCopyOption.REPLACE_EXISTING, java.nio.file.StandardCopyOption.COPY_ATTRIBUTES)
            java.nio.file.Files.move(partial, target, java.nio.file.StandardCopyOption.ATOMIC_MOVE)
        }
    }
    return named.keySet().toList()
}

// Remove what an earlier run wrote and this one did not, for this run's subjects. Other methods' results stay,
// unless their subject now fails; so do the atlases, which a later run may be given.
def prune(outdir, current, scans, failed, otherMethods, inputs) {
    def folders = scans.collectEntries { scan -> [scan.folder, scan.meta.id in failed] }
    def stale = publishedIn(outdir).findAll { name ->
        def parts = name.tokenize('/')
        def covered = folders.containsKey(parts[0]) ? folders[parts[0]] || !(parts[1] in otherMethods) : parts[0] in ['cohort', 'report', 'report.html']
        covered && !(name in current) && !(outdir.resolve(name) in inputs)
    }
    stale.each { name ->
        outdir.resolve(name).toFile().delete()
        def parts = name.tokenize('/')
        parts.indices.reverse().dropRight(1).each { depth -> outdir.resolve(parts.take(depth).join('/')).toFile().delete() }
    }
    listIn(outdir).setText((publishedIn(outdir) - stale).collect { name -> "${name}\n" }.join(), 'UTF-8')
}
