"""The functional view's inputs, and its pseudo-label."""

import numpy as np

from fiberparc.geometry.affine import fold
from fiberparc.geometry.distance import nearest_row
from fiberparc.geometry.streamlines import Array
from fiberparc.methods.common import Scan
from fiberparc.parallel import for_slices, slices, threaded
from fiberparc.sampling.signals import Signals

FUNCTIONAL = ("connectivity", "series")
COMPONENTS = 30
ZONES = 64
TIME_POINTS = 600


def square_root_velocity(curves: Array) -> Array:
    """q = f' / sqrt(|f'|) along the last axis."""
    velocity = np.diff(curves, axis=-1)
    return np.sign(velocity) * np.sqrt(np.abs(velocity))


def pseudo_coordinates(series: Array) -> Array:
    """Per voxel, the square-root velocity of its first principal components, scaled to a mean square of 1.

    The pseudo-label of two streamlines is the mean distance between their ends' coordinates, in the better pairing.
    """
    some = series[:: len(series) // 20_000 + 1].astype(np.float64)
    mean = some.mean(axis=0)
    axes = np.linalg.eigh((some - mean).T @ (some - mean))[1][:, ::-1][:, :COMPONENTS]
    axes = axes * np.sign(axes[np.abs(axes).argmax(axis=0), np.arange(axes.shape[1])])
    scores = np.concatenate([(series[rows] - mean) @ axes for rows in slices(len(series), 4096)])
    coordinates = np.pad(square_root_velocity(scores), ((0, 0), (0, COMPONENTS - axes.shape[1])))
    return (coordinates / (np.sqrt(np.square(coordinates).sum(axis=1).mean()) or 1)).astype(np.float32)


def connectivity(scan: Scan, signals: Signals, zones: Array) -> Array:
    """Per voxel, its correlation with the mean signal of each zone, less its mean over zones.

    `zones` are points of folded atlas space, so a column means the same in everyone, as a time point does not.
    """
    rows = np.flatnonzero(signals.complete)
    zone = nearest_row(fold(scan.ends(rows)).reshape(-1, 3), zones)
    weights = np.bincount(
        zone * len(signals.series) + signals.ends[rows].ravel(), minlength=len(zones) * len(signals.series)
    )
    weights = weights.reshape(len(zones), -1).astype(np.float32)
    blocks = slices(len(signals.series), 4096)
    means = sum(threaded(lambda block: weights[:, block] @ signals.series[block].astype(np.float32), blocks))
    means = means / (np.linalg.norm(means, axis=1, keepdims=True) * np.sqrt(signals.series.shape[1]) + 1e-9)
    out = np.empty((len(signals.series), len(zones)), np.float32)
    for_slices(
        lambda block: np.matmul(signals.series[block].astype(np.float32), means.T, out=out[block]), len(out), 4096
    )
    out -= out.mean(axis=1, keepdims=True)
    return out / (out.std() or 1)


def voxel_features(scan: Scan, signals: Signals, arrays: dict[str, Array]) -> Array:
    """What the functional encoder sees of each voxel: `connectivity`, or the paper's series cut to one length."""
    if "zones" in arrays:
        return connectivity(scan, signals, arrays["zones"])
    return signals.series[:, np.rint(arrays["times"] * (signals.series.shape[1] - 1)).astype(int)]
