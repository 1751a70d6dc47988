// What a run keeps beside its tasks: the learned atlases, their checkpoints, and the lists that it makes.
// It belongs to the Nextflow session, which -resume continues and a fresh start does not.

def storeRoot() {
    return workflow.workDir.resolve("fiberparc/${workflow.sessionId}${workflow.stubRun ? '-stub' : ''}")
}

// --retrain starts a new generation, which later runs then keep to.
def openStore(retrain) {
    def generation = storeRoot().resolve('generation')
    storeRoot().mkdirs()
    if (retrain || !generation.exists()) {
        generation.text = workflow.runName
    }
}

// A folder for what is learned under `settings`. The subjects are no part of its name, so they cannot change it.
def storeFor(name, settings) {
    return storeRoot().resolve("${name}-${[storeRoot().resolve('generation').text, settings].flatten().join('\n').md5()}")
}

// A JSON file whose path follows its content, so that a task that reads it reruns only when it changes.
def keep(name, content) {
    def json = groovy.json.JsonOutput.prettyPrint(groovy.json.JsonOutput.toJson(content))
    def path = storeRoot().resolve("${json.md5()}/${name}")
    path.parent.mkdirs()
    path.text = json
    return path
}
