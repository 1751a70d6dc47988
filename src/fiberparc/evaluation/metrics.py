"""The papers' metrics for one subject. docs/methods.md defines each."""

import numpy as np

from fiberparc.geometry.affine import fold
from fiberparc.geometry.distance import distance_to_centroid, mdf_matrix
from fiberparc.geometry.resample import resample_curves
from fiberparc.geometry.sample import sample
from fiberparc.geometry.streamlines import Array, members_of
from fiberparc.io.model import Model
from fiberparc.io.parcellation import Parcellation, Status
from fiberparc.methods.common import Scan
from fiberparc.parallel import slices, threaded
from fiberparc.sampling.anatomy import Anatomy, pack_regions
from fiberparc.sampling.signals import Signals

POINTS = 14
SAMPLE = 100
"""Pairwise metrics take so many streamlines of a larger cluster."""
DETECTED, IDENTIFIED = 20, 10
"""The streamlines that a cluster needs to count for WMPG, and for CIR."""

_ITSELF = 0.25
"""In mm. An exemplar this near is a training subject's own streamline, rounded and resampled."""
QUALITY = {
    "db": "Davies-Bouldin index ↓",
    "wmpg": "WMPG ↑",
    "tapc": "TAPC ↑",
    "tspc": "TSPC ↑",
    "alpha": "alpha, mm ↓",
    "endpoint_correlation": "endpoint correlation ↑",
    "intra_cluster_distance": "intra-cluster distance, mm ↓",
    "inter_cluster_distance": "inter-cluster distance, mm ↑",
    "cir": "CIR ↑",
    "cda": "CDA, mm ↓",
}
"""The metrics on which methods are compared, with their titles and the direction that is better."""


def _mean(values: Array | list[float]) -> float:
    return float(np.mean(values)) if len(values) else np.nan


def cluster_samples(curves: Array, labels: Array, count: int) -> list[Array]:
    """Up to `SAMPLE` random members of each cluster."""
    order = sample(curves, len(curves), 0)
    return [order[members[:SAMPLE]] for members in members_of(labels[order], count)]


def separation(curves: Array, labels: Array, count: int) -> dict[str, float]:
    """Davies-Bouldin index, alpha, and the mean distances within and between clusters, all by MDF."""
    samples = [own for own in cluster_samples(curves, labels, count) if len(own)]
    if not samples:
        return {}

    def spread(own: Array) -> tuple[float, int, float]:
        distances = mdf_matrix(curves[own], curves[own])
        totals = distances.sum(axis=1, dtype=float)
        return (
            totals.sum() / max(len(own) * (len(own) - 1), 1),
            own[totals.argmin()],
            totals.min() / max(len(own) - 1, 1),
        )

    batches = threaded(lambda part: [spread(own) for own in samples[part]], slices(len(samples), 64))
    scatter, medoids, radius = map(np.array, zip(*(one for batch in batches for one in batch), strict=True))
    sizes = np.array([len(own) for own in samples])
    found = {"alpha": _mean(scatter[sizes > 1]), "intra_cluster_distance": _mean(radius[sizes > 1])}
    if len(samples) == 1:
        return found
    worst, closest = np.empty(len(samples)), np.empty(len(samples))
    for rows in slices(len(samples), 1024):
        between = mdf_matrix(curves[medoids[rows]], curves[medoids])
        between[np.arange(len(between)), np.arange(len(samples))[rows]] = np.inf
        worst[rows] = ((scatter[rows, None] + scatter).astype(np.float32) / np.maximum(between, 1e-3)).max(axis=1)
        closest[rows] = between.min(axis=1)
    return found | {"db": _mean(worst[sizes > DETECTED]), "inter_cluster_distance": _mean(closest)}


def _by_cluster(values: Array, labels: Array) -> float:
    """The mean within each cluster, and then over clusters."""
    sizes = np.bincount(labels)
    return _mean(np.bincount(labels, values)[sizes > 0] / sizes[sizes > 0])


def coherence(anatomy: Anatomy, labels: Array, count: int) -> dict[str, float]:
    """TAPC and TSPC, with the profiles of this subject's own clusters."""
    regions, shares = anatomy.profiles(labels, count)
    own, labels = anatomy.take(labels >= 0), labels[labels >= 0]
    profile = pack_regions(regions)[labels]
    overlap, size, profile_size = (
        np.bitwise_count(bits).astype(float) for bits in (own.regions & profile, own.regions, profile)
    )
    surface = np.pad(shares, ((0, 0), (0, 1)))[labels[:, None], own.distinct_ends()].sum(axis=1)
    return {
        "tapc": _by_cluster((2 * overlap + 1) / (size + profile_size + 1), labels),
        "tspc": _by_cluster(surface, labels),
    }


def endpoint_correlation(signals: Signals, curves: Array, labels: Array, count: int) -> float:
    """Pearson's r of both ends' joined series, in the better order, over a cluster's pairs and then over clusters."""

    def within(own: Array) -> float:
        first, second = (signals.series[signals.ends[own, end]].astype(np.float32) for end in (0, 1))
        crossed = first @ second.T
        best = np.maximum(first @ first.T + second @ second.T, crossed + crossed.T) / (2 * first.shape[1])
        return float((best.sum() - np.trace(best)) / (len(own) * (len(own) - 1)))

    samples = cluster_samples(curves, np.where(signals.complete, labels, -1), count)
    return _mean(list(threaded(within, [own for own in samples if len(own) > 1])))


def distance_to_atlas(curves: Array, labels: Array, model: Model, bilateral: bool) -> float:
    """CDA: each streamline's least MDF to its cluster's exemplars, over the identified clusters."""
    stored = resample_curves(model.arrays["exemplars"].astype(np.float32), curves.shape[1])
    stored, count = fold(stored) if bilateral else stored, len(model.names)
    pairs = zip(cluster_samples(curves, labels, count), members_of(model.arrays["exemplar_labels"], count), strict=True)
    gaps = (
        mdf_matrix(curves[own], stored[theirs]) for own, theirs in pairs if len(own) >= IDENTIFIED and len(theirs) > 1
    )
    return _mean([np.where(own > _ITSELF, own, own.max()).min(axis=1).mean() for own in gaps])


def evaluate(parcellation: Parcellation, scan: Scan, model: Model | None = None) -> dict[str, float]:
    """Every metric that the scan's inputs allow. Distances are in atlas space, folded for bilateral clusters."""
    parcellation.check_count(len(scan.streamlines), scan.streamlines.name)
    labels, count, sizes = parcellation.labels, len(parcellation.names), parcellation.counts().sum(axis=1)
    tally = np.bincount(parcellation.status, minlength=len(Status))
    found: dict[str, float] = {status.name.lower(): int(tally[status]) for status in Status}
    found |= {
        "clusters": int(np.count_nonzero(sizes)),
        "share_removed": tally[Status.OUTLIER] / max(tally[Status.OUTLIER] + tally[Status.ASSIGNED], 1),
        "wmpg": _mean(sizes >= DETECTED),
        "cir": _mean(sizes >= IDENTIFIED),
    }
    found |= {name: value for name, value in parcellation.facts.items() if isinstance(value, int | float)}
    if not tally[Status.ASSIGNED]:
        return found
    curves = scan.moved_to(parcellation.to_atlas).curves(np.arange(len(labels)), POINTS, folded=parcellation.bilateral)
    found |= separation(curves, labels, count)
    found["max_distance_to_centroid"] = float(np.nanmean(distance_to_centroid(curves, labels, count, largest=True)))
    if scan.anatomy:
        found |= coherence(scan.anatomy, labels, count)
    if scan.signals:
        found["endpoint_correlation"] = endpoint_correlation(scan.signals, curves, labels, count)
    if model and "exemplars" in model.arrays:
        found["cda"] = distance_to_atlas(curves, labels, model, parcellation.bilateral)
    return found
