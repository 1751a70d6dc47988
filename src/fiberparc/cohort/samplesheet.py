"""The samplesheet: one row for each scan."""

import os
import re
import unicodedata
from dataclasses import dataclass, field
from difflib import get_close_matches
from pathlib import Path

from fiberparc.errors import InputError, log
from fiberparc.io.atomic import file_name
from fiberparc.io.sheet import column_name, read_sheet
from fiberparc.io.tables import plain, write_table
from fiberparc.sampling.signals import SPACES

FILES = ("tractogram", "b0", "freesurfer", "t1", "labels", "bold", "dwi", "bval", "bvec", "mask")
TEXTS = ("subject", "session", "cohort", "group", "split", "bold_space")
MISSING = ("", "n/a", "na", "#n/a", "nan", "null", "-")
_ALIASES = {"participant_id": "subject", "subject_id": "subject", "session_id": "session"}
_RESERVED = ("atlas", "cohort", "pipeline_info", "report", "report.html")


@dataclass
class Entry:
    """One scan. `texts` has the columns that are not files, covariates too; `problem` is why it cannot run."""

    texts: dict[str, str]
    files: dict[str, Path] = field(default_factory=dict)
    problem: str = ""
    row: int = 0

    @property
    def name(self) -> str:
        return "_".join(filter(None, (self.texts["subject"], self.texts.get("session"))))

    @property
    def folder(self) -> str:
        """Where its results go: its name, made safe."""
        return file_name(self.name) + "_" * (self.name.lower() in _RESERVED)


def is_file_column(name: str) -> bool:
    return name in FILES or name.startswith("scalar_")


def lacks(entry: Entry) -> str:
    """What the entry's files leave wanting, if anything."""
    files = entry.files
    if "tractogram" not in files:
        absent = [name for name in ("dwi", "bval", "bvec") if name not in files]
        if absent:
            return "has no tractogram and no DWI" if "dwi" in absent else f"has DWI but no {' or '.join(absent)}"
    return ""


def _header(path: Path, rows: list[tuple[int, list[str]]]) -> tuple[int, list[str], list[str]]:
    """The header's position among `rows`, its columns, and its problems. Titles above it are passed over."""
    for position, (number, cells) in enumerate(rows[:20]):
        columns = [column_name(own) for own in cells]
        columns = [own if _ALIASES.get(own) in columns else _ALIASES.get(own, own) for own in columns]
        if "subject" not in columns or sum(map(bool, columns)) < 2:
            continue
        problems = [
            f"row {number}: the column {own} appears twice"
            for own in sorted(set(columns))
            if own and columns.count(own) > 1
        ]
        if not {"tractogram", "dwi"} & set(columns):
            problems.append(f"row {number}: there is no tractogram column, and no dwi column")
        for own in columns:
            meant = get_close_matches(own, [name for name in FILES + TEXTS if name not in columns], 1, 0.8)
            if meant and own not in FILES + TEXTS:
                log.warning(f"{path}: the column {own} is taken as a covariate. Did you mean {meant[0]}?")
            if own.startswith("scalar_") and not re.fullmatch(r"scalar_\w+", own, re.ASCII):
                problems.append(f"row {number}: after scalar_, {own} may have only letters, digits and underscores")
        return position, columns, problems
    raise InputError(f"{path} has no header row with a subject column and a tractogram or dwi column.")


def _located(text: str, folder: Path) -> Path:
    """The path as written or, if only that exists, with Windows' separators or the other Unicode form."""
    forms = [text, text.replace("\\", "/"), unicodedata.normalize("NFC", text), unicodedata.normalize("NFD", text)]
    paths = [folder / os.path.expanduser(form) for form in forms]
    return next((own for own in paths if os.path.exists(own)), paths[0])


def _entry(number: int, columns: list[str], cells: list[str], folder: Path) -> tuple[Entry, list[str]]:
    problems = []
    if any(own for index, own in enumerate(cells) if index >= len(columns)):
        problems.append(
            f"has {len(cells)} cells under {len(columns)} headings; a value that holds the separator needs quotes"
        )
    given = {name: plain(own) for name, own in zip(columns, cells, strict=False) if name}
    given = {
        name: own for name, own in given.items() if own.lower() not in MISSING or (name == "subject" and own.isalpha())
    }
    texts = {name: unicodedata.normalize("NFC", own) for name, own in given.items() if not is_file_column(name)}
    files = {name: _located(own, folder) for name, own in given.items() if is_file_column(name)}
    entry = Entry({"subject": ""} | texts, files, row=number)
    if not entry.texts["subject"]:
        problems.append("has no subject")
    elif len(entry.folder.encode()) > 200:
        problems.append("has a subject that is too long for a folder's name")
    elif re.search(r"[\x00-\x1f\x7f-\x9f]", entry.name):
        problems.append(f"has a line break, tab or other control character in its subject, {entry.name!r}")
    for name, allowed in (("split", ("train", "test")), ("bold_space", SPACES)):
        if name in entry.texts:
            entry.texts[name] = entry.texts[name].lower()
            if entry.texts[name] not in allowed:
                problems.append(f"has {name} {given[name]!r}, which must be one of {', '.join(allowed)}")
    entry.problem = lacks(entry)
    return entry, [f"row {number} {problem}" for problem in problems]


def _one_spelling(rows: list[dict[str, str]], column: str) -> None:
    """`Control` and `control.` are one group, spelt as it first was."""
    first: dict[str, str] = {}
    for row in rows:
        row[column] = first.setdefault(unicodedata.normalize("NFKC", row[column]).casefold().rstrip("."), row[column])


def read_samplesheet(path: Path | str, encoding: str | None = None) -> list[Entry]:
    """The entries, or one error with all the sheet's problems. Whether the files exist is not checked here."""
    rows = read_sheet(path := Path(path), encoding)
    position, columns, problems = _header(path, rows)
    entries, seen = [], dict[str, int]()
    for number, cells in rows[position + 1 :]:
        if cells == rows[position][1] or (cells[0].startswith("#") and not any(cells[1:])):
            continue
        entry, own = _entry(number, columns, cells, path.absolute().parent)
        if entry.name and (first := seen.setdefault(entry.folder.casefold(), number)) != number:
            own.append(f"row {number} repeats {entry.name} of row {first}; a session column tells scans apart")
        entries.append(entry)
        problems += own
    if problems or not entries:
        listed = "".join(f"\n  {problem}" for problem in problems or ["there are no rows under the header"])
        raise InputError(f"{path} cannot be used:{listed}")
    for column in ("group", "cohort"):
        _one_spelling([entry.texts for entry in entries if column in entry.texts], column)
    return entries


def write_samplesheet(path: Path, entries: list[Entry]) -> None:
    """With absolute paths, so that it can be edited and used from anywhere."""
    rows = [entry.texts | {name: str(own) for name, own in entry.files.items()} for entry in entries]
    used = dict.fromkeys(["subject", "tractogram", *(name for row in rows for name in row)])
    header = [name for name in TEXTS + FILES if name in used] + [name for name in used if name not in TEXTS + FILES]
    write_table(path, header, ([row.get(name, "") for name in header] for row in rows), delimiter=",")
