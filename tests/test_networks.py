"""The fast paths against plain torch, the losses against their formulas, and the training loop."""

import numpy as np
import pytest
import torch
from support import ORACLES, needs_data, plain_mdf, saved
from torch._subclasses.fake_tensor import FakeTensorMode

import fiberparc as fp
from fiberparc.geometry.affine import fold
from fiberparc.geometry.resample import resample_curves
from fiberparc.methods import published, supwma
from fiberparc.methods.dfc import training as dfc_training
from fiberparc.nn import device, trainer
from fiberparc.nn.encoders import Classifier, Mlp, PointNet
from fiberparc.nn.inference import outputs
from fiberparc.nn.losses import contrastive_loss, distance_loss, divergence, pair_distances, sharpen, soft_assign
from fiberparc.nn.schedule import Schedule
from fiberparc.nn.torch_backend import TorchBackend
from fiberparc.sampling.anatomy import Anatomy

CURVES = np.random.default_rng(0).normal(0, 30, (64, 14, 3)).astype(np.float32)


def networks(preset):
    """Each architecture as a plain module, with the function that folds it."""
    edge, mlp = dfc_training.PRESETS[preset].encoder(CURVES), Mlp([42, 16, 4])
    points, head = PointNet((8, 16, 64), late_norm=preset == "compact"), Classifier(64, (16, 8), 5, 0.3)
    return [(edge, edge.fold), (torch.nn.Sequential(points, head), lambda: points.fold(head)), (mlp, mlp.fold)]


@pytest.mark.parametrize("preset", ["compact", "paper"])
def test_folding_keeps_the_function(preset):
    for module, folded in networks(preset):
        inputs = CURVES.reshape(64, -1) if isinstance(module, Mlp) else CURVES
        module(torch.tensor(inputs))  # gives batch norm statistics to fold
        plain = module.eval()(torch.tensor(inputs)).detach().numpy()
        np.testing.assert_allclose(outputs(folded(), inputs), plain, atol=1e-3)
        network, ops = folded(), TorchBackend("cpu")
        as_on_cuda = network.on(ops).forward(ops, ops.array((inputs - network.centre) / network.scale))
        np.testing.assert_allclose(as_on_cuda, plain, atol=1e-3)


@pytest.fixture(params=["float32", "bfloat16"])
def precision(request, monkeypatch):
    device.use_bfloat16.cache_clear()
    if request.param == "bfloat16" and not device.use_bfloat16():
        pytest.skip("this CPU has no bfloat16")
    monkeypatch.setenv("FIBERPARC_PRECISION", request.param)
    device.use_bfloat16.cache_clear()
    yield
    device.use_bfloat16.cache_clear()


@pytest.fixture(scope="module")
def jittered():
    curves = np.tile(fp.read_downsampled(ORACLES / "streamlines.tck").curves, (2, 1, 1))
    return curves + np.random.default_rng(0).normal(0, 2, (len(curves), 1, 3)).astype(np.float32)


@needs_data
@torch.no_grad()
def test_fast_dfc_agrees_with_plain_torch(precision, jittered, tmp_path):
    model, given = fp.import_model("dfc", ORACLES / "dfc"), np.load(ORACLES / "dfc/expected.npz")
    del model.settings["resampling"]
    regions, ends = (np.tile(given[name] > 0, (2, 1)) for name in ("regions", "ends"))
    scan = fp.Scan(saved(tmp_path / "a.tck", jittered), np.eye(4), anatomy := Anatomy.from_masks(regions, ends))
    encoder = published.published_dfc_encoder(published.Package(ORACLES / "dfc").state("model.pt"))
    plain = dfc_training.Clusterer(encoder, model.arrays["centres"], True, True)
    plain.regions, plain.ends = (torch.tensor(model.arrays[f"{name}_profiles"]) for name in ("region", "end"))
    stretch = plain.stretch(*(torch.tensor(own).float() for own in (anatomy.region_mask(), anatomy.end_mask())))
    curves = torch.tensor(fold(resample_curves(scan.streamlines.curves, 14)))
    expected = soft_assign(torch.cat([encoder(own) for own in curves.split(256)]), plain.centres, stretch).argmax(1)
    found = fp.parcellate(model, scan, fp.Options(min_length=0, keep_outliers=True))
    assert np.mean(found.labels == expected.numpy()) >= 0.999


@needs_data
@torch.no_grad()
def test_fast_supwma_agrees_with_plain_torch(precision, jittered):
    package = published.Package(path := ORACLES / "supwma/TrainedModels_TwoStage.tar.gz")
    model, curves = fp.import_model("supwma", path), resample_curves(jittered, 15)
    first, second = (
        torch.nn.Sequential(*own)(torch.tensor(curves)).argmax(1) for own in published.supwma_stages(package)
    )
    expected = np.where((first < model.settings["superficial_classes"]) & (second < 198), second, -1)
    found = supwma.classify(model, curves)
    assert np.mean(np.where(found.outlier, -1, found.labels) == expected) >= 0.999


@pytest.mark.parametrize("preset", ["compact", "paper"])
def test_no_tensor_is_left_off_the_device(preset):
    """Fake tensors hold no data, but refuse to mix devices as CUDA does."""
    modules = networks(preset)
    folded = [fold() for _, fold in modules]
    clusterer = dfc_training.Clusterer(modules[0][0], np.zeros((5, 10), np.float32), True, True)
    for module in (clusterer, *(module for module, _ in modules)):
        module.to("meta")
    ops, curves = TorchBackend("meta"), torch.empty(64, 14, 3, device="meta")
    with FakeTensorMode(allow_non_fake_inputs=True):
        for (module, _), network in zip(modules, folded, strict=True):
            inputs = curves.flatten(1) if isinstance(module, Mlp) else curves
            assert module(inputs).shape == network.on(ops).forward(ops, inputs).shape
        embedding = clusterer.encoder(curves)
        stretch = clusterer.stretch(curves.new_zeros(64, 65), curves.new_zeros(64, 63))
        probability = soft_assign(embedding, clusterer.centres, stretch)
        loss = distance_loss(embedding, curves, preset == "compact") + divergence(sharpen(probability), probability)
        assert (loss + contrastive_loss(embedding, probability.argmax(1))).device.type == "meta"
        with pytest.raises(RuntimeError, match=r"(?i)device"):
            embedding + torch.zeros(10)


@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a GPU")
def test_a_missing_gpu_is_reported(caplog):
    device.resolve_device.cache_clear()
    assert device.resolve_device("cuda") == "cpu" and "A GPU was asked for" in caplog.text


def test_pair_distances_are_mdf():
    plain = np.array([[plain_mdf(a, b) for b in CURVES[:6]] for a in CURVES[:6]])
    np.testing.assert_allclose(pair_distances(torch.tensor(CURVES[:6]), True), plain, atol=1e-3)
    np.testing.assert_allclose(
        pair_distances(torch.tensor(CURVES[:6]), False), plain[range(6), range(-1, 5)], atol=1e-3
    )


def test_contrastive_loss_is_the_papers():
    unit, labels = torch.nn.functional.normalize(torch.tensor(CURVES[:6, 0])), [0, 0, 0, 1, 1, 2]
    similar = np.exp((unit @ unit.T).double().numpy() / 0.1) * (1 - np.eye(6))
    mates = [[j for j in range(6) if j != i and labels[j] == labels[i]] for i in range(5)]
    plain = np.mean([-np.log(similar[i, own] / similar[i].sum()).mean() for i, own in enumerate(mates)])
    assert float(contrastive_loss(unit, torch.tensor(labels))) == pytest.approx(plain, rel=1e-4)


def fit(checkpoints, stop_at=None, validate=None):
    own, steps = trainer.Trainer(seed=0, device="cpu", checkpoints=checkpoints), []
    module, inputs = Classifier(42, (16, 8), 1, 0.3), own.tensor(CURVES.reshape(64, -1))

    def loss(batch):
        if batch.step == stop_at:
            raise KeyboardInterrupt
        steps.append(batch.step)
        return (module(inputs[batch.rows]) - 1).square().mean()

    own.fit(
        "test",
        module,
        Schedule(1e-2, 16, steps=60, settle=0.8, orthogonal=True),
        64,
        loss,
        validate and (lambda: validate(module)),
    )
    return module.last.weight.detach(), steps


def test_a_resumed_training_equals_an_unbroken_one(tmp_path, monkeypatch):
    monkeypatch.setattr(trainer, "CHECKPOINT_SECONDS", 0)
    with pytest.raises(KeyboardInterrupt):
        fit(tmp_path, stop_at=31)
    resumed, steps = fit(tmp_path)
    assert steps[0] == 30 and torch.equal(resumed, fit(None)[0])


def test_training_ends_on_the_best_validated_weights():
    seen = []

    def validate(module):
        seen.append(module.last.weight.detach().clone())
        return -abs(len(seen) - 4)

    assert torch.equal(fit(None, validate=validate)[0], seen[3])
