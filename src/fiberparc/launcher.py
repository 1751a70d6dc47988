"""Cluster a cohort's tractograms into parcels that correspond across people.

  fiberparc run --input SHEET --outdir DIR   the pipeline; takes all that `nextflow run` takes (see: run --help)
  fiberparc demo [FOLDER]                    generate a small cohort, and run the five methods on it
  fiberparc setup                            install Nextflow into this environment, and compile the hot loops

Each step is also a command of its own, with its own --help:
"""

import os
import runpy
import sys
from pathlib import Path

from fiberparc import __version__
from fiberparc.errors import InputError

_PACKAGE = Path(__file__).resolve().parent
PIPELINE = _PACKAGE / "pipeline" if (_PACKAGE / "pipeline").is_dir() else _PACKAGE.parents[1]
"""Inside the package when installed from a wheel, and the checkout otherwise."""


def script() -> None:
    """The entry point of every `fp_*.py`: runs the pipeline's script of that name with this environment's Python."""
    runpy.run_path(str(PIPELINE / "bin" / Path(sys.argv[0]).name), run_name="__main__")


def _help() -> str:
    scripts = sorted((PIPELINE / "bin").glob("fp_*.py"))
    return __doc__ + "".join(f"\n  {path.name:21}{path.read_text().splitlines()[1].strip(chr(34))}" for path in scripts)


def _engine() -> Path:
    from fiberparc.engine import install
    from fiberparc.io.download import cache_folder

    own, cached = Path(sys.prefix, "bin/nextflow"), cache_folder() / "nextflow"
    if own.exists() or (sys.prefix != sys.base_prefix and os.access(own.parent, os.W_OK)):
        return install(own, Path(sys.prefix, "share/nextflow"))
    return install(cached / "nextflow", cached)


def _start(arguments: list[str]) -> None:
    """Become Nextflow, with this environment first on the tasks' PATH."""
    engine = _engine()
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    os.execve(engine, [str(engine), "run", str(PIPELINE / "main.nf"), *arguments], os.environ | {"PATH": path})


def _demo(arguments: list[str]) -> None:
    folder = Path(arguments.pop(0) if arguments and not arguments[0].startswith("-") else "fiberparc-demo").absolute()
    cohort = folder / "cohort"
    if not (cohort / "samplesheet.csv").exists():
        from fiberparc.phantom.cohort import write_cohort

        print(f"Generating the demo cohort in {cohort}", flush=True)
        write_cohort(cohort)
    at = arguments.index("-profile") if "-profile" in arguments[:-1] else len(arguments)
    profiles = ",".join(["demo", *arguments[at + 1 : at + 2]])
    places = {"--input": cohort / "samplesheet.csv", "--outdir": folder / "results", "-work-dir": folder / "work"}
    places |= {"--supwma_atlas": cohort / "atlas", "--tract_atlas": cohort / "atlas/tracts"}
    ours = [str(word) for pair in places.items() if pair[0] not in arguments for word in pair]
    _start([*ours, "-profile", profiles, *arguments[:at], *arguments[at + 2 :]])


def main() -> None:
    command, *arguments = sys.argv[1:] or ["--help"]
    try:
        if command in ("-h", "--help") or (command != "run" and {"-h", "--help"} & set(arguments)):
            print(_help())
        elif command == "--version":
            print(__version__)
        elif command == "run":
            _start(arguments)
        elif command == "demo":
            _demo(arguments)
        elif command == "setup":
            from fiberparc.warmup import warm_up

            print(f"Nextflow: {_engine()}", flush=True)
            warm_up()
        else:
            raise InputError(f"{command} is not a command. The commands are run, demo and setup.")
    except (InputError, OSError) as error:
        sys.exit(f"error: {error}")
