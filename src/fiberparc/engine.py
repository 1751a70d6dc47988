"""Finding or installing Nextflow.

The first of three that works: a recent `nextflow` on PATH; the official launcher from PyPI, which downloads the
engine; or the engine's own jars, through Maven, for a machine that reaches only package registries.
`FIBERPARC_ENGINE=path`, `launcher` or `maven` picks one.
"""

import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

from fiberparc.errors import InputError
from fiberparc.io.atomic import whole_file, whole_folder

OLDEST = (25, 4)
LAUNCHER = "nextflow==25.4.8"
_OPENED = (
    "java.lang", "java.io", "java.nio", "java.net", "java.util", "java.util.regex", "java.util.concurrent.locks",
    "java.util.concurrent.atomic", "java.nio.file.spi", "sun.nio.ch", "sun.nio.fs", "sun.net.www.protocol.http",
    "sun.net.www.protocol.https", "sun.net.www.protocol.ftp", "sun.net.www.protocol.file", "jdk.internal.misc",
    "jdk.internal.vm",
)  # fmt: skip


def works(nextflow: Path | str) -> bool:
    """Whether this command starts a Nextflow that is recent enough."""
    try:
        quiet = os.environ | {"NXF_DISABLE_CHECK_LATEST": "true"}
        said = subprocess.run(
            [nextflow, "-v"], capture_output=True, text=True, timeout=600, env=quiet, check=True
        ).stdout
    except (OSError, subprocess.SubprocessError):
        return False
    found = re.search(r"version (\d+)\.(\d+)", said)
    return bool(found and (int(found[1]), int(found[2])) >= OLDEST)


def _run(*command: str | Path) -> None:
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    if done.returncode:
        raise OSError(f"{Path(command[0]).name} failed: {(done.stdout + done.stderr).strip()[-400:]}")


def _on_path(home: Path) -> str:
    for folder in os.get_exec_path():
        found = shutil.which("nextflow", path=folder)
        if found and Path(folder) != Path(sys.prefix, "bin") and works(found):
            return f'exec {shlex.quote(found)} "$@"'
    raise OSError("none of version 25.04 or later is on PATH")


def _launcher(home: Path) -> str:
    installer = [uv, "pip", "install"] if (uv := shutil.which("uv")) else [sys.executable, "-m", "pip", "install"]
    _run(*installer, "--quiet", "--upgrade", "--target", home / "launcher", LAUNCHER)
    return f'exec bash {shlex.quote(str(home / "launcher/bin/nextflow"))} "$@"'


def _maven(home: Path) -> str:
    if not shutil.which("mvn"):
        raise OSError("Maven (mvn) is not installed")
    with whole_folder(home / "jars", "engine") as jars, tempfile.TemporaryDirectory() as scratch:
        pom = shutil.copy(Path(__file__).with_name("engine.pom.xml"), scratch)
        _run(
            "mvn",
            "-B",
            "-q",
            "-f",
            pom,
            "dependency:copy-dependencies",
            "-DincludeScope=runtime",
            f"-DoutputDirectory={jars}",
        )
    opened = " ".join(f"--add-opens=java.base/{package}=ALL-UNNAMED" for package in _OPENED)
    return (
        'export NXF_HOME="${NXF_HOME:-$HOME/.nextflow}" NXF_CLI="nextflow $*"\n'
        'export NXF_DISABLE_CHECK_LATEST="${NXF_DISABLE_CHECK_LATEST:-true}"\n'
        f"exec java -XX:TieredStopAtLevel=1 -Dfile.encoding=UTF-8 -Djava.awt.headless=true {opened} $NXF_OPTS "
        f'-cp {shlex.quote(str(home / "jars/*"))} nextflow.cli.Launcher "$@"'
    )


_WAYS: dict[str, Callable[[Path], str]] = {"path": _on_path, "launcher": _launcher, "maven": _maven}


def install(command: Path, home: Path) -> Path:
    """Make `command` a script that starts Nextflow, unless it is one already. What it needs is kept in `home`."""
    if works(command):
        return command
    asked, reasons = os.environ.get("FIBERPARC_ENGINE"), []
    if asked and asked not in _WAYS:
        raise InputError(f"FIBERPARC_ENGINE is {asked}, and must be one of {', '.join(_WAYS)}.")
    if not shutil.which("java") and not os.environ.get("JAVA_HOME"):
        raise InputError("Nextflow needs Java 17 or later, and there is no java on PATH.")
    for name in [asked] if asked else _WAYS:
        try:
            with whole_file(command) as script:
                # Java takes the encoding of file names from the locale, and batch jobs often have none.
                locale = 'case "$(locale charmap 2>/dev/null)" in UTF-8) ;; *) export LC_ALL=C.UTF-8 ;; esac'
                script.write_text(f"#!/bin/sh\n{locale}\n{_WAYS[name](home.absolute())}\n")
                script.chmod(0o755)
                if not works(script):
                    raise OSError("it does not start")
        except OSError as error:
            reasons.append(f"{name}: {error.args[0]}")
        else:
            return command
    raise InputError(f"Nextflow could not be installed ({'; '.join(reasons)}). Put Nextflow 25.04 or later on PATH.")
