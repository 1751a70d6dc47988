"""Labelled atlases: a folder with one file per bundle, one file with groups, or SupWMA's HDF5 training set."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fiberparc.errors import InputError, reading
from fiberparc.geometry.resample import POINTS, resample_curves
from fiberparc.geometry.streamlines import Array
from fiberparc.io.tractogram import open_tractogram, read_downsampled, tractogram_stem

_OUTLIER = re.compile(r"[_\- ]outliers?$", re.IGNORECASE)


@dataclass(frozen=True)
class Atlas:
    """Curves, each one's index into `names`, and which of them the atlas itself calls outliers of that bundle."""

    curves: Array
    labels: Array
    names: list[str]
    outlier: Array

    def take(self, rows: Array) -> "Atlas":
        return Atlas(self.curves[rows], self.labels[rows], self.names, self.outlier[rows])


def atlas_of(bundles: dict[str, Array]) -> Atlas:
    """A bundle named `X_outlier` holds the outliers of `X`."""
    bundles = {name: curves for name, curves in bundles.items() if len(curves)}
    owners = {name: base if (base := _OUTLIER.sub("", name)) in bundles else name for name in bundles}
    index = {name: label for label, name in enumerate(dict.fromkeys(owners.values()))}
    sizes = [len(curves) for curves in bundles.values()]
    return Atlas(
        np.concatenate(list(bundles.values())),
        np.repeat([index[owner] for owner in owners.values()], sizes),
        list(index),
        np.repeat([name != owner for name, owner in owners.items()], sizes),
    )


def _bundles(path: Path) -> dict[str, Array]:
    with open_tractogram(path) as opened:
        groups = opened.groups
    read = read_downsampled(path)
    if len(groups) < 2:
        groups = {tractogram_stem(path) or path.name: np.arange(len(read))}
    if any(len(rows) and rows.max() >= len(read) for rows in groups.values()):
        raise InputError(f"{path} labels more streamlines than it holds.")
    return {name: read.curves[rows[read.lengths[rows] > 0]] for name, rows in groups.items()}


def read_atlas(path: Path | str) -> Atlas:
    """Read a folder of bundles, or one tractogram with groups (trx, tt.gz or bundles)."""
    path = Path(path)
    files = [path]
    if path.is_dir() and not (path / "header.json").exists():
        files = [own for own in sorted(path.iterdir()) if tractogram_stem(own) and not own.name.startswith(".")]
    bundles: dict[str, Array] = {}
    for file in files:
        for name, curves in _bundles(file).items():
            if name in bundles:
                raise InputError(f"{path} has two bundles named {name}; the second is in {file.name}.")
            bundles[name] = curves
    if not any(len(curves) for curves in bundles.values()):
        raise InputError(f"{path} holds no bundles: expected one tractogram per bundle, or one with groups.")
    return atlas_of(bundles)


def is_training_set(path: Path) -> bool:
    return path.is_dir() and any(path.glob("**/stage2/*/h5_np*"))


def _stage(path: Path, stage: str, parts: tuple[str, ...]) -> tuple[list[Array], list[Array], list[str]]:
    """The curves and labels of `parts` over all folds, and the class names."""
    import h5py

    curves, labels, names = [], [], []
    for features in sorted(path.glob(f"**/{stage}/*/h5_np15/*featMatrix_*.h5")):
        labelled = features.with_name(features.name.replace("featMatrix", "label"))
        with (
            reading(features, "HDF5"),
            h5py.File(features) as own,
            reading(labelled, "HDF5"),
            h5py.File(labelled) as key,
        ):
            for part in parts:
                if f"{part}_feat" in own and len(own[f"{part}_feat"]):
                    curves.append(
                        resample_curves(np.asarray(own[f"{part}_feat"], np.float32).reshape(-1, 15, 3), POINTS)
                    )
                    labels.append(np.asarray(key[f"{part}_label"], np.int64).ravel())
            names = [name.decode() for name in np.ravel(key["label_names"])]
    if not curves:
        raise InputError(f"{path} has no {stage}/*/h5_np15/sf_clusters_train_featMatrix_N.h5 with streamlines in it.")
    return curves, labels, names


def read_training_set(path: Path) -> tuple[Atlas, Array]:
    """SupWMA's published training set: the superficial atlas of stage 2, and the other curves of stage 1."""
    curves, labels, names = _stage(path, "stage2", ("sc", "other"))
    classes = np.concatenate(labels)
    count = (int(classes.max()) + 2) // 2  # the clusters, then an outlier class for each
    if len(names) < count:
        raise InputError(f"{path} has {count} clusters but names only {len(names)}.")
    superficial = Atlas(np.concatenate(curves), classes % count, names[:count], classes >= count)
    return superficial, np.concatenate(_stage(path, "stage1", ("other",))[0])
