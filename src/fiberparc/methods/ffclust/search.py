"""FFClust's searches, through a grid on the central point, which flipping a curve does not move."""

import numpy as np

from fiberparc.geometry.streamlines import Array, offsets_of
from fiberparc.parallel import compiled, for_slices, inlined, slices, threaded, vectorised

MAX_NEIGHBOURS = 128
"""A cluster considers only so many of its nearest neighbours, which bounds the work in a dense cell."""
_MAX_CELLS = 128


@vectorised
def nearest_point(columns: Array, centres: Array) -> Array:
    """For points stored as three rows, the index of the nearest centre."""
    labels = np.zeros(columns.shape[1], np.int32)
    best = np.empty(1024, np.float32)
    for start in range(0, len(labels), len(best)):
        stop = min(start + len(best), len(labels))
        xs, ys, zs, own = columns[0, start:stop], columns[1, start:stop], columns[2, start:stop], labels[start:stop]
        best[:] = 1e30
        for centre in range(len(centres)):
            x, y, z = centres[centre]
            for i in range(stop - start):
                gap = (xs[i] - x) ** 2 + (ys[i] - y) ** 2 + (zs[i] - z) ** 2
                own[i] = np.int32(centre) if gap < best[i] else own[i]
                best[i] = min(gap, best[i])
    return labels


@inlined
def _gap(curves: Array, a: int, b: int, limit: float) -> float:
    """The squared maximum distance of two curves in the better direction, or `limit` if it is no less."""
    size = curves.shape[1]
    for flip in range(2):
        worst, k = 0.0, 0
        while k < size and worst < limit:
            i = size - 1 - k // 2 if k % 2 else k // 2  # from the ends inwards: they differ most
            j = size - 1 - i if flip else i
            x, y, z = (
                curves[a, i, 0] - curves[b, j, 0],
                curves[a, i, 1] - curves[b, j, 1],
                curves[a, i, 2] - curves[b, j, 2],
            )
            worst, k = max(worst, x * x + y * y + z * z), k + 1
        limit = min(limit, worst)
    return limit


@compiled
def _neighbours(
    curves: Array, queries: Array, marks: Array, cells: Array, grid: tuple[Array, Array, Array], reach: float, most: int
) -> tuple[Array, Array]:
    """For each query, up to `most` indexed curves within `reach`, nearest first; and how many that is."""
    members, their_marks, starts = grid
    found, counts = np.empty(len(queries) * most, np.int32), np.zeros(len(queries), np.int64)
    gaps, used = np.empty(most), 0
    for q in range(len(queries)):
        own, count, limit = found[used : used + most], 0, reach * reach
        for column in range(9):
            middle = cells[q] + ((column // 3 - 1) * _MAX_CELLS + column % 3 - 1) * _MAX_CELLS
            for slot in range(starts[middle - 1], starts[middle + 2]):
                centre = ends = np.float32(0)
                for axis in range(3):
                    centre += (marks[q, axis] - their_marks[slot, axis]) ** 2
                    ends += (marks[q, axis + 3] - their_marks[slot, axis + 3]) ** 2
                if max(centre, ends) >= limit or members[slot] == queries[q]:
                    continue
                gap = _gap(curves, queries[q], members[slot], limit)
                if gap < limit:
                    count = min(count + 1, most)
                    place = count - 1
                    while place and gaps[place - 1] > gap:
                        gaps[place], own[place] = gaps[place - 1], own[place - 1]
                        place -= 1
                    gaps[place], own[place] = gap, members[slot]
                    limit = gaps[most - 1] if count == most else limit
        counts[q] = count
        used += count
    return found[:used].copy(), counts


def neighbours(curves: Array, queries: Array, among: Array, reach: float, most: int) -> tuple[Array, Array]:
    """The nearest `most` of the curves `among` within `reach` mm of each query, as flat indices and counts."""
    # Two points that flipping leaves alone and that lie no farther apart than the curves do.
    marks = np.hstack([curves[:, curves.shape[1] // 2], (curves[:, 0] + curves[:, -1]) / 2])
    corner = np.median(marks[:, :3], axis=0) - reach * _MAX_CELLS / 2
    cells = (
        np.clip((marks[:, :3] - corner) / reach, 1, _MAX_CELLS - 2).astype(np.int64) @ _MAX_CELLS ** np.arange(3)[::-1]
    )
    members = among[np.argsort(cells[among], kind="stable")]
    grid = members, marks[members], offsets_of(np.bincount(cells[among], minlength=_MAX_CELLS**3))

    def work(rows: slice) -> tuple[Array, Array]:
        own = queries[rows]
        return _neighbours(curves, own, marks[own], cells[own], grid, reach, most)

    found, counts = zip(*threaded(work, slices(len(queries), 4096) or [slice(0)]), strict=True)
    return np.concatenate(found), np.concatenate(counts)


def nearest_within(curves: Array, queries: Array, among: Array, reach: float) -> Array:
    """For each query, the nearest of the curves `among` if it is within `reach` mm, or else -1."""
    found, counts = neighbours(curves, queries, among, reach, 1)
    nearest = np.full(len(queries), -1)
    nearest[counts > 0] = found
    return nearest


@compiled
def _grow(curves: Array, seeds: Array, found: Array, starts: Array, reach: float, target: Array, merge: bool) -> Array:
    """Grow a clique from each seed over its unmerged neighbours, nearest first. Returns the cliques' sizes."""
    sizes, clique = np.zeros(len(seeds), np.int64), np.empty(MAX_NEIGHBOURS + 1, np.int64)
    for index, seed in enumerate(seeds):
        if target[seed] >= 0:
            continue
        clique[0], size = seed, 1
        for other in found[starts[seed] : starts[seed + 1]]:
            fits, member = target[other] < 0, size - 1
            while fits and member:
                fits, member = _gap(curves, other, clique[member], reach * reach) < reach * reach, member - 1
            if fits:
                clique[size] = other
                size += 1
        sizes[index] = size
        if merge:
            target[clique[:size]] = seed
    return sizes


def merge_cliques(means: Array, reach: float) -> Array:
    """Step 4: for each centroid, the one whose clique it joins. Every two members of a clique are within `reach`.

    Listing all maximal cliques takes exponential time. Instead each centroid grows one maximal clique greedily,
    and the centroids with the largest go first.
    """
    everyone = np.arange(len(means))
    target, sizes = np.full(len(means), -1), np.empty(len(means), np.int64)
    if not len(means):
        return target
    found, counts = neighbours(means, everyone, everyone, reach, MAX_NEIGHBOURS)
    starts = offsets_of(counts)

    def measure(rows: slice) -> None:
        sizes[rows] = _grow(means, everyone[rows], found, starts, reach, target, False)

    for_slices(measure, len(means), 2048)
    _grow(means, np.argsort(-sizes, kind="stable"), found, starts, reach, target, True)
    return target
