"""DMVFC on subjects left out of training, whose twin bundles share a place and differ in function."""

from dataclasses import replace

import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

import fiberparc as fp
from fiberparc.methods.dmvfc.function import square_root_velocity

pytestmark = pytest.mark.xdist_group("dmvfc")
OPTIONS = fp.Options(clusters=18, keep_outliers=True)


@pytest.fixture(scope="module")
def functional(scans, signals):
    return [replace(scan, signals=own) for scan, own in zip(scans, signals, strict=True)]


@pytest.fixture(scope="module")
def model(functional):
    return fp.train("dmvfc", functional[:4], OPTIONS)


def shuffled(scan):
    ends = np.random.default_rng(0).permutation(scan.signals.ends)
    return replace(scan, signals=replace(scan.signals, ends=ends))


def held_out(model, scans, truths):
    """The adjusted Rand index on the twin bundles and on all, and alpha."""
    names, scores = truths[0]["names"].tolist(), []
    twins = [label for label, name in enumerate(names) if name.endswith("_twin") or f"{name}_twin" in names]
    for scan, truth in zip(scans[4:], truths[4:], strict=True):
        found, true = fp.parcellate(model, scan, OPTIONS), truth["bundle"]
        rand = [adjusted_rand_score(true[rows], found.labels[rows]) for rows in (np.isin(true, twins), true >= 0)]
        scores.append([*rand, fp.evaluate(found, scan)["alpha"]])
    return dict(zip(("twins", "all", "alpha"), np.mean(scores, axis=0), strict=True))


def test_function_separates_what_shape_cannot(model, dfc, functional, truths):
    ours, theirs = held_out(model, functional, truths), held_out(dfc, functional, truths)
    assert ours["twins"] >= theirs["twins"] + 0.2 and ours["alpha"] <= 1.1 * theirs["alpha"]


def test_shuffled_bold_gains_nothing_and_costs_nothing(dfc, functional, truths, caplog):
    scans = [shuffled(scan) for scan in functional]
    ours, theirs = held_out(fp.train("dmvfc", scans[:4], OPTIONS), scans, truths), held_out(dfc, scans, truths)
    assert ours["twins"] < theirs["twins"] + 0.1 and "do not carry over" in caplog.text
    assert ours["all"] >= theirs["all"] - 0.05 and ours["alpha"] <= 1.05 * theirs["alpha"]


def test_ends_without_a_signal_go_by_geometry(model, functional):
    ends = functional[4].signals.ends.copy()
    ends[:1000, 0] = -1
    scan = replace(functional[4], signals=replace(functional[4].signals, ends=ends))
    found = fp.parcellate(model, scan, replace(OPTIONS, min_length=0))
    assert (found.labels >= 0).all() and found.facts["by_geometry_alone"] == (~scan.signals.complete).sum()


@pytest.mark.parametrize("kind", ["connectivity", "series"])
def test_clustering_within_named_tracts(kind, demo, functional, truths):
    options = fp.Options(tract_clusters=2, effort=0.1, functional=kind, keep_outliers=True)
    model = fp.train("dmvfc", functional[:2], options, tracts=fp.read_atlas(demo / "atlas/tracts"))
    found, true = fp.parcellate(model, functional[4], options), truths[4]["names"][truths[4]["bundle"]]
    assert {found.names[label] for label in found.labels[true == "cingulum"]} <= {"cingulum_01", "cingulum_02"}
    assert len(found.names) == 30


def test_square_root_velocity():
    np.testing.assert_allclose(square_root_velocity(np.array([0.0, 4, 3, 3])), [2, -1, 0])
