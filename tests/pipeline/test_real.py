"""Real scans: in the three cohorts' layouts from DWI to the report, and with the published models."""

import nibabel
import numpy as np
import pytest
from engine import Run, sheet
from support import DATA, ORACLES, needs_data, table

pytestmark = [pytest.mark.pipeline, needs_data]


def link(path, target):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.symlink_to(target)


def fill_hcp(folder, own):
    for name, source in {"data.nii.gz": "dwi.nii.gz", "bvals": "dwi.bval", "bvecs": "dwi.bvec"}.items():
        link(folder / "T1w/Diffusion" / name, own / "dwi" / source)
    link(folder / "T1w/Diffusion/nodif_brain_mask.nii.gz", own / "dwi/mask.nii.gz")
    labels = nibabel.load(own / "freesurfer/mri/aparc+aseg.mgz")
    aligned = np.linalg.inv(np.loadtxt(own / "true_dwi_to_t1_ras.txt")) @ labels.affine
    nibabel.save(nibabel.Nifti1Image(labels.get_fdata(), aligned), folder / "T1w/aparc+aseg.nii.gz")
    link(
        folder / "MNINonLinear/Results/rfMRI_REST1_LR/rfMRI_REST1_LR_hp2000_clean.nii.gz",
        DATA / "bold/task_bold.nii.gz",
    )


def fill_bids(stem, own):
    for ending in ("nii.gz", "bval", "bvec"):
        link(stem.with_name(f"{stem.name}_dwi.{ending}"), own / f"dwi/dwi.{ending}")


def test_three_cohorts_from_dwi_to_the_report(tmp_path):
    scans = sorted(DATA.glob("cohort/sub-*"))
    fill_hcp(tmp_path / "HCP/100307", scans[0])
    fill_bids(tmp_path / "CNP/sub-10159/dwi/sub-10159", scans[2])
    fill_bids(tmp_path / "CNP/sub-10171/dwi/sub-10171", tmp_path / "not fetched")
    link(tmp_path / "CNP/derivatives/freesurfer/sub-10159", scans[2] / "freesurfer")
    for session, own in {"BL": scans[1], "V04": scans[3]}.items():
        fill_bids(tmp_path / f"PPMI/sub-3101/ses-{session}/dwi/sub-3101_ses-{session}_acq-B1000_dir-AP_run-01", own)

    arguments = ["--input", "HCP,CNP,PPMI", "--train_cohort", "HCP", "--track_streamlines", 8000, "--methods", "dfc"]
    run = Run(tmp_path, ["-profile", "test", *arguments])(fails=True)
    failed = {name for name, status in run.statuses().items() if status == "failed"}
    assert failed == {"sub-10171"} and len(run.labels()) == 4
    assert run.said.index("is a link to a file that is not there") < run.said.index("TRACK")
    cohort = run.out / "cohort"
    assert [row["cohort"] for row in table(cohort / "metrics_by_cohort.tsv", metric="db")] == ["HCP", "CNP", "PPMI"]
    assert [float(row["value"]) > 0.3 for row in table(cohort / "metrics.tsv", metric="tapc")] == [True, True]
    assert table(cohort / "metrics.tsv", metric="endpoint_correlation") and table(
        cohort / "retest.tsv", measure="md_mean"
    )
    assert len(table(cohort / "samplesheet.csv")) == 5 and "4 of 5 scans" in (run.out / "report.html").read_text()


def test_published_models_as_they_come(tmp_path):
    rows = [{"subject": "a", "tractogram": ORACLES / "streamlines.tck"}]
    arguments = ["--input", sheet(tmp_path / "a.tsv", rows), "--methods", "dfc,supwma", "--min_length", 0]
    arguments += ["--dfc_model", ORACLES / "dfc", "--supwma_model", ORACLES / "supwma/TrainedModels_TwoStage.tar.gz"]
    run = Run(tmp_path, [*arguments, "--keep_outliers", "--cluster_names", next(DATA.glob("org/*.csv"))])
    assert "Give --reference, or --registered" in run(fails=True).said
    labels = np.load(run("--registered", "-resume").out / "a/dfc/labels.npy")
    assert np.mean(labels == np.load(ORACLES / "dfc/expected.npz")["label_geometry"]) >= 0.998
    assert any(row["tract"].startswith("Sup-") for row in table(run.out / "a/supwma/clusters.tsv"))
