"""Named arrays in an uncompressed `.npz`: what one step hands to the next."""

from pathlib import Path
from typing import Any

import numpy as np

from fiberparc.errors import FormatError, reading
from fiberparc.geometry.streamlines import Array
from fiberparc.io.atomic import whole_file

FORMAT_VERSION = 1
"""Of every file and folder that fiberparc writes for itself to read."""


def check_version(version: Any) -> None:
    """Refuse what a later release wrote."""
    if version > FORMAT_VERSION:
        raise FormatError(
            f"it has format version {version} and this fiberparc reads up to {FORMAT_VERSION}; upgrade fiberparc"
        )


def save_arrays(path: Path, kind: str, **arrays: Any) -> None:
    with whole_file(path) as partial, partial.open("wb") as file:
        np.savez(file, kind=kind, format_version=FORMAT_VERSION, allow_pickle=False, **arrays)


def load_arrays(path: Path, kind: str) -> dict[str, Array]:
    with reading(path, kind), np.load(path, allow_pickle=False) as archive:
        if "kind" not in archive or archive["kind"] != kind:
            raise FormatError("it holds something else")
        check_version(archive["format_version"])
        return {name: archive[name] for name in archive if name not in ("kind", "format_version")}


def save_affine(path: Path, affine: Array) -> None:
    with whole_file(path) as partial:
        np.savetxt(partial, affine, fmt="%.10g")


def load_affine(path: Path) -> Array:
    with reading(path, "a 4x4 matrix"):
        affine = np.loadtxt(path.read_text(encoding="utf-8-sig").replace(",", " ").splitlines())
        if affine.shape != (4, 4) or not np.isfinite(affine).all() or not np.allclose(affine[3], [0, 0, 0, 1]):
            raise FormatError("it must have four rows of four numbers, the last being 0 0 0 1")
        if abs(np.linalg.det(affine)) < 1e-12:
            raise FormatError("it flattens space")
        return affine
