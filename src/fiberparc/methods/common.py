"""What every method is given, and what it gives back."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from fiberparc.errors import InputError, log
from fiberparc.geometry.affine import fold, transform
from fiberparc.geometry.resample import MIN_LENGTH, POINTS, Downsampled, pick_vertices, resample_curves
from fiberparc.geometry.sample import sample
from fiberparc.geometry.streamlines import Array, members_of
from fiberparc.io.model import Model
from fiberparc.io.tractogram import read_chunks, read_downsampled
from fiberparc.nn.device import resolve_device
from fiberparc.parallel import for_slices, threaded
from fiberparc.sampling.anatomy import Anatomy
from fiberparc.sampling.signals import Signals

PRESETS = ("compact", "paper")


@dataclass(frozen=True, kw_only=True)
class Options:
    """The settings of all methods, with their defaults. docs/usage.md explains each."""

    clusters: int = 800
    min_length: float | None = None
    seed: int = 0
    preset: str | None = None
    device: str = "auto"
    effort: float = 1.0
    checkpoints: Path | None = None
    keep_outliers: bool = False
    outlier_share: float | None = None
    outlier_deviations: float = 0.7
    regions: bool = True
    endpoints: bool = True
    folds: int = 0
    two_stage: bool = True
    contrastive: bool = True
    outlier_classes: bool = True
    functional: str = "connectivity"
    tract_clusters: int = 12
    trust_coordinates: bool = False

    @property
    def chosen_preset(self) -> str:
        return self.preset or ("paper" if resolve_device(self.device) == "cuda" else "compact")

    def shortest(self, model: Model | None = None) -> float:
        """The length filter: as asked, or else the model's own, or else the papers'."""
        if self.min_length is not None:
            return self.min_length
        return model.settings.get("min_length", MIN_LENGTH) if model else MIN_LENGTH

    def recorded(self, points: int) -> dict[str, Any]:
        """The settings that every trained model keeps."""
        return {"preset": self.chosen_preset, "points": points, "seed": self.seed, "min_length": self.shortest()}


@dataclass
class Scan:
    """One subject's inputs. `to_atlas` is None until the subject is registered."""

    tractogram: Path | str
    to_atlas: Array | None = None
    anatomy: Anatomy | None = None
    signals: Signals | None = None
    downsampled: Path | None = None

    @cached_property
    def streamlines(self) -> Downsampled:
        read = read_downsampled(self.downsampled or self.tractogram)
        for what, sampled in (("labels", self.anatomy), ("BOLD signals", self.signals)):
            if sampled is not None and len(sampled) != len(read):
                raise InputError(f"{read.name} has {len(read):,} streamlines, but its {what} are for {len(sampled):,}.")
        return read

    @property
    def affine(self) -> Array:
        return np.eye(4) if self.to_atlas is None else self.to_atlas

    def moved_to(self, to_atlas: Array) -> "Scan":
        """The same scan with another transform, without reading it again."""
        moved = replace(self, to_atlas=to_atlas)
        moved.streamlines = self.streamlines
        return moved

    def eligible(self, min_length: float) -> Array:
        """The streamlines that pass the length filter; an error if none does."""
        rows, lengths = self.streamlines.usable(min_length), self.streamlines.lengths
        if len(rows):
            return rows
        if not lengths.any():
            raise InputError(f"{self.streamlines.name} has no valid streamlines.")
        raise InputError(
            f"{self.streamlines.name} has no streamline of {min_length:g} mm or more; the longest measures "
            f"{lengths.max():.3g}. Lower the minimum length, or convert its units with `fp_convert.py --coordinates`."
        )

    def curves(self, rows: Array, points: int, *, folded: bool = False) -> Array:
        """The streamlines `rows` in atlas space."""
        out, curves = np.empty((len(rows), points, 3), np.float32), self.streamlines.curves

        def work(part: slice) -> None:
            moved = transform(self.affine, resample_curves(curves[rows[part]], points))
            out[part] = fold(moved) if folded else moved

        for_slices(work, len(rows), 8192)
        return out

    def ends(self, rows: Array) -> Array:
        """The two ends of the streamlines `rows`, in atlas space."""
        return transform(self.affine, self.streamlines.curves[:, :: POINTS - 1][rows])

    def model_input(self, rows: Array, model: Model, *, folded: bool = False) -> Array:
        """`curves`, resampled by the rule that `model` was trained with."""
        points = model.settings["points"]
        if model.settings.get("resampling") != "vertices":
            return self.curves(rows, points, folded=folded)
        out, done, uneven = np.empty((len(self.streamlines), points, 3), np.float32), 0, 0
        for picked, fell_back in threaded(lambda chunk: pick_vertices(chunk, points), read_chunks(self.tractogram)):
            moved = transform(self.affine, picked)
            out[done : (done := done + len(picked))] = fold(moved) if folded else moved
            uneven += int(fell_back.sum())
        if uneven:
            log.info(f"{self.tractogram}: {uneven:,} streamlines have uneven steps, and were resampled by arc length.")
        return out[rows]


@dataclass(frozen=True)
class Assignment:
    """A method's answer for the streamlines that it was given.

    `labels` is the best cluster, even for an `outlier`, or -1 if there is none.
    A lower `typicality` marks a likelier outlier; without it, distance to the centroid decides.
    """

    labels: Array
    count: int
    bilateral: bool
    outlier: Array | None = None
    typicality: Array | None = None
    not_superficial: Array | None = None
    facts: dict[str, Any] = field(default_factory=dict)


def z_scores(values: Array, labels: Array) -> Array:
    """How many of its cluster's standard deviations each value lies above the cluster's mean."""
    sizes = np.maximum(np.bincount(labels), 1)
    centred = values - (np.bincount(labels, values) / sizes)[labels]
    spread = np.sqrt(np.bincount(labels, np.square(centred)) / sizes)[labels]
    return np.where(spread > 1e-9, centred / np.maximum(spread, 1e-9), 0)


def numbered(count: int) -> list[str]:
    """Cluster names as whitematteranalysis gives them."""
    return [f"cluster_{label + 1:05d}" for label in range(count)]


def exemplars(curves: Array, labels: Array, count: int, each: int) -> dict[str, Array]:
    """The arrays by which a model remembers up to `each` curves of every cluster."""
    rows = np.concatenate([sample(curves, each, 0, members) for members in members_of(labels, count)])
    return {"exemplars": curves[rows].astype(np.float16), "exemplar_labels": labels[rows].astype(np.int32)}
