"""Population heatmaps: the percentage of subjects whose cluster passes through each voxel of atlas space."""

from pathlib import Path

import numpy as np

from fiberparc.errors import InputError
from fiberparc.geometry.affine import affine_of, transform
from fiberparc.geometry.streamlines import Array, Streamlines, members_of
from fiberparc.geometry.voxels import VOXEL, footprint, voxel_centres
from fiberparc.io.atomic import file_name
from fiberparc.io.image import Image, read_image

_SHIFT = 30


def footprints(curves: Array, to_atlas: Array, labels: Array, count: int) -> Array:
    """One sorted key for each label and each voxel of atlas space that its curves cross."""
    groups = (Streamlines.from_arrays(transform(to_atlas, curves[members])) for members in members_of(labels, count))
    return np.concatenate(
        [np.empty(0, np.int64), *(footprint(own) + np.int64(label << _SHIFT) for label, own in enumerate(groups))]
    )


class Population:
    """Adds up subjects' `footprints`."""

    def __init__(self) -> None:
        self.subjects = 0
        self._keys, self._counts = np.empty(0, np.int64), np.empty(0, np.int64)

    def add(self, keys: Array) -> None:
        at = np.searchsorted(self._keys, keys)
        seen = np.append(self._keys, -1)[at] == keys
        self._counts[at[seen]] += 1
        self._keys, self._counts = np.insert(self._keys, at[~seen], keys[~seen]), np.insert(self._counts, at[~seen], 1)
        self.subjects += 1

    def heatmap(self, label: int) -> Image | None:
        """Cropped to the voxels that anyone reaches; None if no one does."""
        rows = slice(*np.searchsorted(self._keys, [label << _SHIFT, (label + 1) << _SHIFT]))
        centres = voxel_centres(self._keys[rows] - (label << _SHIFT))
        if not len(centres):
            return None
        index = np.rint((centres - centres.min(axis=0)) / VOXEL).astype(int)
        data = np.zeros(index.max(axis=0) + 1, np.float32)
        data[tuple(index.T)] = 100 * self._counts[rows] / self.subjects
        return Image(data, affine_of(VOXEL * np.eye(3), centres.min(axis=0)))

    def save(self, folder: Path, names: list[str]) -> None:
        for label, name in enumerate(names):
            if image := self.heatmap(label):
                image.save(folder / f"{file_name(name)}.nii.gz")


def weighted_dice(one: Image, other: Image) -> float:
    """Both maps' mass inside their overlap, over their total mass. The maps lie on one lattice."""
    theirs = other.at(one.centres())
    overlap = (one.data > 0) & (theirs > 0)
    return float((one.data[overlap].sum() + theirs[overlap].sum()) / (one.data.sum() + other.data.sum()))


def compare_heatmaps(one: Path, other: Path) -> dict[str, float]:
    """The weighted Dice of each cluster or tract in two folders of heatmaps; 0 for one that only one folder has."""
    ours, theirs = ({path.name for path in folder.glob("*.nii.gz")} for folder in (one, other))
    if not ours & theirs:
        raise InputError(
            f"{one} and {other} have no heatmap in common. Give two folders like cohort/heatmaps/<method>/clusters."
        )
    return {
        name.removesuffix(".nii.gz"): weighted_dice(read_image(one / name), read_image(other / name))
        if name in ours & theirs
        else 0.0
        for name in sorted(ours | theirs)
    }
