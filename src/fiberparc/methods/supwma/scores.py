"""How well a SupWMA model classifies labelled streamlines, and which points it relies on."""

import numpy as np

from fiberparc.errors import InputError
from fiberparc.geometry.resample import resample_curves
from fiberparc.geometry.streamlines import Array
from fiberparc.io.atlas import Atlas
from fiberparc.io.model import Model
from fiberparc.methods.supwma import POINTS, classify
from fiberparc.nn.folded import FoldedPointNet
from fiberparc.nn.numpy_backend import NumpyBackend


def accuracy_and_f1(truth: Array, predicted: Array) -> dict[str, float]:
    """Accuracy, and F1 averaged over the classes that occur in either. Labels start at -1."""
    size = max(truth.max(), predicted.max()) + 2
    hits = np.bincount(truth[truth == predicted] + 1, minlength=size)
    both = np.bincount(np.concatenate([truth, predicted]) + 1, minlength=size)
    return {"accuracy": float(hits.sum() / len(truth)), "macro_f1": float(np.mean(2 * hits[both > 0] / both[both > 0]))}


def score(
    model: Model, superficial: Atlas, deep: Array, *, keep_outliers: bool = False, device: str = "auto"
) -> dict[str, float]:
    """Scores over the model's clusters plus one class for all else: deep streamlines and outliers."""
    if unknown := sorted(set(superficial.names) - set(model.names)):
        raise InputError(f"The model has no cluster named {unknown[0]} ({len(unknown)} such bundles in all).")
    truth = np.array([model.names.index(name) for name in superficial.names])[superficial.labels]
    answer = classify(model, resample_curves(np.concatenate([superficial.curves, deep]), POINTS), device)
    predicted = answer.labels
    if not keep_outliers and answer.outlier is not None:
        truth, predicted = np.where(superficial.outlier, -1, truth), np.where(answer.outlier, -1, predicted)
    return accuracy_and_f1(np.concatenate([truth, np.full(len(deep), -1)]), predicted)


def point_importance(model: Model, curves: Array) -> list[float]:
    """The share of stage two's pooled features that each point supplies (section 3.1.3); sums to 1."""
    network = FoldedPointNet.from_arrays(model.arrays, "stage2")
    inputs = (resample_curves(curves, POINTS) - network.centre) / network.scale
    wins = np.bincount(network.pointwise(NumpyBackend(), inputs).argmax(axis=1).ravel(), minlength=POINTS)
    return (wins / wins.sum()).tolist()
