"""Anatomical names for clusters: from a labelled atlas of tracts, or from a table of the model's own clusters."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from fiberparc.errors import InputError
from fiberparc.geometry.distance import curve_lengths, mdf, nearest
from fiberparc.geometry.resample import resample_curves
from fiberparc.geometry.sample import sample
from fiberparc.geometry.streamlines import Array, members_of
from fiberparc.io.atlas import Atlas
from fiberparc.io.model import Model
from fiberparc.io.parcellation import Parcellation, TractName
from fiberparc.io.sheet import read_sheet
from fiberparc.methods.common import Scan
from fiberparc.methods.run import profile_directions

POINTS = 10
VOTERS = 30
REACH = 10.0
"""A streamline votes for the tract of its nearest atlas streamline if that is within this MDF, in mm."""
SHORT_REACH = 0.15
"""Nor may the distance exceed this share of its length: a short streamline lies near everything."""
MIN_CONFIDENCE = 0.4
_UNNAMED = ("", "unclassified", "falsepositive", "partial")


def match_tracts(curves: Array, labels: Array, count: int, tracts: Atlas) -> list[TractName]:
    """Name each cluster after the tract that most of its streamlines vote for, if enough do."""
    order = sample(curves, len(curves), 0)
    voters = [order[members[:VOTERS]] for members in members_of(labels[order], count)]
    own = resample_curves(curves[np.concatenate([np.empty(0, int), *voters])].astype(np.float32), POINTS)
    kept = tracts.take(sample(tracts.curves, 40_000, 0))
    index, counterparts = nearest(own, resample_curves(kept.curves, POINTS))
    distances = mdf(own, counterparts)
    near = distances <= np.minimum(REACH, SHORT_REACH * curve_lengths(own))
    names, done = [], 0
    for size in map(len, voters):
        rows = slice(done, done := done + size)
        votes = np.bincount(kept.labels[index[rows]][near[rows]], minlength=1)
        if not size or votes.max() < MIN_CONFIDENCE * size:
            names.append(TractName())
            continue
        distance = np.median(distances[rows][near[rows] & (kept.labels[index[rows]] == votes.argmax())])
        names.append(TractName(tracts.names[votes.argmax()], float(distance), float(votes.max() / size)))
    return names


def space_of(parcellation: Parcellation, scan: Scan, model: Model | None, reference: Array | None) -> Array:
    """Curves that show the parcellation's atlas space: the model's reference, or `reference`, or the subject's own."""
    if model and model.reference is not None:
        return model.reference
    if reference is not None:
        return reference
    return scan.moved_to(parcellation.to_atlas).curves(
        sample(scan.streamlines.curves, 10_000, 0, scan.eligible(0)), POINTS
    )


def name_by_atlas(parcellation: Parcellation, scan: Scan, tracts: Atlas, model: Model | None = None) -> Parcellation:
    """`tracts` comes from `place_tracts`. A model's clusters are named by its exemplars, and so alike in everyone."""
    count = len(parcellation.names)
    if model and "exemplars" in model.arrays:
        curves, labels = model.arrays["exemplars"], model.arrays["exemplar_labels"]
    else:
        parcellation.check_count(len(scan.streamlines), scan.streamlines.name)
        rows = np.flatnonzero(parcellation.labels >= 0)
        curves, labels = scan.moved_to(parcellation.to_atlas).curves(rows, POINTS), parcellation.labels[rows]
    directions = profile_directions(tracts.curves, tracts.labels, len(tracts.names)).tolist()
    return replace(
        parcellation,
        tracts=match_tracts(curves, labels, count, tracts),
        tract_directions=dict(zip(tracts.names, directions, strict=True)),
    )


def name_by_table(parcellation: Parcellation, path: Path) -> Parcellation:
    """Names from a table of cluster and tract, such as the ORG atlas's `FiberClusterAnnotation` file."""
    table = {Path(cells[0]).stem: cells[1] for _, cells in read_sheet(path) if len(cells) > 1}
    if not table.keys() & set(parcellation.names):
        raise InputError(f"{path} names none of the clusters, which are called {parcellation.names[0]} and so on.")
    named = [table.get(name, "") for name in parcellation.names]
    return replace(
        parcellation, tracts=[TractName("" if own.lower() in _UNNAMED else own) for own in named], tract_directions={}
    )
