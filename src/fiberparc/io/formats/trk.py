"""TrackVis's `.trk`. nibabel interprets the header; the records are read in bulk."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from itertools import chain
from pathlib import Path
from typing import IO, Any, Literal

import numpy as np
from nibabel.orientations import aff2axcodes
from nibabel.streamlines import trk

from fiberparc.errors import FormatError, log
from fiberparc.geometry.affine import affine_of, transform
from fiberparc.geometry.streamlines import Array, Streamlines
from fiberparc.io.formats import source
from fiberparc.io.formats.records import pack_records, read_records
from fiberparc.io.formats.source import Column, Grid, Source

_HEADER = 1000
_NAMES = 10
_DEFAULT_GRID = Grid(affine_of(np.eye(3), np.full(3, -128)), (256, 256, 256))


def _fields(header: Array) -> dict[str, Any]:
    return {name: header[name][0] for name in header.dtype.names or ()}


def _columns(names: Array, total: int, rest: str) -> dict[str, slice]:
    """Which columns each named scalar takes. Those without a name are called `rest`."""
    columns, at = {}, 0
    for encoded in names:
        name, _, width = bytes(encoded).decode("latin-1").partition("\0")
        if name and at < total:
            columns[name] = slice(at, at := min(total, at + (int(width) if width.isdigit() else 1)))
    return columns | ({rest: slice(at, total)} if at < total else {})


def read(path: Path, file: IO[bytes], stack: ExitStack) -> Source:
    raw = file.read(_HEADER)
    if len(raw) < _HEADER:
        raise FormatError("it is truncated in its header")
    order: Literal["<", ">"] = "<" if int.from_bytes(raw[-4:], "little") == _HEADER else ">"
    header = _fields(np.frombuffer(raw, trk.header_2_dtype.newbyteorder(order)))
    width, tail = 3 + int(header["nb_scalars_per_point"]), int(header["nb_properties_per_streamline"])
    if header["hdr_size"] != _HEADER or width < 3 or tail < 0 or not (header["voxel_sizes"] > 0).all():
        raise FormatError("its header is damaged")
    if header["version"] == 1 or header["voxel_to_rasmm"][3, 3] == 0:
        log.warning(f"{path} does not record where its image lies, so its coordinates are voxels of that image.")
        header["voxel_to_rasmm"] = np.eye(4)
    header["voxel_order"] = header["voxel_order"] or b"LPS"  # TrackVis's default
    to_ras = trk.get_affine_trackvis_to_rasmm(header)
    claimed = int(header["nb_streamlines"])
    source.check_count(claimed, 4, file)
    words, odd = divmod(source.size_of(file) - _HEADER, 4)
    if odd:
        raise FormatError("it is truncated in the middle of a streamline")
    per_point = _columns(header["scalar_name"], width - 3, "scalars")
    per_streamline = _columns(header["property_name"], tail, "properties")

    def chunks(scalars: bool) -> Iterator[Streamlines]:
        found = 0
        for offsets, bodies, tails in read_records(Column(file, _HEADER, np.dtype(f"{order}i4"), words), width, tail):
            bodies, tails = bodies.view(np.float32), tails.view(np.float32)
            found += len(tails)
            yield Streamlines(
                transform(to_ras, bodies[:, :3]),
                offsets,
                {name: bodies[:, 3:][:, own] for name, own in per_point.items() if scalars},
                {name: tails[:, own] for name, own in per_streamline.items() if scalars},
            )
        source.check_found(found, claimed or found)  # 0 means that the count was not recorded

    return Source(chunks, grid=Grid(np.array(header["voxel_to_rasmm"], float), tuple(header["dimensions"].tolist())))


def _name(arrays: dict[str, Array], slots: Array) -> list[str]:
    """Fill the header's name slots, and return the arrays that got one."""
    if len(arrays) > _NAMES:
        log.warning(f"A trk file holds {_NAMES} scalars; {', '.join(list(arrays)[_NAMES:])} did not fit. Use trx.")
    taken: set[bytes] = set()
    for slot, (name, values) in enumerate(list(arrays.items())[:_NAMES]):
        suffix = f"\0{values.shape[1]}".encode() if values.shape[1] > 1 else b""
        short = name.encode("latin-1", "replace")[: 20 - len(suffix)]
        short = short[:-2] + b"_%d" % slot if short in taken else short
        taken.add(short)
        slots[slot] = short + suffix
    return list(arrays)[:_NAMES]


def write(path: Path, chunks: Iterable[Streamlines], groups: dict[str, Array], grid: Grid | None) -> None:
    grid = grid or _DEFAULT_GRID
    chunks = iter(chunks)
    first = next(chunks, Streamlines.from_arrays([]))
    header = np.zeros(1, trk.header_2_dtype.newbyteorder("<"))
    header["magic_number"], header["version"], header["hdr_size"] = b"TRACK", 2, _HEADER
    header["dimensions"], header["voxel_to_rasmm"] = grid.shape, grid.affine
    header["voxel_sizes"] = np.linalg.norm(grid.affine[:3, :3], axis=0)
    header["voxel_order"] = "".join(aff2axcodes(grid.affine)).encode()
    per_point = _name(first.per_point, header["scalar_name"][0])
    per_streamline = _name(first.per_streamline, header["property_name"][0])
    from_ras = trk.get_affine_rasmm_to_trackvis(_fields(header))
    with path.open("wb") as file:
        file.seek(_HEADER)
        for chunk in chain([first], chunks):
            bodies = [transform(from_ras, chunk.points), *(chunk.per_point[name] for name in per_point)]
            tails = [np.empty((len(chunk), 0)), *(chunk.per_streamline[name] for name in per_streamline)]
            body, tail = np.hstack(bodies, dtype=np.float32), np.hstack(tails, dtype=np.float32)
            file.write(pack_records(chunk.counts, body, tail).astype("<i4").tobytes())
            header["nb_streamlines"] += len(chunk)
        header["nb_scalars_per_point"], header["nb_properties_per_streamline"] = body.shape[1] - 3, tail.shape[1]
        file.seek(0)
        file.write(header.tobytes())
