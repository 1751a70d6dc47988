"""Tables as spreadsheets save them, in any of their encodings and with any of their separators."""

import codecs
import csv
import io
import re
import unicodedata
from pathlib import Path

from fiberparc.errors import FormatError, log, reading

MAX_BYTES = 100 * 10**6
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a"))


def _decode(raw: bytes, path: Path, encoding: str | None) -> str:
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise FormatError("it is a workbook; save it as CSV")
    if encoding := encoding or next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None):
        return raw.decode(encoding)
    if raw.count(0) > len(raw) // 4:
        return raw.decode("utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be")
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError as error:
        line = raw[: error.start].count(b"\n") + 1
    advice = "save it as CSV UTF-8, or name its code page with --input_encoding"
    if not raw.decode("utf-8", "ignore").isascii():
        raise FormatError(f"row {line} is not UTF-8, though other rows seem to be; {advice}")
    text = raw.decode("cp1252", "replace")
    # Western text has an accent here and there; other alphabets, read this way, give runs of them, or symbols.
    if re.search(r"[^\x00-\x7f]{3}|\ufffd|[A-Za-z][\x80-\x9f\xa1-\xbf\u0192-\u2018\u201a-\u2122]+[a-z]", text):
        raise FormatError(f"row {line} is neither UTF-8 nor Windows-1252; {advice}")
    log.warning(
        f"{path} is not UTF-8 (row {line}) and was read as Windows-1252. If its accents come out wrong, {advice}."
    )
    return text


def read_sheet(path: Path, encoding: str | None = None) -> list[tuple[int, list[str]]]:
    """The rows that are not empty, each with its number as a spreadsheet shows it. Cells are trimmed text."""
    with reading(path, "a table"):
        if path.stat().st_size > MAX_BYTES:
            raise FormatError(f"it is over {MAX_BYTES:,} bytes")
        text = _decode(path.read_bytes(), path, encoding).translate(_INVISIBLE)

        def parse(separator: str) -> list[list[str]]:
            return list(csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True))

        def splits(separator: str) -> int:
            return sum(sum(map(bool, row)) > 1 for row in parse(separator)[:50])

        declared = re.match(r'"?sep=(.)', text)
        rows = parse(declared[1] if declared else max("\t;,|", key=splits))
        if any("\n" in own and len(own) > 200 for row in rows for own in row) or text.count('"') % 2:
            opened = next((number for number, row in enumerate(rows, 1) if any("\n" in own for own in row)), None)
            if opened:
                raise FormatError(f"row {opened} opens a quotation mark that is never closed")
        trimmed = [(number, [own.strip() for own in row]) for number, row in enumerate(rows, 1)]
        return [(number, cells) for number, cells in trimmed[bool(declared) :] if any(cells)]


def column_name(text: str) -> str:
    """A heading in lower case, with underscores for spaces."""
    return re.sub(r"[\s\-]+", "_", unicodedata.normalize("NFC", text).strip().lower())
