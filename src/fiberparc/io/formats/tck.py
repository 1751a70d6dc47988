"""MRtrix3's `.tck`: a text header, then points, with a NaN point after each streamline and an infinite one last."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import IO

import numpy as np

from fiberparc.errors import FormatError, log
from fiberparc.geometry.streamlines import Array, Streamlines
from fiberparc.io.formats import source
from fiberparc.io.formats.source import CHUNK_POINTS, MAX_POINTS, Column, Grid, Source
from fiberparc.parallel import compiled

_TYPES = {"float32le": "<f4", "float32be": ">f4", "float64le": "<f8", "float64be": ">f8"}


@compiled
def _split(flat: Array) -> tuple[Array, int, bool]:
    """Close the gaps between streamlines, in place. Returns offsets, the rows used, and whether the file ended."""
    offsets = np.empty(len(flat) // 3 + 2, np.int64)
    offsets[0] = lines = kept = used = 0
    for row in range(len(flat) // 3):
        x, y, z = flat[3 * row], flat[3 * row + 1], flat[3 * row + 2]
        if not abs(x) < np.inf:
            ended = np.isinf(x) and np.isinf(y) and np.isinf(z)
            if ended or (np.isnan(x) and np.isnan(y) and np.isnan(z)):
                if not ended or kept > offsets[lines]:
                    lines += 1
                    offsets[lines] = kept
                used = row + 1
                if ended:
                    return offsets[: lines + 1].copy(), used, True
                continue
        flat[3 * kept], flat[3 * kept + 1], flat[3 * kept + 2] = x, y, z
        kept += 1
    return offsets[: lines + 1].copy(), used, False


def _header(file: IO[bytes]) -> dict[str, str]:
    fields = {}
    while (line := file.readline(1 << 20)).strip() != b"END":
        if not line or b"\0" in line:
            raise FormatError("its header has no END line")
        key, _, value = line.decode("latin-1").partition(":")
        fields[key.strip().lower()] = value.strip()
    return fields


def read(path: Path, file: IO[bytes], stack: ExitStack) -> Source:
    fields = _header(file)
    if fields.get("datatype", "").lower() not in _TYPES or len(fields.get("file", "").split()) != 2:
        raise FormatError("its header lacks a valid 'datatype' or 'file' line")
    dtype, start = np.dtype(_TYPES[fields["datatype"].lower()]), int(fields["file"].split()[1])
    if start < file.tell() - 1:
        raise FormatError("its header says that the points start inside the header")
    claimed = int(fields.get("count", 0))
    rows = Column(file, start, dtype, (source.size_of(file) - start) // (3 * dtype.itemsize), 3)
    # Tools that select streamlines often keep the old count, so the end marker outranks it.
    if not np.isinf(rows.read(max(rows.rows - 1, 0))).any():
        source.check_count(claimed, 12, file)

    def chunks(scalars: bool) -> Iterator[Streamlines]:
        at, found, size, ended = 0, 0, CHUNK_POINTS, False
        while not ended and at < rows.rows:
            points = source.as_points(rows.read(at, min(at + size, rows.rows)))
            offsets, used, ended = _split(points.reshape(-1))
            if np.diff(offsets).max(initial=0) > MAX_POINTS or (not used and size > MAX_POINTS):
                raise FormatError(f"a streamline has over {MAX_POINTS:,} points, which is the limit")
            if not used and at + size >= rows.rows:
                raise FormatError("it is truncated in the middle of a streamline")
            at, found, size = at + used, found + len(offsets) - 1, size if used else 2 * size
            yield Streamlines(points[: offsets[-1]], offsets)
        if not ended and not 0 < claimed <= found:
            raise FormatError(f"it is truncated: it ends after {found:,} of {claimed:,} streamlines")
        if claimed not in (0, found):
            log.warning(f"{path} holds {found:,} streamlines where its header says {claimed:,}; all were read.")

    return Source(chunks)


def write(path: Path, chunks: Iterable[Streamlines], groups: dict[str, Array], grid: Grid | None) -> None:
    header = "mrtrix tracks\ncount: {:010d}\ndatatype: Float32LE\nfile: . 67\nEND\n"
    count = 0
    with path.open("wb") as file:
        file.write(header.format(0).encode())
        for chunk in chunks:
            rows = np.ascontiguousarray(chunk.points, "<f4").view("V12").ravel()
            file.write(np.insert(rows, chunk.offsets[1:], np.full(3, np.nan, "<f4").view("V12")).tobytes())
            count += len(chunk)
        file.write(np.full(3, np.inf, "<f4").tobytes())
        file.seek(0)
        file.write(header.format(count).encode())
