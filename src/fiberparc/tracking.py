"""Deterministic tractography with DIPY, for subjects that have preprocessed DWI and no tractogram."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from dipy.core.gradients import gradient_table
from dipy.data import default_sphere
from dipy.direction.peaks import PeaksAndMetrics, peaks_from_model
from dipy.io.gradients import read_bvals_bvecs
from dipy.reconst.csdeconv import ConstrainedSphericalDeconvModel, response_from_mask_ssst
from dipy.reconst.dti import TensorModel
from dipy.segment.mask import median_otsu
from dipy.tracking.stopping_criterion import ThresholdStoppingCriterion
from dipy.tracking.tracker import eudx_tracking

from fiberparc.errors import FormatError, InputError, log, reading
from fiberparc.geometry.affine import transform
from fiberparc.geometry.streamlines import Array, Streamlines
from fiberparc.io.image import Image, open_image, read_image, read_volumes
from fiberparc.parallel import slices, thread_count, threaded

STREAMLINES = 500_000
CSD_DIRECTIONS = 28
"""With fewer directions in the highest shell, tensors are tracked."""
SEED_FA, STOP_FA = 0.2, 0.12
MAX_ANGLE, STEP = 40.0, 1.0
MIN_LENGTH, MAX_LENGTH = 20, 250
_B0 = 50
_SEEDS = 20_000


@dataclass(frozen=True)
class Diffusion:
    """`signal` has a row for each voxel of `mask`. `bvecs` are along the image's axes."""

    signal: Array
    bvals: Array
    bvecs: Array
    mask: Array
    b0: Image

    def image(self, values: Array) -> Image:
        data = np.zeros((*self.mask.shape, *values.shape[1:]), np.float32)
        data[self.mask] = values
        return Image(data, self.b0.affine)

    def table(self, volumes: Array) -> Any:
        return gradient_table(self.bvals[volumes], bvecs=self.bvecs[volumes], b0_threshold=_B0)


def read_diffusion(dwi: Path, bval: Path, bvec: Path, mask: Path | None = None) -> Diffusion:
    """Read DWI with FSL-style gradients. Without a mask, one is made from the b0."""
    image = open_image(dwi)
    with reading(bval, "b-values"), reading(bvec, f"b-vectors to go with {bval.name}"):
        bvals, bvecs = read_bvals_bvecs(bval, bvec)
        if len(image.shape) != 4 or len(bvals) != image.shape[3]:
            raise FormatError(f"it has {len(bvals)} entries, and {dwi.name} has shape {image.shape}")
    bvecs, weighted = np.nan_to_num(bvecs), bvals > _B0
    lengths = np.linalg.norm(bvecs, axis=1, keepdims=True)
    if weighted.all() or weighted.sum() < 6 or lengths[weighted].min() < 0.1:
        raise InputError(f"{dwi} needs a b0 volume and at least 6 diffusion-weighted ones, each with a direction.")
    bvecs = bvecs / np.maximum(lengths, 0.1)
    if np.linalg.det(image.affine) > 0:
        bvecs[:, 0] *= -1  # FSL's vectors are in a left-handed frame
    b0 = np.mean([own.data for own, skip in zip(read_volumes(dwi), weighted, strict=True) if not skip], axis=0)
    if mask:
        given = read_image(mask)
        inside = given.at(Image(b0, image.affine).centres()) > 0
    else:
        inside = b0 > 0 if np.mean(b0 == 0) > 0.5 else median_otsu(b0, median_radius=3, numpass=2, dilate=1)[1]
    if inside.sum() < 100:
        raise InputError(f"The brain mask of {dwi} is empty.")
    signal = np.empty((inside.sum(), len(bvals)), np.float32)
    for index, volume in enumerate(read_volumes(dwi)):
        signal[:, index] = volume.data[inside]
    return Diffusion(signal, bvals, bvecs, inside, Image(b0 * inside, image.affine, str(dwi)))


def fit_tensors(diffusion: Diffusion) -> tuple[Array, Array, Array]:
    """FA, MD and the main direction of each voxel, from the lowest shell."""
    volumes = diffusion.bvals <= max(1500, 1.2 * diffusion.bvals[diffusion.bvals > _B0].min())
    model = TensorModel(diffusion.table(volumes))
    fits = list(
        threaded(lambda rows: model.fit(diffusion.signal[rows][:, volumes]), slices(len(diffusion.signal), 10_000))
    )
    fa, md = (np.nan_to_num(np.concatenate([getattr(fit, name) for fit in fits])) for name in ("fa", "md"))
    return fa.clip(0, 1), md, np.concatenate([fit.evecs[:, :, 0] for fit in fits])


def _peaks(diffusion: Diffusion, fa: Array, direction: Array) -> PeaksAndMetrics:
    """Fibre directions on DIPY's sphere: CSD's peaks where the directions allow, and else the tensor's axis."""
    shell = diffusion.bvals >= 0.9 * diffusion.bvals.max()
    tracked = diffusion.image(fa).data > STOP_FA / 2
    if shell.sum() < CSD_DIRECTIONS:
        log.info(f"{diffusion.b0.name} has {shell.sum()} directions, too few for CSD, so tensors are tracked.")
        peaks = PeaksAndMetrics()
        peaks.sphere = default_sphere.subdivide(n=1)
        index = np.concatenate(
            [np.abs(direction[rows] @ peaks.sphere.vertices.T).argmax(axis=1) for rows in slices(len(fa), 10_000)]
        )
        peaks.peak_indices = np.where(tracked, diffusion.image(index).data, -1).astype(np.int32)[..., None]
        peaks.peak_values = tracked.astype(float)[..., None]
        return peaks
    volumes = shell | (diffusion.bvals <= _B0)
    table, data = diffusion.table(volumes), diffusion.image(diffusion.signal[:, volumes]).data
    single_fibre = diffusion.image((fa >= np.quantile(fa[fa < 0.95], 0.98)) & (fa < 0.95)).data > 0
    response, _ = response_from_mask_ssst(table, data, single_fibre)
    model = ConstrainedSphericalDeconvModel(table, response, sh_order_max=8 if shell.sum() >= 45 else 6)
    many = thread_count() > 1
    return peaks_from_model(
        model,
        data,
        default_sphere,
        0.4,
        25,
        mask=tracked,
        return_sh=False,
        npeaks=3,
        normalize_peaks=True,
        parallel=many,
        num_processes=thread_count(),
    )


def track(
    diffusion: Diffusion, fa: Array, direction: Array, *, count: int = STREAMLINES, seed: int = 0
) -> Iterator[Streamlines]:
    """Chunks that add up to `count` streamlines, from random seeds in white matter."""
    with warnings.catch_warnings(action="ignore"):  # DIPY announces future changes to a basis that we do not expose
        peaks = _peaks(diffusion, fa, direction)
    anisotropy, affine = diffusion.image(fa).data.astype(float), diffusion.b0.affine
    white, stop, left = np.argwhere(anisotropy > SEED_FA), ThresholdStoppingCriterion(anisotropy, STOP_FA), count
    rules = {"max_cross": 1, "min_len": MIN_LENGTH, "max_len": MAX_LENGTH, "step_size": STEP, "max_angle": MAX_ANGLE}
    rules |= {"nbr_threads": thread_count(), "random_seed": seed + 1}
    random = np.random.default_rng(seed)
    while left:
        size, found = min(_SEEDS, 2 * left + 500), []
        if len(white):
            seeds = transform(affine, random.choice(white, size) + random.uniform(-0.5, 0.5, (size, 3)))
            found = list(eudx_tracking(seeds.astype(float), stop, affine, pam=peaks, sphere=peaks.sphere, **rules))
        if len(found) < size / 100:
            raise InputError(
                f"Almost no streamline of {MIN_LENGTH} mm can be tracked in {diffusion.b0.name}. Check its b-vectors."
            )
        yield Streamlines.from_arrays(found[:left])
        left -= len(found[:left])
