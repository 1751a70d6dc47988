"""Installed outside the checkout, from a wheel and from git; and run from a git URL."""

import os
import shutil
import site
import subprocess
import sys
from pathlib import Path

import pytest
from engine import Run, plain_rows, sheet
from support import ROOT, needs, table

pytestmark = [pytest.mark.pipeline, needs("git", "uv")]


def call(*command, **keywords):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, check=False, **keywords)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture
def repository(tmp_path):
    """A bare repository of the working tree as it is now."""
    git = "git", f"--git-dir={tmp_path}/fiberparc.git"
    call(*git, "init", "--bare", "--initial-branch=main")
    call(*git, "--work-tree=.", "add", ".", cwd=ROOT)
    call(*git, "--work-tree=.", "-c", "user.name=test", "-c", "user.email=", "commit", "-m", "Test", cwd=ROOT)
    return tmp_path / "fiberparc.git"


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_demo_runs_from_an_installation(source, repository, demo, tmp_path):
    if source == "wheel":
        call("uv", "build", "--wheel", "--out-dir", tmp_path, ROOT)
    package = next(tmp_path.glob("*.whl")) if source == "wheel" else f"git+file://{repository}"
    call("uv", "venv", "--python", sys.executable, home := tmp_path / "env")
    call("uv", "pip", "install", "--python", home / "bin/python", "--no-deps", package)
    # The dependencies are borrowed to save time. A path in a .pth file does not bring the checkout along.
    (next(home.glob("lib/*/site-packages")) / "borrowed.pth").write_text("\n".join(site.getsitepackages()))
    shutil.copytree(demo, cohort := tmp_path / "fiberparc-demo/cohort")
    (cohort / "samplesheet.csv").write_text("subject,tractogram,age\nsub-01,sub-01/tractogram.trx,30\n")
    env = {name: value for name, value in os.environ.items() if name not in ("PYTHONPATH", "VIRTUAL_ENV")}
    env |= {"FIBERPARC_ENGINE": "path", "NXF_HOME": str(tmp_path / "nxf")}

    assert str(home) in call(home / "bin/python", "-c", "import fiberparc; print(fiberparc.__file__)", env=env)
    call(home / "bin/fiberparc", "demo", "--methods", "ffclust", cwd=tmp_path, env=env)
    assert table(tmp_path / "fiberparc-demo/results/cohort/subjects.tsv", subject="sub-01", status="ok")
    assert {path.name for path in ROOT.glob("bin/*.py")} == {path.name for path in home.glob("bin/fp_*")}


def test_nextflow_runs_a_git_url(repository, entries, tmp_path):
    arguments = ["-r", "main", "--input", sheet(tmp_path / "a.tsv", plain_rows(entries[:1])), "--methods", "ffclust"]
    run = Run(tmp_path, arguments, {"PATH": f"{Path(sys.prefix, 'bin')}:{os.environ['PATH']}"}, f"file:{repository}")()
    assert run.statuses() == {"sub-01": "ok"}
