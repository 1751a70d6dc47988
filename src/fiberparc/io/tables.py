"""Tab-separated results that stay text in a spreadsheet."""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fiberparc.errors import reading
from fiberparc.io.atomic import whole_file

_FORMULA = re.compile(r"'*[=+\-@\t\r]")


def cell(value: Any) -> str:
    """Absent values are empty, and text that a spreadsheet would run as a formula gets a leading apostrophe."""
    if isinstance(value, str):
        return "'" + value if _FORMULA.match(value) else value
    if isinstance(value, float | np.floating):
        return "" if value != value else f"{value:.7g}"
    return "" if value is None else str(value)


def plain(text: str) -> str:
    """Text without the apostrophe that `cell` may have given it."""
    return text[1:] if text[:1] == "'" and _FORMULA.match(text) else text


def write_table(path: Path, header: Sequence[str], rows: Iterable[Iterable[Any]], *, delimiter: str = "\t") -> None:
    with whole_file(path) as partial, partial.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, delimiter=delimiter, lineterminator="\n")
        writer.writerow(map(cell, header))
        writer.writerows(map(cell, row) for row in rows)


def read_table(path: Path) -> Iterator[dict[str, str]]:
    """The rows that `write_table` wrote, as text."""
    with reading(path, "a table"), path.open(encoding="utf-8", newline="") as file:
        for row in csv.DictReader(file, delimiter="\t"):
            yield {key: plain(text) for key, text in row.items()}


def number(text: str) -> float:
    """A cell of `read_table` as a number; NaN if it is empty."""
    return float(text) if text else np.nan
