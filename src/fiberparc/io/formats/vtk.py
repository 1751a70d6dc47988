"""VTK's legacy polydata, versions 1 to 5.1, text or binary. RAS unless the file says `SPACE=LPS`."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import IO
from urllib.parse import quote, unquote

import numpy as np

from fiberparc.errors import FormatError
from fiberparc.geometry.streamlines import Array, Streamlines
from fiberparc.io.formats import source
from fiberparc.io.formats.polydata import from_lps, text_column
from fiberparc.io.formats.records import pack_records, read_records
from fiberparc.io.formats.source import Column, Columns, Grid, Run, Source
from fiberparc.io.formats.spool import Spool

_TYPES = {
    "float": "f4", "double": "f8", "int": "i4", "unsigned_int": "u4", "short": "i2", "unsigned_short": "u2",
    "char": "i1", "unsigned_char": "u1", "vtktypeint64": "i8", "vtktypeuint64": "u8", "signed_char": "i1",
    "long": "i8", "unsigned_long": "u8", "vtkidtype": "i4", "vtktypeint32": "i4",
}  # fmt: skip
_WIDTHS = {"VECTORS": 3, "NORMALS": 3, "TENSORS": 9, "TENSORS6": 6, "GLOBAL_IDS": 1, "PEDIGREE_IDS": 1}


class _Parser:
    """Walks the sections of a file and notes where each array lies."""

    def __init__(self, file: IO[bytes], stack: ExitStack) -> None:
        self.file, self.stack = file, stack
        self.version = float(file.readline(256).split()[-1])
        self.lps = b"SPACE=LPS" in file.readline(1024).upper()
        self.binary = [word.upper() for word in self.words()] == ["BINARY"]
        if [word.upper() for word in self.words()] != ["DATASET", "POLYDATA"]:
            raise FormatError("it is not polydata")
        self.points: Column | None = None
        self.cells: dict[str, tuple[int, list[Column]]] = {}
        self.data: dict[str, dict[str, Column]] = {"DATASET": {}, "POINT_DATA": {}, "CELL_DATA": {}}
        self.arrays, self.rows = self.data["DATASET"], 0
        while words := self.words():
            self.section(words[0].upper(), words[1:])

    def words(self) -> list[str]:
        """The next line that is neither blank nor metadata."""
        while line := self.file.readline(4096):
            if line.strip() == b"METADATA":
                while self.file.readline(4096).strip():
                    pass
            elif line.strip():
                return line.decode("latin-1").split()
        return []

    def column(self, kind: str, rows: int, width: int = 1) -> Column:
        if kind.lower() not in _TYPES:
            raise FormatError(f"it has an array of the unknown type {kind[:20]!r}")
        dtype = np.dtype(">" + _TYPES[kind.lower()])
        if not self.binary:
            return text_column(self.file, dtype, rows, width, self.stack)
        column = Column(self.file, self.file.tell(), dtype, rows, width)
        self.file.seek(column.end)
        return column

    def string(self) -> bytes:
        if not self.binary:
            return self.file.readline(1 << 16).strip()
        head = self.file.read(1)[0]  # its top two bits say how many bytes hold the length
        length = bytes([head & 63]) + self.file.read((7, 3, 1, 0)[head >> 6])
        return self.file.read(min(int.from_bytes(length), source.size_of(self.file)))

    def field(self) -> None:
        words = self.words()
        if words == ["NULL_ARRAY"]:
            return
        if len(words) != 4 or int(words[1]) * int(words[2]) > source.size_of(self.file):
            raise FormatError("it is truncated in its field data")
        name, width, rows, kind = unquote(words[0]), int(words[1]), int(words[2]), words[3]
        if kind.lower() in ("string", "utf8_string"):
            texts = {self.string() for _ in range(rows * width)}
            self.lps |= name == "SPACE" and b"LPS" in texts
        else:
            self.arrays[name] = self.column(kind, rows, width)

    def section(self, key: str, words: list[str]) -> None:
        if key == "POINTS":
            self.points = self.column(words[1], int(words[0]), 3)
        elif key in ("VERTICES", "LINES", "POLYGONS", "TRIANGLE_STRIPS"):
            count, size = int(words[0]), int(words[1])
            if self.version < 5:
                self.cells[key] = count, [self.column("int", size)]
            else:
                self.cells[key] = max(count - 1, 0), [self.column(self.words()[1], rows) for rows in (count, size)]
        elif key in ("POINT_DATA", "CELL_DATA"):
            self.arrays, self.rows = self.data[key], int(words[0])
        elif key == "FIELD":
            for _ in range(int(words[1])):
                self.field()
        elif key == "SCALARS":
            self.words()  # its LOOKUP_TABLE line
            self.arrays[unquote(words[0])] = self.column(words[1], self.rows, int(words[2]) if words[2:] else 1)
        elif key in _WIDTHS:
            self.arrays[unquote(words[0])] = self.column(words[1], self.rows, _WIDTHS[key])
        elif key == "TEXTURE_COORDINATES":
            self.column(words[2], self.rows, int(words[1]))
        elif key in ("COLOR_SCALARS", "LOOKUP_TABLE"):
            shape = (self.rows, int(words[1])) if key == "COLOR_SCALARS" else (int(words[1]), 4)
            self.column("unsigned_char" if self.binary else "float", *shape)
        else:
            raise FormatError(f"it is damaged: {key[:20]!r} is no VTK section")


def read(path: Path, file: IO[bytes], stack: ExitStack) -> Source:
    parsed = _Parser(file, stack)
    if not parsed.points or (parsed.points.rows and "LINES" not in parsed.cells):
        raise FormatError("it has no lines, so it is a surface, a point cloud or a truncated file")
    if not parsed.points.rows:
        return Source(lambda scalars: iter(()))
    count, lines = parsed.cells["LINES"]
    source.check_count(count, 2, file)

    def runs() -> Iterator[Run]:
        if len(lines) == 2:
            yield from source.runs_of(lines[0].read(), lines[1].rows, lines[1])
            return
        found = 0
        for offsets, rows, _ in read_records(lines[0], 1):
            found += len(offsets) - 1
            yield offsets, rows.ravel()
        source.check_found(found, count)

    vertices = parsed.cells.get("VERTICES", (0, []))[0]
    stored = Columns(parsed.points, runs, parsed.data["POINT_DATA"], parsed.data["CELL_DATA"], vertices)
    return Source((lambda scalars: map(from_lps, stored.chunks(scalars))) if parsed.lps else stored.chunks)


def write(path: Path, chunks: Iterable[Streamlines], groups: dict[str, Array], grid: Grid | None) -> None:
    kinds = {code: name for name, code in reversed(_TYPES.items())} | {"f2": "float", "b1": "unsigned_char"}
    with Spool(path.parent, chunks) as spool, path.open("wb") as file:
        offsets, total = spool.offsets, spool.points.rows
        count = len(offsets) - 1
        file.write(b"# vtk DataFile Version 4.2\nfiberparc SPACE=RAS\nBINARY\nDATASET POLYDATA\n")
        file.write(f"POINTS {total} float\n".encode())
        file.writelines(block.astype(">f4").tobytes() for block in spool.points.blocks())
        file.write(f"\nLINES {count} {count + total}\n".encode())
        for start in range(0, count, 8192):
            own = offsets[start : start + 8193]
            rows = np.arange(own[0], own[-1], dtype=np.int32)[:, None]
            file.write(pack_records(np.diff(own), rows, np.empty((len(own) - 1, 0), np.int32)).astype(">i4").tobytes())
        for key, size, arrays in (("CELL_DATA", count, spool.per_streamline), ("POINT_DATA", total, spool.per_point)):
            if arrays:
                file.write(f"\n{key} {size}\nFIELD FieldData {len(arrays)}".encode())
            for name, parked in arrays.items():
                kind = kinds[parked.dtype.str[1:]]
                file.write(f"\n{quote(name)} {parked.width} {size} {kind}\n".encode())
                file.writelines(block.astype(">" + _TYPES[kind]).tobytes() for block in parked.blocks())
        file.write(b"\n")
