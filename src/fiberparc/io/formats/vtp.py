"""VTK's XML polydata: text, base64 or appended, raw or compressed. RAS unless a `SPACE` field says LPS."""

import base64
import lzma
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from functools import partial
from html import escape
from pathlib import Path
from typing import IO, Literal
from xml.parsers import expat

import lz4.block
import numpy as np

from fiberparc.errors import FormatError
from fiberparc.geometry.streamlines import Array, Streamlines
from fiberparc.io.formats import source
from fiberparc.io.formats.polydata import counting, from_lps, text_column
from fiberparc.io.formats.source import BLOCK, Column, Columns, Grid, Source
from fiberparc.io.formats.spool import Spool

_INFLATE: dict[str, Callable[[bytes, int], bytes]] = {
    "vtkZLibDataCompressor": lambda data, size: zlib.decompressobj().decompress(data, size),
    "vtkLZMADataCompressor": lambda data, size: lzma.LZMADecompressor().decompress(data, size),
    "vtkLZ4DataCompressor": lz4.block.decompress,
}


@dataclass
class _Element:
    """A data array's attributes, the section and piece it stands in, and where its inline text was parked."""

    attributes: dict[str, str]
    section: str
    piece: int
    start: int


class _AppendedDataError(Exception):
    """Stops the XML parser where the XML ends."""


class _Document:
    def __init__(self, file: IO[bytes], stack: ExitStack) -> None:
        self.file, self.stack, self.inline = file, stack, source.unpack([], stack)
        self.root: dict[str, str] = {}
        self.pieces: list[dict[str, str]] = []
        self.elements: list[_Element] = []
        self.open: list[str] = []
        self.appended, self.raw = 0, False
        self.parser = expat.ParserCreate()
        self.parser.buffer_text = True
        self.parser.StartElementHandler, self.parser.CharacterDataHandler = self.enter, self.text
        self.parser.EndElementHandler = lambda tag: self.open.pop()
        self.parser.StartDoctypeDeclHandler = self.refuse_doctype
        with suppress(_AppendedDataError):
            self.parser.ParseFile(file)
        self.inline.flush()
        if self.root.get("type") != "PolyData":
            raise FormatError("it is not polydata")
        self.order: Literal["<", ">"] = ">" if self.root.get("byte_order") == "BigEndian" else "<"
        self.size_type = np.dtype(self.root.get("header_type", "UInt32").lower()).newbyteorder(self.order)

    def refuse_doctype(self, *_: object) -> None:
        raise FormatError("it has a DOCTYPE, which no VTK file has")

    def enter(self, tag: str, attributes: dict[str, str]) -> None:
        if tag == "VTKFile":
            self.root = attributes
        elif tag == "Piece":
            self.pieces.append(attributes)
        elif tag in ("DataArray", "Array"):
            self.inline.write(b" ")
            self.elements.append(_Element(attributes, self.open[-1], len(self.pieces) - 1, self.inline.tell()))
        elif tag == "AppendedData":
            self.file.seek(max(0, source.size_of(self.file) - 256))
            if b"</VTKFile>" not in self.file.read():
                raise FormatError("it is truncated: its closing tag is missing")
            self.file.seek(self.parser.CurrentByteIndex)
            self.appended = self.parser.CurrentByteIndex + self.file.read(4096).index(b"_") + 1
            self.raw = attributes.get("encoding") == "raw"
            raise _AppendedDataError
        self.open.append(tag)

    def text(self, text: str) -> None:
        if self.open[-1] in ("DataArray", "Array"):
            is_text = self.elements[-1].attributes.get("format") == "ascii"
            self.inline.write((text if is_text else "".join(text.split())).encode())

    def reader(self, element: _Element) -> Callable[[int], bytes]:
        """A function that gives the next so many bytes of an array, decoded from base64 where need be."""
        appended = element.attributes["format"] == "appended"
        file, spare = self.file if appended else self.inline, bytearray()
        file.seek(self.appended + int(element.attributes["offset"]) if appended else element.start)

        def read(size: int) -> bytes:
            if size > source.size_of(file):
                raise FormatError("it is truncated: an array claims more than the file holds")
            if appended and self.raw:
                spare.extend(file.read(size))
            else:
                spare.extend(base64.b64decode(file.read(max(0, -((len(spare) - size) // 3)) * 4)))
            if len(spare) < size:
                raise FormatError("it is truncated in the middle of an array")
            taken = bytes(spare[:size])
            del spare[:size]
            return taken

        return read

    def sizes(self, read: Callable[[int], bytes], count: int) -> list[int]:
        return np.frombuffer(read(count * self.size_type.itemsize), self.size_type).tolist()

    def blocks(self, element: _Element) -> Iterator[bytes]:
        read = self.reader(element)
        if not self.root.get("compressor"):
            (size,) = self.sizes(read, 1)
            yield from (read(min(BLOCK, size - start)) for start in range(0, size, BLOCK))
            return
        count, size, _ = self.sizes(read, 3)
        if count and not 0 < size <= 1 << 30:
            raise FormatError(f"it claims compressed blocks of {size:,} bytes")
        for packed in self.sizes(read, count):
            yield _INFLATE[self.root["compressor"]](read(packed), size)

    def column(self, element: _Element, rows: int) -> Column:
        kind, width = element.attributes["type"].lower(), int(element.attributes.get("NumberOfComponents", 1))
        dtype = np.dtype("u1" if kind == "string" else kind).newbyteorder(self.order)
        if dtype.kind not in "iuf":
            raise FormatError(f"it has an array of the unknown type {kind!r}")
        if element.attributes["format"] == "ascii":
            self.inline.seek(element.start)
            return text_column(self.inline, dtype, rows, width, self.stack)
        if element.attributes["format"] == "appended" and self.raw and not self.root.get("compressor"):
            if self.sizes(self.reader(element), 1)[0] < rows * width * dtype.itemsize:
                raise FormatError("it is truncated: an array is shorter than its header claims")
            return Column(self.file, self.file.tell(), dtype, rows, width)
        return Column(source.unpack(self.blocks(element), self.stack), 0, dtype, rows, width)

    def section(self, piece: int, name: str) -> dict[str, _Element]:
        own = [element for element in self.elements if (element.piece, element.section) == (piece, name)]
        numeric = [element for element in own if element.attributes["type"] not in ("String", "Bit")]
        return {element.attributes.get("Name", name): element for element in numeric}

    def piece(self, index: int, scalars: bool) -> Columns:
        points, vertices, count = (
            int(self.pieces[index].get(f"NumberOf{of}", 0)) for of in ("Points", "Verts", "Lines")
        )
        source.check_count(count, 0, self.file)
        lines = self.section(index, "Lines")
        offsets = np.append(0, self.column(lines["offsets"], count).read().astype(np.int64))
        connectivity = self.column(lines["connectivity"], int(offsets[-1]))
        (positions,) = self.section(index, "Points").values()
        per_point, per_line = (
            {name: self.column(element, rows) for name, element in self.section(index, key).items() if scalars}
            for key, rows in (("PointData", points), ("CellData", vertices + count))
        )
        runs = partial(source.runs_of, offsets, connectivity.rows, connectivity)
        return Columns(self.column(positions, points), runs, per_point, per_line, vertices)


def read(path: Path, file: IO[bytes], stack: ExitStack) -> Source:
    document = _Document(file, stack)
    filled = [index for index, piece in enumerate(document.pieces) if int(piece.get("NumberOfLines", 0))]
    if not filled and any(int(piece.get("NumberOfPoints", 0)) for piece in document.pieces):
        raise FormatError("it has no lines, so it is a surface or a point cloud")
    fields = [element for element in document.elements if element.section == "FieldData"]
    spaces = [document.column(element, 3) for element in fields if element.attributes.get("Name") == "SPACE"]
    lps = any(space.read().tobytes() == b"LPS" for space in spaces)

    def chunks(scalars: bool) -> Iterator[Streamlines]:
        for index in filled:
            own = document.piece(index, scalars).chunks(scalars)
            yield from map(from_lps, own) if lps else own

    return Source(chunks)


def write(path: Path, chunks: Iterable[Streamlines], groups: dict[str, Array], grid: Grid | None) -> None:
    appended: list[tuple[int, np.dtype, Iterable[Array]]] = []

    def array(name: str, dtype: np.dtype, rows: int, width: int, blocks: Iterable[Array]) -> str:
        dtype = np.dtype({"f2": "<f4", "b1": "u1"}.get(dtype.str[1:], dtype.str))
        offset = sum(8 + size for size, _, _ in appended)
        appended.append((rows * width * dtype.itemsize, dtype, blocks))
        kind = dtype.name.capitalize().replace("Ui", "UI")
        described = f'type="{kind}" Name="{escape(name)}" NumberOfComponents="{width}"'
        return f'<DataArray {described} format="appended" offset="{offset}"/>\n'

    with Spool(path.parent, chunks) as spool, path.open("wb") as file:
        ends, total = spool.offsets[1:], spool.points.rows
        xml = (
            '<?xml version="1.0"?>\n'
            '<VTKFile type="PolyData" version="1.0" byte_order="LittleEndian" header_type="UInt64">\n<PolyData>\n'
            '<FieldData><Array type="String" Name="SPACE" NumberOfTuples="1" format="ascii">82 65 83 0</Array>'
            f'</FieldData>\n<Piece NumberOfPoints="{total}" NumberOfLines="{len(ends)}">\n'
        )
        sections = {"PointData": spool.per_point, "CellData": spool.per_streamline, "Points": {"Points": spool.points}}
        for section, named in sections.items():
            arrays = [array(name, own.dtype, own.rows, own.width, own.blocks()) for name, own in named.items()]
            xml += f"<{section}>\n{''.join(arrays)}</{section}>\n"
        index = "<i4" if total < 2**31 else "<i8"
        xml += "<Lines>\n" + array("connectivity", np.dtype(index), total, 1, counting(total, index))
        xml += array("offsets", np.dtype(index), len(ends), 1, [ends]) + "</Lines>\n</Piece>\n</PolyData>\n"
        file.write(xml.encode() + b'<AppendedData encoding="raw">\n_')
        for size, dtype, blocks in appended:
            file.write(size.to_bytes(8, "little"))
            file.writelines(block.astype(dtype, copy=False).tobytes() for block in blocks)
        file.write(b"\n</AppendedData>\n</VTKFile>\n")
