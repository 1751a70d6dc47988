"""NIfTI and MGZ images."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import nibabel
import numpy as np

from fiberparc.errors import FormatError, InputError, reading
from fiberparc.geometry.affine import affine_of, transform
from fiberparc.geometry.streamlines import Array
from fiberparc.io.atomic import whole_file


@dataclass(frozen=True)
class Image:
    """`affine` maps voxel indices to RAS millimetres."""

    data: Array
    affine: Array
    name: str = "the image"

    @property
    def spacing(self) -> Array:
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    def voxels(self, points: Array) -> Array:
        """The flat index of the voxel that holds each point, or -1 outside."""
        index = np.rint(transform(np.linalg.inv(self.affine), points)).astype(np.int64)
        shape = self.data.shape[:3]
        flat = index @ np.array([shape[1] * shape[2], shape[2], 1])
        return np.where(((index >= 0) & (index < shape)).all(axis=-1), flat, -1)

    def at(self, points: Array) -> Array:
        """The nearest voxel's value at each point, and 0 outside."""
        index = self.voxels(points)
        return np.where(index >= 0, self.data.ravel()[index], 0)

    def centres(self) -> Array:
        """The position of every voxel, shape (x, y, z, 3)."""
        return transform(self.affine, np.moveaxis(np.indices(self.data.shape[:3], np.float32), 0, -1))

    def cropped(self, margin: int) -> "Image":
        """Cut down to the voxels that are not 0, plus `margin` voxels where the image has them."""
        filled = [np.flatnonzero(self.data.any(axis=others)) for others in ((1, 2), (0, 2), (0, 1))]
        low = np.array([max(own[0] - margin, 0) for own in filled])
        box = tuple(slice(start, own[-1] + margin + 1) for start, own in zip(low, filled, strict=True))
        return Image(np.ascontiguousarray(self.data[box]), self.affine @ affine_of(np.eye(3), low), self.name)

    def save(self, path: Path) -> None:
        image = nibabel.Nifti1Image(self.data, self.affine)
        image.header.set_xyzt_units("mm")
        with whole_file(path) as partial:
            nibabel.save(image, partial)


def open_image(path: Path) -> Any:
    """nibabel's lazy image, with its geometry checked."""
    with reading(path, "an image"):
        image: Any = nibabel.load(path, keep_file_open=True)
        if len(image.shape) < 3 or not np.isfinite(image.affine).all() or abs(np.linalg.det(image.affine)) < 1e-9:
            raise FormatError("it needs three dimensions and a valid affine")
        return image


def _read_stored(path: Path) -> Image:
    """A 3-D image, in the file's own type and order. A fourth dimension of size 1 is dropped."""
    image = open_image(path)
    with reading(path, "an image"):
        if np.prod(image.shape[3:]) != 1:
            raise FormatError(f"it has {np.prod(image.shape[3:])} volumes, where one is expected")
        if image.get_data_dtype().kind not in "iuf":
            raise FormatError("its voxels are not plain numbers")
        return Image(np.asarray(image.dataobj).reshape(image.shape[:3]), image.affine, str(path))


def read_image(path: Path | str) -> Image:
    """A 3-D image as float32."""
    image = _read_stored(Path(path))
    return replace(image, data=np.ascontiguousarray(image.data, np.float32))


def read_volumes(path: Path, most: int | None = None) -> Iterator[Image]:
    """The volumes of an image, one at a time, with 0 for what is not a number."""
    image = open_image(path)
    with reading(path, "an image"):
        for index in range(image.shape[3] if len(image.shape) > 3 else 1)[:most]:
            data = image.dataobj[:, :, :, index] if len(image.shape) > 3 else image.dataobj[...]
            data = np.nan_to_num(np.array(data, np.float32, order="C"), copy=False, posinf=0, neginf=0)
            yield Image(data.reshape(image.shape[:3]), image.affine, str(path))


def read_mean(path: Path, most: int = 20) -> Image:
    """The mean of the first volumes: an image to register by."""
    volumes = list(read_volumes(path, most))
    mean = np.mean([volume.data for volume in volumes], axis=0)
    if not np.ptp(mean):
        raise InputError(f"{path} is blank: all its voxels have one value.")
    return Image(mean, volumes[0].affine, str(path))


def read_labels(path: Path | str) -> Image:
    """A label volume as int32."""
    image = _read_stored(Path(path))
    data, fractions = image.data, False
    if data.dtype.kind == "f":
        stored = np.nan_to_num(data)
        data = np.rint(stored)
        fractions = np.abs(stored - data).max() > 1e-3
    if fractions or not data.any():
        cause = "has fractions, as a label volume has after smooth interpolation" if fractions else "is all zeros"
        raise InputError(f"{path} {cause}. Give FreeSurfer's aparc+aseg or wmparc.")
    return replace(image, data=data.astype(np.int32))
