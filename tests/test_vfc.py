from itertools import pairwise

import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

import fiberparc as fp
from fiberparc.methods.vfc.features import PLANES, features
from fiberparc.methods.vfc.simplify import dtw, indicators, simplify

TRIANGLE = np.array([[3.0, 4], [3, 8], [6, 8]])
"""Up by 4 and across by 3: a right angle on a chord of 5."""
KNOWN = {
    "mean_distance": (5 + np.sqrt(73) + 10) / 3,
    "mean_angle": (2 * np.arctan2(4, 3) + np.arctan2(8, 3)) / 3,
    "drift_rate": 1 / 2,
    "direction": np.arctan2(4, 3),
    "span": 5,
    "to_first_axis": 4 + 8 + 8,
    "to_second_axis": 3 + 3 + 6,
    "peak_height": 12 / 5,
    "peak_angle": np.pi / 2,
}


@pytest.mark.parametrize("plane", PLANES)
def test_the_nine_features_of_each_plane(plane):
    curve = np.zeros((1, 3, 3))
    curve[0][:, PLANES[plane]] = TRIANGLE
    found = features(curve)
    assert len(found) == 31
    assert {name: found[f"{plane}_{name}"][0] for name in KNOWN} == pytest.approx(KNOWN, abs=1e-5)


def test_the_features_of_the_whole_curve():
    square = np.array([[[0, 0, 0], [2, 0, 0], [2, 1, 0], [2, 1, 1]], [[0, 0, 0], [1, 0, 0], [2, 0, 0], [3, 0, 0]]])
    found = features(square)
    np.testing.assert_allclose(found["linear_entropy"], [1.5 / 2, np.log2(3) / 2], atol=1e-6)
    np.testing.assert_allclose(found["angular_entropy"], [1 / np.log2(3), 0], atol=1e-6)
    np.testing.assert_allclose([found["length"], found["turning"]], [[4, 3], [np.pi, 0]], atol=1e-6)


def test_simplifying_keeps_the_corners():
    corners = np.array([[0, 0, 0], [30, 0, 0], [30, 7, 0], [30, 7, 43]])
    line = np.concatenate([*(np.linspace(a, b, 50, endpoint=False) for a, b in pairwise(corners)), corners[3:]])
    nodes, keys = simplify(streamlines := fp.Streamlines.from_arrays([line]))
    assert keys[0] == 4 and np.linalg.norm(nodes[0][:, None] - corners, axis=2).min(axis=0).max() < 1e-4
    assert indicators(streamlines, nodes)["nr"] == pytest.approx(16 / 151)


def test_dtw_warps():
    a, b = (fp.Streamlines.from_arrays([np.outer(x, [1, 0, 0])]) for x in ([0, 1, 1, 1, 5], [0, 1, 4]))
    assert dtw(a, b)[0] == 1


def test_vfc_recovers_the_demos_bundles(scans, shapes):
    found = fp.cluster("vfc", scans[0], fp.Options(clusters=15))
    assert adjusted_rand_score(shapes[0][shapes[0] >= 0], found.labels[shapes[0] >= 0]) >= 0.8
    assert found.facts["sd"] > 0 and found.facts["nr"] == pytest.approx(16 / 60)
