"""Named arrays in an uncompressed `.npz`: what one step hands to the next."""

import zipfile
import zlib
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from fiberparc.errors import FormatError, reading
from fiberparc.geometry.streamlines import Array
from fiberparc.io.atomic import whole_file
from fiberparc.io.formats.source import member_start

FORMAT_VERSION = 1
"""Of every file and folder that fiberparc writes for itself to read."""


def check_version(version: Any) -> None:
    """Refuse what a later release wrote."""
    if version > FORMAT_VERSION:
        raise FormatError(
            f"it has format version {version} and this fiberparc reads up to {FORMAT_VERSION}; upgrade fiberparc"
        )


def save_arrays(path: Path, kind: str, **arrays: Any) -> None:
    """As `numpy.savez` does, without its copying."""
    with whole_file(path) as partial, zipfile.ZipFile(partial, "w") as archive:
        for name, given in ({"kind": kind, "format_version": FORMAT_VERSION} | arrays).items():
            values = np.asarray(given, order="C")
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                npy.write_array_header_1_0(member, npy.header_data_from_array_1_0(values))
                member.write(values.reshape(-1).view(np.uint8).data)


def _read_member(file: IO[bytes], member: zipfile.ZipInfo) -> Array:
    """Straight from the file, without `zipfile`'s copying but with its checksum."""
    file.seek(start := member_start(file, member))
    values = npy.read_array(file, allow_pickle=False)
    file.seek(start)
    header = file.read(max(member.file_size - values.nbytes, 0))
    if zlib.crc32(values.reshape(-1).view(np.uint8).data, zlib.crc32(header)) != member.CRC:
        raise FormatError(f"it is damaged: {member.filename} fails its checksum")
    return values


def load_arrays(path: Path, kind: str) -> dict[str, Array]:
    with reading(path, kind), path.open("rb") as file, zipfile.ZipFile(file) as archive:
        members = {own.filename.removesuffix(".npy"): own for own in archive.infolist()}
        if "kind" not in members or _read_member(file, members.pop("kind")) != kind:
            raise FormatError("it holds something else")
        check_version(_read_member(file, members.pop("format_version")))
        return {name: _read_member(file, member) for name, member in members.items()}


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
