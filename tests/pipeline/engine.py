"""Running the real Nextflow in a scratch folder."""

import os
import subprocess
import sys
import time
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from support import ROOT, table

NEXTFLOW = Path(sys.prefix, "bin/nextflow")


@dataclass
class Run:
    """A launch folder. Each call is one `nextflow run`, and `said` is what the last one printed."""

    folder: Path
    arguments: list
    env: dict = field(default_factory=dict)
    pipeline: object = ROOT
    said: str = ""

    @property
    def out(self):
        return self.folder / "results"

    def start(self, *more):
        command = [NEXTFLOW, "run", self.pipeline, "-ansi-log", "false", *self.arguments, *more]
        env = os.environ | {"NXF_HOME": str(self.folder / "nxf")} | self.env
        with (self.folder / "said.txt").open("w") as log:
            return subprocess.Popen(list(map(str, command)), cwd=self.folder, env=env, stdout=log, stderr=log)

    def finish(self, process, fails=False):
        try:
            process.wait(1200)
        finally:
            process.terminate()
        self.said = (self.folder / "said.txt").read_text()
        assert bool(process.returncode) == fails, self.said
        return self

    def __call__(self, *more, fails=False):
        return self.finish(self.start(*more), fails)

    def tasks(self, **where):
        return table(self.out / "pipeline_info/trace.tsv", **where)

    def computed(self):
        """The tasks that the last run did not take from the cache, as 'PROCESS (tag)'."""
        return {row["name"].rpartition(":")[2] for row in self.tasks() if row["status"] != "CACHED"}

    def statuses(self):
        return {row["subject"]: row["status"] for row in table(self.out / "cohort/subjects.tsv")}

    def labels(self):
        return {path.relative_to(self.out): np.load(path).tolist() for path in self.out.glob("*/*/labels.npy")}


def wait_for(condition, process):
    while not (found := condition()):
        assert process.poll() is None, "it ended too soon"
        time.sleep(0.1)
    return found


def sheet(path, rows):
    """A tab-separated samplesheet from dictionaries."""
    header = list(dict.fromkeys(name for row in rows for name in row))
    path.write_text(
        "\n".join("\t".join(str(row.get(name, "")) for name in header) for row in [{n: n for n in header}, *rows])
    )
    return path


def plain_rows(entries):
    return [{"subject": entry.name, "tractogram": entry.files["tractogram"]} for entry in entries]
