"""The inputs that `speed.py` needs, and its checks on the results. Each runs in a process of its own.

Usage: python benchmarks/chores.py JOB ARGUMENT...
"""

import sys
from collections.abc import Iterator
from dataclasses import replace
from itertools import count
from pathlib import Path

import nibabel
import numpy as np
from peers import timed

import fiberparc as fp
from fiberparc.geometry.affine import affine_of, rotation, transform
from fiberparc.geometry.distance import distance_to_centroid
from fiberparc.geometry.resample import resample_curves
from fiberparc.io.image import Image
from fiberparc.io.tractogram import read_chunks
from fiberparc.nn.folded import FoldedEdgeConv, FoldedPointNet
from fiberparc.nn.inference import predict

POSE = affine_of(rotation(np.array([12, -8, 15])) * [1.06, 0.95, 1.02], np.array([20, -25, 10]))


def resized(tractogram: str, wanted: str, out: str) -> None:
    """The first so many streamlines. Past the end the file repeats, each streamline shifted by about 0.5 mm."""

    def chunks(left: int) -> Iterator[fp.Streamlines]:
        random = np.random.default_rng(0)
        for lap in count():
            for chunk in read_chunks(tractogram):
                chunk = chunk.take(np.arange(min(left, len(chunk))))
                shifts = random.normal(0, 0.3 * bool(lap), (len(chunk), 3)).astype(np.float32)
                yield replace(chunk, points=chunk.points + np.repeat(shifts, chunk.counts, axis=0))
                if not (left := left - len(chunk)):
                    return

    fp.write_tractogram(out, chunks(int(wanted)))


def halves(tractogram: str, out: str) -> None:
    whole = fp.read_tractogram(tractogram)
    moving, fixed = (whole.take(np.arange(start, len(whole), 2)) for start in (0, 1))
    fp.write_tractogram(Path(out, "moving.tck"), replace(moving, points=transform(POSE, moving.points)))
    fp.write_tractogram(Path(out, "fixed.tck"), fixed)


def error(folder: str, affine: str) -> None:
    points = fp.read_tractogram(Path(folder, "fixed.tck")).points
    print(f"{np.linalg.norm(transform(np.loadtxt(affine) @ POSE, points) - points, axis=1).mean():.2f}")


def bundles(downsampled: str, out: str) -> None:
    """BrainVISA's format, which is all that phybers reads."""
    curves = np.load(downsampled)["curves"]
    counts = np.full((len(curves), 1), curves.shape[1], np.int32).view(np.float32)
    np.hstack([counts, curves.reshape(len(curves), -1)]).tofile(out + "data")
    header = {"binary": 1, "bundles": ["points", 0], "byte_order": "DCBA", "curves_count": len(curves)}
    header |= {"data_file_name": "*.bundlesdata", "format": "bundles_1.0", "space_dimension": 3}
    lines = ",\n".join(f"    {name!r} : {value!r}" for name, value in header.items())
    Path(out).write_text(f"attributes = {{\n{lines}\n  }}\n")


def bold(mask: str, out: str) -> None:
    """1,200 volumes of noise on HCP's 2 mm grid."""
    grid = Image(np.empty((91, 109, 91), bool), affine_of(np.diag([-2.0, 2, 2]), np.array([90, -126, -72])))
    inside, data = fp.read_image(mask).at(grid.centres()) > 0, np.zeros((91, 109, 91, 1200), np.int16, order="F")
    data[inside] = np.random.default_rng(0).integers(900, 1100, (inside.sum(), 1200), np.int16)
    nibabel.save(nibabel.Nifti1Image(data, grid.affine), out)


def compactness(downsampled: str, parcellation: str) -> None:
    found = fp.load_parcellation(parcellation)
    gaps = distance_to_centroid(fp.read_downsampled(downsampled).curves, found.labels, len(found.names), largest=True)
    print(f"{len(found.names):,} clusters keep {np.mean(found.labels >= 0):.1%}, at {np.nanmean(gaps):.2f} mm")


def efficiency(downsampled: str, *models: str) -> None:
    """Each first network's rate in float32, as a share of that of a large matrix product."""
    square = np.ones((3072, 3072), np.float32)
    peak = len(square) ** 3 / min(timed(lambda: square @ square) for _ in range(5))
    curves = np.load(downsampled)["curves"][:100_000]
    for path in models:
        model = fp.load_model(path)
        kind, name = (FoldedEdgeConv, "encoder") if model.method == "dfc" else (FoldedPointNet, "stage1")
        network, inputs = kind.from_arrays(model.arrays, name), resample_curves(curves, model.settings["points"])

        def run(network: FoldedEdgeConv | FoldedPointNet = network, inputs: np.ndarray = inputs) -> None:
            predict(network, inputs, lambda values, _: (values[:, 0].copy(),))

        rate = network.multiplications(inputs.shape[1]) * len(inputs) / min(timed(run) for _ in range(2))
        print(f"{Path(path).name}: {2e-9 * rate:.0f} GFLOP/s, {rate / peak:.0%} of the peak of {2e-9 * peak:.0f}")


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
