"""Vector-field clustering (Xu et al. 2021): features of simplified streamlines, clustered by IDEC."""

from collections.abc import Iterator

import numpy as np

from fiberparc.geometry.affine import fold, transform
from fiberparc.geometry.distance import nearest, orient
from fiberparc.geometry.kmeans import kmeans
from fiberparc.geometry.sample import sample
from fiberparc.geometry.streamlines import Array, Streamlines
from fiberparc.io.model import Model
from fiberparc.io.tractogram import read_chunks
from fiberparc.methods.cohort import check_enough
from fiberparc.methods.common import Assignment, Options, Scan
from fiberparc.methods.vfc.features import FEATURES, features
from fiberparc.methods.vfc.simplify import NODES, indicators, simplify
from fiberparc.parallel import threaded

_GUIDES = 200


def _selected(scan: Scan, rows: Array) -> Iterator[Streamlines]:
    done = 0
    for chunk in read_chunks(scan.tractogram):
        first, last = np.searchsorted(rows, [done, done + len(chunk)])
        if last > first:
            yield chunk.take(rows[first:last] - done)
        done += len(chunk)


def _weights(table: Array, curves: Array) -> Array:
    """Per feature, 1 / its standard deviation between neighbouring streamlines.

    Standardising by the overall deviation would let the features that are mostly noise drown the others.
    """
    half = len(curves) // 2
    partner, _ = nearest(curves[:half], curves[half:])
    noise = np.sqrt(np.square(table[:half] - table[half:][partner]).mean(axis=0) / 2)
    weights = 1 / (noise + 0.05 * table.std(axis=0) + 1e-6)
    return weights / (np.sqrt((table * weights).var(axis=0).mean()) or 1)


def assign(scan: Scan, rows: Array, options: Options, model: Model | None) -> Assignment:
    from fiberparc.methods.vfc.idec import PRESETS, idec  # imports torch

    check_enough(len(rows), options.clusters)
    bilateral = scan.to_atlas is not None
    chosen = sample(scan.streamlines.curves, PRESETS[options.chosen_preset].streamlines, options.seed, rows)
    some = orient(scan.curves(chosen[:6000], NODES, folded=bilateral))
    guides = orient(kmeans(some.reshape(len(some), -1), _GUIDES, options.seed).reshape(-1, NODES, 3))
    # Five features take distances from the origin. In a corner, it leaves no two places alike.
    corner = some.min(axis=(0, 1)) - 10

    def describe(chunk: Streamlines) -> tuple[Array, tuple[float, ...]]:
        nodes, _ = simplify(chunk)
        quality = indicators(chunk, nodes)
        nodes = transform(scan.affine, nodes)
        nodes = fold(nodes) if bilateral else nodes
        label, guide = nearest(nodes, guides)
        nodes = np.where((guide == guides[label]).all(axis=(1, 2), keepdims=True), nodes, nodes[:, ::-1])
        table = np.stack(list(features(nodes - corner).values()), axis=1, dtype=np.float32)
        return table, (quality["sd"] * len(chunk), len(chunk.points))

    table, done, totals = np.empty((len(rows), FEATURES), np.float32), 0, np.zeros(2)
    for part, sums in threaded(describe, _selected(scan, rows)):
        table[done : (done := done + len(part))] = part
        totals += sums
    chosen = np.searchsorted(rows, chosen)
    table -= table[chosen].mean(axis=0)
    table *= _weights(table[chosen[:6000]], some).astype(np.float32)
    distance, points = totals
    facts = {"sd": float(distance / len(rows)), "nr": float(NODES * len(rows) / points)}
    return Assignment(idec(table, chosen, options), options.clusters, bilateral, facts=facts)
