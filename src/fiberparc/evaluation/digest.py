"""What the cohort's tables and report need from one parcellation, without its tractogram."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fiberparc.evaluation.heatmaps import footprints
from fiberparc.geometry.sample import sample
from fiberparc.geometry.streamlines import Array
from fiberparc.io.arrays import load_arrays, save_arrays
from fiberparc.io.parcellation import Parcellation
from fiberparc.methods.common import Scan

SHOWN = 5000
_KIND = "a parcellation's digest"


@dataclass(frozen=True)
class Digest:
    """Per cluster: `names`, `named_after` and `counts`. Some `curves` in atlas space with their `labels`.

    The footprints are those of `heatmaps.footprints`; clusters have them only if they correspond across subjects.
    """

    names: Array
    named_after: Array
    counts: Array
    corresponding: Array
    curves: Array
    labels: Array
    tracts: Array
    cluster_footprints: Array
    tract_footprints: Array

    def save(self, path: Path) -> None:
        save_arrays(path, _KIND, **vars(self))


def load_digest(path: Path) -> Digest:
    return Digest(**load_arrays(path, _KIND))


def digest_of(parcellation: Parcellation, scan: Scan) -> Digest:
    curves, names, to_atlas = scan.streamlines.curves, parcellation.names, parcellation.to_atlas
    shown = sample(curves, SHOWN, 0, np.flatnonzero(parcellation.labels >= 0))
    tracts, tract_labels = parcellation.tract_labels()
    return Digest(
        np.array(names, str),
        np.array([named.tract for named in parcellation.tracts] or [""] * len(names), str),
        parcellation.counts().sum(axis=1),
        np.array(parcellation.corresponding),
        scan.moved_to(to_atlas).curves(shown, 14).astype(np.float16),
        parcellation.labels[shown],
        np.array(tracts, str),
        footprints(curves, to_atlas, parcellation.labels, len(names) * parcellation.corresponding),
        footprints(curves, to_atlas, tract_labels, len(tracts)),
    )
