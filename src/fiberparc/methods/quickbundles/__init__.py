"""The papers' baseline: DIPY's QuickBundles, tuned to a number of clusters and matched to a template subject."""

from collections.abc import Sequence

import numpy as np
from dipy.segment.clustering import QuickBundles
from dipy.segment.metricspeed import AveragePointwiseEuclideanMetric
from scipy.optimize import linear_sum_assignment

from fiberparc.geometry.distance import centroids, mdf_matrix
from fiberparc.geometry.resample import POINTS as STORED_POINTS
from fiberparc.geometry.sample import sample
from fiberparc.geometry.streamlines import Array
from fiberparc.io.model import Model
from fiberparc.methods.cohort import training_samples
from fiberparc.methods.common import Assignment, Options, Scan, exemplars, numbered

POINTS = 12
_TOLERANCE = 0.03


def _run(curves: Array, threshold: float, most: int) -> Array:
    labels = np.empty(len(curves), np.int64)
    found = QuickBundles(threshold, metric=AveragePointwiseEuclideanMetric(), max_nb_clusters=most).cluster(curves)
    for label, members in enumerate(found):
        labels[members.indices] = label
    return labels


def _tune(curves: Array, clusters: int, threshold: float, tries: int) -> tuple[Array, float]:
    """The labels and threshold, of so many tried, that come nearest to `clusters`."""
    low, high, results = 0.0, np.inf, []
    for _ in range(tries):
        labels = _run(curves, threshold, 3 * clusters + 3)
        ratio = (labels.max() + 1) / clusters
        results.append((abs(np.log(ratio)), threshold, labels))
        if abs(ratio - 1) <= _TOLERANCE:
            break
        low, high = (threshold, high) if ratio > 1 else (low, threshold)
        threshold *= ratio ** (1 / 3.5)  # the count falls with about this power of the threshold
        threshold = threshold if low < threshold < high else (low + high) / 2
    _, threshold, labels = min(results, key=lambda result: result[:2])
    return labels, threshold


def quickbundles(curves: Array, clusters: int, seed: int = 0) -> tuple[Array, float]:
    """Labels and the threshold in mm. The curves go in a seeded order, as the result depends on it."""
    order, threshold = sample(curves, len(curves), seed), 12.0
    if len(order) > 40_000:
        threshold = _tune(curves[order[:20_000]], clusters, threshold, 8)[1] * (len(order) / 20_000) ** 0.04
    labels = np.empty(len(curves), np.int64)
    labels[order], threshold = _tune(curves[order], clusters, threshold, 3 if len(order) > 40_000 else 12)
    return labels, threshold


def match(own: Array, template: Array) -> Array:
    """Each of a subject's centroids' template cluster: one to one by least total MDF, and any left over the nearest."""
    distances = mdf_matrix(own, template)
    target = distances.argmin(axis=1)
    rows, columns = linear_sum_assignment(distances)
    # Pairing off the last few would join clusters from opposite ends of the brain.
    near = distances[rows, columns] <= distances[rows, target[rows]] + np.median(distances.min(axis=1))
    target[rows[near]] = columns[near]
    return target


def assign(scan: Scan, rows: Array, options: Options, model: Model | None) -> Assignment:
    bilateral = scan.to_atlas is not None
    curves = scan.curves(rows, POINTS, folded=bilateral)
    labels, threshold = quickbundles(curves, len(model.names) if model else options.clusters, options.seed)
    count = int(labels.max()) + 1
    if model:
        labels, count = match(centroids(curves, labels, count), model.arrays["centroids"])[labels], len(model.names)
    return Assignment(labels, count, bilateral, facts={"threshold": threshold})


def train_template(scans: Sequence[Scan], options: Options) -> Model:
    """The clusters of the first usable scan, to which every subject's are then matched."""
    scan, rows = next(training_samples(scans, options, 100_000 * len(scans)))
    curves = scan.curves(rows, POINTS, folded=True)
    labels, _ = quickbundles(curves, options.clusters, options.seed)
    count = int(labels.max()) + 1
    arrays = exemplars(scan.curves(rows, STORED_POINTS), labels, count, 30) | {
        "centroids": centroids(curves, labels, count)
    }
    return Model("quickbundles", {"points": POINTS, "min_length": options.shortest()}, numbered(count), arrays)
