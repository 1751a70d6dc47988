"""Parameters, and the commands that Nextflow generates for containers."""

import json
import os
import shutil
import sys
from pathlib import Path

import pytest
from engine import Run, plain_rows, sheet
from support import ROOT

import fiberparc

pytestmark = pytest.mark.pipeline
STRICT = {"NXF_SYNTAX_PARSER": "v2", "NXF_DISABLE_PARAMS_TYPE_DETECTION": "true"}

# Stands in for the container engine: runs what follows the image's name, outside any container.
ENGINE = """#!/bin/bash
while [ $# -gt 0 ] && [[ $1 != *image.sif ]]; do shift; done
shift || exit 0
cd "${{NXF_TASK_WORKDIR:-.}}" && PATH={bin}:$PATH {more} exec "$@"
"""


def in_container(engine, folder, entries, env, more=""):
    (folder / "engines").mkdir()
    (folder / "engines" / engine).write_text(ENGINE.format(bin=Path(sys.prefix, "bin"), more=more))
    (folder / "engines" / engine).chmod(0o755)
    (folder / "image.sif").touch()
    arguments = ["-stub-run", "-profile", f"gpu,{engine}", "--container", folder / "image.sif"]
    arguments += ["--input", sheet(folder / "a.tsv", plain_rows(entries[:1])), "--methods", "dfc,vfc,ffclust"]
    return Run(folder, arguments, env | {"PATH": f"{folder / 'engines'}:{os.environ['PATH']}"})


@pytest.mark.parametrize(
    ("engine", "flag", "env"),
    [
        ("docker", "--gpus all", {}),
        ("singularity", "--nv", STRICT),
        ("apptainer", "--nv", {}),
    ],
)
def test_only_gpu_tasks_get_the_gpu_flags(engine, flag, env, tmp_path, entries):
    tasks = in_container(engine, tmp_path, entries, env)().tasks()
    for task in tasks:
        (command,) = (
            own for own in Path(task["workdir"], ".command.run").read_text().splitlines() if "image.sif " in own
        )
        assert f"{engine} " in command and "CUDA_VISIBLE_DEVICES" in command
        assert (flag in command) == any(f":{name} " in task["name"] for name in ("TRAIN", "PARCELLATE", "CLUSTER_DEEP"))
        assert engine != "docker" or "--user $(id -u):$(id -g)" in command
    assert len(tasks) > 15


def test_an_image_of_other_code_stops_the_run_early(tmp_path, entries):
    for folder in ("src", "bin"):
        shutil.copytree(ROOT / folder, tmp_path / "other" / folder)
    (tmp_path / "other/bin/fp_more.py").touch()
    run = in_container("docker", tmp_path, entries, {}, f"PYTHONPATH={tmp_path / 'other/src'}")(fails=True)
    assert "Rebuild the container image" in run.said and "DOWNSAMPLE" not in run.said


@pytest.mark.parametrize("env", [{}, STRICT], ids=["default", "strict"])
def test_bad_parameters_are_refused_together(env, tmp_path):
    said = Run(tmp_path, ["--input", "absent.csv", "--clustres", 9, "--methods", "dcf", "--seed", "x"], env)(
        fails=True
    ).said
    for problem in ("Did you mean --clusters?", "--methods must be", "--seed must be", "absent.csv does not exist"):
        assert problem in said


def test_a_bad_sheet_stops_the_run_before_any_job(tmp_path):
    (tmp_path / "a.csv").write_text("subject,tractogram\na,a.tck\na,b.tck\n,c.tck\n")
    said = Run(tmp_path, ["--input", "a.csv"])(fails=True).said
    assert "row 3 repeats a" in said and "row 4 has no subject" in said and "DOWNSAMPLE" not in said


def test_help_and_the_manual_have_every_parameter(tmp_path):
    groups = json.loads((ROOT / "nextflow_schema.json").read_text())["$defs"].values()
    said, manual = Run(tmp_path, ["--help"])().said, "".join(path.read_text() for path in ROOT.glob("docs/*.md"))
    assert [
        name for own in groups for name in own["properties"] if f"--{name} " not in said or f"--{name}" not in manual
    ] == []
    assert f"container = 'fiberparc:{fiberparc.__version__}'" in (ROOT / "nextflow.config").read_text()
