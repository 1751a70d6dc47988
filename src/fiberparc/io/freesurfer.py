"""A FreeSurfer subject folder, or HCP's `T1w` folder, which has the same volumes as NIfTI."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from nibabel import freesurfer

from fiberparc.errors import FormatError, InputError, reading
from fiberparc.geometry.affine import transform
from fiberparc.geometry.streamlines import Array
from fiberparc.io.image import open_image

LABEL_VOLUMES = ("wmparc", "aparc+aseg", "aparc.DKTatlas+aseg")
"""In order of preference. wmparc also names the white matter under each gyrus, and DFC was published with it."""
T1_VOLUMES = ("brain", "brainmask", "norm", "T1w_acpc_dc_restore_brain", "T1", "orig")
PARCEL_NAMES = [
    "unknown", "bankssts", "caudalanteriorcingulate", "caudalmiddlefrontal", "corpuscallosum", "cuneus", "entorhinal",
    "fusiform", "inferiorparietal", "inferiortemporal", "isthmuscingulate", "lateraloccipital",
    "lateralorbitofrontal", "lingual", "medialorbitofrontal", "middletemporal", "parahippocampal", "paracentral",
    "parsopercularis", "parsorbitalis", "parstriangularis", "pericalcarine", "postcentral", "posteriorcingulate",
    "precentral", "precuneus", "rostralanteriorcingulate", "rostralmiddlefrontal", "superiorfrontal",
    "superiorparietal", "superiortemporal", "supramarginal", "frontalpole", "temporalpole", "transversetemporal",
    "insula",
]  # fmt: skip


def find_volume(folder: Path, names: tuple[str, ...]) -> Path | None:
    candidates = (
        folder / inner / (name + ending)
        for name in names
        for inner in ("mri", "")
        for ending in (".mgz", ".nii.gz", ".nii")
    )
    return next((path for path in candidates if path.exists()), None)


def label_volume(folder: Path) -> Path:
    if found := find_volume(folder, LABEL_VOLUMES):
        return found
    raise InputError(f"{folder} has neither mri/wmparc.mgz nor mri/aparc+aseg.mgz. Did recon-all finish?")


@dataclass(frozen=True)
class Cortex:
    """Surface vertices in the T1's scanner space, and their FreeSurfer labels (1000 + parcel, or 2000 + parcel)."""

    vertices: Array
    labels: Array


def read_cortex(folder: Path) -> Cortex | None:
    """Both white surfaces with their Desikan-Killiany annotations, or None if any of the files is absent."""
    files = [(folder / f"surf/{side}.white", folder / f"label/{side}.aparc.annot") for side in ("lh", "rh")]
    volume = find_volume(folder, LABEL_VOLUMES)
    if not volume or volume.suffix != ".mgz" or not all(path.exists() for pair in files for path in pair):
        return None
    header = open_image(volume).header
    to_scanner = header.get_vox2ras() @ np.linalg.inv(header.get_vox2ras_tkr())
    numbers = {name.encode(): number for number, name in enumerate(PARCEL_NAMES)}
    vertices, labels = [], []
    for base, (surface, annotation) in zip((1000, 2000), files, strict=True):
        with reading(surface, "a FreeSurfer surface"):
            points = freesurfer.read_geometry(surface)[0]
        with reading(annotation, "a FreeSurfer annotation"):
            index, _, names = freesurfer.read_annot(annotation)
            if len(index) != len(points):
                raise FormatError(f"it has {len(index):,} vertices and {surface.name} has {len(points):,}")
        vertices.append(transform(to_scanner, points))
        labels.append(base + np.array([*(numbers.get(bytes(name), 0) for name in names), 0])[index])
    return Cortex(np.concatenate(vertices), np.concatenate(labels))
