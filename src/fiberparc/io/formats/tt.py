"""DSI Studio's `.tt.gz`: a MATLAB 4 file whose streamlines are stored as steps of 1/32 voxel."""

import re
import struct
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import IO

import numpy as np

from fiberparc.errors import FormatError, log
from fiberparc.geometry.affine import LPS, transform
from fiberparc.geometry.streamlines import Array, Streamlines, members_of
from fiberparc.io.formats import source
from fiberparc.io.formats.source import MAX_POINTS, Column, Grid, Source
from fiberparc.parallel import compiled

_TYPES = {0: "<f8", 10: "<f4", 20: "<i4", 30: "<i2", 40: "<u2", 50: "u1"}


def _matrices(file: IO[bytes]) -> dict[str, Column]:
    found = {}
    while head := file.read(20):
        kind, rows, columns, _, name_size = struct.unpack("<5I", head.ljust(20, b"\xff"))
        if kind - kind % 10 not in _TYPES or name_size > 256:
            raise FormatError("it is damaged or truncated")
        name = file.read(name_size).rstrip(b"\0").decode("latin-1")
        found[name] = Column(file, file.tell(), np.dtype(_TYPES[kind - kind % 10]), rows * columns)
        file.seek(found[name].end)
    return found


@compiled
def _decode(data: Array) -> tuple[Array, Array, int]:
    """The whole streamlines in `data`: their points in voxels, their offsets, and the bytes used."""
    points, offsets = np.empty((len(data) // 3, 3), np.float32), np.zeros(len(data) // 16 + 1, np.int64)
    lines = at = 0
    while at + 16 <= len(data):
        head = data[at : at + 16].copy().view(np.int32)
        size = np.int64(head[0])
        if size < 3 or size % 3 or size > 3 * MAX_POINTS or at + 13 + size > len(data):
            break
        for axis in range(3):
            position = np.int64(head[1 + axis])
            for i in range(size // 3):
                if i:
                    position += data[at + 13 + 3 * i + axis]
                points[offsets[lines] + i, axis] = position / 32
        offsets[lines + 1] = offsets[lines] + size // 3
        lines += 1
        at += 13 + int(size)
    return points[: offsets[lines]], offsets[: lines + 1], at


def read(path: Path, file: IO[bytes], stack: ExitStack) -> Source:
    matrices = _matrices(file)
    tracks = [column for name, column in matrices.items() if re.fullmatch(r"track\d*", name)]
    if not tracks:
        raise FormatError("it has no 'track' matrix")
    if "trans_to_mni" in matrices:
        to_ras = matrices["trans_to_mni"].read().reshape(4, 4).astype(float)
    else:
        log.warning(f"{path} does not record where its image lies, so its origin is a corner of that image.")
        to_ras = np.diag([*matrices["voxel_size"].read().ravel() * LPS, 1])

    def chunks(scalars: bool) -> Iterator[Streamlines]:
        for track in tracks:
            at = 0
            while at < track.rows:
                block = track.read(at, min(at + source.BLOCK, track.rows))
                points, offsets, used = _decode(block.ravel().view(np.int8))
                if not used:
                    raise FormatError("it is damaged or truncated in the middle of a streamline")
                at += used
                yield Streamlines(transform(to_ras, points), offsets)

    groups = {}
    if "cluster" in matrices:
        labels = matrices["cluster"].read().ravel().astype(np.uint16)
        listing = source.beside(path, path.name + ".txt")
        names = listing.read_text("utf-8-sig", "replace").splitlines() if listing.exists() else []
        for label, members in enumerate(members_of(labels, int(labels.max(initial=0)) + 1)):
            groups[names[label].strip() if label < len(names) else f"bundle_{label + 1}"] = members
    return Source(chunks, groups, Grid(to_ras, tuple(matrices["dimension"].read().ravel().tolist())))
