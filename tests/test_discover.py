"""Cohorts as they lie on disk. The files are empty: discovery goes by names and b-values."""

import pytest

import fiberparc as fp
from fiberparc.cohort.discover import discover


def found(root, *names):
    for name in names:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text("0 " + "1000 " * (0 if "acq-B0" in name else 32 if "run-02" in name else 12))
    return {entry.name: entry for entry in discover(root)}


def dwi(stem):
    return [f"{stem}_dwi.{ending}" for ending in ("nii.gz", "bval", "bvec")]


def test_hcp_takes_the_labels_that_lie_with_the_diffusion_data(tmp_path):
    run = "MNINonLinear/Results/rfMRI_REST1_LR/rfMRI_REST1_LR_hp2000_clean_rclean_tclean.nii.gz"
    own = ["T1w/wmparc.nii.gz", "MNINonLinear/wmparc.nii.gz", run]
    own += [f"T1w/Diffusion/{name}" for name in ("data.nii.gz", "bvals", "bvecs")]
    entries = found(tmp_path, *(f"100307/{name}" for name in own), "100408/T1w/wmparc.nii.gz")
    whole = entries["100307"]
    assert (whole.files["labels"], whole.files["bold"]) == (tmp_path / "100307" / own[0], tmp_path / "100307" / run)
    assert (whole.texts["bold_space"], whole.problem) == ("mni", "")
    assert entries["100408"].problem == "has no tractogram and no DWI"


def test_cnp_has_groups_and_subjects_without_diffusion(tmp_path):
    (tmp_path / "participants.tsv").write_text(
        "participant_id\tdiagnosis\tage\tdwi\nsub-10159\tCONTROL\t30\t1\nsub-50004\tSCHZ\tn/a\tn/a\n"
    )
    entries = found(tmp_path, *dwi("sub-10159/dwi/sub-10159"), "derivatives/freesurfer/sub-10159/mri/wmparc.mgz")
    own = entries["sub-10159"]
    assert (own.texts["group"], own.texts["age"], sorted(own.files)) == (
        "CONTROL",
        "30",
        ["bval", "bvec", "dwi", "freesurfer"],
    )
    assert entries["sub-50004"].problem and "age" not in entries["sub-50004"].texts


def test_ppmi_takes_the_best_run_of_each_session(tmp_path):
    runs = ["BL_acq-B0_run-01", "BL_acq-B1000_run-01", "BL_acq-B1000_run-02", "V04_acq-B0_run-01"]
    entries = found(
        tmp_path, *(own for run in runs for own in dwi(f"sub-3/ses-{run.split('_')[0]}/dwi/sub-3_ses-{run}"))
    )
    assert "run-02" in entries["sub-3_ses-BL"].files["dwi"].name
    assert "fewer than 6 diffusion directions" in entries["sub-3_ses-V04"].problem


@pytest.mark.parametrize(
    "name",
    [
        "qsirecon/sub-1/dwi/sub-1_space-T1w_streamlines.tck.gz",
        "afq/sub-1/dwi/sub-1_desc-prob_tractography.trk",
        "tracts/sub-1/dwi/sub-1_tractogram.trx",
        "tractoflow/sub-1/PFT_Tracking/sub-1__pft_tracking_prob_wm_seed_0.trk",
    ],
)
def test_other_tools_tractograms_are_found(name, tmp_path):
    entries = found(tmp_path, *dwi("sub-1/dwi/sub-1"), f"derivatives/{name}")
    assert entries["sub-1"].files["tractogram"] == tmp_path / "derivatives" / name


def test_another_folder_is_refused(tmp_path):
    with pytest.raises(fp.InputError, match="neither an HCP folder"):
        found(tmp_path, "notes.txt")
