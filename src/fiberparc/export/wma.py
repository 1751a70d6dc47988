"""whitematteranalysis's folder layout, its CSV files, and a 3D Slicer scene."""

import re
from collections.abc import Iterable
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from fiberparc.evaluation.measures import measure_group
from fiberparc.export.colours import colour_of
from fiberparc.geometry.affine import Side
from fiberparc.geometry.streamlines import Streamlines
from fiberparc.io.image import Image
from fiberparc.io.tables import write_table
from fiberparc.io.tractogram import write_tractogram
from fiberparc.methods.common import numbered
from fiberparc.sampling.scalars import with_scalars

_FOLDERS = {Side.LEFT: "left_hemisphere", Side.RIGHT: "right_hemisphere", Side.COMMISSURAL: "commissural"}
_COLUMNS = {"points": "Num_Points", "count": "Num_Fibers", "length_mean": "Mean_Length"}


def _write_scene(path: Path, bundles: list[tuple[str, Side, str]]) -> None:
    """A fibre bundle node, with its storage and its colour, for each name, side and file."""
    scene = ElementTree.Element("MRML", version="Slicer4")
    for number, (name, side, file) in enumerate(bundles, 1):
        storage, display = f"vtkMRMLFiberBundleStorageNode{number}", f"vtkMRMLFiberBundleLineDisplayNode{number}"
        colour = " ".join(f"{part:.3f}" for part in colour_of(name))
        ElementTree.SubElement(scene, "FiberBundleStorage", id=storage, fileName=file, coordinateSystem="RAS")
        ElementTree.SubElement(
            scene,
            "FiberBundleLineDisplayNode",
            id=display,
            color=colour,
            colorMode="0",
            visibility="true",
            scalarVisibility="false",
        )
        ElementTree.SubElement(
            scene,
            "FiberBundle",
            id=f"vtkMRMLFiberBundleNode{number}",
            name=f"{name} {side.word}",
            storageNodeRef=storage,
            displayNodeRef=display,
        )
    ElementTree.indent(scene)
    ElementTree.ElementTree(scene).write(path, "utf-8", xml_declaration=True)


def write_wma(
    folder: Path, groups: Iterable[tuple[int, Side, Streamlines]], names: list[str], maps: dict[str, Image]
) -> None:
    """One `.vtp` per cluster and side, empty ones too, with the means of their scalars and of `maps`."""
    # A model that was trained on ORG clusters keeps their numbers.
    stems = names if all(re.fullmatch(r"cluster_\d{5}", name) for name in names) else numbered(len(names))
    files = {
        (label, side): f"tracts_{own}/{stem}.vtp" for side, own in _FOLDERS.items() for label, stem in enumerate(stems)
    }
    found = {}
    for label, side, own in groups:
        write_tractogram(folder / files[label, side], own)
        found[label, side] = measure_group(with_scalars(own, maps), np.zeros(len(own), bool))
    for key in files.keys() - found.keys():
        write_tractogram(folder / files[key], [])
    means = [name for name in next(iter(found.values()), {}) if name.endswith("_mean") and name not in _COLUMNS]
    header = ["Name", *_COLUMNS.values(), *(f"{name.removesuffix('_mean')}.Mean" for name in means)]
    for side, name in _FOLDERS.items():
        measured = {
            files[label, side]: found.get((label, side), {"points": 0, "count": 0}) for label in range(len(names))
        }
        rows = ([file, *map(own.get, [*_COLUMNS, *means])] for file, own in measured.items())
        write_table(folder / f"diffusion_measurements_{name}.csv", header, rows, delimiter=",")
    _write_scene(folder / "scene.mrml", [(names[label], side, files[label, side]) for label, side in found])
