"""Importers for the published DFC and SupWMA models. They run no code from the files."""

import io
import pickle
import tarfile
import zipfile
from collections.abc import Callable
from fnmatch import fnmatch
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch
from torch import Tensor

from fiberparc.errors import FormatError, reading
from fiberparc.io.model import Model
from fiberparc.methods import dfc, supwma
from fiberparc.methods.common import numbered
from fiberparc.nn.encoders import Classifier, EdgeConv, PointNet
from fiberparc.sampling.anatomy import ENDS, REGIONS

MAX_MEMBER = 1 << 30
State = dict[str, Tensor]


class Package:
    """A folder, tar or zip file, whose members are read into memory and never unpacked to disk."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def _members(self, use: Callable[[dict[str, Callable[[], IO[bytes] | None]]], bytes]) -> bytes:
        if self.path.is_dir():
            return use({own.as_posix(): partial(io.FileIO, own) for own in self.path.rglob("*") if own.is_file()})
        if tarfile.is_tarfile(self.path):
            with tarfile.open(self.path) as tar:
                return use({own.name: partial(tar.extractfile, own) for own in tar if own.isfile()})
        with zipfile.ZipFile(self.path) as archive:
            return use({name: partial(archive.open, name) for name in archive.namelist()})

    def read(self, pattern: str) -> io.BytesIO:
        """The member whose path ends like `pattern`; of several, the last in natural order."""

        def use(members: dict[str, Callable[[], IO[bytes] | None]]) -> bytes:
            names = [name for name in members if fnmatch("/" + name, "*/" + pattern) and "/._" not in "/" + name]
            file = members[max(names, key=lambda name: (len(name), name))]() if names else None
            if file is None:
                raise FormatError(f"it has no {pattern}")
            with file:
                data = file.read(MAX_MEMBER + 1)
            if len(data) > MAX_MEMBER:
                raise FormatError(f"its {pattern} is over {MAX_MEMBER:,} bytes")
            return data

        return io.BytesIO(self._members(use))

    def state(self, pattern: str) -> State:
        try:
            loaded = torch.load(self.read(pattern), map_location="cpu", weights_only=True)
        except pickle.UnpicklingError as error:
            raise FormatError(f"its {pattern} holds more than weights, and could run code") from error
        return {name.removeprefix("module."): values for name, values in loaded.items()}


class _PlainData(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        raise FormatError(f"a parameter file asks for {module}.{name}, where only plain values are allowed")


def _renamed(state: State, names: dict[str, str]) -> State:
    """The tensors of the modules `names`, under our names; 1x1 convolutions become matrices."""
    return {
        f"{ours}.{key.removeprefix(theirs + '.')}": values.flatten(1) if values.ndim > 2 else values
        for theirs, ours in names.items()
        for key, values in state.items()
        if key.startswith(theirs + ".")
    }


def _normed(ours: str, linear: str, norm: str) -> dict[str, str]:
    return {linear: f"{ours}.linear", norm: f"{ours}.norm"}


def _fill(module: torch.nn.Module, state: State) -> None:
    module.load_state_dict(dict(module.named_buffers(recurse=False)) | state)
    module.eval()


def published_dfc_encoder(state: State) -> EdgeConv:
    names = _normed("lift", "conv5.0", "bn5") | {f"linear{i + 1}": f"head.{i}" for i in range(3)}
    for i in range(4):
        names |= _normed(f"edges.{i}", f"conv{i + 1}.0", f"bn{i + 1}")
    *widths, lift = (len(state[f"conv{i}.0.weight"]) for i in range(1, 6))
    encoder = EdgeConv(3, widths, lift, [len(state[f"linear{i}.weight"]) for i in (1, 2, 3)], late_norm=False)
    _fill(encoder, _renamed(state, names))
    return encoder


def published_pointnet(features: State, prefix: str, head: State) -> tuple[PointNet, Classifier]:
    names: dict[str, str] = {}
    for i, ours in enumerate(("layers.0", "layers.1", "last"), 1):
        names |= _normed(ours, f"{prefix}.conv{i}", f"{prefix}.bn{i}")
    widths = [len(features[f"{prefix}.conv{i}.weight"]) for i in (1, 2, 3)]
    first, second, classes = (len(head[f"fc{i}.weight"]) for i in (1, 2, 3))
    encoder, classifier = PointNet(widths, late_norm=False), Classifier(widths[-1], (first, second), classes, 0.3)
    _fill(encoder, _renamed(features, names))
    _fill(
        classifier, _renamed(head, _normed("first", "fc1", "bn1") | _normed("second", "fc2", "bn2") | {"fc3": "last"})
    )
    return encoder, classifier


def _dfc(package: Package) -> Model:
    state = package.state("model*.pt")
    centres = state["clustering.weight"].numpy()
    arrays = published_dfc_encoder(state).fold().arrays("encoder") | {"centres": centres}
    for ours, theirs, width in (("region_profiles", "roi", REGIONS), ("end_profiles", "surf", ENDS)):
        arrays[ours] = np.nan_to_num(np.load(package.read(f"{theirs}_cluster_fs.npy"))).astype(np.float32)
        if arrays[ours].shape != (len(centres), width):
            raise FormatError(f"its {theirs} profiles have shape {arrays[ours].shape}, not {(len(centres), width)}")
    return Model("dfc", {"points": dfc.POINTS}, numbered(len(centres)), arrays)


def supwma_stages(package: Package) -> list[tuple[PointNet, Classifier]]:
    first, head = (package.state(f"{stage}_cls/best_f1_model.pth") for stage in ("s1", "s2"))
    second = package.state("s2_encoder/epoch_*_model.pth")
    return [published_pointnet(first, "feat", first), published_pointnet(second, "encoder", head)]


def _supwma(package: Package) -> Model:
    import h5py

    stages = dict(zip(("stage1", "stage2"), supwma_stages(package), strict=True))
    arrays = {
        key: own for name, (encoder, head) in stages.items() for key, own in encoder.fold(head).arrays(name).items()
    }
    with h5py.File(package.read("label_names.h5")) as file:
        names = [name.decode() for name in file["y_names"][: stages["stage2"][1].last.out_features // 2]]
    passing = int(_PlainData(package.read("s1_cls/stage1_params.pickle")).load()["num_swm_stage1"])
    settings = {"points": supwma.POINTS, "superficial_classes": passing, "outlier_classes": True, "bilateral": True}
    return Model("supwma", settings, names, arrays)


def import_model(method: str, path: Path | str) -> Model:
    """Convert a published `dfc` or `supwma` model, from its folder or archive."""
    path = Path(path)
    with reading(path, f"a published {method} model"):
        model = {"dfc": _dfc, "supwma": _supwma}[method](Package(path))
    model.settings |= {"preset": "paper", "resampling": "vertices"}
    model.provenance = {"imported_from": path.name}
    return model
