"""FreeSurfer labels: brought into diffusion space, then looked up along the streamlines."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from fiberparc.errors import InputError, log
from fiberparc.geometry.affine import affine_of, transform
from fiberparc.geometry.resample import runs_backwards
from fiberparc.geometry.streamlines import Array, Streamlines
from fiberparc.io.arrays import save_affine
from fiberparc.io.atomic import whole_folder
from fiberparc.io.freesurfer import Cortex
from fiberparc.io.image import Image, read_labels
from fiberparc.parallel import compiled, threaded
from fiberparc.registration.image import register_image
from fiberparc.sampling.anatomy import DEEP_GREY, PARCELS, REGIONS, Anatomy, end_class_of, region_of

MIN_INSIDE, GOOD_INSIDE = 0.75, 0.9
"""The share of points inside the labels below which sampling is an error, and a warning."""
LONG_STEP = 5.0
"""Compression leaves segments longer than this many mm; those are also sampled between their points."""
_MARGIN = 8


@dataclass(frozen=True)
class AlignedLabels:
    """FreeSurfer `labels` in diffusion space and, on the same grid, the label that a streamline's end takes there.

    `to_t1` is the rigid stage's matrix from diffusion RAS to the T1's, if there was a registration.
    """

    labels: Image
    parcels: Image
    to_t1: Array | None = None

    def save(self, path: Path) -> None:
        with whole_folder(path, "labels") as folder:
            self.labels.save(folder / "labels.nii.gz")
            self.parcels.save(folder / "parcels.nii.gz")
            (folder / "source.txt").write_text(self.labels.name, "utf-8")
            if self.to_t1 is not None:
                save_affine(folder / "dwi_to_t1.txt", self.to_t1)


def load_aligned(path: Path) -> AlignedLabels:
    """The folder that `AlignedLabels.save` wrote, or a label volume that is in diffusion space already."""
    if not path.is_dir():
        return align_labels(read_labels(path))
    labels = read_labels(path / "labels.nii.gz")
    return AlignedLabels(
        replace(labels, name=(path / "source.txt").read_text("utf-8")), read_labels(path / "parcels.nii.gz")
    )


def nearest_parcels(labels: Image, cortex: Cortex | None) -> Image:
    """At each voxel, the nearest cortical parcel, on the surface if there is one. Deep grey matter keeps its label."""
    seeds = labels.data
    if cortex is not None:
        seeds, voxels = np.zeros_like(labels.data), labels.voxels(cortex.vertices)
        seeds.ravel()[voxels[voxels >= 0]] = cortex.labels[voxels >= 0]
    classes = end_class_of(seeds)
    elsewhere = (classes < 0) | (classes >= PARCELS)
    if elsewhere.all():
        log.warning(f"{labels.name} has no Desikan-Killiany parcels, so streamline ends in cortex get none.")
        return labels
    from scipy.ndimage import distance_transform_edt

    nearest = seeds[
        tuple(distance_transform_edt(elsewhere, labels.spacing, return_distances=False, return_indices=True))
    ]
    return Image(np.where(np.isin(labels.data, DEEP_GREY), labels.data, nearest), labels.affine)


def align_labels(
    labels: Image, *, cortex: Cortex | None = None, t1: Image | None = None, b0: Image | None = None, seed: int = 0
) -> AlignedLabels:
    """With both `t1` and `b0`, register them (rigid, then SyN) and carry the labels along. Otherwise they stay."""
    labels = labels.cropped(_MARGIN)
    parcels = nearest_parcels(labels, cortex)
    if t1 is None or b0 is None:
        return AlignedLabels(labels, parcels)
    warp = register_image(t1, b0, same_head=True, deform=True, seed=seed)
    step = max(float(labels.spacing.min()), 1.0)
    brain = transform(np.linalg.inv(warp.linear) @ labels.affine, np.argwhere(labels.data[::2, ::2, ::2]) * 2.0)
    low, high = brain.min(axis=0) - _MARGIN, brain.max(axis=0) + _MARGIN
    grid = Image(np.empty(np.ceil((high - low) / step).astype(int), bool), affine_of(step * np.eye(3), np.floor(low)))
    source = warp(grid.centres())
    moved = (Image(own.at(source).astype(np.int32), grid.affine, labels.name) for own in (labels, parcels))
    return AlignedLabels(next(moved), next(moved), warp.linear)


@compiled
def _regions(points: Array, offsets: Array, volume: Array, matrix: Array, out: Array) -> tuple[int, int]:
    """Fill `out` with each streamline's set of regions. Returns the points inside any label, and all the finite."""
    nx, ny, nz = volume.shape
    flat, inside, finite = volume.reshape(-1), 0, 0
    for line in range(len(out)):
        met, last = np.uint64(0), offsets[line + 1] - 1
        for i in range(offsets[line], last + 1):
            x, y, z, ahead = points[i, 0], points[i, 1], points[i, 2], min(i + 1, last)
            dx, dy, dz = points[ahead, 0] - x, points[ahead, 1] - y, points[ahead, 2] - z
            squared = dx * dx + dy * dy + dz * dz
            parts = int(np.sqrt(squared) / 2) if LONG_STEP**2 < squared < 1e6 else 1
            finite += abs(x + y + z) < np.inf
            for part in range(parts):
                if part:
                    x, y, z = x + dx / np.float32(parts), y + dy / np.float32(parts), z + dz / np.float32(parts)
                u = matrix[0, 0] * x + matrix[0, 1] * y + matrix[0, 2] * z + matrix[0, 3]
                v = matrix[1, 0] * x + matrix[1, 1] * y + matrix[1, 2] * z + matrix[1, 3]
                w = matrix[2, 0] * x + matrix[2, 1] * y + matrix[2, 2] * z + matrix[2, 3]
                if 0 <= u < nx and 0 <= v < ny and 0 <= w < nz:
                    region = flat[(int(u) * ny + int(v)) * nz + int(w)]
                    inside += region != 0 and part == 0
                    met |= np.uint64(0 < region < REGIONS) << np.uint64((region - 1) & 63)
        out[line] = met
    return inside, finite


def sample_labels(chunks: Iterable[Streamlines], aligned: AlignedLabels, name: str = "the tractogram") -> Anatomy:
    """The regions that each streamline meets, and the parcels at its ends. Labels that miss them are an error."""
    volume = np.ascontiguousarray(region_of(aligned.labels.data))
    corner_based = (affine_of(np.eye(3), np.full(3, 0.5)) @ np.linalg.inv(aligned.labels.affine)).astype(np.float32)
    parcels = Image(np.ascontiguousarray(end_class_of(aligned.parcels.data)) + np.int8(1), aligned.parcels.affine)

    def work(chunk: Streamlines) -> tuple[Array, Array, tuple[int, int]]:
        regions, ends = np.empty(len(chunk), np.uint64), np.full((len(chunk), 2), -1, np.int8)
        counts, filled = _regions(chunk.points, chunk.offsets, volume, corner_based, regions), chunk.counts > 0
        tips = chunk.points[np.stack([chunk.offsets[:-1], chunk.offsets[1:] - 1], axis=1)[filled]]
        ends[filled] = parcels.at(np.nan_to_num(tips, nan=1e6).clip(-1e6, 1e6)) - 1
        return regions, np.where(runs_backwards(chunk)[:, None], ends[:, ::-1], ends), counts

    results = list(threaded(work, chunks))
    if not results:
        raise InputError(f"{name} has no streamlines.")
    regions, ends, counts = zip(*results, strict=True)
    inside, total = np.sum(counts, axis=0)
    found = f"only {inside / max(total, 1):.0%} of the points of {name} lie inside {aligned.labels.name}"
    if inside < MIN_INSIDE * total:
        raise InputError(
            f"{found}, so the two are in different spaces. Give a b0 that lies where the streamlines do, with a "
            "FreeSurfer folder or a T1, and the labels will be registered to it."
        )
    if inside < GOOD_INSIDE * total:
        log.warning(f"{found}. Look at the label overlay.")
    anatomy = Anatomy(np.concatenate(regions), np.concatenate(ends))
    if not anatomy.regions.any():
        raise InputError(f"None of the labels in {aligned.labels.name} is FreeSurfer's. Give aparc+aseg or wmparc.")
    return anatomy
