"""Writing a parcellation's clusters, tracts and centroids."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from fiberparc.export.colours import colour_of, hex_colour
from fiberparc.export.wma import write_wma
from fiberparc.geometry.affine import Side
from fiberparc.geometry.distance import centroids
from fiberparc.geometry.resample import downsample
from fiberparc.geometry.streamlines import Array, Streamlines, members_of
from fiberparc.io.atomic import file_name, whole_folder
from fiberparc.io.formats.source import Grid
from fiberparc.io.grouped import INDEX, by_key, indexed
from fiberparc.io.image import Image
from fiberparc.io.parcellation import Parcellation
from fiberparc.io.tables import write_table
from fiberparc.io.tractogram import open_tractogram, read_chunks, write_tractogram

FORMATS = ("trx", "trk", "tck", "vtp", "vtk", "wma", "none")


@dataclass(frozen=True)
class Original:
    """The tractogram that was parcellated, and the image grid for the headers of what is cut from it."""

    path: Path
    parcellation: Parcellation
    grid: Grid | None

    def chunks(self) -> Iterator[Streamlines]:
        return indexed(read_chunks(self.path, scalars=True), len(self.parcellation.labels), self.path)

    def by_side(self, labels: Array, scratch: Path) -> Iterator[tuple[int, Side, Streamlines]]:
        for key, own in by_key(self.chunks(), self.parcellation.keys(labels), scratch):
            yield key // 3, Side(key % 3), own


def _write_trx(path: Path, original: Original) -> None:
    """The assigned streamlines in input order, with one group per cluster."""
    parcellation = original.parcellation
    palette = np.rint(255 * np.array([colour_of(name) for name in parcellation.names])).astype(np.uint8)

    def assigned(chunk: Streamlines) -> Streamlines:
        chunk = chunk.take(np.flatnonzero(parcellation.labels[chunk.per_streamline[INDEX][:, 0]] >= 0))
        index = chunk.per_streamline[INDEX]
        ours = {"cluster": parcellation.labels[index], "side": parcellation.sides[index]}
        ours["color"] = palette.reshape(-1, 3)[ours["cluster"][:, 0]]
        theirs = {f"input_{name}" if name in ours else name: own for name, own in chunk.per_streamline.items()}
        return replace(chunk, per_streamline=theirs | ours)

    members = members_of(parcellation.labels[parcellation.labels >= 0], len(parcellation.names))
    groups = dict(zip(parcellation.names, members, strict=True))
    write_tractogram(path, map(assigned, original.chunks()), groups=groups, grid=original.grid)


def _write_each(folder: Path, original: Original, labels: Array, names: list[str], ending: str) -> None:
    for label, side, own in original.by_side(labels, folder.parent):
        write_tractogram(folder / f"{file_name(names[label])}_{side.word}.{ending}", own, grid=original.grid)


def _write_centroids(path: Path, original: Original) -> None:
    parcellation = original.parcellation
    means = centroids(downsample(read_chunks(original.path)).curves, parcellation.labels, len(parcellation.names))
    filled = np.flatnonzero(np.isfinite(means[:, 0, 0]))
    own = replace(Streamlines.from_arrays(means[filled]), per_streamline={"cluster": filled.astype(np.int32)[:, None]})
    write_tractogram(path, own, grid=original.grid)


def write_clusters(
    tractogram: Path | str,
    parcellation: Parcellation,
    out: Path | str,
    formats: tuple[str, ...] = ("trx",),
    maps: dict[str, Image] | None = None,
) -> None:
    """Write the clusters in each of `formats`, and any named tracts whole.

    Clusters that are one subject's own, as FFClust's are, also get `centroids`. The scalar `maps` go into the
    `wma` tables, and lend their grid to trk and trx headers if the input has none.
    """
    grid = next((Grid(image.affine, image.data.shape) for image in (maps or {}).values()), None)
    with open_tractogram(Path(tractogram)) as opened:
        original = Original(Path(tractogram), parcellation, opened.grid or grid)
    tracts, tract_labels = parcellation.tract_labels()
    with whole_folder(Path(out), "export") as folder:
        names = [*parcellation.names, *tracts]
        write_table(folder / "colours.tsv", ["name", "colour"], ([name, hex_colour(name)] for name in names))
        for kind in set(formats) - {"none"}:
            if kind == "trx":
                _write_trx(folder / "clusters.trx", original)
            elif kind == "wma":
                write_wma(folder / "wma", original.by_side(parcellation.labels, folder), parcellation.names, maps or {})
            else:
                _write_each(folder / "clusters", original, parcellation.labels, parcellation.names, kind)
        for ending in {"vtp" if kind == "wma" else kind for kind in formats} - {"none"}:
            if tracts:
                _write_each(folder / "tracts", original, tract_labels, tracts, ending)
            if not parcellation.corresponding:
                _write_centroids(folder / f"centroids.{ending}", original)
