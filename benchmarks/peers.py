"""What `speed.py` times beside fiberparc. Each job runs in a process of its own, and prints its seconds.

Usage: python benchmarks/peers.py JOB PATH...
"""

import sys
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

SAMPLE = 8192
"""The plain networks run on so many streamlines, and their time is scaled to the whole tractogram."""


def timed(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def nibabel_and_dipy(tractogram: str) -> float:
    import nibabel
    from dipy.tracking.streamline import set_number_of_points

    return timed(lambda: set_number_of_points(nibabel.streamlines.load(tractogram).streamlines, 21))


def vtk_reader(tractogram: str) -> float:
    from vtkmodules.vtkIOXML import vtkXMLPolyDataReader

    reader = vtkXMLPolyDataReader()
    reader.SetFileName(tractogram)
    return timed(reader.Update)


def numpy_labels(tractogram: str, labels: str) -> float:
    """Reading with nibabel, then one look-up over all points, a block of streamlines at a time."""
    import nibabel

    from fiberparc.sampling.anatomy import region_of

    def work() -> None:
        image, lines = nibabel.load(labels), nibabel.streamlines.load(tractogram).streamlines
        volume, matrix = region_of(np.asarray(image.dataobj, int)) % 255, np.linalg.inv(image.affine).astype("f4")
        met = np.zeros((len(lines), 65), bool)
        for start in range(0, len(lines), 20_000):
            counts, first = lines._lengths[start : start + 20_000], lines._offsets[start]
            points = lines._data[first : first + counts.sum()]
            voxels = np.rint(points @ matrix[:3, :3].T + matrix[:3, 3]).astype(np.int32)
            regions = volume.ravel()[np.ravel_multi_index(voxels.T, volume.shape, mode="clip")]
            met[np.repeat(start + np.arange(len(counts)), counts), regions] = True

    return timed(work)


def quickbundles_x(downsampled: str) -> float:
    from dipy.segment.clustering import QuickBundlesX
    from dipy.segment.metricspeed import AveragePointwiseEuclideanMetric

    curves = np.load(downsampled)["curves"]
    return timed(lambda: QuickBundlesX([40, 30, 20, 10, 6], metric=AveragePointwiseEuclideanMetric()).cluster(curves))


def whole_brain_slr(moving: str, fixed: str, out: str) -> float:
    import nibabel
    from dipy.align.streamlinear import whole_brain_slr

    lines = [nibabel.streamlines.load(path).streamlines for path in (fixed, moving)]
    return timed(lambda: np.savetxt(out, whole_brain_slr(*lines, rng=np.random.default_rng(0))[1]))


def plain_supwma(downsampled: str, archive: str) -> float:
    import torch

    from fiberparc.geometry.resample import resample_curves
    from fiberparc.methods.published import Package, import_model, supwma_stages

    first, second = (torch.nn.Sequential(*own) for own in supwma_stages(Package(Path(archive))))
    passing = import_model("supwma", archive).settings["superficial_classes"]
    curves = np.load(downsampled)["curves"]
    batches = torch.tensor(resample_curves(curves[:SAMPLE], 15)).split(1024)
    with torch.inference_mode():
        first(batches[0])
        seconds = timed(lambda: [second(own[first(own).argmax(1) < passing]).argmax(1) for own in batches])
    return seconds * len(curves) / SAMPLE


def plain_dfc(downsampled: str, folder: str, anatomy: str) -> float:
    import torch

    import fiberparc as fp
    from fiberparc.methods.dfc.training import Clusterer
    from fiberparc.methods.published import Package, published_dfc_encoder
    from fiberparc.nn.losses import soft_assign

    arrays, encoder = fp.import_model("dfc", folder).arrays, published_dfc_encoder(Package(Path(folder)).state("*.pt"))
    head = Clusterer(encoder, arrays["centres"], True, True)
    head.regions, head.ends = torch.tensor(arrays["region_profiles"]), torch.tensor(arrays["end_profiles"])
    scan, own = fp.Scan(downsampled), fp.load_anatomy(anatomy).take(np.arange(SAMPLE))
    inputs = scan.curves(np.arange(SAMPLE), 14, folded=True), own.region_mask(), own.end_mask()
    batches = list(zip(*(torch.tensor(values).float().split(1024) for values in inputs), strict=True))
    with torch.inference_mode():
        encoder(batches[0][0])
        seconds = timed(
            lambda: [soft_assign(encoder(x), head.centres, head.stretch(*masks)).max(1) for x, *masks in batches]
        )
    return seconds * len(scan.streamlines) / SAMPLE


def phybers_ffclust(bundles: str, out: str) -> float:
    from phybers.clustering import ffclust

    return timed(lambda: ffclust(bundles, out, [0, 3, 10, 17, 20], [300, 200, 200, 200, 300]))


if __name__ == "__main__":
    print(globals()[sys.argv[1]](*sys.argv[2:]))
