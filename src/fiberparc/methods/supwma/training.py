"""Training SupWMA: stage one, then stage two's contrastive encoder, then its classifier on the frozen encoder."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from fiberparc.errors import InputError
from fiberparc.geometry.affine import MIRROR
from fiberparc.geometry.distance import curve_lengths
from fiberparc.geometry.resample import MIN_LENGTH, resample_curves
from fiberparc.geometry.sample import sample
from fiberparc.geometry.streamlines import Array, members_of
from fiberparc.io.atlas import Atlas
from fiberparc.io.model import Model
from fiberparc.methods.common import Options, exemplars
from fiberparc.methods.supwma import POINTS
from fiberparc.methods.supwma.atlas import bilateral_classes, outliers_by_rule
from fiberparc.methods.supwma.scores import accuracy_and_f1, point_importance, score
from fiberparc.nn.encoders import Classifier, Mlp, PointNet
from fiberparc.nn.folded import FoldedPointNet
from fiberparc.nn.losses import contrastive_loss
from fiberparc.nn.schedule import Schedule
from fiberparc.nn.trainer import Batch, Trainer
from fiberparc.parallel import slices

CONTRAST_WEIGHT = 0.1
VALIDATION_PARTS = 40
"""One part in so many of each class is held out, to choose the epoch."""


@dataclass(frozen=True)
class Shape:
    encoder: tuple[int, ...]
    head: tuple[int, int]


@dataclass(frozen=True)
class Preset:
    first: Shape
    second: Shape
    projector: tuple[int, int]
    dropout: float
    smoothing: float
    compact: bool
    stage_one: Schedule
    contrast: Schedule
    classifier: Schedule


_PAPER = Shape((64, 128, 1024), (512, 256))
PRESETS = {
    "paper": Preset(
        _PAPER, _PAPER, (1024, 128), 0.3, 0.0, False,
        Schedule(1e-3, 1024, epochs=80, shape="restarts"),
        Schedule(1e-2, 3072, epochs=100, shape="restarts"),
        Schedule(1e-3, 1024, epochs=80, shape="restarts"),
    ),
    "compact": Preset(
        Shape((32, 32, 64), (96, 48)), Shape((32, 64, 192), (384, 256)), (64, 32), 0.0, 0.1, True,
        Schedule(5e-3, 256, epochs=20, limits=(300, 8000), settle=0.1, orthogonal=True),
        Schedule(4e-3, 512, epochs=28, limits=(200, 8000), settle=0.05, decay=0.08, orthogonal=True),
        Schedule(5e-5, 512, epochs=4, limits=(100, 2000), settle=0),
    ),
}  # fmt: skip


@dataclass(frozen=True)
class Examples:
    """Curves with their classes; `mirrorable` marks those whose mirror image has the same class."""

    curves: Array
    classes: Array
    mirrorable: Array

    def take(self, rows: Array) -> "Examples":
        return Examples(self.curves[rows], self.classes[rows], self.mirrorable[rows])

    def mirrored(self) -> "Examples":
        """With the mirror images added: bilateral augmentation."""
        twins = self.take(self.mirrorable)
        return _joined(self, replace(twins, curves=twins.curves * MIRROR))


def _joined(one: Examples, other: Examples) -> Examples:
    return Examples(*(np.concatenate([vars(one)[name], vars(other)[name]]) for name in vars(one)))


def _parts(curves: Array, labels: Array, parts: int, seed: int) -> Array:
    """Deal each class out to `parts` parts at random. Part 0 is dealt last, so a tiny class is never in it."""
    part = np.empty(len(labels), np.int64)
    for members in members_of(labels, labels.max(initial=0) + 1):
        part[sample(curves, len(members), seed, members)] = np.arange(1, len(members) + 1) % parts
    return part


class _Stage:
    """One network, with its training and validation examples."""

    def __init__(self, trainer: Trainer, preset: Preset, shape: Shape, examples: Examples, classes: int) -> None:
        held = _parts(examples.curves, examples.classes, VALIDATION_PARTS, trainer.seed) == 0
        self.trainer, self.preset = trainer, preset
        self.train, self.held = examples.take(~held), examples.take(held)
        self.encoder = PointNet(shape.encoder, late_norm=preset.compact)
        self.classifier = Classifier(shape.encoder[-1], shape.head, classes, preset.dropout)
        if preset.compact:
            self.encoder.adapt(self.train.mirrored().curves)
        trainer.depends_on(preset, shape, examples.curves, examples.classes, examples.mirrorable)

    def features(self, curves: Array) -> Tensor:
        with torch.no_grad():
            return torch.cat([self.encoder(self.trainer.tensor(curves[rows])) for rows in slices(len(curves), 1024)])

    def error(self, logits: Tensor, classes: Tensor) -> Tensor:
        return functional.cross_entropy(logits, classes, label_smoothing=self.preset.smoothing)

    def validation(self, features: Tensor) -> float:
        predicted = self.classifier(features).argmax(dim=1).cpu().numpy()
        return sum(accuracy_and_f1(self.held.classes, predicted).values()) / 2

    def fit_together(self, phase: str, schedule: Schedule) -> FoldedPointNet:
        """Encoder and classifier at once, by cross-entropy."""
        network, train = nn.Sequential(self.encoder, self.classifier), self.train.mirrored()
        curves, classes = self.trainer.tensor(train.curves), self.trainer.tensor(train.classes)

        def loss(batch: Batch) -> Tensor:
            return self.error(network(curves[batch.rows]), classes[batch.rows])

        validate = (lambda: self.validation(self.features(self.held.curves))) if len(self.held.classes) else None
        self.trainer.fit(phase, network, schedule, len(classes), loss, validate)
        return self.encoder.fold(self.classifier)

    def fit_contrastive(self) -> FoldedPointNet:
        trainer = self.trainer
        projector = Mlp([self.encoder.last.linear.out_features, *self.preset.projector])
        network = nn.ModuleList([self.encoder, projector, self.classifier])

        def contrast(batch: Batch) -> Tensor:
            both = self.train.take(batch.rows).mirrored()
            features, classes = self.encoder(trainer.tensor(both.curves)), trainer.tensor(both.classes)
            loss = contrastive_loss(projector(features), classes)
            if not self.preset.compact:
                return loss
            # A small batch holds too few classmates for the contrastive loss to teach the encoder alone.
            return CONTRAST_WEIGHT * loss + self.error(self.classifier(features), classes)

        trainer.fit("stage 2 contrast", network, self.preset.contrast, len(self.train.classes), contrast)

        train = self.train.mirrored()
        features, classes = self.features(train.curves), trainer.tensor(train.classes)
        held = self.features(self.held.curves) if len(self.held.classes) else None

        def loss(batch: Batch) -> Tensor:
            return self.error(self.classifier(features[batch.rows]), classes[batch.rows])

        validate = None if held is None else lambda: self.validation(held)
        trainer.fit("stage 2 classifier", self.classifier, self.preset.classifier, len(classes), loss, validate)
        return self.encoder.fold(self.classifier)


def _train(superficial: Atlas, deep: Array, options: Options) -> Model:
    preset, count = PRESETS[options.chosen_preset], len(superficial.names)
    trainer = Trainer(seed=options.seed, device=options.device, effort=options.effort, checkpoints=options.checkpoints)
    bilateral = bilateral_classes(superficial)
    outlier = superficial.outlier if superficial.outlier.any() else outliers_by_rule(superficial)
    classes = count * (2 if options.outlier_classes else 1)
    labels = superficial.labels + count * outlier * options.outlier_classes
    near = Examples(resample_curves(superficial.curves, POINTS), labels.astype(np.int64), bilateral[superficial.labels])
    rest = Examples(resample_curves(deep, POINTS), np.full(len(deep), classes), np.full(len(deep), bilateral.all()))

    arrays = exemplars(superficial.curves[~outlier], superficial.labels[~outlier], count, 200)
    if options.two_stage:
        both = _joined(near, rest)
        binary = replace(both, classes=(both.classes == classes).astype(np.int64))
        arrays |= (
            _Stage(trainer, preset, preset.first, binary, 2).fit_together("stage 1", preset.stage_one).arrays("stage1")
        )
        stage = _Stage(trainer, preset, preset.second, near, classes)
    else:
        stage = _Stage(trainer, preset, preset.second, _joined(near, rest), classes + 1)
    network = stage.fit_contrastive() if options.contrastive else stage.fit_together("stage 2", preset.contrast)

    settings = options.recorded(POINTS) | {
        "superficial_classes": int(options.two_stage),
        "outlier_classes": options.outlier_classes,
        "pooled": options.outlier_classes,
        "bilateral": bool(bilateral.mean() > 0.5),
        "min_length": min(MIN_LENGTH, float(np.floor(0.8 * curve_lengths(superficial.curves).min()))),
    }
    model = Model("supwma", settings, superficial.names, arrays | network.arrays("stage2"))
    shown = superficial.curves[sample(superficial.curves, 2000, options.seed)]
    model.training = {"curves": trainer.history, "point_importance": point_importance(model, shown)}
    return model


def train_supwma(
    superficial: Atlas, deep: Array, options: Options | None = None, reference: Array | None = None
) -> Model:
    """Train on an atlas of superficial bundles, and the curves `deep` of everything else in the same space.

    With `options.folds`, first cross-validate: each fold's model chooses its epoch without seeing that fold.
    """
    options = options or Options()
    if min(len(superficial.labels), len(deep)) < 10:
        raise InputError("SupWMA needs at least 10 superficial and 10 deep streamlines to learn from.")
    folds = []
    for fold in range(options.folds):
        held = _parts(superficial.curves, superficial.labels, options.folds, options.seed + 1) == fold
        deep_held = _parts(deep, np.zeros(len(deep), int), options.folds, options.seed + 1) == fold
        partial = _train(superficial.take(~held), deep[~deep_held], options)
        folds.append(score(partial, superficial.take(held), deep[deep_held], device=options.device))
    model = _train(superficial, deep, options)
    model.training["folds"] = folds
    own = [curves[sample(curves, 10_000, options.seed)] for curves in (superficial.curves, deep)]
    model.reference = np.concatenate(own) if reference is None else reference
    return model
