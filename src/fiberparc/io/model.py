"""A model is a folder: `model.json`, `weights.safetensors` and, unless it was imported, `reference.trx`."""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from safetensors.numpy import load_file, save

from fiberparc import __version__
from fiberparc.errors import FormatError, reading
from fiberparc.geometry.distance import mdf
from fiberparc.geometry.resample import POINTS
from fiberparc.geometry.streamlines import Array, Streamlines
from fiberparc.io.arrays import FORMAT_VERSION, check_version
from fiberparc.io.atomic import whole_folder
from fiberparc.io.tractogram import read_tractogram, write_tractogram

_DESCRIBED = ("method", "settings", "names", "provenance", "training")


@dataclass
class Model:
    """A trained or imported atlas.

    `names` has one entry per cluster. `arrays` holds the folded networks and what else the method needs; among
    them `exemplars` and `exemplar_labels`, some training curves of each cluster. `reference` is the curves that
    define the model's space, and `training` has the curves and scores of its training.
    """

    method: str
    settings: dict[str, Any]
    names: list[str]
    arrays: dict[str, Array]
    reference: Array | None = None
    provenance: dict[str, Any] = field(default_factory=dict)
    training: dict[str, Any] = field(default_factory=dict)

    def lies_in(self, reference: Array) -> bool:
        """Whether `reference` is this model's own, to within resampling; a model without one lies in any."""
        own = self.reference
        return own is None or (own.shape == reference.shape and bool(np.median(mdf(own[:500], reference[:500])) < 0.5))

    def save(self, path: Path | str) -> None:
        described = {"format_version": FORMAT_VERSION, "fiberparc": __version__}
        described |= {name: getattr(self, name) for name in _DESCRIBED}
        with whole_folder(Path(path), "model") as folder:
            (folder / "weights.safetensors").write_bytes(save({name: own.copy() for name, own in self.arrays.items()}))
            if self.reference is not None:
                write_tractogram(folder / "reference.trx", Streamlines.from_arrays(self.reference))
            (folder / "model.json").write_text(
                json.dumps(described | {"has_reference": self.reference is not None}, indent=1)
            )


def load_model(path: Path | str) -> Model:
    path = Path(path)
    with reading(path, "a model"):
        if not (path / "model.json").exists():
            raise FormatError("it has no model.json; `fp_import.py` converts a published model")
        described = json.loads((path / "model.json").read_text())
        check_version(described["format_version"])
        model = Model(arrays=load_file(path / "weights.safetensors"), **{name: described[name] for name in _DESCRIBED})
        if described["has_reference"]:
            model.reference = read_tractogram(path / "reference.trx").points.reshape(-1, POINTS, 3)
        return model
