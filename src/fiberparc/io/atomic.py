"""Outputs that appear whole or not at all, and that never replace someone else's files."""

import json
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import quote

from fiberparc.errors import InputError


def _partial(path: Path) -> Path:
    path.parent.mkdir(parents=True, exist_ok=True)
    return path.with_name(f".part-{secrets.token_hex(4)}-{path.name[-100:]}")


@contextmanager
def whole_file(path: Path) -> Iterator[Path]:
    """Yield a hidden path with the same ending, and rename it to `path` if the block succeeds."""
    partial = _partial(path)
    try:
        yield partial
        partial.replace(path)
    except OSError as error:
        error.filename = str(path)
        raise
    finally:
        partial.unlink(missing_ok=True)


def _files(folder: Path) -> list[str]:
    return sorted(str(path.relative_to(folder)) for path in folder.rglob("*") if not path.is_dir())


@contextmanager
def whole_folder(path: Path, kind: str) -> Iterator[Path]:
    """Yield a hidden folder, and move its files to `path` if the block succeeds.

    A hidden list records them, so that a later result of the same `kind` replaces these files and no others.
    """
    path = path.resolve()
    record = f".fiberparc-{kind}"
    partial = _partial(path / kind if path.is_dir() else path)
    partial.mkdir()
    try:
        yield partial
        written = _files(partial)
        (partial / record).write_text(json.dumps(written))
        if path.exists():
            _merge(partial, path, written, record)
        else:
            partial.rename(path)
    except OSError as error:
        error.filename = str(path)
        raise
    finally:
        shutil.rmtree(partial, ignore_errors=True)


def _merge(partial: Path, path: Path, written: list[str], record: str) -> None:
    listed = set(json.loads((path / record).read_text())) if (path / record).exists() else set()
    ours = listed.intersection(_files(path))
    for name in written:
        if name not in ours and os.path.lexists(path / name):
            raise InputError(f"{path / name} exists and is not this command's to replace. Choose another folder.")
    # A folder's JSON file is what makes it readable, so it is the first to go and the last to come.
    for name in sorted(ours, key=lambda name: not name.endswith(".json")):
        (path / name).unlink()
    for name in [record, *sorted(written, key=lambda name: name.endswith(".json"))]:
        (path / name).parent.mkdir(parents=True, exist_ok=True)
        (partial / name).replace(path / name)


def file_name(text: str) -> str:
    """`text` as one harmless path component. Different texts give different names."""
    kept = "".join(char if char.isalnum() or char in " _-+=.,()@" else quote(char, safe="") for char in text)
    return "%2E" + kept[1:] if kept.startswith(".") else kept
