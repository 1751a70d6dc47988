"""Distances between curves, and the centroids of clusters. None depends on a curve's direction."""

import numpy as np

from fiberparc.geometry.streamlines import Array
from fiberparc.parallel import compiled, for_slices, vectorised


@vectorised
def _mdf_rows(curves: Array, others: Array, out: Array) -> None:
    size, count = others.shape[0], others.shape[2]
    sums = np.empty((2, count), np.float32)
    for row in range(len(curves)):
        sums[:] = 0
        for flip in range(2):
            total = sums[flip]
            for k in range(size):
                x, y, z = curves[row, size - 1 - k if flip else k]
                xs, ys, zs = others[k, 0], others[k, 1], others[k, 2]
                for j in range(count):
                    total[j] += np.sqrt((xs[j] - x) ** 2 + (ys[j] - y) ** 2 + (zs[j] - z) ** 2)
        for j in range(count):
            out[row, j] = min(sums[0, j], sums[1, j]) / size


def _by_coordinate(curves: Array) -> Array:
    return np.ascontiguousarray(curves.transpose(1, 2, 0), np.float32)


def mdf_matrix(curves: Array, others: Array) -> Array:
    """The minimum average direct-flip distance of every pair, in mm; shape (curves, others)."""
    out = np.empty((len(curves), len(others)), np.float32)
    curves, others = np.ascontiguousarray(curves, np.float32), _by_coordinate(others)
    for_slices(lambda rows: _mdf_rows(curves[rows], others, out[rows]), len(curves), 512)
    return out


def curve_lengths(curves: Array) -> Array:
    return np.linalg.norm(np.diff(curves, axis=1), axis=2).sum(axis=1)


def point_distances(curves: Array, others: Array) -> Array:
    """Distances between matching points of paired curves, as they lie and flipped; shape (2, pairs, points)."""
    gaps = np.stack([curves - others, curves[:, ::-1] - others])
    return np.sqrt(np.einsum("...i,...i", gaps, gaps))


def mdf(curves: Array, others: Array) -> Array:
    """The minimum average direct-flip distance of each curve to the one at the same index."""
    return point_distances(curves, others).mean(axis=2).min(axis=0)


def max_distance(curves: Array, others: Array) -> Array:
    """The largest distance between matching points, in the better direction; FFClust equation 1."""
    return point_distances(curves, others).max(axis=2).min(axis=0)


def nearest_row(rows: Array, others: Array) -> Array:
    """For each row, the index of the nearest of `others`, by Euclidean distance."""
    centre = others.mean(axis=0)
    others = (others - centre).astype(np.float32)
    # One product gives |o|^2 / 2 - r.o, which orders the others as the distance does.
    weights = np.vstack([-others.T, np.square(others).sum(axis=1) / 2])
    index = np.empty(len(rows), np.int64)
    tile = max(8, 65536 // len(others))

    def work(block: slice) -> None:
        padded = np.ones((block.stop - block.start, len(weights)), np.float32)
        padded[:, :-1] = rows[block] - centre
        found = index[block]
        for start in range(0, len(padded), tile):
            found[start : start + tile] = (padded[start : start + tile] @ weights).argmin(axis=1)

    for_slices(work, len(rows), 64 * tile)
    return index


def nearest(curves: Array, others: Array) -> tuple[Array, Array]:
    """For each curve, the index of the nearest of `others` (by squared distance), and that one in its direction."""
    both = np.concatenate([others, others[:, ::-1]])
    width = 3 * others.shape[1]
    index = nearest_row(curves.reshape(-1, width), both.reshape(-1, width))
    return index % len(others), both[index]


@compiled
def _oriented_means(curves: Array, labels: Array, guides: Array, out: Array) -> None:
    size = curves.shape[1]
    sums, counts = np.zeros(out.shape), np.zeros(len(out))
    for line in range(len(curves)):
        label = labels[line]
        if label < 0:
            continue
        agreement = 0.0  # positive when the curve is nearer its guide as it lies than flipped
        for k in range(size // 2):
            for axis in range(3):
                span = guides[label, k, axis] - guides[label, size - 1 - k, axis]
                agreement += span * (curves[line, k, axis] - curves[line, size - 1 - k, axis])
        for k in range(size):
            source = k if agreement >= 0 else size - 1 - k
            for axis in range(3):
                sums[label, k, axis] += curves[line, source, axis]
        counts[label] += 1
    for label in range(len(out)):
        for k in range(size):
            for axis in range(3):
                out[label, k, axis] = sums[label, k, axis] / counts[label]


def centroids(curves: Array, labels: Array, count: int) -> Array:
    """Each cluster's mean curve after orienting its members alike; NaN for an empty one. Label -1 is left out."""
    out = np.full((count, *curves.shape[1:]), np.nan, np.float32)
    members = np.flatnonzero(labels >= 0)
    if len(members):
        # The guide is chosen by position, not by index, so that the order of the curves does not matter.
        height = curves[members, curves.shape[1] // 2, 2]
        highest = np.full(count, -np.inf, height.dtype)
        np.maximum.at(highest, labels[members], height)
        chosen = members[height == highest[labels[members]]]
        guide = np.zeros(count, np.int64)
        guide[labels[chosen]] = chosen
        _oriented_means(np.ascontiguousarray(curves), labels.astype(np.int32), curves[guide], out)
    return out


def distance_to_centroid(curves: Array, labels: Array, count: int, *, largest: bool = False) -> Array:
    """Each curve's MDF (or `largest` point distance) to its cluster's centroid; NaN for label -1."""
    means, measure = centroids(curves, labels, count), max_distance if largest else mdf
    out = np.full(len(curves), np.nan, np.float32)
    members = np.flatnonzero(labels >= 0)

    def work(rows: slice) -> None:
        out[members[rows]] = measure(curves[members[rows]], means[labels[members[rows]]])

    for_slices(work, len(members), 2048)
    return out


def main_direction(curves: Array) -> Array:
    """The axis along which the curves' ends lie apart, as a unit vector whose largest component is positive."""
    spans = (curves[:, -1] - curves[:, 0]).astype(np.float64)
    axis = np.linalg.eigh(spans.T @ spans)[1][:, -1]
    return axis * np.sign(axis[np.abs(axis).argmax()])


def orient(curves: Array) -> Array:
    """Turn curves, in place, to run forwards along the axis on which their ends lie farthest apart."""
    spans = curves[:, -1] - curves[:, 0]
    backwards = np.flatnonzero(spans[np.arange(len(spans)), np.abs(spans).argmax(axis=1)] < 0)

    def work(rows: slice) -> None:
        curves[backwards[rows]] = curves[backwards[rows], ::-1]

    for_slices(work, len(backwards), 8192)
    return curves
