"""DMVFC (Wang et al. 2025): clusters that agree in two views, geometry and the BOLD signal at the ends."""

import numpy as np

from fiberparc.errors import InputError, log
from fiberparc.geometry.affine import fold
from fiberparc.geometry.distance import mdf, nearest, nearest_row
from fiberparc.geometry.streamlines import Array
from fiberparc.io.model import Model
from fiberparc.methods.common import Assignment, Options, Scan, z_scores
from fiberparc.methods.dmvfc.function import voxel_features
from fiberparc.nn.folded import FoldedEdgeConv
from fiberparc.nn.inference import outputs
from fiberparc.parallel import for_slices, slices

IN_TRACT = 12.0
"""A streamline belongs to the tract of its nearest atlas streamline if that is within this many mm (MDF)."""
SLACK = 4.0
"""Function chooses among the centres that lie within this many mm beyond the geometrically nearest."""
MIN_AGREEMENT = 0.05


def tract_of(curves: Array, tract_curves: Array, tract_labels: Array) -> Array:
    """Each folded curve's tract, or -1."""
    found = np.empty(len(curves), np.int64)
    for rows in slices(len(curves), 65536):
        index, counterpart = nearest(curves[rows], tract_curves)
        found[rows] = np.where(mdf(curves[rows], counterpart) < IN_TRACT, tract_labels[index], -1)
    return found


def agreement(function: Array, expected: Array) -> float:
    """The share of the squared distance between unrelated rows that pairing them with `expected` removes."""
    paired = np.square(function - expected).sum(axis=1).mean()
    unrelated = (
        function.var(axis=0) + expected.var(axis=0) + np.square(function.mean(axis=0) - expected.mean(axis=0))
    ).sum()
    return float(1 - paired / unrelated) if unrelated > 0 else 0.0


def _squared(rows: Array, centres: Array) -> Array:
    return np.maximum(np.square(rows).sum(axis=1)[:, None] - 2 * rows @ centres.T + np.square(centres).sum(axis=1), 0)


def _probability(squared: Array, allowed: Array) -> Array:
    weight = allowed / (1 + squared)
    return weight / np.maximum(weight.sum(axis=1, keepdims=True), 1e-30)


def decide(geometry: Array, function: Array, tracts: Array, arrays: dict[str, Array]) -> tuple[Array, Array]:
    """Labels, by the mean of both views' probabilities, and how typical of its cluster each streamline's shape is.

    Rows of `function` that are NaN go by geometry. Far-off clusters do not compete: one network spans the brain.
    """
    labels, closeness = np.empty(len(geometry), np.int64), np.empty(len(geometry))

    def work(rows: slice) -> None:
        squared = _squared(geometry[rows], arrays["centres"])
        own_tract = tracts[rows, None] == arrays["cluster_tracts"]
        reach = np.sqrt(np.where(own_tract, squared, np.inf).min(axis=1, keepdims=True)) + SLACK
        near = own_tract & (squared <= np.square(reach))
        both, known = _probability(squared, near), ~np.isnan(function[rows, 0])
        both[known] = (
            both[known] + _probability(_squared(function[rows][known], arrays["function_centres"]), near[known])
        ) / 2
        labels[rows] = np.where(near.any(axis=1), both.argmax(axis=1), -1)
        closeness[rows] = np.take_along_axis(_probability(squared, own_tract), labels[rows, None], axis=1)[:, 0]

    for_slices(work, len(geometry), 512)
    return labels, z_scores(closeness, labels + 1)


def assign(scan: Scan, rows: Array, options: Options, model: Model) -> Assignment:
    if scan.signals is None:
        raise InputError(f"DMVFC needs BOLD signals for {scan.streamlines.name}. Give --bold.")
    arrays, curves = model.arrays, scan.model_input(rows, model, folded=True)
    geometry = outputs(FoldedEdgeConv.from_arrays(arrays, "encoder"), curves, device=options.device)
    tracts = np.zeros(len(rows), np.int64)
    if "tract_curves" in arrays:
        tracts = tract_of(curves, fold(arrays["tract_curves"]), arrays["tract_labels"])

    function = np.full((len(rows), arrays["function_centres"].shape[1]), np.nan, np.float32)
    known, found = np.flatnonzero(scan.signals.complete[rows]), 0.0
    if len(known) and model.settings["agreement"] >= MIN_AGREEMENT:
        features, network = voxel_features(scan, scan.signals, arrays), FoldedEdgeConv.from_arrays(arrays, "function")
        for part in slices(len(known), 65536):
            inputs = features[scan.signals.ends[rows[known[part]]]].astype(np.float32)
            function[known[part]] = outputs(network, inputs, device=options.device)
        found = agreement(function[known], arrays["function_centres"][nearest_row(geometry[known], arrays["centres"])])
    if found < MIN_AGREEMENT:
        log.warning(
            f"The BOLD signals of {scan.streamlines.name} do not match the atlas's, so DMVFC used geometry alone."
        )
        function[:] = np.nan
    labels, typicality = decide(geometry, function, tracts, arrays)
    facts = {"functional_agreement": found, "by_geometry_alone": int(np.isnan(function[:, 0]).sum())}
    return Assignment(labels, len(model.names), True, typicality < -options.outlier_deviations, typicality, facts=facts)
