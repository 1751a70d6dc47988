"""Failed, mended and added subjects, changed settings and code, and a killed Nextflow."""

import shutil

import pytest
from engine import Run, plain_rows, sheet, wait_for
from support import ROOT, table

pytestmark = pytest.mark.pipeline
SUMMARIES = {"PLAN", "SUMMARISE", "REPORT"}


def only(run, subject):
    """Whether the last run computed this subject, and no more than the summaries besides."""
    others = {task for task in run.computed() if subject not in task}
    return others <= SUMMARIES and others != run.computed()


def test_a_cohorts_life(tmp_path, entries):
    (data := tmp_path / 'it\'s "é" $(touch ran) $HOME').mkdir()
    rows = [{"subject": name, "tractogram": data / f"{name} `touch ran`.dat"} for name in ("007", "b", "cut", "lost")]
    whole = [entry.files["tractogram"].read_bytes() for entry in entries]
    for row, content in zip(rows, [*whole[:2], whole[2][:99_999]], strict=False):
        row["tractogram"].write_bytes(content)
    copy = tmp_path / "pipeline"
    shutil.copytree(ROOT, copy, ignore=shutil.ignore_patterns(".*", "work", "results", "build", "fiberparc-demo"))
    run = Run(tmp_path, ["-profile", "test", "--methods", "dfc", "--input", sheet(tmp_path / "a.tsv", rows)], {}, copy)

    run(fails=True)
    assert run.statuses() == {"007": "ok", "b": "ok", "cut": "failed", "lost": "failed"}
    (cut,) = table(run.out / "cohort/subjects.tsv", subject="cut")
    assert cut["step"] == "downsample" and "truncated" in cut["reason"] and cut["reason"] in run.said
    assert run.said.index("lost cannot run. Row 5") < run.said.index("DOWNSAMPLE")
    assert "2 of 4 scans finished" in (run.out / "report.html").read_text()
    first, atlas = run.labels(), (run.out / "atlas/dfc/weights.safetensors").read_bytes()

    rows[2]["tractogram"].write_bytes(whole[2])
    sheet(tmp_path / "a.tsv", rows[:3])
    assert only(run("-resume"), "cut") and set(run.statuses().values()) == {"ok"}

    sheet(tmp_path / "a.tsv", [*rows[:3], *plain_rows(entries[3:4])])
    assert only(run("-resume"), "sub-04") and len(run.labels()) == 4 and first.items() <= run.labels().items()
    assert (run.out / "atlas/dfc/weights.safetensors").read_bytes() == atlas

    (run.out / "b/mine.txt").write_text("mine")
    rows[1]["tractogram"].write_bytes(whole[1][:5000])
    with (copy / "src/fiberparc/evaluation/measures.py").open("a") as code:
        code.write("# changed\n")
    run("-resume", fails=True)
    assert [path.name for path in (run.out / "b").iterdir()] == ["mine.txt"]
    assert not table(run.out / "cohort/measures.tsv", subject="b")
    assert "MEASURE (007 dfc)" in run.computed() and "PARCELLATE (007 dfc)" not in run.computed()

    run("-resume", "--participant_label", "007", "--clusters", 9)
    assert len(table(run.out / "007/dfc/clusters.tsv")) == 9 and "REGISTER (007)" not in run.computed()
    assert {"REFERENCE", "TRAIN (cohort dfc)"} <= {
        task.removesuffix(" (1)") for task in run("-resume", "--participant_label", "007", "--retrain").computed()
    }
    assert not list(tmp_path.rglob("ran"))


def test_a_killed_run_resumes_to_the_same_labels(tmp_path, entries):
    arguments = [
        "--input",
        sheet(tmp_path / "a.tsv", plain_rows(entries[:2])),
        "--clusters",
        15,
        "--effort",
        0.3,
        "--methods",
        "dfc",
    ]
    for name in ("whole", "killed"):
        (tmp_path / name).mkdir()
    whole, killed = Run(tmp_path / "whole", arguments)(), Run(tmp_path / "killed", arguments)
    process = killed.start()
    wait_for(lambda: list(killed.folder.glob("work/fiberparc/*/checkpoints-*/[!.]*.safetensors")), process)
    process.terminate()
    killed.finish(process, fails=True)
    assert killed("-resume").labels() == whole.labels() and len(whole.labels()) == 2
    assert killed.tasks(status="CACHED")
