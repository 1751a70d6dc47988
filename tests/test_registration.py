from dataclasses import replace

import numpy as np
import pytest
from support import DATA, downsampled, needs_data

import fiberparc as fp
from fiberparc.geometry.affine import LPS, MIRROR, affine_of, rotation, transform
from fiberparc.geometry.distance import mdf, nearest


@pytest.fixture(scope="module")
def real():
    return fp.read_downsampled(DATA / "cohort/sub-01/dwi/tractogram.tck").curves


@pytest.fixture(scope="module")
def reference(scans):
    return fp.build_reference(scan.streamlines for scan in scans[:4])


def error(affine, points):
    return np.linalg.norm(transform(affine, points) - points, axis=-1).mean()


@needs_data
@pytest.mark.parametrize(
    ("degrees", "scale", "shift"),
    [
        ((45, 0, 0), 1.08, (50, 0, 0)),
        ((0, -45, 0), (0.92, 1.08, 1), (0, -30, 40)),
        ((26, 26, -26), 0.92, (-29, 29, 29)),
        ((10, 0, 20), (0.6, 0.62, 0.58), (0, 5, 0)),
    ],
    ids=["nod", "tilt", "oblique", "infant"],
)
def test_two_halves_of_a_scan(real, degrees, scale, shift):
    pose = affine_of(rotation(np.array(degrees)) * scale, np.array(shift))
    fit = fp.register(downsampled(transform(pose, real[::2])), real[1::2])
    assert error(fit.affine @ pose, real) <= 0.3 and fit.score > 0.9


@needs_data
@pytest.mark.parametrize(
    ("change", "cause"),
    [(lambda x: x * LPS, "LPS"), (lambda x: x / 1000, "metres"), (lambda x: (x + 120) / 2.5, "voxels")],
)
def test_wrong_coordinates_are_refused_by_name(real, change, cause):
    wrong = replace(downsampled(change(real[::2])), name="sub-07.tck")
    with pytest.raises(fp.InputError, match=f"sub-07.tck.*{cause}"):
        fp.register(wrong, real[1::2])
    with pytest.raises(fp.InputError, match=f"sub-07.tck.*{cause}"):
        fp.build_reference([wrong])


@needs_data
def test_a_poor_fit_warns_with_its_cause(real, caplog):
    assert fp.register(downsampled(real[::2] * [1, 1, 0.4]), real[1::2], trust_coordinates=True).doubt()
    assert "fits the reference poorly" in caplog.text


def test_the_reference_is_centred_and_unbiased(reference, scans, truths):
    mirrored = reference[:500] * MIRROR
    assert np.median(mdf(mirrored, nearest(mirrored, reference)[1])) < 1e-3
    to_space = [fp.register(s.streamlines, reference).affine @ t["pose"] for s, t in zip(scans, truths, strict=True)]
    brain = transform(scans[0].affine, scans[0].streamlines.curves)
    for own in to_space:
        assert np.abs(transform(own, brain * [0, 1, 1])[..., 0]).mean() < 1
        assert error(np.linalg.inv(to_space[0]) @ own, brain) < 1.5
    mean_size = np.mean([np.linalg.det(truth["pose"]) for truth in truths[:4]])
    assert np.linalg.det(to_space[0]) == pytest.approx(mean_size, rel=0.04)


def test_the_reference_ignores_the_subjects_order(reference, scans):
    np.testing.assert_array_equal(fp.build_reference(scan.streamlines for scan in scans[3::-1]), reference)
