// What every process shares: resources that follow the size of its input and grow on retry, and its environment.

def gigabytes(files) {
    return [files].flatten().sum(0) { file -> file.size() } / 1e9
}

def cpusFor(files) {
    return gigabytes(files) > 0.1 ? 4 : 1
}

// `base` gigabytes, and `more` for each gigabyte of `files`.
def memoryFor(task, base, more, files) {
    return 1.GB * (Math.ceil(base + more * gigabytes(files)) as int) * task.attempt
}

// Likewise, in minutes.
def timeFor(task, base, more, files) {
    return 1.min * (Math.ceil(base + more * gigabytes(files)) as int) * task.attempt
}

// Threads follow the task's CPUs, and warnings go to a file for the report.
def prelude(task) {
    def threads = ['OMP', 'OPENBLAS', 'MKL', 'NUMBA'].collect { library -> "${library}_NUM_THREADS=${task.cpus}" }
    return "export ${threads.join(' ')} FIBERPARC_NOTES=notes.txt"
}

// A flag for an optional input. The user's files are each staged in a folder of their own and named by a glob,
// so that no file name is ever part of a command.
def given(flag, file, pattern = null) {
    return file ? "--${flag} ${pattern ?: file}" : ''
}

// --scalar NAME IMAGE, for maps staged as 'scalar???/*'.
def scalarFlags(names) {
    return names.withIndex().collect { name, index -> "--scalar ${name} scalar${(index + 1).toString().padLeft(3, '0')}/*" }.join(' ')
}
