"""4x4 transforms, and the symmetry of an atlas space whose midline is x = 0."""

from enum import IntEnum

import numpy as np

from fiberparc.geometry.streamlines import Array
from fiberparc.parallel import for_slices

MIRROR = np.array([-1, 1, 1], np.float32)
LPS = np.array([-1, -1, 1], np.float32)


class Side(IntEnum):
    LEFT = 0
    RIGHT = 1
    COMMISSURAL = 2

    @property
    def word(self) -> str:
        return self.name.lower()


def affine_of(linear: Array, shift: Array) -> Array:
    """The 4x4 matrix of `x -> linear @ x + shift`."""
    affine = np.eye(4)
    affine[:3, :3], affine[:3, 3] = linear, shift
    return affine


def transform(affine: Array, points: Array) -> Array:
    """Apply `affine` to points of shape (..., 3), giving float32."""
    flat = points.reshape(-1, 3)
    out = np.empty(flat.shape, np.float32)
    linear, shift = affine[:3, :3].T.astype(np.float32), affine[:3, 3].astype(np.float32)

    def work(rows: slice) -> None:
        with np.errstate(invalid="ignore", over="ignore"):  # invalid streamlines stay invalid
            np.matmul(flat[rows], linear, out=out[rows])
            for axis in range(3):
                out[rows, axis] += shift[axis]

    for_slices(work, len(flat), 1 << 18)
    return out.reshape(points.shape)


def rotation(degrees: Array) -> Array:
    """The 3x3 rotation about the axis of `degrees`, by its length."""
    angle = np.deg2rad(np.linalg.norm(degrees))
    cross = np.cross(np.eye(3), np.deg2rad(degrees) / (angle or 1))
    return np.eye(3) + np.sin(angle) * cross + (1 - np.cos(angle)) * cross @ cross


def rotation_degrees(affine: Array) -> float:
    """The angle of the rotation nearest to `affine`."""
    left, _, right = np.linalg.svd(affine[:3, :3])
    return float(np.rad2deg(np.arccos(np.clip((np.trace(left @ right) - 1) / 2, -1, 1))))


def fold(curves: Array) -> Array:
    """Replace x by |x|, so that a streamline and its twin in the other hemisphere coincide."""
    folded = curves.copy()
    np.abs(folded[..., 0], out=folded[..., 0])
    return folded


def sides(curves: Array) -> Array:
    """A streamline is left or right when over 60% of its points lie on that side, and commissural otherwise."""
    x = curves[..., 0]
    side = np.full(len(curves), Side.COMMISSURAL, np.uint8)
    side[(x < 0).sum(axis=1) > 0.6 * x.shape[1]] = Side.LEFT
    side[(x > 0).sum(axis=1) > 0.6 * x.shape[1]] = Side.RIGHT
    return side
