import h5py
import numpy as np
import pytest
from sklearn.metrics import f1_score
from support import saved, script

import fiberparc as fp
from fiberparc.geometry.affine import MIRROR
from fiberparc.geometry.resample import resample_curves
from fiberparc.io.atlas import atlas_of
from fiberparc.methods.supwma.atlas import bilateral_classes, labelled_atlas, outliers_by_rule, superficial_by_rule
from fiberparc.methods.supwma.scores import accuracy_and_f1, score


@pytest.fixture(scope="module")
def atlas(demo):
    return labelled_atlas(demo / "atlas", None)


def one_sided(superficial):
    left = superficial.curves[:, 10, 0] < 0
    bundles = {
        f"{side}_{name}": superficial.curves[(superficial.labels == label) & (left == (side == "lh"))]
        for label, name in enumerate(superficial.names)
        for side in ("lh", "rh")
    }
    return atlas_of(bundles)


def test_from_bundles_to_an_unseen_subject(demo, scans, truths, tmp_path):
    folders = "--superficial", demo / "atlas/superficial", "--deep", demo / "atlas/deep"
    script("train", "supwma", *folders, "--effort", 0.5, "--out", tmp_path / "model")
    script(
        "parcellate", scans[4].tractogram, "--model", tmp_path / "model", "--keep-outliers", "--out", tmp_path / "out"
    )
    found, known = fp.load_parcellation(tmp_path / "out"), truths[4]["bundle"] >= 0
    true = [name if name.startswith("u_") else "" for name in truths[4]["names"][truths[4]["bundle"]]]
    assert np.mean((np.array([*found.names, ""])[found.labels] == true)[known]) > 0.98
    assert (found.status[known & (found.labels < 0)] == fp.Status.NOT_SUPERFICIAL).all()
    assert sum(fp.load_model(tmp_path / "model").training["point_importance"]) == pytest.approx(1)
    assert float(script("score", "--model", tmp_path / "model", *folders, "--keep-outliers").split()[1]) > 0.98


@pytest.mark.parametrize("left_out", ["two_stage", "contrastive", "outlier_classes"])
def test_each_part_can_be_left_out(left_out, atlas):
    model = fp.train_supwma(*atlas, fp.Options(effort=0.2, **{left_out: False}))
    assert score(model, *atlas, keep_outliers=True)["accuracy"] > 0.9


def test_a_one_sided_atlas_is_not_mirrored(atlas):
    split = one_sided(atlas[0])
    assert bilateral_classes(atlas[0]).all() and not bilateral_classes(split).any()
    model = fp.train_supwma(split, atlas[1], fp.Options(effort=0.2, folds=2))
    assert score(model, split, atlas[1], keep_outliers=True)["macro_f1"] > 0.9
    assert [fold["accuracy"] > 0.9 for fold in model.training["folds"]] == [True, True]


def test_the_paper_preset_trains(atlas):
    model = fp.train_supwma(atlas[0].take(slice(0, None, 20)), atlas[1][::80], fp.Options(preset="paper", effort=0.1))
    assert model.arrays["stage2.body.2.matrix"].shape == (128, 1024)
    assert all(curve[-1][1] < curve[0][1] for curve in model.training["curves"].values())


def test_the_rule_marks_distant_streamlines_as_outliers(atlas):
    own = atlas[0].curves[atlas[0].labels == 0].copy()
    own[:5] += [0, 25, 0]
    own[5:10] *= MIRROR
    marked = outliers_by_rule(atlas_of({"a": own}))
    assert marked[:5].all() and marked[5:].mean() < 0.02


def test_a_trx_with_groups_is_an_atlas(atlas, tmp_path):
    groups = {"u": np.arange(30), "u_outlier": np.arange(30, 40), "v": np.arange(40, 50), "deep": np.arange(50, 90)}
    fp.write_tractogram(tmp_path / "a.trx", fp.Streamlines.from_arrays(atlas[1][:90]), groups=groups)
    superficial, deep = labelled_atlas(tmp_path / "a.trx", None)
    assert (superficial.names, superficial.outlier.sum(), len(deep)) == (["u", "v"], 10, 40)


def test_the_hdf5_training_set_is_an_atlas(atlas, tmp_path):
    curves = resample_curves(atlas[1][:12], 15)
    stages = {"stage1/198swm_602other": ([0] * 4, [9] * 8), "stage2/198outlier": ([0, 0, 1, 1], [2] * 7 + [3])}
    for stage, (own, other) in stages.items():
        (folder := tmp_path / stage / "h5_np15").mkdir(parents=True)
        for fold in (1, 2):
            with h5py.File(folder / f"sf_clusters_train_featMatrix_{fold}.h5", "w") as file:
                file.update(sc_feat=curves[:4], other_feat=curves[4:])
            with h5py.File(folder / f"sf_clusters_train_label_{fold}.h5", "w") as file:
                file.update(sc_label=own, other_label=other, label_names=[b"a", b"b", b"a_out", b"b_out"])
    superficial, deep = labelled_atlas(tmp_path, None)
    assert (superficial.names, np.bincount(superficial.labels).tolist()) == (["a", "b"], [18, 6])
    assert (superficial.outlier.sum(), len(deep)) == (16, 16)


def test_an_atlas_without_deep_streamlines_is_refused(atlas, tmp_path):
    saved(tmp_path / "u.tck", atlas[0].curves)
    with pytest.raises(fp.InputError, match="needs deep streamlines"):
        labelled_atlas(tmp_path, None)


def test_the_rule_finds_the_u_fibres_of_a_dfc_atlas(dfc, scans, truths):
    chosen, found = superficial_by_rule(dfc)[0].names, fp.parcellate(dfc, scans[4])
    marked = np.isin(found.labels, [found.names.index(name) for name in chosen])
    short = np.char.startswith(truths[4]["names"][truths[4]["bundle"]], "u_")
    assert marked[short & (found.labels >= 0)].mean() > 0.9 and marked[~short].mean() < 0.1


def test_macro_f1_is_scikit_learns():
    truth, predicted = np.random.default_rng(0).integers(-1, 6, (2, 200))
    assert accuracy_and_f1(truth, predicted)["macro_f1"] == pytest.approx(f1_score(truth, predicted, average="macro"))
