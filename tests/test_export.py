"""Each export, read back by another library."""

import subprocess
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest
from support import assert_same, needs, read_with_others, read_with_vtk, saved, table, walks
from trx import trx_file_memmap

import fiberparc as fp
from fiberparc.io import grouped

HOSTILE = ["<b>x</b>", "=1+1", "../up"]


@pytest.fixture(scope="module")
def exported(tmp_path_factory, scans, entries, dfc):
    folder, plain = tmp_path_factory.mktemp("export"), fp.read_tractogram(scans[0].tractogram)
    fp.write_tractogram(folder / "in.trx", replace(plain, per_point={"height": plain.points[:, 2:]}))
    found = fp.parcellate(replace(dfc, names=[*HOSTILE, *dfc.names[3:], "empty"]), scans[0])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(grouped, "BUCKET_STREAMLINES", 500)
        maps = {"fa": fp.read_image(entries[0].files["scalar_fa"])}
        fp.write_clusters(folder / "in.trx", found, folder / "out", ("trx", "trk", "tck", "vtp", "wma"), maps)
    return folder / "out", found, plain


def test_trx_has_a_group_per_cluster(exported):
    out, found, original = exported
    trx = trx_file_memmap.load(str(out / "clusters.trx"))
    assert_same(
        [trx.streamlines[at] for at in trx.groups[found.names[7]]], original.take(np.flatnonzero(found.labels == 7)), 0
    )
    np.testing.assert_array_equal(trx.data_per_streamline["input_index"].ravel(), np.flatnonzero(found.labels >= 0))
    np.testing.assert_array_equal(trx.data_per_vertex["height"].get_data().ravel(), trx.streamlines.get_data()[:, 2])


@pytest.mark.parametrize("ending", ["trk", "tck", "vtp"])
def test_each_cluster_lies_on_the_inputs_points(ending, exported):
    out, found, original = exported
    assert len(list(out.glob(f"clusters/*.{ending}"))) == np.count_nonzero(found.counts())
    for label, side in np.argwhere(found.counts()[3:]) + np.array([3, 0]):
        path = out / f"clusters/{found.names[label]}_{('left', 'right', 'commissural')[side]}.{ending}"
        assert_same(
            read_with_others(path), original.take(np.flatnonzero((found.labels == label) & (found.sides == side)))
        )


@needs("tckconvert")
def test_mrtrix_reads_our_tck(tmp_path):
    subprocess.run(["tckedit", "-quiet", saved(tmp_path / "a.tck", walks(9)), tmp_path / "b.tck"], check=True)
    assert_same(read_with_others(tmp_path / "b.tck"), walks(9), 0)


def test_the_wma_layout(exported):
    out, found, original = exported
    rows = table(out / "wma/diffusion_measurements_left_hemisphere.csv")
    assert [int(row["Num_Fibers"]) for row in rows] == found.counts()[:, 0].tolist() and rows[-1]["fa.Mean"] == ""
    label = found.counts()[:, 0].argmax()
    lines, data = read_with_vtk(out / f"wma/tracts_left_hemisphere/cluster_{label + 1:05d}.vtp")
    assert_same(lines, original.take(np.flatnonzero((found.labels == label) & (found.sides == 0))), 0)
    assert data.GetPointData().HasArray("height") and int(rows[label]["Num_Points"]) == sum(map(len, lines))
    assert len(list(out.glob("wma/tracts_*/cluster_*.vtp"))) == 3 * len(found.names)


def test_names_stay_text(exported, tmp_path):
    out, found, _ = exported
    scene = ElementTree.parse(out / "wma/scene.mrml")
    assert set(HOSTILE) <= {node.get("name").rpartition(" ")[0] for node in scene.iter("FiberBundle")}
    assert all((out / "wma" / node.get("fileName")).is_file() for node in scene.iter("FiberBundleStorage"))
    found.save(tmp_path)
    assert [row["name"] for row in table(tmp_path / "clusters.tsv")[:2]] == ["<b>x</b>", "'=1+1"]
    assert fp.load_parcellation(tmp_path).names[:3] == HOSTILE and not list(out.glob("up*"))


def test_colours_follow_names_and_ffclust_has_centroids(exported, scans, tmp_path):
    found = fp.cluster("ffclust", scans[1])
    fp.write_clusters(scans[1].tractogram, found, tmp_path)
    assert table(tmp_path / "colours.tsv")[5] == table(exported[0] / "colours.tsv")[5]
    centroids = read_with_others(tmp_path / "centroids.trx")
    assert len(centroids) == len(found.names)
    mean = scans[1].streamlines.curves[found.labels == 0].mean(axis=(0, 1))
    np.testing.assert_allclose(centroids[0].mean(axis=0), mean, atol=1e-2)


def test_another_tractogram_is_refused(exported, tmp_path):
    with pytest.raises(fp.InputError, match="not the tractogram that was parcellated"):
        fp.write_clusters(saved(tmp_path / "a.tck", walks(9)), exported[1], tmp_path / "out")
    assert not (tmp_path / "out").exists()
