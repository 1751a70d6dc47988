"""BOLD at the ends of streamlines. One volume is in memory at a time, plus a series for each voxel touched."""

from pathlib import Path

import numpy as np
from scipy.ndimage import gaussian_filter

from fiberparc.errors import InputError, log
from fiberparc.geometry.affine import transform
from fiberparc.geometry.resample import Downsampled
from fiberparc.geometry.streamlines import Array
from fiberparc.io.image import Image, open_image, read_mean, read_volumes
from fiberparc.parallel import slices, threaded
from fiberparc.registration.image import Warp, register_image
from fiberparc.sampling.signals import Signals

FWHM = 4.0
MIN_VOLUMES = 10
_WHITE = (2, 41, 7, 46, 77, 251, 252, 253, 254, 255, 5001, 5002)


def _tissue(labels: Image, warp: Warp, grid: Image) -> Array:
    """Each BOLD voxel's tissue by vote of the labels that land in it: 0 for neither, 1 for grey, 2 for white."""
    stride = max(1, int(grid.spacing.min() / labels.spacing.max() / 1.5))
    index = np.argwhere(labels.data[::stride, ::stride, ::stride]) * stride
    own, voxels = labels.data[tuple(index.T)], grid.voxels(warp(transform(labels.affine, index.astype(np.float32))))
    white = np.isin(own, _WHITE) | ((own >= 3000) & (own < 5000))
    votes = [np.bincount(voxels[(voxels >= 0) & kind], minlength=grid.data.size) for kind in (~white, white)]
    return np.where(votes[0] + votes[1] > 0, 1 + (votes[1] > votes[0]), 0).reshape(grid.data.shape)


def standardise(series: Array) -> Array:
    """Remove each row's linear trend and scale it to variance 1, in place. Returns which rows are flat."""
    time = np.linspace(-1, 1, series.shape[1], dtype=np.float32)
    flat = np.empty(len(series), bool)
    for rows in slices(len(series), 4096):
        own, size = series[rows], np.abs(series[rows]).max(axis=1)
        own -= own.mean(axis=1, keepdims=True, dtype=np.float64).astype(np.float32)
        own -= np.outer((own * time).sum(axis=1) / np.square(time).sum(), time)
        spread = own.std(axis=1)
        flat[rows] = spread <= 2e-6 * size
        own /= np.where(flat[rows], np.inf, spread)[:, None]
    return flat


def _smoothed_series(path: Path, grid: Image, tissue: Array, touched: Array, volumes: int) -> Array:
    """Each tissue is smoothed apart from the others. No weights are needed, as each series is standardised later."""
    sigma, series = FWHM / 2.355 / grid.spacing, np.empty((len(touched), volumes), np.float32)
    kinds = [
        (tissue == kind, np.flatnonzero(tissue.ravel()[touched] == kind)) for kind in np.unique(tissue.ravel()[touched])
    ]

    def work(volume: Image) -> Array:
        values = np.empty(len(touched), np.float32)
        for mask, rows in kinds:
            values[rows] = gaussian_filter(volume.data * mask, sigma, mode="constant", truncate=3).ravel()[
                touched[rows]
            ]
        return values

    for index, values in enumerate(threaded(work, read_volumes(path))):
        series[:, index] = values
    return series


def sample_bold(
    streamlines: Downsampled,
    path: Path,
    *,
    b0: Image | None = None,
    labels: Image | None = None,
    space: str = "native",
    seed: int = 0,
) -> Signals:
    """Register a 4-D run to `b0`, smooth grey and white matter apart, detrend, standardise and sample both ends."""
    shape = open_image(path).shape
    if len(shape) != 4 or shape[3] < MIN_VOLUMES:
        raise InputError(
            f"{path} has shape {shape}, but a BOLD run has four dimensions and {MIN_VOLUMES} volumes or more."
        )
    grid, warp = read_mean(path), Warp(np.eye(4), None)
    if b0 is not None and space != "diffusion":
        warp = register_image(grid, b0, same_head=space == "native", deform=space == "mni", seed=seed)
    elif space == "mni":
        raise InputError(f"{path} is in MNI space, and there is no b0 to register it to.")
    elif space == "native":
        log.warning(f"There is no b0, so {path} is taken to be aligned with the streamlines already.")

    voxels = grid.voxels(warp(streamlines.curves[:, [0, -1]]))
    valid = streamlines.lengths > 0
    inside = (voxels >= 0) & valid[:, None]
    touched, rows = np.unique(voxels[inside], return_inverse=True)
    tissue = np.zeros(grid.data.shape, int) if labels is None else _tissue(labels, warp, grid)
    series = _smoothed_series(path, grid, tissue, touched, shape[3])
    flat = standardise(series)
    ends = np.full(voxels.shape, -1, np.int32)
    ends[inside] = np.where(flat[rows], -1, rows)
    signals = Signals(series.astype(np.float16), ends)

    outside = 2 * valid.sum() - inside.sum()
    counted = f"{outside:,} ends lie outside the field of view and {flat[rows].sum():,} have a flat signal"
    share = signals.complete.sum() / max(valid.sum(), 1)
    if share < 0.05:
        raise InputError(f"{path} misses the streamlines: {counted}. Check that it is in the space that you named.")
    (log.warning if share < 0.6 else log.info)(
        f"{path}: {counted}, so {1 - share:.0%} of the streamlines use geometry alone."
    )
    return signals
