"""TRX: a zip file, or a folder, of raw arrays whose names give their width and type."""

import json
import zipfile
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import IO
from urllib.parse import unquote

import numpy as np

from fiberparc.errors import FormatError
from fiberparc.geometry.streamlines import Array, Streamlines
from fiberparc.io.atomic import file_name
from fiberparc.io.formats import source
from fiberparc.io.formats.source import Column, Columns, Grid, Source
from fiberparc.io.formats.spool import Spool

_Locate = Callable[[str], tuple[IO[bytes], int, int]]
"""From a member's name to the file that holds its bytes, their start and their number."""


def read(path: Path, file: IO[bytes], stack: ExitStack) -> Source:
    if not zipfile.is_zipfile(file):
        raise FormatError("it is truncated: the zip file's directory is missing")
    archive = stack.enter_context(zipfile.ZipFile(file))

    def locate(name: str) -> tuple[IO[bytes], int, int]:
        member = archive.getinfo(name)
        if member.file_size > source.MAX_UNPACKED:
            raise FormatError(f"{name} unpacks to over {source.MAX_UNPACKED:,} bytes, which is the limit")
        if member.compress_type != zipfile.ZIP_STORED:
            unpacked = source.unpack(source.blocks_of(archive.open(member)), stack)
            return unpacked, 0, source.size_of(unpacked)
        return file, source.member_start(file, member), member.file_size

    return _source([name for name in archive.namelist() if not name.endswith("/")], locate)


def read_folder(path: Path, stack: ExitStack) -> Source:
    def locate(name: str) -> tuple[IO[bytes], int, int]:
        return stack.enter_context((path / name).open("rb")), 0, (path / name).stat().st_size

    return _source([member.relative_to(path).as_posix() for member in path.rglob("*") if member.is_file()], locate)


def _source(members: list[str], locate: _Locate) -> Source:
    if "header.json" not in members:
        raise FormatError("it has no header.json, so it is not TRX")
    file, start, size = locate("header.json")
    header = json.loads(Column(file, start, np.dtype("u1"), min(size, source.BLOCK)).read().tobytes())
    grid = Grid(np.array(header["VOXEL_TO_RASMM"], float).reshape(4, 4), tuple(np.ravel(header["DIMENSIONS"]).tolist()))
    streamlines, vertices = int(header["NB_STREAMLINES"]), int(header["NB_VERTICES"])
    if not streamlines:
        return Source(lambda scalars: iter(()), grid=grid)

    columns: dict[str, dict[str, Column]] = {"": {}, "dpv": {}, "dps": {}}
    groups = {}
    for member in members:
        folder, _, base = member.rpartition("/")
        if folder not in (*columns, "groups") or base.startswith(".") or base.endswith(".json"):
            continue
        name, _, kind = base.rpartition(".")
        stem, _, digits = name.rpartition(".")
        name, width = (stem, int(digits)) if stem and digits.isdigit() else (name, 1)
        dtype = np.dtype("bool" if kind == "bit" else kind).newbyteorder("<")
        if dtype.kind not in "biuf":
            raise FormatError(f"{member} does not hold numbers")
        with_bytes, start, size = locate(member)
        column = Column(with_bytes, start, dtype, size // (dtype.itemsize * width), width)
        if folder == "groups":
            groups[unquote(name)] = column.read().ravel().astype(np.int64)
            if with_bytes is not file:
                with_bytes.close()  # there can be more groups than a process may have open files
        else:
            columns[folder][unquote(name).strip()] = column

    points, starts = columns[""].get("positions"), columns[""].get("offsets")
    if not points or not starts or points.rows != vertices or starts.rows not in (streamlines, streamlines + 1):
        raise FormatError(f"its header claims {streamlines:,} streamlines of {vertices:,} points, which it lacks")
    source.check_count(streamlines, 0, file)
    if any(len(group) and not 0 <= group.min() <= group.max() < streamlines for group in groups.values()):
        raise FormatError("a group refers to a streamline that is not there")
    offsets = np.append(starts.read(0, streamlines).astype(np.int64), vertices)  # older files omit the total
    stored = Columns(points, lambda: source.runs_of(offsets, vertices), columns["dpv"], columns["dps"])
    return Source(stored.chunks, groups, grid)


def _member(folder: str, name: str, width: int, dtype: np.dtype) -> zipfile.ZipInfo:
    parts = [file_name(name).replace(".", "%2E"), *([str(width)] if width > 1 else [])]
    return zipfile.ZipInfo(folder + ".".join([*parts, "bit" if dtype.kind == "b" else dtype.name]))


def write(path: Path, chunks: Iterable[Streamlines], groups: dict[str, Array], grid: Grid | None) -> None:
    grid = grid or Grid(np.eye(4), (1, 1, 1))
    with Spool(path.parent, chunks) as spool, zipfile.ZipFile(path, "w") as archive:
        offsets = spool.offsets
        header = {
            "DIMENSIONS": list(grid.shape),
            "VOXEL_TO_RASMM": grid.affine.tolist(),
            "NB_VERTICES": spool.points.rows,
            "NB_STREAMLINES": len(offsets) - 1,
        }
        archive.writestr(zipfile.ZipInfo("header.json"), json.dumps(header))
        if len(offsets) == 1:
            return
        archive.writestr(zipfile.ZipInfo("offsets.uint64"), offsets.astype("<u8").tobytes())
        arrays = {"": {"positions": spool.points}, "dpv/": spool.per_point, "dps/": spool.per_streamline}
        for folder, named in arrays.items():
            for name, parked in named.items():
                member = _member(folder, name, parked.width, parked.dtype)
                member.file_size = parked.size
                with archive.open(member, "w") as target:
                    parked.copy_to(target)
        for name, indices in groups.items():
            if len(indices):  # trx-python cannot open an empty group
                archive.writestr(_member("groups/", name, 1, np.dtype("u4")), indices.astype("<u4").tobytes())
