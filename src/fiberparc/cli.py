"""What the scripts in `bin/` share: their parser, their common options, and how they end."""

import argparse
import gc
import logging
import os
import signal
import sys
from collections.abc import Callable
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fiberparc import __version__
from fiberparc.errors import InputError, log

if TYPE_CHECKING:
    from fiberparc.io.image import Image
    from fiberparc.methods.common import Options, Scan

Arguments = argparse.Namespace
ABSENT = "-"
"""In a list with one file per subject, stands for a subject that has none."""


def parser(description: str | None) -> argparse.ArgumentParser:
    """A parser whose help is the script's docstring."""
    made = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter, allow_abbrev=False
    )
    made.add_argument("--version", action="version", version=__version__)
    made.add_argument(
        "--threads", type=bounded(int, 1), help="how many to use (default: OMP_NUM_THREADS, or all cores)"
    )
    return made


def source(text: str) -> Path:
    """An input path. Follows a link of the same name, as Nextflow stages them, so that errors name the real file."""
    path = Path(text)
    return path.resolve() if path.is_symlink() and path.resolve().name == path.name else path


def bounded(kind: type, least: float, most: float = float("inf")) -> Callable[[str], Any]:
    def number(text: str) -> Any:
        if not least <= (value := kind(text)) <= most:
            raise argparse.ArgumentTypeError(
                f"must be at least {least}" + f" and at most {most}" * (most < float("inf"))
            )
        return value

    return number


def add_output_file(to: argparse.ArgumentParser, what: str, name: str = "--out") -> None:
    """An output file, which `run` refuses to replace without `--force`."""
    flagged: dict[str, Any] = {"required": True, "dest": "out"} if name.startswith("-") else {}
    to.add_argument(name, type=Path, help=what, **flagged)
    to.add_argument("-f", "--force", action="store_true", help="replace the output if it exists")


_FLAG: dict[str, Any] = {"action": "store_true"}
_OFF: dict[str, Any] = {"action": "store_false"}
_OPTIONS: dict[str, tuple[str, dict[str, Any]]] = {
    "clusters": ("how many clusters to make", {"type": bounded(int, 2)}),
    "min_length": (
        "drop shorter streamlines, in mm (default: the model's own, or else 40)",
        {"type": bounded(float, 0)},
    ),
    "seed": ("for everything random", {"type": bounded(int, 0)}),
    "preset": (
        "the networks' size and schedule (default: paper on a GPU, else compact)",
        {"choices": ("compact", "paper")},
    ),
    "device": ("where networks run", {"choices": ("auto", "cpu", "cuda")}),
    "effort": ("multiplies the preset's training steps", {"type": bounded(float, 1e-6)}),
    "checkpoints": ("a folder to save progress in, and to carry on from", {"type": Path}),
    "keep_outliers": ("leave outliers in their clusters", _FLAG),
    "outlier_share": (
        "remove this share as outliers, instead of by the method's rule",
        {"type": bounded(float, 0, 0.99)},
    ),
    "outlier_deviations": (
        "DFC's and DMVFC's threshold, in standard deviations below the mean",
        {"type": bounded(float, 0)},
    ),
    "regions": ("DFC ignores the regions that streamlines pass", _OFF),
    "endpoints": ("DFC ignores the parcels that streamlines end in", _OFF),
    "folds": ("cross-validate SupWMA over so many folds first", {"type": bounded(int, 2)}),
    "two_stage": ("SupWMA uses one network", _OFF),
    "contrastive": ("SupWMA trains by cross-entropy alone", _OFF),
    "outlier_classes": ("SupWMA has no outlier classes", _OFF),
    "functional": ("DMVFC's functional input", {"choices": ("connectivity", "series")}),
    "tract_clusters": ("DMVFC's clusters in each tract of --tract-atlas", {"type": bounded(int, 1)}),
    "trust_coordinates": ("skip the checks for voxels, metres and LPS", _FLAG),
}


def add_options(to: argparse.ArgumentParser, *names: str) -> None:
    """Flags for these fields of `Options`, which holds their defaults."""
    from fiberparc.methods.common import Options

    for name in names:
        (text, keywords), default = _OPTIONS[name], getattr(Options, name)
        flag = "--" + "no-" * (keywords is _OFF) + name.replace("_", "-")
        shown = f" (default: {default})" if default is not None and "action" not in keywords else ""
        to.add_argument(flag, dest=name, default=default, help=text + shown, **keywords)


def options(args: Arguments) -> "Options":
    from fiberparc.methods.common import Options

    return Options(**{field.name: getattr(args, field.name) for field in fields(Options) if field.name in args})


def add_scan(to: argparse.ArgumentParser, *, sampled: bool = False) -> None:
    """The tractogram, and what earlier steps made of it."""
    to.add_argument("tractogram", type=source, help="in any readable format")
    to.add_argument("--downsampled", type=Path, help="from fp_downsample.py; saves reading the tractogram again")
    if sampled:
        to.add_argument("--anatomy", type=Path, help="from fp_sample_labels.py")
        to.add_argument("--bold", type=Path, help="from fp_sample_bold.py")


def scan_of(
    tractogram: Path, affine: Path | None, anatomy: Path | None, bold: Path | None, downsampled: Path | None = None
) -> "Scan":
    from fiberparc.io.arrays import load_affine
    from fiberparc.methods.common import Scan
    from fiberparc.sampling.anatomy import load_anatomy
    from fiberparc.sampling.signals import load_signals

    return Scan(
        tractogram,
        load_affine(affine) if affine else None,
        load_anatomy(anatomy) if anatomy else None,
        load_signals(bold) if bold else None,
        downsampled,
    )


def scan(args: Arguments) -> "Scan":
    return scan_of(
        args.tractogram, *(getattr(args, name, None) for name in ("affine", "anatomy", "bold", "downsampled"))
    )


def add_maps(to: argparse.ArgumentParser) -> None:
    to.add_argument(
        "--scalar",
        nargs=2,
        action="append",
        default=[],
        metavar=("NAME", "IMAGE"),
        help="a map in diffusion space; may be repeated",
    )


def maps(args: Arguments) -> "dict[str, Image]":
    from fiberparc.io.image import read_image

    return {name: read_image(source(path)) for name, path in args.scalar}


def add_results(to: argparse.ArgumentParser) -> None:
    to.add_argument("--plan", type=Path, required=True, help="from fp_plan.py")
    to.add_argument("--results", type=Path, required=True, help="a folder of every subject's evaluations and measures")
    to.add_argument(
        "--events", type=Path, required=True, help="the run's failures and warnings, as the pipeline lists them"
    )


class _Formatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return ("warning: " if record.levelno >= logging.WARNING else "") + record.getMessage()


def _log_to_stderr() -> None:
    """Warnings also go to the file `FIBERPARC_NOTES`, from which the pipeline reports them."""
    handlers: list[logging.Handler] = [logging.StreamHandler()]
    handlers[0].setFormatter(_Formatter())
    if notes := os.environ.get("FIBERPARC_NOTES"):
        handlers.append(logging.FileHandler(notes, encoding="utf-8", delay=True))
        handlers[1].setLevel(logging.WARNING)
    log.handlers, log.propagate = handlers, False
    log.setLevel(logging.INFO)


def run(arguments: argparse.ArgumentParser, main: Callable[[Arguments], None]) -> None:
    """Parse, then call `main`. Bad input ends in one `error:` line and status 1, with no traceback."""
    gc.set_threshold(200_000)  # importing numba makes a great many objects, and no garbage
    args = arguments.parse_args()
    _log_to_stderr()
    if args.threads:
        os.environ["OMP_NUM_THREADS"] = str(args.threads)
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))  # unwinds, so partial files are removed
    try:
        if "force" in args and not args.force and os.path.lexists(args.out):
            raise InputError(f"{args.out} exists. Pass --force to replace it.")
        main(args)
    except InputError as error:
        sys.exit(f"error: {error}")
    except OSError as error:
        sys.exit(f"error: {error.filename or 'a file'} cannot be used: {error.strerror or error}.")
    except MemoryError:
        print("error: out of memory.", file=sys.stderr)
        sys.exit(137)  # as a kill for memory would, so that the pipeline retries with more
    except KeyboardInterrupt:
        sys.exit(130)
    gc.freeze()  # nor need they be collected on the way out
