"""Image registration with ANTs: rigid or affine, then SyN."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from fiberparc.errors import InputError
from fiberparc.geometry.affine import LPS, affine_of, transform
from fiberparc.geometry.streamlines import Array
from fiberparc.io.image import Image

_TO_LPS = np.diag([*LPS, 1.0])
SPACING = 2.0
"""Images are registered at about this many mm. Finer detail is not shared between a T1 and a b0."""


def _ants() -> Any:
    # ITK's sums depend on its thread count, and one thread is quick at this resolution.
    os.environ["ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS"] = "1"
    import ants

    return ants


def _to_ants(image: Image) -> Any:
    """The image in ITK's LPS convention, cropped and no finer than `SPACING`."""
    ants, image = _ants(), image.cropped(4)
    affine = _TO_LPS @ image.affine
    left, _, right = np.linalg.svd(affine[:3, :3] / image.spacing)  # ITK takes no shear
    own = ants.from_numpy(image.data.astype(np.float32), tuple(affine[:3, 3]), tuple(image.spacing), left @ right)
    if image.spacing.min() < 0.8 * SPACING:
        own = ants.resample_image(
            ants.smooth_image(own, 0.4 * SPACING), np.maximum(image.spacing, SPACING), interp_type=0
        )
    return own


@dataclass(frozen=True)
class Warp:
    """From the fixed image's RAS space to the moving image's: `linear` after the displacement `field`."""

    linear: Array
    field: Image | None

    def __call__(self, points: Array) -> Array:
        if self.field is None:
            return transform(self.linear, points)
        from scipy.ndimage import map_coordinates

        voxels = transform(np.linalg.inv(self.field.affine), points).reshape(-1, 3).T
        shifts = [map_coordinates(self.field.data[..., axis], voxels, order=1, mode="nearest") for axis in range(3)]
        return transform(self.linear, points + np.stack(shifts, axis=1).reshape(points.shape))


def _linear(path: str) -> Array:
    read = _ants().read_transform(path)
    matrix, shift, centre = read.parameters[:9].reshape(3, 3), read.parameters[9:], read.fixed_parameters
    return _TO_LPS @ affine_of(matrix, shift + centre - matrix @ centre) @ _TO_LPS


def _field(path: str) -> Image:
    read = _ants().image_read(path)
    return Image(
        read.numpy() * LPS, _TO_LPS @ affine_of(read.direction * np.array(read.spacing), np.array(read.origin))
    )


@contextmanager
def _seeded(seed: int) -> Iterator[str]:
    """A scratch prefix for ANTs' files, with its random sampling fixed."""
    os.environ["ANTS_RANDOM_SEED"] = str(seed % 2**30 + 1)
    with tempfile.TemporaryDirectory() as folder:
        yield folder + os.sep


def register_image(moving: Image, fixed: Image, *, same_head: bool, deform: bool, seed: int = 0) -> Warp:
    """Register by mutual information: rigidly for the `same_head`, else affinely; and then, to `deform`, by SyN."""
    ants = _ants()
    images = {"fixed": _to_ants(fixed), "moving": _to_ants(moving), "random_seed": seed % 2**30 + 1}
    levels = {"aff_shrink_factors": (4, 2, 1), "aff_smoothing_sigmas": (2, 1, 0), "aff_iterations": (200, 100, 30)}
    try:
        with _seeded(seed) as prefix:
            start: Any = None
            for kind in ("Rigid",) if same_head else ("Similarity", "Affine"):
                start = ants.registration(
                    **images,
                    **levels,
                    type_of_transform=kind,
                    initial_transform=start,
                    outprefix=prefix + kind,
                    aff_random_sampling_rate=0.3,
                )["fwdtransforms"]
            if not deform:
                return Warp(_linear(start[0]), None)
            field, linear = ants.registration(
                **images, type_of_transform="SyNOnly", initial_transform=start, outprefix=prefix + "SyN",
                reg_iterations=(30, 15, 0), flow_sigma=4, total_sigma=0.5,
            )["fwdtransforms"]  # fmt: skip
            return Warp(_linear(linear), _field(field))
    except RuntimeError as error:
        raise InputError(
            f"ANTs could not register {moving.name} to {fixed.name}. Do both show a brain? ({error})"
        ) from error
