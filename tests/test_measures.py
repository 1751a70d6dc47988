"""Measures, names and heatmaps."""

import subprocess
from dataclasses import replace

import numpy as np
import pytest
from dipy.reconst.dti import fractional_anisotropy
from dipy.tracking.streamline import length
from support import DATA, needs, needs_data, plain_mdf, saved

import fiberparc as fp
from fiberparc.evaluation.heatmaps import Population, footprints, weighted_dice
from fiberparc.evaluation.metrics import endpoint_correlation, separation
from fiberparc.geometry.affine import affine_of, rotation, sides, transform
from fiberparc.io.image import Image
from fiberparc.sampling.scalars import tensor_scalars
from fiberparc.sampling.signals import Signals


def by_hand(path, labels, names):
    curves, labels = fp.read_downsampled(path).curves, np.array(labels, np.int32)
    status, directions = np.where(labels < 0, 2, 0).astype(np.uint8), np.tile([0.0, 1, 0], (len(names), 1))
    return fp.Parcellation("dfc", labels, status, sides(curves), names, directions, np.eye(4), True, True)


def measured(*arguments):
    return {row[:3]: row[3] for row in fp.measure(*arguments)}


def rod(x):
    return np.linspace([x, -19, 0], [x, 19, 0], 39)


@needs_data
@needs("tcksample")
def test_scalars_agree_with_tcksample(tmp_path):
    path, fa = DATA / "cohort/sub-01/dwi/tractogram.tck", DATA / "cohort/sub-01/dwi/fa.nii.gz"
    subprocess.run(["tcksample", "-quiet", path, fa, tmp_path / "fa.txt"], check=True)
    theirs = [
        np.array(line.split(), float) for line in (tmp_path / "fa.txt").read_text().splitlines() if line[0] != "#"
    ]
    parcellation, lines = by_hand(path, np.arange(len(theirs)) % 3, ["a", "b", "c"]), fp.read_tractogram(path)
    found = measured(path, parcellation, {"fa": fp.read_image(fa)})
    members = np.flatnonzero((parcellation.labels == 1) & (parcellation.sides == 0))
    values = np.concatenate([theirs[at] for at in members])
    for name, expected in {"mean": values.mean(), "median": np.median(values), "sd": values.std()}.items():
        assert found["b", "left", f"fa_{name}"] == pytest.approx(expected, abs=1e-4)
    assert found["b", "left", "length_mean"] == pytest.approx(length([lines[at] for at in members]).mean(), rel=1e-5)


def test_counts_volumes_profiles_and_laterality(tmp_path):
    path = saved(tmp_path / "a.tck", [rod(-10), rod(-10)[::-1], rod(-14), rod(10)[::-1]])
    grid = Image(np.empty((30, 30, 4)), affine_of(2 * np.eye(3), np.array([-30, -30, -4])))
    found = measured(
        path, by_hand(path, [0] * 4, ["a", "absent"]), {"y": Image(grid.centres()[..., 1] + 50, grid.affine)}
    )
    assert (found["a", "left", "count"], found["a", "both", "count_laterality"]) == (3, 0.5)
    assert found["a", "left", "volume"] == 2 * found["a", "right", "volume"] == 2 * 20 * 8
    for side in ("left", "right"):
        profile = [found["a", side, f"y_profile_{node:02d}"] for node in range(1, 21)]
        np.testing.assert_allclose(profile, np.linspace(31, 69, 20), atol=1e-3)
    assert np.isnan([found["absent", "left", "count"], found["a", "commissural", "y_mean"]]).all()


def test_stored_scalars_and_tensors_are_measured(tmp_path):
    turn, values = rotation(np.array([20, 30, 40])), np.array([1.7, 0.4, 0.3])
    tensor = turn @ np.diag(values) @ turn.T
    stored = {"tensor1": np.tile(tensor.ravel(), (39, 1)), "free_water": np.full((39, 1), 0.25)}
    own = replace(fp.Streamlines.from_arrays([rod(9)]), per_point=stored, per_streamline={"weight": np.array([[3.0]])})
    fp.write_tractogram(path := tmp_path / "a.vtk", own)
    found = measured(path, by_hand(path, [0], ["a"]))
    expected = {"tensor1_fa": fractional_anisotropy(values), "tensor1_md": 0.8, "free_water": 0.25, "weight": 3}
    assert {name: found["a", "right", f"{name}_mean"] for name in expected} == pytest.approx(expected, rel=1e-5)
    six = tensor[[0, 1, 2, 0, 1, 0], [0, 1, 2, 1, 2, 2]][None]
    assert tensor_scalars(six)["fa"][0] == pytest.approx(expected["tensor1_fa"])


def test_a_map_in_another_space_is_refused(tmp_path):
    path, elsewhere = saved(tmp_path / "a.tck", [rod(9)]), affine_of(np.eye(3), np.full(3, 99))
    with pytest.raises(fp.InputError, match=r"fa.nii.*different spaces"):
        measured(path, by_hand(path, [0], ["a"]), {"fa": Image(np.ones((5, 5, 5)), elsewhere, "fa.nii")})


def test_alpha_and_endpoint_correlation_leave_out_the_diagonal():
    random = np.random.default_rng(0)
    curves, series = random.normal(0, 9, (5, 14, 3)).astype(np.float32), random.normal(size=(10, 40))
    series = (series - series.mean(1, keepdims=True)) / series.std(1, keepdims=True)
    ends, labels = np.arange(10).reshape(5, 2), np.zeros(5, int)
    pairs = [(a, b) for a in range(5) for b in range(a)]
    best = [
        max(np.corrcoef(series[ends[a]].ravel(), series[ends[b][::way]].ravel())[0, 1] for way in (1, -1))
        for a, b in pairs
    ]
    assert endpoint_correlation(Signals(series, ends), curves, labels, 1) == pytest.approx(np.mean(best), abs=1e-5)
    alpha = np.mean([plain_mdf(curves[a], curves[b]) for a, b in pairs])
    assert separation(curves, labels, 1)["alpha"] == pytest.approx(alpha, rel=1e-5)


def test_heatmaps_and_weighted_dice():
    def heatmap(*places):
        population = Population()
        for x in places:
            population.add(footprints(rod(x)[None], np.eye(4), np.zeros(1, int), 1))
        return population.heatmap(0)

    one = heatmap(10, 10, 10, 20)
    assert one.at(np.array([[10.0, 0, 0], [20, 0, 0], [14, 0, 0]])).tolist() == [75, 25, 0]
    assert weighted_dice(one, heatmap(10, 30)) == pytest.approx((75 + 50) / 200)


@pytest.mark.parametrize("method", ["dfc", "ffclust"])
def test_clusters_take_the_names_of_their_tracts(method, demo, dfc, scans, truths):
    atlas, model = fp.read_atlas(demo / "atlas/tracts"), dfc if method == "dfc" else None
    atlas = atlas.take(atlas.labels != atlas.names.index("uncinate"))
    elsewhere = replace(
        atlas, curves=transform(affine_of(rotation(np.array([15, 0, 0])), np.full(3, 20)), atlas.curves)
    )
    found = fp.parcellate(dfc, scans[4]) if model else fp.cluster(method, scans[4])
    tracts, labels = fp.name_by_atlas(found, scans[4], fp.place_tracts(elsewhere, dfc.reference), model).tract_labels()
    true = [name.removesuffix("_twin").replace("uncinate", "") for name in truths[4]["names"][truths[4]["bundle"]]]
    assert np.mean((np.array([*tracts, ""])[labels] == true)[(found.labels >= 0) & (truths[4]["bundle"] >= 0)]) > 0.98


@needs_data
@pytest.mark.parametrize("subject", ["sub-02", "sub-03"])
def test_real_tracts_are_found_on_their_sides(subject):
    """In the other two scans, no streamline runs from the brainstem to the cortex."""
    scan = fp.Scan(next((DATA / "cohort" / subject).glob("dwi/tractogram.*")))
    atlas = fp.read_atlas(DATA / "bundles/ICBM152_adult.tt.gz")
    scan = scan.moved_to(fp.register(scan.streamlines, atlas.curves).affine)
    named = fp.name_by_atlas(fp.cluster("ffclust", scan), scan, fp.place_tracts(atlas, None))
    tracts, labels = named.tract_labels()
    for word, expected in (("CorticospinalTract", {0, 1}), ("Cingulum", {0, 1}), ("CorpusCallosum", {2})):
        own = named.sides[np.isin(labels, [at for at, name in enumerate(tracts) if word in name])]
        assert expected <= set(own) and np.isin(own, list(expected)).mean() > 0.6, word
