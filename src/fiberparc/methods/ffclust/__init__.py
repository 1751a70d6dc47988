"""FFClust (Vázquez et al. 2020): clusters from the clusters of five points, then tidied and merged."""

import numpy as np

from fiberparc.geometry.distance import centroids, orient
from fiberparc.geometry.kmeans import kmeans
from fiberparc.geometry.sample import sample
from fiberparc.geometry.streamlines import Array
from fiberparc.io.model import Model
from fiberparc.methods.common import Assignment, Options, Scan
from fiberparc.methods.ffclust.search import merge_cliques, nearest_point, nearest_within
from fiberparc.parallel import threaded

POINT_CLUSTERS = {0: 300, 3: 200, 10: 200, 17: 200, 20: 300}
"""How many clusters each of the five points is cut into."""
THRESHOLD = 6.0
"""For both reassigning and merging, in mm."""
LARGE = 6
NOISE = 2
_SAMPLE = 20_000
_PER_CELL = 300
"""The paper's counts suit a million streamlines. With fewer than this many per cell, there are fewer cells."""


def preliminary_clusters(curves: Array, seed: int) -> Array:
    """Steps 1 and 2: cluster five points apart, then group the streamlines that agree on all five."""
    chosen = curves[sample(curves, _SAMPLE, seed)]
    shrink = min(1.0, np.sqrt(len(curves) / (_PER_CELL * max(POINT_CLUSTERS.values()))))

    def cells(point: int) -> Array:
        centres = kmeans(chosen[:, point], max(1, round(shrink * POINT_CLUSTERS[point])), seed, rounds=15)
        return nearest_point(np.ascontiguousarray(curves[:, point].T), centres)

    key = np.zeros(len(curves), np.int64)
    for own, count in zip(threaded(cells, POINT_CLUSTERS), POINT_CLUSTERS.values(), strict=True):
        key = key * count + own
    return np.unique(key, return_inverse=True)[1]


def _renumbered(labels: Array, target: Array) -> tuple[Array, int]:
    """Send cluster c to `target[c]` (or drop it, for -1), and number the results by falling size."""
    labels = np.append(target, -1)[labels]
    sizes = np.bincount(labels[labels >= 0], minlength=1)
    rank = np.argsort(np.argsort(-sizes, kind="stable"))
    return np.append(rank, -1)[labels], int(np.count_nonzero(sizes))


def reassign(curves: Array, labels: Array) -> tuple[Array, int]:
    """Step 3: small clusters join the nearest large one in reach; the tiniest of those that cannot are noise."""
    sizes = np.bincount(labels)
    means, target = centroids(curves, labels, len(sizes)), np.arange(len(sizes))
    large, small = np.flatnonzero(sizes >= LARGE), np.flatnonzero(sizes < LARGE)
    found = nearest_within(means, small, large, THRESHOLD)
    target[small] = np.where(found >= 0, found, np.where(sizes[small] > NOISE, small, -1))
    return _renumbered(labels, target)


def ffclust(curves: Array, seed: int = 0) -> tuple[Array, int]:
    """Labels (-1 for noise) and their number, for curves of 21 points. Orients the curves in place."""
    labels, count = reassign(orient(curves), preliminary_clusters(curves, seed))
    return _renumbered(labels, merge_cliques(centroids(curves, labels, count), THRESHOLD))


def assign(scan: Scan, rows: Array, options: Options, model: Model | None) -> Assignment:
    return Assignment(*ffclust(scan.curves(rows, 21), options.seed), bilateral=False)
