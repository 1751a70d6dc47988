"""Resampling to a fixed number of points, and the `Downsampled` tractogram that most steps work on."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from fiberparc.geometry.streamlines import Array, Streamlines
from fiberparc.parallel import compiled, for_slices, inlined, threaded

POINTS = 21
"""Points per downsampled streamline: what FFClust needs, and more than DFC and SupWMA do."""

MIN_LENGTH = 40.0
"""The papers drop streamlines shorter than this, in mm."""


@inlined
def _runs_backwards(points: Array, first: int, last: int) -> bool:
    """Whether the reversed streamline sorts before the streamline itself."""
    for step in range(3 * ((last - first + 1) // 2)):
        ahead, behind = points[first + step // 3, step % 3], points[last - step // 3, step % 3]
        if ahead != behind:
            return behind < ahead
    return False


@compiled
def _backwards(points: Array, offsets: Array, out: Array) -> None:
    for line in range(len(out)):
        out[line] = _runs_backwards(points, offsets[line], offsets[line + 1] - 1)


def runs_backwards(streamlines: Streamlines) -> Array:
    """Which streamlines `resample` turns round."""
    out = np.empty(len(streamlines), bool)
    _backwards(streamlines.points, streamlines.offsets, out)
    return out


@compiled
def _resample(points: Array, offsets: Array, turn: bool, curves: Array, lengths: Array) -> None:
    size = curves.shape[1]
    steps = np.empty(256, np.float32)
    for line in range(len(curves)):
        first, segments = offsets[line], offsets[line + 1] - offsets[line] - 1
        if segments > len(steps):
            steps = np.empty(2 * segments, np.float32)
        own = points[first : first + segments + 1].reshape(-1)
        for i in range(segments):
            x, y, z = own[3 * i + 3] - own[3 * i], own[3 * i + 4] - own[3 * i + 1], own[3 * i + 5] - own[3 * i + 2]
            steps[i] = np.sqrt(x * x + y * y + z * z)
        backwards = turn and _runs_backwards(points, first, first + segments)
        segment, stride = (segments - 1, -1) if backwards else (0, 1)
        total = 0.0
        for i in range(segments):
            total += steps[segment + stride * i]
        if not 0 < total < 1e30:
            curves[line], lengths[line] = 0, 0
            continue
        lengths[line] = total
        walked, left = 0.0, segments - 1
        for k in range(size):
            goal = total * k / (size - 1)
            while left > 0 and walked + steps[segment] < goal:
                walked += steps[segment]
                segment += stride
                left -= 1
            part = min((goal - walked) / steps[segment], 1.0) if steps[segment] > 0 else 0.0
            here = 3 * (segment + backwards)
            for axis in range(3):
                curves[line, k, axis] = own[here + axis] * (1 - part) + own[here + 3 * stride + axis] * part


def resample(streamlines: Streamlines, points: int, *, turn: bool = True) -> tuple[Array, Array]:
    """Curves of `points` points, evenly spaced along the arc, and each streamline's length in mm.

    With `turn`, a streamline and its reverse give the same curve, bit for bit. An invalid streamline (a point
    that is not finite, fewer than two points, or no length) has length 0 and a curve of zeros.
    """
    curves = np.empty((len(streamlines), points, 3), np.float32)
    lengths = np.empty(len(streamlines), np.float32)
    _resample(streamlines.points, streamlines.offsets, turn, curves, lengths)
    return curves, lengths


def resample_curves(curves: Array, points: int) -> Array:
    """The same curves, in the same direction, with another number of points."""
    if curves.shape[1] == points:
        return curves
    out = np.empty((len(curves), points, 3), np.float32)

    def work(rows: slice) -> None:
        out[rows] = resample(Streamlines.from_arrays(curves[rows]), points, turn=False)[0]

    for_slices(work, len(curves), 16384)
    return out


def pick_vertices(streamlines: Streamlines, points: int) -> tuple[Array, Array]:
    """The published models' rule: the existing vertices at index round(i (n - 1) / (points - 1)).

    Returns the curves, and which streamlines had steps so uneven that they were resampled by arc length instead.
    """
    even, lengths = resample(streamlines, points)
    if not len(streamlines.points):
        return even, np.zeros(len(even), bool)
    last = np.maximum(streamlines.counts - 1, 0)[:, None]
    index = np.rint(np.arange(points) * last / (points - 1)).astype(np.int64)
    rows = np.minimum(streamlines.offsets[:-1, None] + index, len(streamlines.points) - 1)
    picked = streamlines.points.take(rows, axis=0)
    backwards = runs_backwards(streamlines)
    picked[backwards] = picked[backwards, ::-1]
    # With even steps, rounding the index moves a point by half a step at most, and a short last step by one more.
    slack = np.minimum(1.5 * lengths / np.maximum(last[:, 0], 1), 3.5)
    with np.errstate(invalid="ignore", over="ignore"):
        uneven = ~(np.square(picked - even).sum(axis=2).max(axis=1) <= np.square(slack))
    picked[uneven] = even[uneven]
    return picked, uneven & (lengths > 0)


@dataclass(frozen=True)
class Downsampled:
    """Every streamline of a tractogram, in input order, as `resample` gives it at `POINTS` points."""

    curves: Array
    lengths: Array
    name: str = "the tractogram"

    def __len__(self) -> int:
        return len(self.lengths)

    def usable(self, min_length: float = 0) -> Array:
        """The indices of the valid streamlines that are at least `min_length` mm long."""
        return np.flatnonzero((self.lengths > 0) & (self.lengths >= min_length))


def downsample(chunks: Iterable[Streamlines], name: str = "the tractogram") -> Downsampled:
    """Resample a stream of chunks, holding only a few of them at a time."""
    curves, lengths = bytearray(), bytearray()  # these grow in place, where concatenation would need two copies
    for more_curves, more_lengths in threaded(lambda chunk: resample(chunk, POINTS), chunks):
        curves += more_curves.data
        lengths += more_lengths.data
    return Downsampled(
        np.frombuffer(curves, np.float32).reshape(-1, POINTS, 3), np.frombuffer(lengths, np.float32), name
    )
