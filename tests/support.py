"""What the tests share besides fixtures."""

import csv
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import fiberparc as fp
from fiberparc.geometry.resample import downsample

ROOT = Path(__file__).resolve().parents[1]
DATA = Path(os.environ.get("FIBERPARC_TEST_DATA", ROOT.parent / "shared/data"))
ORACLES = DATA.parent / "oracles"

needs_data = pytest.mark.skipif(not DATA.is_dir(), reason="the real data is absent; set FIBERPARC_TEST_DATA")


def needs(*commands):
    absent = [command for command in commands if not shutil.which(command)]
    return pytest.mark.skipif(bool(absent), reason=f"{', '.join(absent)} is not installed")


def script_command(name, *arguments):
    return [sys.executable, str(ROOT / "bin" / f"fp_{name}.py"), *map(str, arguments)]


def script(name, *arguments, fails=False, **keywords):
    """Run one of bin/, and return all that it printed."""
    done = subprocess.run(script_command(name, *arguments), capture_output=True, text=True, **keywords)
    assert done.returncode == int(fails), done.stderr
    assert "Traceback" not in done.stderr
    return done.stdout + done.stderr


def table(path, **where):
    """The rows of a result table that have these values, as a spreadsheet would read them."""
    with open(path, encoding="utf-8", newline="") as file:
        rows = csv.DictReader(file, delimiter="," if str(path).endswith(".csv") else "\t")
        return [row for row in rows if all(row[name] == value for name, value in where.items())]


def walks(count, seed=0):
    """Smooth random streamlines of different lengths."""
    random = np.random.default_rng(seed)
    steps = (random.normal(size=3) + 0.2 * random.normal(size=(n, 3)).cumsum(0) for n in random.integers(5, 60, count))
    return [(random.uniform(-40, 40, 3) + own.cumsum(0)).astype(np.float32) for own in steps]


def downsampled(arrays):
    return downsample([fp.Streamlines.from_arrays(arrays)])


def saved(path, arrays):
    fp.write_tractogram(path, fp.Streamlines.from_arrays(arrays))
    return path


def plain_mdf(a, b):
    return min(np.linalg.norm(a - b, axis=1).mean(), np.linalg.norm(a[::-1] - b, axis=1).mean())


def read_with_vtk(path):
    """The lines of a vtk or vtp file, and the file's polydata."""
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkIOLegacy import vtkPolyDataReader
    from vtkmodules.vtkIOXML import vtkXMLPolyDataReader

    reader = vtkXMLPolyDataReader() if path.suffix == ".vtp" else vtkPolyDataReader()
    reader.SetFileName(str(path))
    reader.Update()
    data = reader.GetOutput()
    if not data.GetNumberOfLines():
        return [], data
    points = vtk_to_numpy(data.GetPoints().GetData())[vtk_to_numpy(data.GetLines().GetConnectivityArray())]
    return np.split(points, vtk_to_numpy(data.GetLines().GetOffsetsArray())[1:-1]), data


def read_with_others(path):
    """A file's streamlines according to nibabel, trx-python or VTK."""
    if path.suffix in (".vtk", ".vtp"):
        return read_with_vtk(path)[0]
    if path.suffix == ".trx":
        from trx import trx_file_memmap

        return [np.array(own) for own in trx_file_memmap.load(str(path)).streamlines]
    import nibabel

    return list(nibabel.streamlines.load(path).streamlines)


def assert_same(found, expected, tolerance=1e-4):
    assert [len(own) for own in found] == [len(own) for own in expected]
    np.testing.assert_allclose(np.concatenate(list(found)), np.concatenate(list(expected)), atol=tolerance)
