"""The parsers against the formats' own test files, against other libraries, and against damage."""

import gzip
import resource
import signal
import struct
import subprocess
import time
import tracemalloc
from dataclasses import replace

import nibabel
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import (
    DATA,
    assert_same,
    needs_data,
    read_with_others,
    read_with_vtk,
    saved,
    script,
    script_command,
    table,
    walks,
)
from vtkmodules.vtkIOLegacy import vtkPolyDataWriter
from vtkmodules.vtkIOXML import vtkXMLPolyDataWriter

import fiberparc as fp
from fiberparc.io.convert import convert
from fiberparc.io.formats import source
from fiberparc.io.tractogram import WRITABLE, open_tractogram

EXPECTED = table(DATA / "formats/expected.tsv") if DATA.is_dir() else []


def with_scalars(count=30):
    plain, random = fp.Streamlines.from_arrays(walks(count)), np.random.default_rng(1)
    return replace(
        plain,
        per_point={"fa": random.random((len(plain.points), 1), np.float32)},
        per_streamline={"weights": random.random((count, 2), np.float32)},
    )


@needs_data
@pytest.mark.parametrize("row", EXPECTED, ids=lambda row: row["file"])
def test_listed_outcome(row, tmp_path):
    out = tmp_path / "out.tck"
    said = script("convert", DATA / "formats" / row["file"], out, fails=row["outcome"] == "refuse")
    if row["outcome"] == "refuse":
        assert row["file"] in said and not list(tmp_path.iterdir())
        return
    lines = read_with_others(out)
    assert (len(lines), sum(map(len, lines))) == (int(row["streamlines"]), int(row["points"]))
    if lines:
        mean = np.concatenate(lines).mean(axis=0, dtype=float)
        np.testing.assert_allclose(mean, [float(row[f"mean_{axis}"]) for axis in "xyz"], atol=2e-3)


@pytest.mark.parametrize("ending", WRITABLE)
def test_others_read_what_we_write(ending, tmp_path):
    fp.write_tractogram(path := tmp_path / f"a.{ending}", written := with_scalars())
    assert_same(read_with_others(path), list(written))


@pytest.mark.parametrize("ending", ["trx", "trk", "vtp", "vtk", "trk.gz"])
def test_scalars_survive(ending, tmp_path):
    fp.write_tractogram(path := tmp_path / f"a.{ending}", written := with_scalars())
    read = fp.read_tractogram(path)
    np.testing.assert_array_equal(read.per_point["fa"], written.per_point["fa"])
    np.testing.assert_array_equal(read.per_streamline["weights"], written.per_streamline["weights"])


@pytest.mark.parametrize("ending", WRITABLE)
def test_a_file_of_many_chunks(ending, tmp_path):
    curves = np.random.default_rng(0).normal(0, 30, (9000, 150, 3)).astype(np.float32)
    read = fp.read_tractogram(saved(tmp_path / f"a.{ending}", curves))
    np.testing.assert_allclose(read.points.reshape(curves.shape), curves, atol=1e-4)
    assert (read.counts == 150).all()


@given(st.lists(st.integers(1, 9), min_size=1, max_size=8), st.sampled_from(WRITABLE), st.booleans())
def test_round_trip(tmp_path_factory, counts, ending, packed):
    lines = [np.random.default_rng(count).normal(0, 50, (count, 3)) for count in counts]
    assert_same(
        fp.read_tractogram(saved(tmp_path_factory.mktemp("trip") / f"a.{ending}{'.gz' * packed}", lines)), lines
    )


@pytest.mark.parametrize("compressor", ["None", "ZLib", "LZ4", "LZMA"])
@pytest.mark.parametrize("mode", ["ascii", "binary", "base64", "raw big-endian"])
def test_every_vtp_that_vtk_writes(mode, compressor, tmp_path):
    writer = vtkXMLPolyDataWriter()
    writer.SetInputData(read_with_vtk(saved(tmp_path / "in.vtp", lines := walks(200)))[1])
    writer.SetFileName(str(path := tmp_path / "out.vtp"))
    writer.SetDataMode({"ascii": 0, "binary": 1}.get(mode, 2))
    writer.SetEncodeAppendedData(mode == "base64")
    writer.SetByteOrder(0 if "big" in mode else 1)
    getattr(writer, f"SetCompressorTypeTo{compressor}")()
    writer.Write()
    assert_same(fp.read_tractogram(path), lines)


@pytest.mark.parametrize("version", [42, 51])
@pytest.mark.parametrize("binary", [False, True])
def test_vtk_in_lps(version, binary, tmp_path):
    writer = vtkPolyDataWriter()
    writer.SetInputData(read_with_vtk(saved(tmp_path / "in.vtk", lines := walks(20)))[1])
    writer.SetFileName(str(path := tmp_path / "out.vtk"))
    writer.SetHeader("3D Slicer output. SPACE=LPS")
    writer.SetFileVersion(version)
    writer.SetFileType(1 + binary)
    writer.Write()
    assert_same(fp.read_tractogram(path), [own * [-1, -1, 1] for own in lines], 1e-3)


def test_content_outranks_the_name(tmp_path):
    path = saved(tmp_path / "a.trk", lines := walks(5)).rename(tmp_path / "a.tck")
    assert_same(fp.read_tractogram(path), lines)


def test_groups_follow_their_streamlines(tmp_path):
    lines = walks(4)
    lines[1][2] = np.nan
    groups = {"a/b.c": np.array([0, 1]), "d": np.array([2, 3])}
    fp.write_tractogram(tmp_path / "in.trx", fp.Streamlines.from_arrays(lines), groups=groups)
    convert(tmp_path / "in.trx", tmp_path / "out.trx")
    with open_tractogram(tmp_path / "out.trx") as opened:
        assert {name: own.tolist() for name, own in opened.groups.items()} == {"a/b.c": [0], "d": [1, 2]}


@pytest.mark.parametrize("coordinates", ["lps", "metres", "voxels"])
def test_coordinates_are_put_right(coordinates, tmp_path):
    affine = np.array([[-2, 0, 0, 90], [0, 2, 0, -126], [0, 0, 2.5, -72], [0, 0, 0, 1]])
    nibabel.save(nibabel.Nifti1Image(np.zeros((9, 9, 9), np.uint8), affine), tmp_path / "b0.nii")
    wrong = {"lps": np.diag([-1, -1, 1, 1]), "metres": np.diag([1e-3] * 3 + [1]), "voxels": np.linalg.inv(affine)}
    path = saved(tmp_path / "in.tck", [nibabel.affines.apply_affine(wrong[coordinates], own) for own in walks(9)])
    convert(path, tmp_path / "out.trk", coordinates=coordinates, image=tmp_path / "b0.nii")
    assert_same(read_with_others(tmp_path / "out.trk"), walks(9), 1e-3)


def test_invalid_streamlines_are_counted_and_skipped(tmp_path):
    good = walks(3)
    broken = [np.ones((1, 3)), np.ones((4, 3)), np.array([[0, 0, 0], [np.nan, 1, 1], [2, 2, 2]])]
    said = script("convert", saved(tmp_path / "in.trk", broken + good), tmp_path / "out.tck", "--drop-invalid")
    assert "3 streamlines are invalid" in said
    assert_same(read_with_others(tmp_path / "out.tck"), good)


@pytest.mark.parametrize("ending", [*WRITABLE, "tck.gz"])
def test_a_truncated_file_is_refused(ending, tmp_path):
    whole = saved(tmp_path / f"whole.{ending}", walks(6)).read_bytes()
    for size in range(0, len(whole) - 13, 7):
        (cut := tmp_path / f"cut.{ending}").write_bytes(whole[:size])
        with pytest.raises(fp.InputError, match=cut.name):
            fp.read_tractogram(cut)


@pytest.mark.parametrize("ending", [*WRITABLE, "tt.gz", "bundles"])
def test_fuzzed_files_are_read_or_refused_by_name(ending, tmp_path):
    path, random = tmp_path / f"a.{ending}", np.random.default_rng(0)
    if ending == "bundles":
        path.write_text("attributes = {'curves_count': 2, 'bundles': ['a', 0], 'data_file_name': '*.bundlesdata'}")
        (target := tmp_path / "a.bundlesdata").write_bytes(2 * struct.pack("<i6f", 2, *range(6)))
        whole = target.read_bytes()
    elif ending == "tt.gz":
        track = 3 * struct.pack("<4i6b", 9, 32, 64, 96, *range(6))
        matrices = [(20, 3, b"dimension\0", bytes(12)), (10, 3, b"voxel_size\0", np.ones(3, "<f4").tobytes())]
        matrices.append((50, len(track), b"track\0", track))
        whole = b"".join(struct.pack("<5I", kind, n, 1, 0, len(name)) + name + data for kind, n, name, data in matrices)
        (target := path).write_bytes(gzip.compress(whole))
    else:
        fp.write_tractogram(target := path, with_scalars(2))
        whole = path.read_bytes()
    assert len(fp.read_tractogram(path)) > 1

    refused = 0
    for _ in range(400):
        damaged, at = bytearray(whole), random.integers(len(whole))
        damaged[at : at + random.integers(5)] = [b"\xff\xff\xff\x7f", b"999999999", b"-1", random.bytes(4)][at % 4]
        target.write_bytes(damaged)
        try:
            read = fp.read_tractogram(path)
            assert read.offsets[-1] == len(read.points) <= len(damaged) and (read.counts >= 0).all()
        except fp.InputError as error:
            assert path.name in str(error)
            refused += 1
    assert refused > 20


@pytest.mark.parametrize(
    ("ending", "true", "claimed"),
    [
        ("trk", struct.pack("<3i", 1, 2, 1000), struct.pack("<3i", 2**31 - 1, 2, 1000)),
        ("vtk", b"POINTS ", b"POINTS 99999999"),
        ("vtp", b'NumberOfPoints="', b'NumberOfPoints="99999999'),
    ],
)
def test_a_lying_header_is_refused_in_little_memory(ending, true, claimed, tmp_path):
    path = saved(tmp_path / f"a.{ending}", walks(1))
    path.write_bytes(path.read_bytes().replace(true, claimed))
    tracemalloc.start()
    with pytest.raises(fp.InputError, match=r"claims|truncated"):
        fp.read_tractogram(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20e6


@pytest.mark.parametrize("limit", ["MAX_UNPACKED", "MAX_STREAMLINES"])
def test_limits_are_named(limit, tmp_path, monkeypatch):
    path = saved(tmp_path / "a.tck.gz", walks(50))
    monkeypatch.setattr(source, limit, 40)
    with pytest.raises(fp.InputError, match=r"over 40 .*the limit"):
        fp.read_tractogram(path)


def test_a_damaged_array_file_is_refused(tmp_path):
    script("downsample", saved(tmp_path / "a.tck", walks(50)), "--out", path := tmp_path / "a.npz")
    np.testing.assert_array_equal(fp.read_downsampled(path).curves, np.load(path)["curves"])
    damaged = bytearray(path.read_bytes())
    damaged[len(damaged) // 2] ^= 1
    path.write_bytes(damaged)
    with pytest.raises(fp.InputError, match=r"a\.npz.*checksum"):
        fp.read_downsampled(path)


def test_a_bundles_header_is_never_run(tmp_path):
    (path := tmp_path / "a.bundles").write_text(f"attributes = {{'a': open('{tmp_path}/ran', 'w')}}")
    with pytest.raises(fp.InputError, match="not a plain dictionary"):
        fp.read_tractogram(path)
    assert not (tmp_path / "ran").exists()


def test_an_output_is_replaced_only_by_force(tmp_path):
    (out := tmp_path / "out.tck").write_text("mine")
    path = saved(tmp_path / "in.trk", walks(3))
    assert "--force" in script("convert", path, out, fails=True)
    assert out.read_text() == "mine"
    script("convert", path, out, "--force")
    assert len(read_with_others(out)) == 3


def test_a_full_disk_leaves_the_old_result(tmp_path):
    path, out = saved(tmp_path / "in.tck", walks(9000)), saved(tmp_path / "out.trk", walks(1))
    before = out.read_bytes()

    def fill():
        resource.setrlimit(resource.RLIMIT_FSIZE, (500_000, 500_000))

    assert "out.trk" in script("convert", path, out, "--force", fails=True, preexec_fn=fill)
    assert out.read_bytes() == before and len(list(tmp_path.iterdir())) == 2


@pytest.mark.parametrize("kill", [signal.SIGTERM, signal.SIGKILL])
def test_a_kill_leaves_no_result(kill, tmp_path):
    path = saved(tmp_path / "in.tck", np.random.default_rng(0).random((40_000, 100, 3), np.float32))
    with subprocess.Popen(script_command("convert", path, tmp_path / "out.tck.gz")) as process:
        while process.poll() is None and not list(tmp_path.glob(".part*")):
            time.sleep(0.005)
        process.send_signal(kill)
    assert process.returncode and not (tmp_path / "out.tck.gz").exists()
    assert kill == signal.SIGKILL or not list(tmp_path.glob(".part*"))
