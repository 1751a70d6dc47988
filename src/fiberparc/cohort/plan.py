"""The plan of a run: its scans, from one or more samplesheets and folders, as the pipeline reads it."""

import hashlib
import json
import re
from pathlib import Path

from fiberparc.cohort.discover import discover
from fiberparc.cohort.samplesheet import Entry, read_samplesheet, write_samplesheet
from fiberparc.errors import InputError, reading
from fiberparc.io.atomic import whole_folder


def task_name(entry: Entry) -> str:
    """A name that is safe in any shell, file system and scheduler."""
    if re.fullmatch(r"[A-Za-z0-9][\w\-]{0,59}", entry.name, re.ASCII) and entry.name != "cohort":
        return entry.name
    return (
        "s"
        + re.sub(r"\W", "", entry.name, flags=re.ASCII)[:20]
        + "-"
        + hashlib.sha256(entry.name.encode()).hexdigest()[:8]
    )


def _selected(entries: list[Entry], labels: list[str]) -> list[Entry]:
    wanted = {label.removeprefix("sub-") for label in labels}
    if unknown := wanted - {entry.texts["subject"].removeprefix("sub-") for entry in entries}:
        raise InputError(f"--participant_label names {', '.join(sorted(unknown))}, which the input does not have.")
    return [entry for entry in entries if not wanted or entry.texts["subject"].removeprefix("sub-") in wanted]


def gather(
    inputs: list[Path],
    *,
    labels: list[str],
    train_cohorts: list[str],
    covariates: list[str],
    encoding: str | None = None,
) -> list[Entry]:
    """The entries of all `inputs`, each with its cohort and its split."""
    entries = []
    for path in inputs:
        found = discover(path) if path.is_dir() else read_samplesheet(path, encoding)
        for entry in found:
            if path.is_dir() or len(inputs) > 1:
                entry.texts.setdefault("cohort", path.resolve().name if path.is_dir() else path.stem)
        entries += found
    entries = _selected(entries, labels)
    cohorts_of: dict[str, set[str]] = {}
    for entry in entries:
        cohorts_of.setdefault(entry.texts["subject"].casefold(), set()).add(entry.texts.get("cohort", ""))
    for entry in entries:  # sub-01 of one cohort is not sub-01 of another
        if len(inputs) > 1 and len(cohorts_of[entry.texts["subject"].casefold()]) > 1:
            entry.texts["subject"] = f"{entry.texts['cohort']}_{entry.texts['subject']}"
    if len({entry.folder.casefold() for entry in entries}) < len(entries):
        raise InputError("Two inputs of one cohort name have the same subject. Give them a cohort column.")

    cohorts = sorted({entry.texts.get("cohort", "") for entry in entries})
    if unknown := set(train_cohorts) - set(cohorts):
        raise InputError(
            f"--train_cohort names {', '.join(sorted(unknown))}, but the cohorts are {', '.join(cohorts) or 'unnamed'}."
        )
    if unknown := set(covariates) - {name for entry in entries for name in entry.texts}:
        raise InputError(f"--covariates names {', '.join(sorted(unknown))}, which no subject has.")
    for entry in entries:
        if train_cohorts and entry.texts.get("cohort") not in train_cohorts:
            entry.texts["split"] = "test"
    return entries


def save_plan(path: Path, entries: list[Entry]) -> None:
    """`plan.json` for the pipeline, and `samplesheet.csv` for the user to edit."""
    listed = [
        {"id": task_name(entry), "name": entry.name, "folder": entry.folder, "problem": entry.problem, "row": entry.row}
        | {"texts": entry.texts, "files": {name: str(own) for name, own in entry.files.items()}}
        for entry in entries
    ]
    with whole_folder(path, "plan") as folder:
        (folder / "plan.json").write_text(json.dumps(listed, indent=1))
        write_samplesheet(folder / "samplesheet.csv", entries)


def load_plan(path: Path) -> dict[str, Entry]:
    """The entries by task name, without their files."""
    with reading(path, "a plan"):
        return {own["id"]: Entry(own["texts"]) for own in json.loads((path / "plan.json").read_text())}
