"""How DMVFC's two views come to share cluster numbers, and how much the functional one counts."""

from dataclasses import dataclass

import numpy as np

from fiberparc.errors import log
from fiberparc.geometry.distance import nearest_row
from fiberparc.geometry.kmeans import kmeans, refine
from fiberparc.geometry.streamlines import Array
from fiberparc.methods.dmvfc import MIN_AGREEMENT, agreement

FUNCTION_REACH = 3.0
"""With full agreement between subjects, the functional embedding spreads over this many geometric cluster radii."""


@dataclass(frozen=True)
class Group:
    """The training `rows` of one tract, or of the whole brain, and how many clusters they make."""

    tract: int
    rows: Array
    clusters: int


def carry_over(geometry: Array, function: Array, subject: Array) -> float:
    """How well a streamline's function is foretold by its nearest neighbour's in other subjects."""
    part = subject % 2 == 0 if subject.min() < subject.max() else np.arange(len(subject)) % 2 == 0
    own, others = (np.flatnonzero(side)[:: side.sum() // 10_000 + 1] for side in (part, ~part))
    return agreement(function[own], function[others[nearest_row(geometry[own], geometry[others])]])


def function_weight(geometry: Array, function: Array, groups: list[Group], carried: float, seed: int) -> float:
    """The factor that puts the functional embedding in millimetres, in proportion to its `carry_over`."""
    if carried < MIN_AGREEMENT:
        log.warning(f"The BOLD signals do not carry over between subjects ({carried:.2f}), so DMVFC rests on geometry.")
        return 0.0
    squared = [refine(geometry[own.rows], kmeans(geometry[own.rows], own.clusters, seed), 1)[1] for own in groups]
    return float(FUNCTION_REACH * np.sqrt(np.mean(squared)) * carried / np.sqrt(function.var(axis=0).sum()))


def shared_centres(geometry: Array, function: Array, groups: list[Group], seed: int, starts: int) -> Array:
    """Centres in both embeddings side by side, so that a cluster has one number in both.

    One start is k-means on geometry, with the function of the streamline nearest each centre. That alone cannot
    tell apart bundles that share a place, so it competes with k-means on both embeddings at once.
    """
    found = []
    for group in groups:
        shapes, signals = geometry[group.rows], function[group.rows]
        joint, by_shape = np.hstack([shapes, signals]), kmeans(shapes, group.clusters, seed, starts=starts)
        by_shape = np.hstack([by_shape, signals[nearest_row(by_shape, shapes)]])
        candidates = by_shape, kmeans(joint, group.clusters, seed, starts=starts)
        found.append(min((refine(joint, own) for own in candidates), key=lambda result: result[1])[0])
    return np.concatenate(found)
