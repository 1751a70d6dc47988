"""Writing the demo cohort: scans, a samplesheet, labelled atlases and the truth."""

from pathlib import Path

import nibabel
import numpy as np
from nibabel import freesurfer
from scipy.ndimage import gaussian_filter, gaussian_filter1d
from scipy.spatial import KDTree

from fiberparc.geometry.affine import MIRROR, affine_of, rotation, transform
from fiberparc.geometry.streamlines import Array, Streamlines
from fiberparc.io.atomic import whole_folder
from fiberparc.io.freesurfer import PARCEL_NAMES
from fiberparc.io.image import Image
from fiberparc.io.tables import write_table
from fiberparc.io.tractogram import WRITABLE, write_tractogram
from fiberparc.parallel import threaded
from fiberparc.phantom.bundles import BUNDLES, NAMES, NETWORKS, PLANTED, Drawn, draw
from fiberparc.phantom.head import contrast, labels_at, parcels_at, white_surface

SUBJECTS, STREAMLINES = 6, 6000
FA_DROP = 0.08
_CENTRE, _FIELD = np.array([0, -15, 2]), np.array([168, 204, 168])


def _pose(random: np.random.Generator, degrees: float, shift: float, scale: float = 0) -> Array:
    linear = rotation(random.uniform(-degrees, degrees, 3)) * (1 + random.uniform(-scale, scale, 3))
    return affine_of(linear, random.uniform(-shift, shift, 3))


def _scan(pose: Array, spacing: float) -> tuple[Image, Array]:
    """The labels on a scanner's grid round the head at `pose`, and each voxel's place in the brain."""
    shape, axes = np.ceil(_FIELD / spacing).astype(int), spacing * np.diag(MIRROR)
    grid = Image(np.empty(shape, bool), affine_of(axes, transform(pose, _CENTRE) - axes @ shape / 2))
    places = transform(np.linalg.inv(pose), grid.centres())
    return Image(labels_at(places), grid.affine), places


def _noisy(labels: Image, values: Array, noise: float, random: np.random.Generator) -> Image:
    data = (gaussian_filter(values, 0.6) + random.normal(0, noise, values.shape)) * (labels.data > 0)
    return Image(data.clip(0, None).astype(np.float32), labels.affine)


def _write_freesurfer(folder: Path, pose: Array, random: np.random.Generator) -> None:
    labels, _ = _scan(pose, 1.5)
    for inner in ("mri", "surf", "label"):
        (folder / inner).mkdir(parents=True)
    volume = nibabel.MGHImage(labels.data, labels.affine)
    nibabel.save(volume, folder / "mri/aparc+aseg.mgz")
    brain = _noisy(labels, contrast(labels.data, 110, 70, 20), 3, random).data.astype(np.uint8)
    nibabel.save(nibabel.MGHImage(brain, labels.affine), folder / "mri/brain.mgz")
    vertices, triangles = white_surface()
    to_surface = volume.header.get_vox2ras_tkr() @ np.linalg.inv(labels.affine) @ pose
    colours = np.array([[6 * index + 1, 255 - 6 * index, 99, 0] for index in range(len(PARCEL_NAMES))])
    for side, own in (("lh", vertices * MIRROR), ("rh", vertices)):
        freesurfer.write_geometry(folder / f"surf/{side}.white", transform(to_surface, own), triangles, "fiberparc")
        freesurfer.write_annot(folder / f"label/{side}.aparc.annot", parcels_at(own), colours, PARCEL_NAMES)


def _bold(pose: Array, drawn: Drawn, volumes: int, random: np.random.Generator) -> Image:
    """Voxels near streamline ends follow the network of the nearest end. The time courses are this subject's own."""
    labels, places = _scan(pose, 3.0)
    brain, bundled = labels.data > 0, drawn.bundle >= 0
    reach, end = KDTree(drawn.curves[bundled][:, [0, -1]].reshape(-1, 3)).query(places[brain], distance_upper_bound=8)
    courses = gaussian_filter1d(random.normal(size=(NETWORKS + 1, volumes)), 0.8, axis=1)
    courses /= courses.std(axis=1, keepdims=True)
    network = np.append(drawn.networks[bundled].ravel(), NETWORKS)[end]
    signal = courses[network] * np.isfinite(reach)[:, None] + random.normal(0, 0.8, (len(end), volumes))
    data = np.zeros((*brain.shape, volumes), np.int16)
    baseline = gaussian_filter(contrast(labels.data, 500, 700, 1000), 0.6)[brain]
    data[brain] = np.rint(baseline[:, None] + 8 * signal + np.linspace(0, 10, volumes))
    return Image(data, labels.affine)


def _write_subject(folder: Path, index: int, seed: int, streamlines: int) -> list[object]:
    """Write one subject, and return its row of the samplesheet."""
    name, patient, random = f"sub-{index + 1:02d}", index % 2 == 1, np.random.default_rng([seed, index])
    pose, to_t1, to_bold = _pose(random, 12, 15, 0.05), _pose(random, 6, 8), _pose(random, 3, 3)
    drawn, own = draw(streamlines, random), folder / name
    tractogram = f"{name}/tractogram.{WRITABLE[index % len(WRITABLE)]}"
    write_tractogram(folder / tractogram, Streamlines.from_arrays(transform(pose, drawn.curves)))

    labels, places = _scan(pose, 2.5)
    _noisy(labels, contrast(labels.data, 300, 480, 1000), 10, random).save(own / "b0.nii.gz")
    planted = KDTree(BUNDLES[NAMES.index(PLANTED)].spine()).query(places, distance_upper_bound=7)[0] < 7
    anisotropy = (
        0.5 + 0.1 * np.cos(places[..., 1] / 30) - FA_DROP * patient * planted + random.normal(0, 0.02, planted.shape)
    )
    Image(anisotropy.astype(np.float32), labels.affine).save(own / "fa.nii.gz")
    _write_freesurfer(own / "freesurfer", to_t1 @ pose, random)
    _bold(to_bold @ pose, drawn, 90 + 10 * (index % 3), random).save(own / "bold.nii.gz")
    np.savez(own / "truth.npz", bundle=drawn.bundle, names=NAMES, pose=pose, dwi_to_t1=to_t1, dwi_to_bold=to_bold)
    files = [f"{name}/{file}" for file in ("b0.nii.gz", "freesurfer", "bold.nii.gz", "fa.nii.gz")]
    return [name, "patient" if patient else "control", int(random.integers(25, 70)), tractogram, *files]


def _write_atlases(folder: Path, seed: int) -> None:
    """One more brain, as labelled bundles. Twins have one shape, and so one name."""
    drawn = draw(8000, np.random.default_rng([seed, 1 << 20]))
    for bundle in BUNDLES:
        members = np.isin(
            drawn.bundle, [label for label, name in enumerate(NAMES) if name.removesuffix("_twin") == bundle.name]
        )
        for kind in ("tracts", "superficial" if bundle.superficial else "deep"):
            write_tractogram(folder / kind / f"{bundle.name}.tck", Streamlines.from_arrays(drawn.curves[members]))


def write_cohort(path: Path | str, *, subjects: int = SUBJECTS, streamlines: int = STREAMLINES, seed: int = 0) -> Path:
    """Generate the cohort, and return its samplesheet. The last third of the subjects is held out of training."""
    with whole_folder(Path(path), "phantom") as folder:
        rows = list(threaded(lambda index: _write_subject(folder, index, seed, streamlines), range(subjects)))
        splits = ["train" if index < subjects - subjects // 3 else "test" for index in range(subjects)]
        header = ["subject", "group", "age", "tractogram", "b0", "freesurfer", "bold", "scalar_fa", "split"]
        write_table(
            folder / "samplesheet.csv",
            header,
            [[*row, split] for row, split in zip(rows, splits, strict=True)],
            delimiter=",",
        )
        _write_atlases(folder / "atlas", seed)
    return Path(path) / "samplesheet.csv"
