"""Preparing labels for SupWMA: outlier classes, which classes may be mirrored, and an atlas made by rule."""

from pathlib import Path

import numpy as np
from scipy.spatial import ConvexHull

from fiberparc.errors import InputError
from fiberparc.geometry.affine import Side, fold, sides
from fiberparc.geometry.distance import curve_lengths, mdf_matrix
from fiberparc.geometry.sample import sample
from fiberparc.geometry.streamlines import Array, members_of
from fiberparc.io.atlas import Atlas, is_training_set, read_atlas, read_training_set
from fiberparc.io.model import Model
from fiberparc.methods.common import z_scores
from fiberparc.sampling.anatomy import PARCELS

SIMILARITY_SIGMA = 20.0
"""The similarity of two streamlines is exp(-MDF^2 / sigma^2), with sigma in mm."""

MAX_LENGTH = 90.0
MAX_STRAIGHTNESS = 0.8
MAX_DEPTH = 25.0
MIN_CORTICAL = 0.8


def labelled_atlas(superficial: Path, deep: Path | None) -> tuple[Atlas, Array]:
    """The superficial bundles and all other curves: from two atlases, from the HDF5 training set, or from one atlas.

    One atlas is a folder with `superficial` and `deep` in it, or has bundles whose names start with `deep`.
    """
    if is_training_set(superficial):
        return read_training_set(superficial)
    if deep is None and (superficial / "deep").exists():
        superficial, deep = superficial / "superficial", superficial / "deep"
    atlas = read_atlas(superficial)
    if deep is not None:
        return atlas, read_atlas(deep).curves
    is_deep = np.array([name.lower().startswith("deep") for name in atlas.names])
    if is_deep.all() or not is_deep.any():
        raise InputError(f"SupWMA needs deep streamlines too, and {superficial} has no folder or bundle named deep.")
    kept = atlas.take(~is_deep[atlas.labels])
    names = [name for name, skip in zip(atlas.names, is_deep, strict=True) if not skip]
    return Atlas(kept.curves, (np.cumsum(~is_deep) - 1)[kept.labels], names, kept.outlier), atlas.curves[
        is_deep[atlas.labels]
    ]


def bilateral_classes(atlas: Atlas) -> Array:
    """Which classes a mirror image leaves alone: those with no more than 90% of their streamlines on one side."""
    counts = np.bincount(3 * atlas.labels + sides(atlas.curves), minlength=3 * len(atlas.names)).reshape(-1, 3)
    return counts[:, : Side.COMMISSURAL].max(axis=1) <= 0.9 * counts.sum(axis=1)


def outliers_by_rule(atlas: Atlas) -> Array:
    """Streamlines whose similarity to their cluster lies over 2 standard deviations below the cluster's mean."""
    similarity = np.zeros(len(atlas.labels))
    for members, both in zip(members_of(atlas.labels, len(atlas.names)), bilateral_classes(atlas), strict=True):
        if len(members):
            own = fold(atlas.curves[members]) if both else atlas.curves[members]
            distances = mdf_matrix(own, own[sample(own, 200, 0)])
            similarity[members] = np.exp(-np.square(distances / SIMILARITY_SIGMA)).mean(axis=1)
    return z_scores(similarity, atlas.labels) < -2


def _depths(hull: ConvexHull, points: Array) -> Array:
    """How far points lie inside the hull of the folded brain, in mm."""
    return -(fold(points) @ hull.equations[:, :3].T + hull.equations[:, 3]).max(axis=-1)


def superficial_by_rule(dfc: Model) -> tuple[Atlas, Array]:
    """Split a DFC atlas into its superficial clusters and the curves of the rest.

    A cluster is superficial when its median streamline is short (`MAX_LENGTH` mm), bent (ends no farther apart
    than `MAX_STRAIGHTNESS` of its length) and within one hemisphere, and when it ends near cortex: within
    `MAX_DEPTH` mm of the hemisphere's hull and, if the atlas has labels, `MIN_CORTICAL` in cortical parcels.
    """
    if "exemplars" not in dfc.arrays or dfc.reference is None:
        raise InputError("An imported DFC model has no streamlines to train SupWMA on. Give a labelled atlas.")
    curves, labels = dfc.arrays["exemplars"].astype(np.float32), dfc.arrays["exemplar_labels"]
    lengths = curve_lengths(curves)
    straightness = np.linalg.norm(curves[:, -1] - curves[:, 0], axis=1) / lengths
    crossing = (curves[:, 0, 0] * curves[:, -1, 0] < 0) | (sides(curves) == Side.COMMISSURAL)
    hull, chosen = ConvexHull(fold(dfc.reference)[:, [0, -1]].reshape(-1, 3)), []
    for label, members in enumerate(members_of(labels, len(dfc.names))):
        if len(members) < 10 or np.median(lengths[members]) > MAX_LENGTH or crossing[members].mean() > 0.3:
            continue
        cortical = "end_profiles" not in dfc.arrays or dfc.arrays["end_profiles"][label, :PARCELS].sum() >= MIN_CORTICAL
        shallow = np.median(_depths(hull, curves[members][:, [0, -1]])) <= MAX_DEPTH
        if cortical and shallow and np.median(straightness[members]) <= MAX_STRAIGHTNESS:
            chosen.append(label)
    if not chosen:
        raise InputError("No cluster of the DFC atlas is short, bent and near cortex. Give SupWMA a labelled atlas.")
    inside = np.isin(labels, chosen)
    names = [dfc.names[label] for label in chosen]
    return Atlas(curves[inside], np.searchsorted(chosen, labels[inside]), names, np.zeros(inside.sum(), bool)), curves[
        ~inside
    ]
