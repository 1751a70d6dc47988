"""Bringing a labelled atlas of tracts into a reference's space."""

import re
from dataclasses import replace

import numpy as np

from fiberparc.geometry.affine import MIRROR, transform
from fiberparc.geometry.distance import curve_lengths
from fiberparc.geometry.resample import Downsampled
from fiberparc.geometry.streamlines import Array
from fiberparc.io.atlas import Atlas
from fiberparc.registration.pairwise import register

_SIDE = re.compile(
    r"(?i:^(lh|rh|left|right|[lr])[_.\- ]|[_.\- ](lh|rh|left|right|lr|rl|[lr])(?=$|[_.\- ]))|(?<=[a-zIV])[LR](?=$|_)"
)


def without_sides(atlas: Atlas) -> Atlas:
    """Give left and right twins one name, and add every mirror image. A streamline's own position gives its side."""
    plain = [_SIDE.sub("", name) or name for name in atlas.names]
    merged = [own if plain.count(own) > 1 else name for own, name in zip(plain, atlas.names, strict=True)]
    names, index = np.unique(merged, return_inverse=True)
    kept = atlas.take(~atlas.outlier)
    labels = index[kept.labels]
    twinned = np.bincount(index)[labels] > 1
    curves, labels = np.concatenate([kept.curves, kept.curves[twinned] * MIRROR]), np.append(labels, labels[twinned])
    return Atlas(curves, labels, names.tolist(), np.zeros(len(labels), bool))


def place_tracts(atlas: Atlas, reference: Array | None, *, seed: int = 0) -> Atlas:
    """The atlas without sides, registered to `reference` unless that is None."""
    if reference is not None:
        whole = Downsampled(atlas.curves, curve_lengths(atlas.curves), "the tract atlas")
        atlas = replace(atlas, curves=transform(register(whole, reference, seed=seed).affine, atlas.curves))
    return without_sides(atlas)
