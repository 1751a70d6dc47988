"""VFC's features (section V): two entropies, nine on each face of a cube, and two that make up the paper's 31."""

import numpy as np

from fiberparc.geometry.streamlines import Array, Streamlines
from fiberparc.methods.vfc.simplify import dtw

FEATURES = 31
PLANES = {"xy": (0, 1), "yz": (1, 2), "zx": (2, 0)}
_TINY = 1e-9


def _norm(vectors: Array) -> Array:
    return np.sqrt(np.einsum("...i,...i", vectors, vectors))


def _angle(a: Array, b: Array) -> Array:
    """Between vectors, in radians from 0 to pi; 0 if either has no length."""
    lengths = _norm(a) * _norm(b)
    return np.arccos(np.clip(np.where(lengths > _TINY, np.einsum("...i,...i", a, b) / (lengths + _TINY**2), 1), -1, 1))


def _entropy(parts: Array) -> Array:
    """Equations 3 and 4, which divide by log2 of one more than the number of parts."""
    shares = parts / (parts.sum(axis=1, keepdims=True) + _TINY)
    return -(shares * np.log2(shares + _TINY**2)).sum(axis=1) / np.log2(parts.shape[1] + 1)


def _to_axis(flat: Array, axis: int) -> Array:
    """The DTW distance of plane curves to their own shadow on one axis."""
    curves = np.pad(flat, ((0, 0), (0, 0), (0, 1)))
    return dtw(Streamlines.from_arrays(curves), Streamlines.from_arrays(curves * np.eye(3)[axis]))


def plane_features(flat: Array) -> dict[str, Array]:
    """The nine features of curves projected on a plane, shape (streamlines, nodes, 2)."""
    radii, first_axis = _norm(flat), np.array([1.0, 0.0])
    growing = np.diff(radii, axis=1) > 0
    sequences = (growing[:, 1:] == growing[:, :-1]).sum(axis=1)
    chord, relative = flat[:, -1] - flat[:, 0], flat - flat[:, :1]
    span = _norm(chord)[:, None]
    across = np.abs(relative[..., 0] * chord[:, 1:] - relative[..., 1] * chord[:, :1]) / (span + _TINY)
    heights = np.where(span > _TINY, across, _norm(relative))[:, 1:-1]
    peak = flat[np.arange(len(flat)), 1 + heights.argmax(axis=1)]
    return {
        "mean_distance": radii.mean(axis=1),
        "mean_angle": _angle(flat, first_axis).mean(axis=1),
        "drift_rate": sequences / (flat.shape[1] - sequences),
        "direction": _angle(chord, first_axis),
        "span": span[:, 0],
        "to_first_axis": _to_axis(flat, 0),
        "to_second_axis": _to_axis(flat, 1),
        "peak_height": heights.max(axis=1),
        "peak_angle": _angle(flat[:, 0] - peak, flat[:, -1] - peak),
    }


def features(curves: Array) -> dict[str, Array]:
    """All 31, by name. The two that the paper counts but does not define are the entropies' own totals."""
    curves = curves.astype(np.float64)
    steps = np.diff(curves, axis=1)
    lengths, turns = _norm(steps), _angle(steps[:, :-1], steps[:, 1:])
    turns[turns < 1e-3] = 0  # rounding would otherwise give a straight line an entropy
    named = {
        "linear_entropy": _entropy(lengths),
        "angular_entropy": _entropy(turns),
        "length": lengths.sum(axis=1),
        "turning": turns.sum(axis=1),
    }
    for plane, axes in PLANES.items():
        named |= {f"{plane}_{name}": values for name, values in plane_features(curves[..., axes]).items()}
    return named
