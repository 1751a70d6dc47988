"""Streamlines parked in temporary files, for formats that need their totals before their data."""

import shutil
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Self

import numpy as np

from fiberparc.geometry.streamlines import Array, Streamlines, offsets_of
from fiberparc.io.formats.source import BLOCK


class Parked:
    """One growing array, in memory while it is small."""

    def __init__(self, like: Array, folder: Path) -> None:
        self.dtype, self.width, self.rows = like.dtype, like.shape[1], 0
        self.file = tempfile.SpooledTemporaryFile(BLOCK // 4, dir=str(folder))  # noqa: SIM115

    @property
    def size(self) -> int:
        return self.rows * self.width * self.dtype.itemsize

    def add(self, values: Array) -> None:
        self.file.write(np.ascontiguousarray(values, self.dtype).ravel().view(np.uint8).data)
        self.rows += len(values)

    def blocks(self, rows: int = 1 << 17) -> Iterator[Array]:
        self.file.seek(0)
        while block := self.file.read(rows * self.width * self.dtype.itemsize):
            yield np.frombuffer(block, self.dtype).reshape(-1, self.width)

    def load(self) -> Array:
        self.file.seek(0)
        return np.frombuffer(self.file.read(), self.dtype).reshape(-1, self.width).copy()

    def copy_to(self, target: IO[bytes]) -> None:
        self.file.seek(0)
        shutil.copyfileobj(self.file, target, BLOCK)


class Spool:
    """Chunks of streamlines, stored array by array in `folder`."""

    def __init__(self, folder: Path, chunks: Iterable[Streamlines] = ()) -> None:
        self._folder = folder
        self._counts = [np.empty(0, np.int64)]
        self.points = Parked(np.empty((0, 3), np.float32), folder)
        self.per_point: dict[str, Parked] = {}
        self.per_streamline: dict[str, Parked] = {}
        for chunk in chunks:
            self.add(chunk)

    def add(self, chunk: Streamlines) -> None:
        self._counts.append(chunk.counts)
        self.points.add(chunk.points)
        for parked, arrays in ((self.per_point, chunk.per_point), (self.per_streamline, chunk.per_streamline)):
            for name, values in arrays.items():
                if name not in parked:
                    parked[name] = Parked(values, self._folder)
                parked[name].add(values)

    @property
    def offsets(self) -> Array:
        return offsets_of(np.concatenate(self._counts))

    def load(self) -> Streamlines:
        return Streamlines(
            self.points.load(),
            self.offsets,
            {name: parked.load() for name, parked in self.per_point.items()},
            {name: parked.load() for name, parked in self.per_streamline.items()},
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for parked in (self.points, *self.per_point.values(), *self.per_streamline.values()):
            parked.file.close()
