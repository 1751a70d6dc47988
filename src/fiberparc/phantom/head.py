"""The phantom's tissue: labels, contrasts and surfaces, as functions of position in the brain's own space."""

import numpy as np
from scipy.spatial import ConvexHull

from fiberparc.geometry.affine import fold
from fiberparc.geometry.streamlines import Array
from fiberparc.sampling.anatomy import DESIKAN_KILLIANY

Ellipsoid = tuple[tuple[float, float, float], tuple[float, float, float]]

_CEREBRUM: Ellipsoid = ((0, -15, 14), (70, 88, 58))
_TEMPORAL: Ellipsoid = ((42, -10, -14), (27, 42, 27))
_STRUCTURES: list[tuple[Ellipsoid, int, int]] = [
    (((20, -58, -38), (30, 30, 20)), 8, 47),
    (((16, -52, -38), (18, 18, 9)), 7, 46),
    (((0, -26, -34), (17, 18, 32)), 16, 16),
    (((11, -16, 4), (9, 15, 9)), 10, 49),
    (((25, 2, 2), (5, 14, 9)), 12, 51),
    (((8, -6, 17), (5, 26, 4)), 4, 43),
]
"""Painted over the cerebrum in this order, with their left and right labels."""


def _within(points: Array, shape: Ellipsoid) -> Array:
    """Points in the frame in which an ellipsoid is the unit sphere."""
    centre, radii = np.array(shape, np.float32)
    return (points - centre) / radii


def _depth(points: Array, shape: Ellipsoid) -> Array:
    """1 at the centre of an ellipsoid, and 0 on its surface."""
    return 1 - np.linalg.norm(_within(points, shape), axis=-1)


def _sphere(count: int) -> Array:
    """Unit vectors spread evenly over the right half of a sphere."""
    x, turn = (np.arange(count) + 0.5) / count, np.arange(count) * np.pi * (3 - np.sqrt(5))
    return np.stack([x, np.sqrt(1 - x * x) * np.cos(turn), np.sqrt(1 - x * x) * np.sin(turn)], axis=1)


def parcels_at(points: Array) -> Array:
    """The Desikan-Killiany number of the sector that each point lies in."""
    directions = _within(fold(points), _CEREBRUM)
    return np.array(DESIKAN_KILLIANY)[
        (directions @ _sphere(len(DESIKAN_KILLIANY)).T.astype(np.float32)).argmax(axis=-1)
    ]


def labels_at(points: Array) -> Array:
    """aparc+aseg labels."""
    folded, right = fold(points), points[..., 0] > 0
    depth = np.maximum(_depth(folded, _CEREBRUM), 0.45 * _depth(folded, _TEMPORAL))
    labels = np.where(depth > 0, np.where(right, 41, 2), 0).astype(np.int32)
    gyri = 0.13 + 0.06 * np.sin(folded[..., 1] / 5) * np.sin(folded[..., 2] / 6 + folded[..., 0] / 8)
    cortex = (depth > 0) & (depth < gyri)
    labels[cortex] = np.where(right[cortex], 2000, 1000) + parcels_at(points[cortex])
    for shape, on_left, on_right in _STRUCTURES:
        inside = _depth(folded, shape) > 0
        labels[inside] = np.where(right[inside], on_right, on_left)
    return labels


def contrast(labels: Array, white: float, grey: float, fluid: float) -> Array:
    """An image with one value for each tissue."""
    kinds = [labels == 0, np.isin(labels, (2, 41, 7, 46, 16)), np.isin(labels, (4, 43))]
    return np.select(kinds, [0, white, fluid], grey).astype(np.float32)


def white_surface() -> tuple[Array, Array]:
    """The vertices and triangles of the right hemisphere's white surface."""
    directions = _sphere(12_000)
    return _CEREBRUM[0] + 0.87 * directions * _CEREBRUM[1], ConvexHull(directions).simplices
