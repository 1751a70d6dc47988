"""Whether the fiberparc that a task imports is the one that the pipeline came with."""

import hashlib
from pathlib import Path

from fiberparc import __version__
from fiberparc.errors import InputError
from fiberparc.launcher import PIPELINE

_PACKAGE = Path(__file__).parent


def fingerprint() -> str:
    """The MD5 of the sorted MD5s of the library and the scripts, as `workflows/settings.nf` also computes it."""
    files = [path for path in _PACKAGE.rglob("*") if path.suffix in (".py", ".html", ".css", ".js")]
    own = [path for path in files if path.relative_to(_PACKAGE).parts[0] != "pipeline"] + [*PIPELINE.glob("bin/*.py")]
    digests = sorted(hashlib.md5(path.read_bytes(), usedforsecurity=False).hexdigest() for path in own)
    return hashlib.md5("".join(digests).encode(), usedforsecurity=False).hexdigest()


def check_fingerprint(expected: str) -> None:
    if (found := fingerprint()) != expected:
        raise InputError(
            f"The tasks would run fiberparc {__version__} ({found[:8]}) from {_PACKAGE}, which is not the pipeline's "
            f"({expected[:8]}). Rebuild the container image from the pipeline's revision."
        )
