"""Finding scans in an HCP or BIDS folder."""

import os
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from fiberparc.cohort.samplesheet import MISSING, Entry, is_file_column, lacks
from fiberparc.errors import InputError, log
from fiberparc.io.freesurfer import LABEL_VOLUMES, find_volume
from fiberparc.io.sheet import column_name, read_sheet
from fiberparc.io.tractogram import tractogram_stem

MIN_DIRECTIONS = 6
_WHOLE_BRAIN = re.compile(r"_(streamlines|tractogram|tractography)$|__(pft|local)_tracking_")
_HCP = {
    "dwi": "T1w/Diffusion/data.nii.gz",
    "bval": "T1w/Diffusion/bvals",
    "bvec": "T1w/Diffusion/bvecs",
    "mask": "T1w/Diffusion/nodif_brain_mask.nii.gz",
}
_GROUPS = ("group", "diagnosis", "research_group")


def _walk(folder: Path) -> Iterator[Path]:
    """Every file under `folder`, dangling links too, less hidden folders and FreeSurfer's."""
    for root, folders, files in os.walk(folder, followlinks=True):
        folders[:] = sorted(
            own for own in folders if not own.startswith(".") and own not in ("mri", "surf", "label", "work")
        )
        yield from (Path(root, own) for own in sorted(files) if not own.startswith("."))


def _hcp_entry(folder: Path) -> Entry:
    files = {name: folder / own for name, own in _HCP.items() if os.path.lexists(folder / own)}
    if labels := find_volume(folder / "T1w", LABEL_VOLUMES):  # aligned with the diffusion data, unlike MNINonLinear's
        files["labels"] = labels
    tractograms = [
        own for inner in ("T1w/Diffusion", "T1w") for own in sorted((folder / inner).glob("*")) if tractogram_stem(own)
    ]
    runs = sorted(folder.glob("MNINonLinear/Results/rfMRI_REST*/rfMRI_REST*_hp2000_clean*.nii.gz"))
    runs = [own for own in runs if re.search(r"clean(_rclean_tclean)?\.nii\.gz$", own.name)]
    files |= {name: found[0] for name, found in (("tractogram", tractograms), ("bold", runs)) if found}
    return Entry({"subject": folder.name} | ({"bold_space": "mni"} if runs else {}), files)


def _entity(path: Path, key: str) -> str:
    found = re.search(rf"(?:^|[/_])({key}-[A-Za-z0-9]+)", f"{path.name}/{path.parent.parent.name}/{path.parent.name}")
    return found[1] if found else ""


def _gradients(dwi: Path, root: Path) -> dict[str, Path]:
    """The bval and bvec beside `dwi`, or else those that the whole data set inherits."""
    stem = re.sub(r"\.nii(\.gz)?$", "", dwi.name)
    places = {kind: [dwi.with_name(f"{stem}.{kind}"), root / f"dwi.{kind}"] for kind in ("bval", "bvec")}
    return {kind: found for kind, own in places.items() if (found := next(filter(os.path.lexists, own), None))}


def _directions(dwi: Path, root: Path) -> int:
    """How many volumes are diffusion-weighted; -1 if that cannot be told."""
    try:
        return int((np.array(_gradients(dwi, root)["bval"].read_text().split(), float) > 50).sum())
    except (KeyError, OSError, ValueError):
        return -1


def _images(files: list[Path], suffix: str) -> list[Path]:
    return [own for own in files if re.search(rf"{suffix}\.nii(\.gz)?$", own.name)]


def _freesurfer(root: Path, subject: str, session: str) -> Path | None:
    names = [f"{subject}_{session}", f"{subject}/{session}"] * bool(session) + [subject]
    homes = sorted(
        own for inner in ("derivatives", "derivatives/*/sourcedata") for own in root.glob(f"{inner}/*surfer*")
    )
    return next((home / name for name in names for home in homes if (home / name / "mri").is_dir()), None)


def _bids_entry(root: Path, subject: str, session: str, files: list[Path]) -> Entry:
    """Of several runs, the preprocessed one with the most directions. `files` are this scan's, raw and derived."""
    entry = Entry({"subject": subject} | ({"session": session} if session else {}))
    native = [own for own in files if "space-MNI" not in own.name]
    tractograms = [
        own for own in native if _WHOLE_BRAIN.search(tractogram_stem(own) or "") and "bundle-" not in own.name
    ]
    series = _images(native, "_dwi")
    usable = [own for own in series if not 0 <= _directions(own, root) < MIN_DIRECTIONS]
    if usable:
        dwi = max(usable, key=lambda own: (own.exists(), "desc-preproc" in own.name, _directions(own, root)))
        entry.files = {"dwi": dwi} | _gradients(dwi, root)
        if not tractograms and "desc-preproc" not in dwi.name:
            log.info(f"{entry.name}: no preprocessed DWI was found, so {dwi.name} is tracked as it is.")
    if tractograms:
        entry.files["tractogram"] = tractograms[0]
        # A pipeline's tractogram may lie in another space than the raw DWI, so its own b0 comes first.
        if b0 := _images(native, "(_dwiref|__b0_resampled|_desc-b0_dwi)"):
            entry.files["b0"] = b0[0]
    if folder := _freesurfer(root, subject, session):
        entry.files["freesurfer"] = folder
    if runs := [own for own in _images(files, "_bold") if "task-rest" in own.name]:
        entry.files["bold"] = max(
            runs, key=lambda own: (own.exists(), "desc-preproc" in own.name, "space-MNI" not in own.name)
        )
        entry.texts["bold_space"] = "mni" if "space-MNI" in entry.files["bold"].name else "native"
    if series and not usable and not tractograms:
        entry.problem = f"has only series with fewer than {MIN_DIRECTIONS} diffusion directions"
    return entry


def _participants(root: Path) -> dict[str, dict[str, str]]:
    """The rows of `participants.tsv`, by subject, with `group` taken from a column of that meaning."""
    rows = [cells for _, cells in read_sheet(root / "participants.tsv")] if (root / "participants.tsv").exists() else []
    found = {}
    for cells in rows[1:]:
        own = {
            column_name(name): text for name, text in zip(rows[0], cells, strict=False) if text.lower() not in MISSING
        }
        subject = "sub-" + own.pop("participant_id", cells[0]).removeprefix("sub-")
        if column := next((name for name in _GROUPS if name in own), None):
            own["group"] = own[column]
        # CNP marks which scans each subject has, in columns named like our file columns.
        found[subject] = {
            name: text
            for name, text in own.items()
            if name and not is_file_column(name) and name not in ("subject", "session")
        }
    return found


def _bids_entries(root: Path) -> list[Entry]:
    participants = _participants(root)
    raw = sorted(own for own in root.glob("sub-*") if own.is_dir())
    by_subject: dict[str, list[Path]] = {
        subject: [] for subject in sorted({own.name for own in raw} | set(participants))
    }
    for folder in [root / "derivatives", *raw]:
        for path in _walk(folder):
            if subject := _entity(path, "sub"):
                by_subject.setdefault(subject, []).append(path)
    entries = []
    for subject, files in sorted(by_subject.items()):
        diffusion = [own for own in files if "_dwi." in own.name or tractogram_stem(own)]
        sessions = sorted({_entity(own, "ses") for own in diffusion})
        for session in [own for own in sessions if own] or [""]:
            own_files = [
                own
                for own in files
                if _entity(own, "ses") == session or (len(sessions) <= 2 and not _entity(own, "ses") and "" in sessions)
            ]
            entry = _bids_entry(root, subject, session, own_files)
            entry.texts = participants.get(subject, {}) | entry.texts
            entries.append(entry)
    return entries


def discover(root: Path) -> list[Entry]:
    """The scans of an HCP or BIDS folder. An optional file that is not fetched yet is left out, with a warning."""
    root = root.absolute()
    hcp = sorted(own for own in root.iterdir() if (own / "T1w").is_dir() or (own / "MNINonLinear").is_dir())
    entries = [_hcp_entry(own) for own in hcp] if hcp else _bids_entries(root)
    if not entries:
        raise InputError(f"{root} is neither an HCP folder (<subject>/T1w) nor a BIDS folder (sub-<label>).")
    for entry in entries:
        needed = ("tractogram",) if "tractogram" in entry.files else ("dwi", "bval", "bvec")
        for name, path in list(entry.files.items()):
            if name not in needed and not path.exists():
                log.warning(f"{entry.name} goes on without {path}, a link to a file that is not there.")
                del entry.files[name]
        entry.problem = entry.problem or lacks(entry)
    return entries
