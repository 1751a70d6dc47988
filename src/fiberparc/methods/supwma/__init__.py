"""SupWMA (Xue et al. 2023): a two-stage classifier of superficial white matter."""

import numpy as np

from fiberparc.geometry.streamlines import Array
from fiberparc.io.model import Model
from fiberparc.methods.common import Assignment, Options, Scan
from fiberparc.nn.folded import FoldedPointNet
from fiberparc.nn.inference import Decision, predict

POINTS = 15
_TIE = 0.3
"""In logits: several times what bfloat16 moves them."""


def _winner(logits: Array, _: Array) -> Decision:
    """The best class, and its lead over the next."""
    rows, best = np.arange(len(logits)), logits.argmax(axis=1)
    top = logits[rows, best]
    logits[rows, best] = -np.inf
    return best, top - logits.max(axis=1)


def _pooled_winner(logits: Array, count: int) -> Decision:
    """Like `_winner`, but a cluster and its outlier class compete as one. An outlier needs half the probability."""
    logits -= logits.max(axis=1, keepdims=True)
    odds, rows = np.exp(logits, out=logits), np.arange(len(logits))
    pooled = odds[:, count:].copy()
    pooled[:, :count] += odds[:, :count]
    total, top = pooled.sum(axis=1), pooled.max(axis=1)
    best, lead = _winner(pooled, rows)
    outlying = np.where(best < count, odds[rows, count + best] / total, 1)
    return count * (outlying > 0.5) + best, 2 * np.minimum(lead / top, 2 * np.abs(outlying - 0.5))


def classify(model: Model, curves: Array, device: str = "auto") -> Assignment:
    """Classify curves that lie in the model's space.

    Stage one's first `superficial_classes` classes pass a streamline on. Stage two has a class for each cluster,
    then one for each cluster's outliers if `outlier_classes`, and then one for all else if there is no stage one.
    """
    count, rows = len(model.names), np.arange(len(curves))
    if passing := model.settings["superficial_classes"]:

        def gate(logits: Array, _: Array) -> Decision:
            lead = logits[:, :passing].max(axis=1) - logits[:, passing:].max(axis=1)
            return lead >= 0, np.abs(lead)

        rows = rows[
            predict(FoldedPointNet.from_arrays(model.arrays, "stage1"), curves, gate, device=device, tie=_TIE)[0]
        ]
    decide = (lambda logits, _: _pooled_winner(logits, count)) if model.settings.get("pooled") else _winner
    best, _ = predict(FoldedPointNet.from_arrays(model.arrays, "stage2"), curves[rows], decide, device=device, tie=_TIE)
    known = best < count * (2 if model.settings["outlier_classes"] else 1)
    labels, outlier = np.full(len(curves), -1), np.zeros(len(curves), bool)
    labels[rows[known]], outlier[rows[known]] = best[known] % count, best[known] >= count
    return Assignment(labels, count, model.settings["bilateral"], outlier, not_superficial=labels < 0)


def assign(scan: Scan, rows: Array, options: Options, model: Model) -> Assignment:
    return classify(model, scan.model_input(rows, model), options.device)
