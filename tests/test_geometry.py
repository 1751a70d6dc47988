import numpy as np
import pytest
from dipy.tracking.distances import bundles_distances_mdf
from dipy.tracking.streamline import length, set_number_of_points
from hypothesis import given
from hypothesis import strategies as st
from sklearn.cluster import KMeans
from support import downsampled, plain_mdf, walks

import fiberparc as fp
from fiberparc.geometry.affine import Side, affine_of, rotation, sides, transform
from fiberparc.geometry.distance import centroids, mdf, mdf_matrix
from fiberparc.geometry.kmeans import kmeans, refine
from fiberparc.geometry.resample import pick_vertices
from fiberparc.geometry.sample import sample

seeds = st.integers(0, 10_000)


def test_resampling_agrees_with_dipy():
    ours = downsampled(lines := walks(200))
    assert mdf(ours.curves, np.array(set_number_of_points(lines, 21))).max() < 1e-3
    np.testing.assert_allclose(ours.lengths, length(lines), rtol=1e-5)


@given(seeds)
def test_reversal_changes_no_bit(seed):
    lines = walks(10, seed)
    np.testing.assert_array_equal(downsampled(lines).curves, downsampled([own[::-1] for own in lines]).curves)


@given(seeds, st.lists(st.floats(-90, 90), min_size=6, max_size=6))
def test_rigid_motion_keeps_distances(seed, pose):
    lines, affine = walks(10, seed), affine_of(rotation(np.array(pose[:3])), np.array(pose[3:]))
    still, moved = downsampled(lines).curves, downsampled([transform(affine, own) for own in lines]).curves
    np.testing.assert_allclose(mdf_matrix(moved, moved), mdf_matrix(still, still), atol=2e-3)


@given(seeds)
def test_a_sample_ignores_order(seed):
    curves = downsampled(walks(50, seed)).curves
    shuffled = np.random.default_rng(seed).permutation(curves)
    np.testing.assert_array_equal(curves[sample(curves, 9, seed)], shuffled[sample(shuffled, 9, seed)])


def test_mdf_agrees_with_dipy():
    curves = downsampled(walks(40)).curves
    np.testing.assert_allclose(mdf_matrix(curves[:9], curves), bundles_distances_mdf(curves[:9], curves), atol=1e-3)


def test_a_centroid_orients_its_members():
    line = np.linspace([0, 0, 0], [40, 0, 0], 21)
    members = np.array([line + 1, (line - 1)[::-1], line + 50], np.float32)
    found = centroids(members, np.array([0, 0, -1]), 2)
    assert plain_mdf(found[0], line) < 1e-5 and np.isnan(found[1]).all()


@pytest.mark.parametrize(("start", "side"), [(-65, Side.LEFT), (-55, Side.COMMISSURAL), (-35, Side.RIGHT)])
def test_a_side_needs_60_percent_of_the_points(start, side):
    assert sides(np.linspace([start, 0, 0], [start + 100, 0, 0], 21)[None])[0] == side


def test_the_published_rule_takes_vertices_unless_steps_are_uneven():
    even = np.linspace([0, 0, 0], [49, 0, 0], 50)
    curves, fell_back = pick_vertices(fp.Streamlines.from_arrays([even, even[[0, 1, 2, 3, 49]]]), 14)
    assert fell_back.tolist() == [False, True]
    np.testing.assert_allclose(curves[:, :, 0], [np.rint(np.arange(14) * 49 / 13), np.arange(14) * 49 / 13], atol=1e-4)


def test_kmeans_is_as_good_as_scikit_learns():
    rows = np.random.default_rng(0).normal(size=(3000, 4)).astype(np.float32)
    theirs = KMeans(25, n_init=4, random_state=0).fit(rows).inertia_ / len(rows)
    assert refine(rows, kmeans(rows, 25, 0, starts=4), 1)[1] < 1.02 * theirs
