"""Training DFC: Siamese pretraining on MDF, k-means, then self-training with the anatomical profiles."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from fiberparc.errors import log
from fiberparc.geometry.affine import fold
from fiberparc.geometry.distance import nearest_row
from fiberparc.geometry.kmeans import crowded, kmeans
from fiberparc.geometry.resample import POINTS as STORED_POINTS
from fiberparc.geometry.resample import resample_curves
from fiberparc.geometry.sample import sample
from fiberparc.geometry.streamlines import Array
from fiberparc.io.model import Model
from fiberparc.methods.cohort import check_enough, training_samples
from fiberparc.methods.common import Options, Scan, exemplars, numbered, z_scores
from fiberparc.methods.dfc import POINTS
from fiberparc.methods.dfc.head import DICE_CEILING, ENDS_CEILING, Head
from fiberparc.nn.encoders import EdgeConv
from fiberparc.nn.inference import outputs
from fiberparc.nn.losses import distance_loss, divergence, sharpen, soft_assign
from fiberparc.nn.schedule import Schedule
from fiberparc.nn.trainer import Batch, Trainer
from fiberparc.sampling.anatomy import ENDS, REGIONS, Anatomy

CLUSTERING_WEIGHT = 0.1
REFRESH = 100
"""Batches between updates of the profiles."""


@dataclass(frozen=True)
class Preset:
    """A compact network has normalised input and late batch norm, and learns from all the pairs of a batch."""

    widths: tuple[int, ...]
    lift: int
    head: tuple[int, ...]
    compact: bool
    streamlines: int
    starts: int
    pretraining: Schedule
    clustering: Schedule

    def encoder(self, inputs: Array) -> EdgeConv:
        """An untrained encoder for point clouds like `inputs`."""
        reach = float(np.sqrt(inputs.reshape(-1, inputs.shape[-1]).var(axis=0).mean())) if self.compact else 1.0
        encoder = EdgeConv(
            inputs.shape[-1], self.widths, self.lift, self.head, late_norm=self.compact, reach=reach or 1
        )
        if self.compact:
            encoder.adapt(inputs)
        return encoder


PRESETS = {
    "paper": Preset(
        (64, 64, 128, 256), 1024, (256, 64, 10), False, 500_000, 20,
        Schedule(3e-4, 1024, steps=50_000, shape="constant"),
        Schedule(1e-5, 1024, steps=1000, shape="constant", settle=0),
    ),
    "compact": Preset(
        (16, 16, 32, 32), 64, (10,), True, 100_000, 4,
        Schedule(1e-2, 192, epochs=4, limits=(600, 2000), settle=0.15),
        Schedule(1e-4, 256, steps=200, shape="constant", settle=0),
    ),
}  # fmt: skip


def pretrain(trainer: Trainer, preset: Preset, curves: Array, schedule: Schedule, phase: str) -> EdgeConv:
    """An encoder whose distances are the MDF of `curves`."""
    encoder, clouds = preset.encoder(curves), trainer.tensor(curves)

    def loss(batch: Batch) -> Tensor:
        return distance_loss(encoder(clouds[batch.rows]), clouds[batch.rows], preset.compact)

    trainer.fit(phase, encoder, schedule, len(curves), loss)
    return encoder


class Clusterer(nn.Module):
    """The encoder, the trainable centres, and the clusters' profiles."""

    regions: Tensor
    ends: Tensor

    def __init__(self, encoder: EdgeConv, centres: Array, use_regions: bool, use_ends: bool) -> None:
        super().__init__()
        self.encoder, self.centres = encoder, nn.Parameter(torch.tensor(centres))
        self.use_regions, self.use_ends = use_regions, use_ends
        self.register_buffer("regions", torch.zeros(len(centres), REGIONS))
        self.register_buffer("ends", torch.zeros(len(centres), ENDS))

    def stretch(self, regions: Tensor, ends: Tensor) -> Tensor | float:
        """Equation 2's factor on the squared distances, from the streamlines' masks."""
        factor: Tensor | float = 1.0
        if self.use_regions:
            sizes = regions.sum(dim=1, keepdim=True) + self.regions.sum(dim=1)
            factor = DICE_CEILING - (2 * regions @ self.regions.T + 1) / (sizes + 1)
        return factor * (1 - ends @ self.ends.T / ENDS_CEILING) if self.use_ends else factor

    def arrays(self) -> dict[str, Array]:
        named = self.encoder.fold().arrays("encoder") | {"centres": self.centres.detach().cpu().numpy()}
        named |= {"region_profiles": self.regions.cpu().numpy()} if self.use_regions else {}
        return named | ({"end_profiles": self.ends.cpu().numpy()} if self.use_ends else {})

    def decide(self, curves: Array, anatomy: Anatomy, device: str) -> tuple[Array, Array, Array]:
        own = self.arrays()
        head = Head(own["centres"], own.get("region_profiles"), own.get("end_profiles"))
        return head.decide(outputs(self.encoder.fold(), curves, device=device), anatomy)

    def set_profiles(self, labels: Array, anatomy: Anatomy) -> None:
        labels = np.where(anatomy.regions != 0, labels, -1)  # subjects without labels would dilute the profiles
        for buffer, profile in zip((self.regions, self.ends), anatomy.profiles(labels, len(self.centres)), strict=True):
            buffer.copy_(torch.as_tensor(profile))


def _training_set(scans: Sequence[Scan], options: Options, total: int) -> tuple[Array, Anatomy]:
    curves, parts = [], []
    for scan, rows in training_samples(scans, options, total):
        curves.append(scan.curves(rows, STORED_POINTS))
        parts.append(scan.anatomy.take(rows) if scan.anatomy else Anatomy.blank(len(rows)))
    joined = np.concatenate(curves)
    order = sample(joined, len(joined), options.seed)
    anatomy = Anatomy(np.concatenate([own.regions for own in parts]), np.concatenate([own.ends for own in parts]))
    return joined[order], anatomy.take(order)


def train_dfc(scans: Sequence[Scan], options: Options) -> Model:
    """Learn an atlas from registered scans. Those with FreeSurfer labels also give it its profiles."""
    preset = PRESETS[options.chosen_preset]
    stored, anatomy = _training_set(scans, options, preset.streamlines)
    check_enough(len(stored), options.clusters)
    curves, labelled = fold(resample_curves(stored, POINTS)), bool(anatomy.regions.any())
    if not labelled:
        log.info("No subject has FreeSurfer labels, so DFC learns from geometry alone.")
    trainer = Trainer(seed=options.seed, device=options.device, effort=options.effort, checkpoints=options.checkpoints)
    trainer.depends_on(curves, preset)
    encoder = pretrain(trainer, preset, curves, preset.pretraining, "pretraining")

    embedding = outputs(encoder.fold(), curves, device=trainer.device)
    log.info(f"k-means: {options.clusters} clusters, {preset.starts} starts")
    seeding = embedding[:100_000]
    centres = kmeans(seeding[crowded(seeding)], options.clusters, options.seed, starts=preset.starts)
    clusterer = Clusterer(encoder, centres, labelled and options.regions, labelled and options.endpoints)
    clusterer.set_profiles(nearest_row(embedding, centres), anatomy)
    trainer.depends_on(centres, anatomy.regions, anatomy.ends, options.regions, options.endpoints)

    def loss(batch: Batch) -> Tensor:
        if labelled and batch.step and batch.step % REFRESH == 0:
            clusterer.set_profiles(clusterer.decide(curves, anatomy, trainer.device)[0], anatomy)
        clouds, own = trainer.tensor(curves[batch.rows]), anatomy.take(batch.rows)
        embedded = encoder(clouds)
        stretch = clusterer.stretch(trainer.tensor(own.region_mask()).float(), trainer.tensor(own.end_mask()).float())
        probability = soft_assign(embedded, clusterer.centres, stretch)
        return distance_loss(embedded, clouds, preset.compact) + CLUSTERING_WEIGHT * divergence(
            sharpen(probability), probability
        )

    trainer.fit("clustering", clusterer, preset.clustering, len(curves), loss)
    clusterer.set_profiles(clusterer.decide(curves, anatomy, trainer.device)[0], anatomy)
    labels, probability, _ = clusterer.decide(curves, anatomy, trainer.device)
    labels[z_scores(probability, labels) < -1.5] = -1
    settings = options.recorded(POINTS)
    arrays = clusterer.arrays() | exemplars(stored, labels, options.clusters, max(100, 40_000 // options.clusters))
    return Model("dfc", settings, numbered(options.clusters), arrays, training={"curves": trainer.history})
