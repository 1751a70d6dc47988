"""Training DMVFC: each view alone, shared cluster numbers, then fine-tuning in which the views take turns to lead."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor, nn

from fiberparc.errors import InputError
from fiberparc.geometry.affine import fold
from fiberparc.geometry.kmeans import crowded, kmeans
from fiberparc.geometry.resample import POINTS as STORED_POINTS
from fiberparc.geometry.resample import resample_curves
from fiberparc.geometry.sample import sample
from fiberparc.geometry.streamlines import Array, members_of
from fiberparc.io.atlas import Atlas
from fiberparc.io.model import Model
from fiberparc.methods import dfc
from fiberparc.methods.cohort import check_enough, training_samples
from fiberparc.methods.common import Options, Scan, exemplars, numbered
from fiberparc.methods.dfc import training as dfc_training
from fiberparc.methods.dmvfc import decide, tract_of
from fiberparc.methods.dmvfc.centres import Group, carry_over, function_weight, shared_centres
from fiberparc.methods.dmvfc.function import TIME_POINTS, ZONES, pseudo_coordinates, voxel_features
from fiberparc.nn.encoders import EdgeConv
from fiberparc.nn.inference import outputs
from fiberparc.nn.losses import distance_loss, divergence, sharpen, soft_assign
from fiberparc.nn.schedule import Schedule
from fiberparc.nn.trainer import Batch, Trainer


@dataclass(frozen=True)
class Preset:
    network: dfc_training.Preset
    points: int
    geometry: Schedule
    function: Schedule
    tuning: Schedule


_PAPER, _COMPACT = Schedule(3e-3, 1024, epochs=450, shape="staircase"), dfc_training.PRESETS["compact"]
PRESETS = {
    "paper": Preset(
        dfc_training.PRESETS["paper"], 25, _PAPER, _PAPER, Schedule(1e-5, 1024, epochs=20, shape="constant", settle=0)
    ),
    "compact": Preset(
        _COMPACT,
        dfc.POINTS,
        _COMPACT.pretraining,
        Schedule(5e-3, 192, steps=400, settle=0.15),
        replace(_COMPACT.clustering, steps=120),
    ),
}


@dataclass(frozen=True)
class Examples:
    """Training streamlines: their curves, both ends' features and pseudo-coordinates, their subject and tract."""

    stored: Array
    features: Array
    pseudo: Array
    subject: Array
    tract: Array


def _examples(scans: Sequence[Scan], options: Options, total: int, arrays: dict[str, Array]) -> Examples:
    """Gather the examples, and add to `arrays` what defines the functional input."""
    if options.functional == "series":
        shortest = min(scan.signals.series.shape[1] for scan in scans if scan.signals)
        picked = np.random.default_rng(options.seed).permutation(shortest)[:TIME_POINTS]
        arrays["times"] = np.sort(picked) / (shortest - 1)
    else:
        ends = np.concatenate([fold(scan.ends(rows)) for scan, rows in training_samples(scans, options, 20_000)])
        arrays["zones"] = kmeans(ends[sample(ends, len(ends), options.seed)].reshape(-1, 3), ZONES, options.seed)
    parts = []
    for scan, rows in training_samples(scans, options, total):
        assert scan.signals is not None
        rows = rows[scan.signals.complete[rows]]
        stored, tract = scan.curves(rows, STORED_POINTS), np.zeros(len(rows), np.int64)
        if "tract_curves" in arrays:
            coarse = fold(resample_curves(stored, arrays["tract_curves"].shape[1]))
            tract = tract_of(coarse, fold(arrays["tract_curves"]), arrays["tract_labels"])
        voxels = scan.signals.ends[rows[tract >= 0]]
        features = voxel_features(scan, scan.signals, arrays)[voxels].astype(np.float32)
        parts.append((stored[tract >= 0], features, pseudo_coordinates(scan.signals.series)[voxels], tract[tract >= 0]))
    parts.sort(key=lambda part: part[0][:1].tobytes())  # the order of the subjects must not matter
    stored, features, pseudo, tract = (np.concatenate(own) for own in zip(*parts, strict=True))
    return Examples(stored, features, pseudo, np.repeat(np.arange(len(parts)), [len(part[0]) for part in parts]), tract)


def _groups(curves: Array, geometry: Array, tract_of_curve: Array, options: Options, by_tract: bool) -> list[Group]:
    groups = []
    for tract, rows in enumerate(members_of(tract_of_curve, tract_of_curve.max() + 1)):
        if len(rows):
            clusters = max(1, min(options.tract_clusters, len(rows) // 20)) if by_tract else options.clusters
            rows = sample(curves, 100_000, options.seed, rows)
            groups.append(Group(tract, rows[crowded(geometry[rows])], clusters))
    return groups


class Views(nn.Module):
    """Both encoders, and their centres side by side."""

    def __init__(self, geometry: EdgeConv, function: EdgeConv, centres: Array) -> None:
        super().__init__()
        self.geometry, self.function = geometry, function
        self.centres = nn.Parameter(torch.tensor(centres, dtype=torch.float32))


def train_dmvfc(scans: Sequence[Scan], options: Options, tracts: Atlas | None = None) -> Model:
    """Learn an atlas from registered scans with BOLD: over the whole brain, or within each of `tracts`."""
    scans = [scan for scan in scans if scan.signals is not None]
    if not scans:
        raise InputError("DMVFC needs at least one subject with BOLD signals to train on.")
    preset, arrays = PRESETS[options.chosen_preset], {}
    if tracts:
        kept = tracts.take(sample(tracts.curves, 10_000, options.seed))
        arrays = {"tract_curves": resample_curves(kept.curves, preset.points), "tract_labels": kept.labels}
    examples = _examples(scans, options, preset.network.streamlines, arrays)
    check_enough(len(examples.stored), 1 if tracts else options.clusters)
    curves, all_pairs = fold(resample_curves(examples.stored, preset.points)), preset.network.compact
    trainer = Trainer(seed=options.seed, device=options.device, effort=options.effort, checkpoints=options.checkpoints)
    trainer.depends_on(curves, examples.features, examples.pseudo, preset)
    clouds, features, pseudo = (trainer.tensor(own) for own in (curves, examples.features, examples.pseudo))
    by_subject = members_of(examples.subject, examples.subject.max() + 1)

    def one_subject(batch: Batch) -> Array:
        """Time courses of different people are unrelated, so a batch's pairs stay within one of them."""
        return batch.random.choice(by_subject[examples.subject[batch.rows[0]]], len(batch.rows))

    def functional_loss(batch: Batch) -> Tensor:
        rows = one_subject(batch)
        return distance_loss(second(features[rows]), pseudo[rows], all_pairs)

    first = dfc_training.pretrain(trainer, preset.network, curves, preset.geometry, "geometric view")
    second = preset.network.encoder(examples.features)
    trainer.fit("functional view", second, preset.function, len(curves), functional_loss)

    geometry = outputs(first.fold(), curves, device=trainer.device)
    function = outputs(second.fold(), examples.features, device=trainer.device)
    groups = _groups(curves, geometry, examples.tract, options, bool(tracts))
    carried = carry_over(geometry, function, examples.subject)
    weight = function_weight(geometry, function, groups, carried, options.seed)
    centres = shared_centres(geometry, weight * function, groups, options.seed, preset.network.starts)
    views, width = Views(first, second, centres), geometry.shape[1]
    trainer.depends_on(centres)

    def collaborative_loss(batch: Batch) -> Tensor:
        rows = one_subject(batch)
        shapes, signals = first(clouds[rows]), second(features[rows])
        both = [soft_assign(shapes, views.centres[:, :width]), soft_assign(weight * signals, views.centres[:, width:])]
        target = sharpen(both[(batch.step // 10 if all_pairs else batch.epoch) % 2 if weight else 0])
        similarity = distance_loss(shapes, clouds[rows], all_pairs) + distance_loss(signals, pseudo[rows], all_pairs)
        return similarity + dfc_training.CLUSTERING_WEIGHT * (divergence(target, both[0]) + divergence(target, both[1]))

    trainer.fit("collaborative tuning", views, preset.tuning, len(curves), collaborative_loss)
    second.reach *= weight
    learned = views.centres.detach().cpu().numpy()
    arrays |= first.fold().arrays("encoder") | second.fold().arrays("function")
    arrays |= {"centres": learned[:, :width], "function_centres": learned[:, width:]}
    arrays["cluster_tracts"] = np.concatenate([np.full(group.clusters, group.tract) for group in groups])
    labels, typicality = decide(geometry, weight * function, examples.tract, arrays)
    arrays |= exemplars(examples.stored, np.where(typicality < -1.5, -1, labels), len(learned), 50)
    names = numbered(len(learned))
    if tracts:
        names = [f"{tracts.names[own.tract]}_{part + 1:02d}" for own in groups for part in range(own.clusters)]
    settings = options.recorded(preset.points) | {"functional": options.functional, "agreement": carried}
    return Model("dmvfc", settings, names, arrays, training={"curves": trainer.history})
