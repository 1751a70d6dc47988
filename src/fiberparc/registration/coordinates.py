"""Telling a whole brain in RAS millimetres from one in voxels, metres or LPS, by its size and shape alone."""

import numpy as np

from fiberparc.errors import InputError, log
from fiberparc.geometry.resample import Downsampled
from fiberparc.geometry.sample import sample
from fiberparc.geometry.streamlines import Array

_IF_RIGHT = "If the file is right as it is, pass --trust-coordinates (--trust_coordinates in the pipeline)."


def _points(subject: Downsampled) -> Array:
    return subject.curves[sample(subject.curves, 5000, 0, subject.usable())].reshape(-1, 3).astype(float)


def check_units(subject: Downsampled) -> None:
    """Refuse coordinates that cannot be millimetres. A newborn's brain, about 100 mm long, passes."""
    points = _points(subject)
    low, high = np.quantile(points, [0.002, 0.998], axis=0)
    size = (high - low).max()
    if not 2 < size < 1000:
        cause = "metres. Convert it with `fp_convert.py --coordinates metres`" if size < 2 else "not millimetres"
        raise InputError(f"{subject.name} spans {size:.3g} units, so its coordinates are {cause}. {_IF_RIGHT}")
    if points.min() > -1:
        remedy = "`fp_convert.py --coordinates voxels --image IMAGE` converts voxels"
        if size < 145:
            raise InputError(
                f"{subject.name} spans only {size:.0f} units and has no negative coordinate, so it is probably in "
                f"voxels. {remedy}. {_IF_RIGHT}"
            )
        log.warning(
            f"{subject.name} has no negative coordinate. If these are voxels, left and right may be swapped; {remedy}."
        )


def check_facing(subject: Downsampled) -> None:
    """Refuse a brain that faces backwards: one that is wider, taller and lowest at the front."""
    points = _points(subject)
    x, y, z = ((points - points.mean(axis=0)) / (points.std(axis=0) + 1e-9)).T
    if np.mean(x * x * y) > 0.03 and np.mean(z * z * y) > 0.1 and y[z <= np.quantile(z, 0.03)].mean() > 0.4:
        raise InputError(
            f"{subject.name} faces backwards, so it is probably in LPS. `fp_convert.py --coordinates lps` rewrites it "
            f"in RAS. {_IF_RIGHT}"
        )
