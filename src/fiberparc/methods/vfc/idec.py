"""IDEC (VFC section VI): an autoencoder whose embedding is clustered while it keeps reconstructing."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from fiberparc.geometry.distance import nearest_row
from fiberparc.geometry.kmeans import kmeans
from fiberparc.geometry.streamlines import Array
from fiberparc.methods.common import Options
from fiberparc.nn.encoders import Mlp
from fiberparc.nn.inference import outputs
from fiberparc.nn.losses import divergence, sharpen, soft_assign
from fiberparc.nn.schedule import Schedule
from fiberparc.nn.trainer import Batch, Trainer

ALPHA = 0.3
"""The weight of reconstruction against clustering; equation 7."""


@dataclass(frozen=True)
class Preset:
    widths: tuple[int, ...]
    streamlines: int
    starts: int
    pretraining: Schedule
    clustering: Schedule


_PAPER = Schedule(1e-3, 128, epochs=200, shape="constant")
PRESETS = {
    "paper": Preset((500, 500, 2000, 10), 100_000, 20, _PAPER, _PAPER),
    "compact": Preset((64, 64, 10), 30_000, 10, Schedule(5e-3, 256, steps=1500), Schedule(1e-3, 512, steps=400)),
}


def idec(features: Array, chosen: Array, options: Options) -> Array:
    """Train on the rows `chosen` of standardised features, and give every row its cluster."""
    preset = PRESETS[options.chosen_preset]
    trainer = Trainer(seed=options.seed, device=options.device, effort=options.effort, checkpoints=options.checkpoints)
    examples, widths = features[chosen], [features.shape[1], *preset.widths]
    trainer.depends_on(examples, preset)
    encoder, decoder, inputs = Mlp(widths), Mlp(widths[::-1]), trainer.tensor(examples)
    network = nn.Sequential(encoder, decoder)

    def reconstruction(batch: Batch) -> Tensor:
        return (network(inputs[batch.rows]) - inputs[batch.rows]).square().sum(dim=1).mean()

    trainer.fit("autoencoder", network, preset.pretraining, len(examples), reconstruction)
    embedding = outputs(encoder.fold(), examples, device=trainer.device)
    centres = nn.Parameter(torch.tensor(kmeans(embedding, options.clusters, options.seed, starts=preset.starts)))
    network.register_parameter("centres", centres)
    trainer.depends_on(options.clusters)

    def joint(batch: Batch) -> Tensor:
        embedded = encoder(inputs[batch.rows])
        probability = soft_assign(embedded, network.get_parameter("centres"))
        error = (decoder(embedded) - inputs[batch.rows]).square().sum(dim=1).mean()
        return ALPHA * error + (1 - ALPHA) * divergence(sharpen(probability), probability)

    trainer.fit("clustering", network, preset.clustering, len(examples), joint)
    learned = network.get_parameter("centres").detach().cpu().numpy()
    return nearest_row(outputs(encoder.fold(), features, device=trainer.device), learned)
