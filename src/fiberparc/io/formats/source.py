"""What the readers share: their result type, the limits, and arrays that stay on disk."""

import os
import shutil
import struct
import tempfile
import zipfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field
from itertools import pairwise
from math import prod
from pathlib import Path
from typing import IO, Any

import numpy as np

from fiberparc.errors import FormatError
from fiberparc.geometry.streamlines import Array, Streamlines

MAX_STREAMLINES = 200_000_000
MAX_POINTS = 1_000_000
"""Of one streamline."""
MAX_UNPACKED = 500 * 10**9
"""Bytes, of one compressed file or array."""

CHUNK_POINTS = 1 << 19
BLOCK = 1 << 22


@dataclass(frozen=True)
class Grid:
    """The image that a trk or trx header describes."""

    affine: Array
    shape: tuple[int, ...]


@dataclass(frozen=True)
class Source:
    """An open tractogram. `chunks(scalars)` streams it in file order; `groups` are its named bundles."""

    chunks: Callable[[bool], Iterator[Streamlines]]
    groups: dict[str, Array] = field(default_factory=dict)
    grid: Grid | None = None


def size_of(file: IO[bytes]) -> int:
    return os.fstat(file.fileno()).st_size


def member_start(file: IO[bytes], member: zipfile.ZipInfo) -> int:
    """Where the bytes of a zip file's member begin."""
    file.seek(member.header_offset + 26)
    return member.header_offset + 30 + sum(struct.unpack("<HH", file.read(4)))


def check_count(streamlines: int, least_bytes: int, file: IO[bytes]) -> None:
    """Refuse a header's count of streamlines if, at `least_bytes` each, the file cannot hold them."""
    if streamlines < 0 or streamlines * least_bytes > size_of(file):
        raise FormatError(f"its header claims {streamlines:,} streamlines, more than the file holds")
    if streamlines > MAX_STREAMLINES:
        raise FormatError(f"it has {streamlines:,} streamlines, and the limit is {MAX_STREAMLINES:,}")


def check_found(found: int, claimed: int) -> None:
    if found != claimed:
        cause = "it is truncated" if found < claimed else "it is damaged"
        raise FormatError(f"{cause}: its header claims {claimed:,} streamlines and it holds {found:,}")


def blocks_of(stream: Any) -> Iterator[bytes]:
    """The rest of a stream, a block at a time."""
    return iter(lambda: stream.read(BLOCK), b"")


def unpack(blocks: Iterable[bytes], stack: ExitStack) -> IO[bytes]:
    """Write decoded bytes to a temporary file that lasts as long as `stack`."""
    file = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
    limit = min(MAX_UNPACKED, int(0.9 * shutil.disk_usage(tempfile.gettempdir()).free))
    for block in blocks:
        if file.tell() + len(block) > limit:
            raise FormatError(f"it unpacks to over {limit:,} bytes, the limit or the room left in TMPDIR")
        file.write(block)
    file.seek(0)
    return file


def beside(path: Path, name: str) -> Path:
    """A companion file, next to `path` or else next to the file that it links to."""
    near = path.with_name(name)
    return near if near.exists() else path.resolve().with_name(name)


@dataclass(frozen=True)
class Column:
    """An array of `rows` by `width` that lies in a file from byte `start`."""

    file: IO[bytes]
    start: int
    dtype: np.dtype
    rows: int
    width: int = 1

    def __post_init__(self) -> None:
        if self.rows < 0 or self.width < 1 or self.end > size_of(self.file):
            raise FormatError(f"it is truncated: an array of {self.rows:,} rows runs past the end of the file")

    @property
    def end(self) -> int:
        return self.start + self.rows * self.width * self.dtype.itemsize

    def read(self, first: int = 0, last: int | None = None) -> Array:
        """Rows `first` to `last`, in this machine's byte order."""
        shape = ((self.rows if last is None else last) - first, self.width)
        self.file.seek(self.start + first * self.width * self.dtype.itemsize)
        raw = np.empty(prod(shape) * self.dtype.itemsize, np.uint8)
        if self.file.readinto(raw) != len(raw):  # type: ignore[attr-defined]
            raise FormatError("it is truncated")
        return raw.view(self.dtype).reshape(shape).astype(self.dtype.newbyteorder("="), copy=False)

    def take(self, rows: Array | slice) -> Array:
        if isinstance(rows, slice):
            return self.read(rows.start, rows.stop)
        if not len(rows):
            return self.read(0, 0)
        low, high = int(rows.min()), int(rows.max()) + 1
        if low < 0 or high > self.rows:
            raise FormatError("a line refers to a point that is not there")
        if high - low <= 4 * CHUNK_POINTS:
            return self.read(low, high).take(rows - low, axis=0)
        mapped = np.memmap(self.file, self.dtype, "r", self.start, (self.rows, self.width))
        return np.asarray(mapped[rows], self.dtype.newbyteorder("="))


def as_points(values: Array) -> Array:
    with np.errstate(over="ignore", invalid="ignore"):
        return np.ascontiguousarray(values, np.float32)


Run = tuple[Array, Array | slice]
"""Some streamlines: their offsets, from 0, and the rows that hold their points."""


def runs_of(offsets: Array, total: int, connectivity: Column | None = None) -> Iterator[Run]:
    """Cut checked offsets into runs of about `CHUNK_POINTS` points."""
    offsets = offsets.ravel().astype(np.int64)
    counts = np.diff(offsets)
    if offsets[0] != 0 or offsets[-1] != total or (counts < 0).any():
        raise FormatError("its offsets do not match its points")
    if counts.max(initial=0) > MAX_POINTS:
        raise FormatError(f"a streamline has over {MAX_POINTS:,} points, which is the limit")
    cuts = np.unique([0, *np.searchsorted(offsets, np.arange(CHUNK_POINTS, total, CHUNK_POINTS)), len(counts)])
    for first, last in pairwise(cuts):
        rows = slice(int(offsets[first]), int(offsets[last]))
        own = offsets[first : last + 1] - offsets[first]
        yield own, rows if connectivity is None else connectivity.take(rows).ravel().astype(np.int64)


@dataclass(frozen=True)
class Columns:
    """A tractogram stored array by array, as TRX and VTK store it."""

    points: Column
    runs: Callable[[], Iterator[Run]]
    per_point: dict[str, Column]
    per_streamline: dict[str, Column]
    cells_before: int = 0
    """VTK numbers vertex cells before lines."""

    def chunks(self, scalars: bool) -> Iterator[Streamlines]:
        if self.points.width != 3 or any(own.rows != self.points.rows for own in self.per_point.values()):
            raise FormatError("its arrays do not match its points")
        done = self.cells_before
        for offsets, rows in self.runs():
            lines = slice(done, done + len(offsets) - 1)
            done = lines.stop
            if any(own.rows < done for own in self.per_streamline.values()):
                raise FormatError("its arrays do not match its streamlines")
            yield Streamlines(
                as_points(self.points.take(rows)),
                offsets,
                {name: own.take(rows) for name, own in self.per_point.items() if scalars},
                {name: own.take(lines) for name, own in self.per_streamline.items() if scalars},
            )
