import numpy as np
import pytest
from filelock import FileLock
from hypothesis import settings

import fiberparc as fp
from fiberparc.cohort.samplesheet import read_samplesheet
from fiberparc.io.freesurfer import label_volume
from fiberparc.io.image import Image, read_labels, read_mean
from fiberparc.io.tractogram import read_chunks
from fiberparc.sampling.bold import sample_bold
from fiberparc.sampling.labels import align_labels, sample_labels

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def once(tmp_path_factory, worker_id):
    """`once(name, make)` calls `make(path)` in the first worker that asks, and gives everyone the path."""
    base = tmp_path_factory.getbasetemp()
    home = base if worker_id == "master" else base.parent

    def get(name, make):
        with FileLock(home / f"{name}.lock"):
            if not (home / name).exists():
                make(home / name)
        return home / name

    return get


@pytest.fixture(scope="session")
def demo(once):
    return once("demo", fp.write_cohort)


@pytest.fixture(scope="session")
def entries(demo):
    return read_samplesheet(demo / "samplesheet.csv")


@pytest.fixture(scope="session")
def truths(demo, entries):
    return [dict(np.load(demo / entry.name / "truth.npz")) for entry in entries]


@pytest.fixture(scope="session")
def scans(entries, truths):
    """The demo's scans, placed by their true poses, with their labels. The last two are for testing."""
    made = []
    for entry, truth in zip(entries, truths, strict=True):
        labels, tractogram = read_labels(label_volume(entry.files["freesurfer"])), entry.files["tractogram"]
        aligned = align_labels(Image(labels.data, np.linalg.inv(truth["dwi_to_t1"]) @ labels.affine))
        made.append(fp.Scan(tractogram, np.linalg.inv(truth["pose"]), sample_labels(read_chunks(tractogram), aligned)))
    return made


@pytest.fixture(scope="session")
def signals(once, entries):
    def of(entry):
        streamlines, b0 = fp.read_downsampled(entry.files["tractogram"]), read_mean(entry.files["b0"])
        return once(f"{entry.name}.npz", lambda path: sample_bold(streamlines, entry.files["bold"], b0=b0).save(path))

    return [fp.load_signals(of(entry)) for entry in entries]


@pytest.fixture(scope="session")
def dfc_path(once, scans):
    return once("dfc", lambda path: fp.train("dfc", scans[:4], fp.Options(clusters=18)).save(path))


@pytest.fixture(scope="session")
def dfc(dfc_path):
    return fp.load_model(dfc_path)


@pytest.fixture(scope="session")
def shapes(truths):
    """Each subject's true bundles with twins joined, as shape alone cannot part them; -1 for a stray."""
    names = truths[0]["names"].tolist()
    joined = np.array([*(names.index(name.removesuffix("_twin")) for name in names), -1])
    return [joined[truth["bundle"]] for truth in truths]
