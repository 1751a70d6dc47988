"""What VTK's two formats share: numbers as text, and coordinates that may be LPS."""

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from typing import IO

import numpy as np

from fiberparc.errors import FormatError
from fiberparc.geometry.affine import LPS
from fiberparc.geometry.streamlines import Array, Streamlines
from fiberparc.io.formats import source
from fiberparc.io.formats.source import Column


def text_column(file: IO[bytes], dtype: np.dtype, rows: int, width: int, stack: ExitStack) -> Column:
    """Parse `rows` by `width` numbers from the position of `file`, and leave it just after them."""

    def blocks() -> Iterator[bytes]:
        left = rows * width
        if not 0 <= left <= source.size_of(file):
            raise FormatError(f"it is truncated: it claims an array of {rows:,} rows")
        while left:
            text = file.read(min(source.BLOCK, 32 * left + 64))
            if not text:
                raise FormatError("it is truncated in the middle of an array")
            words = text.split(None, left)
            cut_short = not text[-1:].isspace() and file.tell() < source.size_of(file)
            if len(words) > left or cut_short:
                rest = words.pop()
                if len(rest) == len(text):
                    raise FormatError("it has text where numbers should be")
                file.seek(-len(rest), 1)
            left -= len(words)
            with np.errstate(invalid="ignore", over="ignore"):
                numbers = np.array(words, np.float64).astype(dtype)
            yield numbers.tobytes()

    return Column(source.unpack(blocks(), stack), 0, dtype, rows, width)


def from_lps(chunk: Streamlines) -> Streamlines:
    """Negate x and y, of the points and of any tensors."""
    signs = np.outer(LPS, LPS).ravel()
    turned = {name: own * signs if own.shape[1] == 9 else own for name, own in chunk.per_point.items()}
    return replace(chunk, points=chunk.points * LPS, per_point=turned)


def counting(total: int, dtype: str) -> Iterator[Array]:
    """0, 1, 2 ... `total - 1` in blocks: the connectivity of lines whose points are stored in order."""
    for start in range(0, total, source.CHUNK_POINTS):
        yield np.arange(start, min(start + source.CHUNK_POINTS, total)).astype(dtype)
