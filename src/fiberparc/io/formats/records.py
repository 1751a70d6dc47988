"""Streams of 32-bit records that each begin with their number of points: trk, bundles and legacy VTK lines."""

from collections.abc import Iterator

import numpy as np

from fiberparc.errors import FormatError
from fiberparc.geometry.streamlines import Array, offsets_of
from fiberparc.io.formats.source import BLOCK, MAX_POINTS, Column
from fiberparc.parallel import compiled


@compiled
def _count(words: Array, width: int, tail: int) -> tuple[Array, int]:
    counts = np.empty(len(words), np.int64)
    found = at = 0
    while at < len(words) and 0 <= words[at] <= MAX_POINTS and at + 1 + words[at] * width + tail <= len(words):
        counts[found] = words[at]
        at += 1 + counts[found] * width + tail
        found += 1
    return counts[:found], at


def _layout(counts: Array, width: int, tail: int) -> tuple[Array, Array, Array]:
    """Where the counts lie, where the tails lie, and a mask of all other words."""
    bounds = offsets_of(1 + counts * width + tail)
    tails = bounds[1:, None] - np.arange(tail, 0, -1)
    body = np.ones(bounds[-1], bool)
    body[bounds[:-1]] = body[tails] = False
    return bounds[:-1], tails, body


def read_records(words: Column, width: int, tail: int = 0) -> Iterator[tuple[Array, Array, Array]]:
    """Yield offsets, bodies (points, `width`) and tails (records, `tail`), the last two as int32."""
    at, size = 0, BLOCK // 4
    while at < words.rows:
        block = words.read(at, min(at + size, words.rows)).ravel()
        counts, used = _count(block, width, tail)
        if not used:
            size = 1 + int(block[0]) * width + tail
            if not 0 <= block[0] <= MAX_POINTS:
                raise FormatError(f"a streamline claims {block[0]:,} points, and the limit is {MAX_POINTS:,}")
            if at + size > words.rows:
                raise FormatError("it is truncated in the middle of a streamline")
            continue
        _, tails, body = _layout(counts, width, tail)
        yield offsets_of(counts), block[:used][body].reshape(-1, width), block[tails]
        at += used


def pack_records(counts: Array, bodies: Array, tails: Array) -> Array:
    """The inverse of `read_records`, for 32-bit `bodies` and `tails`."""
    heads, tail_at, body = _layout(counts, bodies.shape[1], tails.shape[1])
    words = np.empty(len(body), np.int32)
    words[heads], words[tail_at], words[body] = counts, tails.view(np.int32), bodies.ravel().view(np.int32)
    return words
