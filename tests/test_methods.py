"""What every method promises, and DFC, FFClust and QuickBundles against the demo's truth."""

import json
from dataclasses import replace

import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score
from support import DATA, downsampled, needs_data, saved, script, walks

import fiberparc as fp
from fiberparc.geometry.distance import max_distance
from fiberparc.methods.ffclust import search


def run(method, dfc, scan, **options):
    options = fp.Options(clusters=15, effort=0.1, **options)
    return fp.parcellate(dfc, scan, options) if method == "dfc" else fp.cluster(method, scan, options)


def purity(labels, truth):
    kept = (labels >= 0) & (truth >= 0)
    return sum(np.bincount(truth[kept & (labels == own)]).max() for own in np.unique(labels[kept])) / kept.sum()


@pytest.mark.parametrize("method", ["dfc", "ffclust", "vfc", "quickbundles"])
def test_direction_order_and_threads_change_nothing(method, dfc, scans, tmp_path, monkeypatch):
    scan, random = replace(scans[4], anatomy=None), np.random.default_rng(0)
    lines = list(fp.read_tractogram(scan.tractogram))
    order = random.permutation(len(lines))
    shuffled = saved(tmp_path / "a.tck", [lines[at][:: random.choice([1, -1])] for at in order])
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    expected = run(method, dfc, scan).labels[order]
    monkeypatch.setenv("OMP_NUM_THREADS", "3")
    np.testing.assert_array_equal(run(method, dfc, replace(scan, tractogram=shuffled)).labels, expected)


@pytest.mark.parametrize("method", ["dfc", "ffclust", "vfc", "quickbundles"])
def test_every_streamline_is_accounted_for(method, dfc, scans, tmp_path):
    odd = [np.ones((1, 3)), np.full((3, 3), np.nan), np.eye(3)]
    path = saved(tmp_path / "a.trk", [*odd, *fp.read_tractogram(scans[0].tractogram)])
    run(method, dfc, fp.Scan(path, scans[0].to_atlas), outlier_share=0.2).save(tmp_path / "out")
    found = fp.load_parcellation(tmp_path / "out")
    assert (found.labels.dtype, found.status.dtype) == (np.int32, np.uint8)
    assert found.status[:3].tolist() == [fp.Status.INVALID, fp.Status.INVALID, fp.Status.TOO_SHORT]
    np.testing.assert_array_equal(found.labels >= 0, found.status == fp.Status.ASSIGNED)
    assert fp.evaluate(found, fp.Scan(path))["share_removed"] == pytest.approx(0.2, abs=1e-3)


def test_dfc_recovers_bundles_that_correspond_in_unseen_subjects(dfc, scans, shapes):
    found = [fp.parcellate(dfc, replace(scan, to_atlas=None), fp.Options(keep_outliers=True)) for scan in scans[4:]]
    labels, truth = np.concatenate([own.labels for own in found]), np.concatenate(shapes[4:])
    assert purity(labels, truth) > 0.98 and adjusted_rand_score(labels[truth >= 0], truth[truth >= 0]) > 0.8


def test_sides_are_the_true_ones(dfc, scans, truths):
    found, bundle = fp.parcellate(dfc, scans[4]), truths[4]["names"][truths[4]["bundle"]]
    x = scans[4].curves(np.arange(len(bundle)), 5)[:, 2, 0]
    np.testing.assert_array_equal(found.sides[bundle == "uncinate"], x[bundle == "uncinate"] > 0)
    assert (found.sides[bundle == "callosal_body"] == 2).all()


def test_dfc_removes_the_strays_first(dfc, scans, shapes):
    status = fp.parcellate(dfc, scans[4], fp.Options(min_length=0)).status
    removed = status == fp.Status.OUTLIER
    assert removed[shapes[4] < 0].mean() > 2 * removed[shapes[4] >= 0].mean() > 0


def test_training_is_seeded_and_needs_no_labels(scans, monkeypatch):
    plain, options = [replace(scan, anatomy=None) for scan in scans[:2]], fp.Options(clusters=15, effort=0.05)
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    first = fp.train("dfc", plain, options).arrays
    monkeypatch.setenv("OMP_NUM_THREADS", "3")
    np.testing.assert_array_equal(fp.train("dfc", plain[::-1], options).arrays["centres"], first["centres"])
    assert not np.array_equal(fp.train("dfc", plain, replace(options, seed=1)).arrays["centres"], first["centres"])
    assert "region_profiles" not in first


def test_the_paper_preset_trains(scans, tmp_path):
    few = saved(tmp_path / "a.tck", scans[0].curves(np.arange(150), 21))
    model = fp.train("dfc", [fp.Scan(few, np.eye(4))], fp.Options(clusters=5, preset="paper", effort=2e-4))
    (_, first, _), *_, (_, last, _) = model.training["curves"]["pretraining"]
    assert model.arrays["encoder.body.4.matrix"].shape == (512, 1024) and last < first


def test_a_newer_model_is_refused_by_name(dfc, tmp_path):
    dfc.save(tmp_path)
    described = json.loads((tmp_path / "model.json").read_text())
    (tmp_path / "model.json").write_text(json.dumps(described | {"format_version": 99}))
    with pytest.raises(fp.InputError, match="format version 99"):
        fp.load_model(tmp_path)


def test_a_result_replaces_only_its_own_files(scans, tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    for _ in range(2):
        script("cluster", "ffclust", scans[0].tractogram, "--out", tmp_path)
    assert (tmp_path / "notes.txt").read_text() == "mine"
    (other := tmp_path / "other").mkdir()
    (other / "labels.npy").write_text("mine")
    assert "labels.npy exists" in script("cluster", "ffclust", scans[0].tractogram, "--out", other, fails=True)
    assert [path.read_text() for path in other.iterdir()] == ["mine"]


def test_ffclust_is_pure_and_compact(scans, shapes):
    found = fp.cluster("ffclust", scans[0])
    metrics = fp.evaluate(found, scans[0])
    assert purity(found.labels, shapes[0]) > 0.99
    assert metrics["share_removed"] < 0.05 and metrics["max_distance_to_centroid"] < 6


def test_the_grid_finds_what_all_pairs_do():
    random = np.random.default_rng(0)
    curves = downsampled(walks(15)).curves[random.integers(15, size=400)] + random.normal(0, 3, (400, 1, 3))
    curves = np.where(random.random((400, 1, 1)) < 0.5, curves, curves[:, ::-1]).astype(np.float32)
    gaps = np.array([max_distance(np.broadcast_to(own, (200, 21, 3)), curves[200:]) for own in curves[:200]])
    expected = np.where(gaps.min(axis=1) < 6, 200 + gaps.argmin(axis=1), -1)
    np.testing.assert_array_equal(search.nearest_within(curves, np.arange(200), np.arange(200, 400), 6), expected)


def test_a_dense_cell_merges_into_true_cliques():
    """So many overlapping neighbourhoods hold more maximal cliques than could be listed."""
    means = downsampled(walks(1)).curves + np.random.default_rng(0).normal(0, 1.2, (3000, 21, 3)).astype(np.float32)
    target = search.merge_cliques(means, 6)
    assert len(np.unique(target)) < 1000
    for seed in np.unique(target):
        own = means[target == seed]
        assert all(max_distance(own, np.roll(own, shift, axis=0)).max() < 6 for shift in range(len(own)))


@needs_data
def test_quickbundles_is_tuned_to_the_number_of_clusters():
    found = fp.cluster("quickbundles", fp.Scan(DATA / "cohort/sub-01/dwi/tractogram.tck"), fp.Options(clusters=100))
    assert 95 <= len(found.names) <= 105


def test_quickbundles_clusters_are_matched_across_subjects(scans, shapes):
    template = fp.train("quickbundles", scans[:1], fp.Options(clusters=20))
    labels = np.concatenate([fp.parcellate(template, scan).labels for scan in scans[4:]])
    assert purity(labels, np.concatenate(shapes[4:])) > 0.9
