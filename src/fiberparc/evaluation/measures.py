"""Measures of each cluster and tract, by side: size, scalars, along-tract profiles and laterality."""

from collections.abc import Iterator
from pathlib import Path
from tempfile import gettempdir

import numpy as np

from fiberparc.errors import InputError, log
from fiberparc.geometry.affine import Side, fold, transform
from fiberparc.geometry.distance import main_direction
from fiberparc.geometry.streamlines import Array, Streamlines
from fiberparc.geometry.voxels import VOXEL, footprint
from fiberparc.io.grouped import INDEX, by_key, indexed
from fiberparc.io.image import Image
from fiberparc.io.parcellation import Parcellation
from fiberparc.io.tractogram import read_chunks
from fiberparc.parallel import compiled, threaded
from fiberparc.sampling.scalars import interpolate, with_scalars

NODES = 20
HEADER = ("cluster", "side", "measure", "value", "level")
Row = tuple[str, str, str, float, str]


@compiled
def _along(points: Array, offsets: Array, values: Array, backwards: Array) -> tuple[Array, Array]:
    """Each streamline's length, and each column's mean at `NODES` evenly spaced places along the streamlines."""
    lengths, arc = np.empty(len(backwards)), np.empty(np.diff(offsets).max())
    sums, counts = np.zeros((values.shape[1], NODES)), np.zeros((values.shape[1], NODES))
    for line in range(len(lengths)):
        first, size, arc[0] = offsets[line], offsets[line + 1] - offsets[line], 0
        for i in range(1, size):
            a, b = points[first + i - 1], points[first + i]
            arc[i] = arc[i - 1] + np.sqrt((a[0] - b[0]) ** 2 + (a[1] - b[1]) ** 2 + (a[2] - b[2]) ** 2)
        lengths[line], i = arc[size - 1], 0
        for node in range(NODES):
            goal, place = lengths[line] * node / (NODES - 1), NODES - 1 - node if backwards[line] else node
            while i < size - 2 and arc[i + 1] < goal:
                i += 1
            share = min((goal - arc[i]) / max(arc[i + 1] - arc[i], 1e-12), 1)
            for column in range(len(sums)):
                value = values[first + i, column] * (1 - share) + values[first + i + 1, column] * share
                if np.isfinite(value):
                    sums[column, place] += value
                    counts[column, place] += 1
    return lengths, sums / counts


def _summary(name: str, values: Array) -> dict[str, float]:
    values = np.sort(values[np.isfinite(values)]).astype(np.float64)
    if not len(values):
        return dict.fromkeys((f"{name}_mean", f"{name}_median", f"{name}_sd"), np.nan)
    median = (values[len(values) // 2] + values[(len(values) - 1) // 2]) / 2
    spread = values.std(ddof=1) if len(values) > 1 else np.nan
    return {f"{name}_mean": values.mean(), f"{name}_median": median, f"{name}_sd": spread}


def _backwards(own: Streamlines, to_atlas: Array, direction: Array | None, side: Side) -> Array:
    """Which streamlines run against `direction`. Commissural ones run from left to right."""
    ends = transform(to_atlas, own.points[np.stack([own.offsets[:-1], own.offsets[1:] - 1], axis=1)])
    if side == Side.COMMISSURAL and np.mean(ends[:, 0, 0] * ends[:, 1, 0] < 0) > 0.5:
        return ends[:, 0, 0] > ends[:, 1, 0]
    ends = fold(ends)
    return (ends[:, 1] - ends[:, 0]) @ (main_direction(ends) if direction is None else direction) < 0


def measure_group(own: Streamlines, backwards: Array) -> dict[str, float]:
    """The measures of one group of streamlines. A scalar's statistics are over all their points."""
    values = np.hstack([np.empty((len(own.points), 0), np.float32), *own.per_point.values()])
    lengths, profiles = _along(own.points, own.offsets, values, backwards)
    found = {"count": len(own), "points": len(own.points), "volume": len(footprint(own)) * VOXEL**3} | _summary(
        "length", lengths
    )
    for name, column in (own.per_point | own.per_streamline).items():
        found |= {} if name == INDEX else _summary(name, column[:, 0])
    for name, profile in zip(own.per_point, profiles.tolist(), strict=True):
        found |= {f"{name}_profile_{node:02d}": value for node, value in enumerate(profile, 1)}
    return found


def measure_groups(
    tractogram: Path, parcellation: Parcellation, maps: dict[str, Image], labels: Array, directions: list[Array | None]
) -> dict[int, dict[str, float]]:
    """`measure_group` for each label and side that has streamlines, by `Parcellation.keys`."""
    chunks = threaded(lambda chunk: with_scalars(chunk, maps), read_chunks(tractogram, scalars=True))

    def work(group: tuple[int, Streamlines]) -> tuple[int, dict[str, float]]:
        key, own = group
        return key, measure_group(own, _backwards(own, parcellation.to_atlas, directions[key // 3], Side(key % 3)))

    return dict(
        map(work, by_key(indexed(chunks, len(labels), tractogram), parcellation.keys(labels), Path(gettempdir())))
    )


def _rows(found: dict[int, dict[str, float]], names: list[str], level: str, with_absent: bool) -> Iterator[Row]:
    absent = dict.fromkeys(next(iter(found.values()), ["count"]), np.nan)
    absent = {name: value for name, value in absent.items() if "_profile_" not in name}
    for label, name in enumerate(names):
        for side in Side:
            own = found.get(3 * label + side, absent if with_absent else {})
            yield from ((name, side.word, measure, value, level) for measure, value in own.items())
        left, right = (found.get(3 * label + side, {}) for side in (Side.LEFT, Side.RIGHT))
        for measure in absent if (left and right) or with_absent else ():
            if measure in ("count", "volume") or measure.endswith("_mean"):
                a, b = left.get(measure, np.nan), right.get(measure, np.nan)
                yield name, "both", f"{measure}_laterality", (a - b) / (a + b) if a + b else np.nan, level


def _check_map(name: str, image: Image, tractogram: Path) -> None:
    """A map in another space would give plausible numbers that mean nothing."""
    some = interpolate(image, next(read_chunks(tractogram)).points)
    covered = float(np.mean(np.nan_to_num(some) != 0))
    if np.isfinite(some).mean() < 0.5:
        raise InputError(
            f"{image.name} holds under half the points of {tractogram}, so the two are in different spaces."
        )
    if covered < 0.8:
        log.warning(
            f"{image.name} is zero or absent at {1 - covered:.0%} of the streamlines' points. Is it in their space?"
        )


def measure(tractogram: Path, parcellation: Parcellation, maps: dict[str, Image] | None = None) -> Iterator[Row]:
    """The rows of the tidy table, for clusters and then for named tracts. What is absent has an empty value."""
    maps = maps or {}
    for name, image in maps.items():
        _check_map(name, image, tractogram)
    found = measure_groups(tractogram, parcellation, maps, parcellation.labels, list(parcellation.directions))
    yield from _rows(found, parcellation.names, "cluster", parcellation.corresponding)
    tracts, labels = parcellation.tract_labels()
    if tracts:
        known = parcellation.tract_directions
        directions = [np.array(known[name]) if name in known else None for name in tracts]
        yield from _rows(measure_groups(tractogram, parcellation, maps, labels, directions), tracts, "tract", True)
