"""Converting between formats and coordinate conventions."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np

from fiberparc.errors import InputError, log
from fiberparc.geometry.affine import affine_of, transform
from fiberparc.geometry.resample import resample
from fiberparc.geometry.streamlines import Array, Streamlines
from fiberparc.io.arrays import load_affine
from fiberparc.io.formats.polydata import from_lps
from fiberparc.io.formats.source import Grid
from fiberparc.io.tractogram import open_tractogram, tractogram_stem, write_tractogram, written_format

COORDINATES = ("ras", "lps", "metres", "voxels")


def _to_ras(path: Path, coordinates: str, grid: Grid | None) -> Array:
    if coordinates == "voxels":
        if grid is None:
            raise InputError(f"Voxel coordinates need --image: the image that {path} was tracked in.")
        return grid.affine
    if grid and ".bundles" in path.name and tractogram_stem(path):
        # BrainVISA counts from the voxel that lies farthest right, front and up.
        corners = np.array(list(product(*((0, size - 1) for size in grid.shape))), float)
        return affine_of(np.eye(3), transform(grid.affine, corners).max(axis=0))
    return affine_of(np.eye(3) * (1000 if coordinates == "metres" else 1), np.zeros(3))


def _storable(chunk: Streamlines) -> Array:
    """Which streamlines have points, all of them finite. The others would corrupt some formats."""
    broken = np.searchsorted(chunk.offsets, np.flatnonzero(~np.isfinite(chunk.points)) // 3, side="right") - 1
    storable = chunk.counts > 0
    storable[broken] = False
    return storable


def convert(
    path: Path,
    out: Path,
    *,
    coordinates: str = "ras",
    image: Path | None = None,
    affine: Path | None = None,
    drop_invalid: bool = False,
) -> None:
    """Rewrite a tractogram. Invalid streamlines are counted; those that no format can hold are always dropped."""
    ending, grid = written_format(out), None
    if image:
        from fiberparc.io.image import open_image

        grid = Grid((header := open_image(image)).affine, tuple(map(int, header.shape[:3])))
    matrix = (load_affine(affine) if affine else np.eye(4)) @ _to_ras(path, coordinates, grid)
    with open_tractogram(path) as opened:
        groups = dict(opened.groups)

        def chunks() -> Iterator[Streamlines]:
            kept, invalid, scalars = [np.empty(0, bool)], 0, False
            for chunk in opened.chunks(True):
                valid = resample(chunk, 2)[1] > 0
                invalid, scalars = invalid + int((~valid).sum()), bool(chunk.per_point or chunk.per_streamline)
                kept.append(valid if drop_invalid or valid.all() else _storable(chunk))
                chunk = chunk if kept[-1].all() else chunk.take(np.flatnonzero(kept[-1]))
                chunk = from_lps(chunk) if coordinates == "lps" else chunk
                yield (
                    chunk
                    if np.array_equal(matrix, np.eye(4))
                    else replace(chunk, points=transform(matrix, chunk.points))
                )
            keep = np.concatenate(kept)
            if any(len(own) and own.max() >= len(keep) for own in groups.values()):
                raise InputError(f"{path} labels more streamlines than it holds.")
            position = keep.cumsum() - 1
            groups.update({name: position[own[keep[own]]] for name, own in groups.items()})  # written after the chunks
            if invalid:
                log.warning(
                    f"{path}: {invalid:,} streamlines are invalid (NaN, one point or no length); "
                    f"{(~keep).sum():,} were dropped."
                )
            if not keep.any():
                log.warning(f"{path} has no streamlines, so {out} is empty.")
            if (scalars and ending == "tck") or (len(groups) > 1 and ending != "trx"):
                log.warning(f"{out} cannot hold all the scalars and groups of {path}; a trx file can.")

        write_tractogram(out, chunks(), groups=groups, grid=grid or opened.grid)
