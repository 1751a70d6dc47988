"""VFC's key nodes (section IV), and the indicators SD and NR (section VII)."""

import numpy as np

from fiberparc.geometry.resample import runs_backwards
from fiberparc.geometry.streamlines import Array, Streamlines
from fiberparc.parallel import compiled

ANGLE = 30.0
NODES = 16


@compiled
def _key_nodes(points: Array, offsets: Array, backwards: Array, cosine: float, out: Array, counts: Array) -> None:
    size = out.shape[1]
    for line in range(len(out)):
        own = points[offsets[line] : offsets[line + 1]]
        own = own[::-1] if backwards[line] else own[::1]
        keys, arc = np.zeros(len(own) + 1, np.int64), np.zeros(len(own))
        found, hx, hy, hz = 1, 0.0, 0.0, 0.0
        for i in range(len(own) - 1):
            x, y, z = own[i + 1, 0] - own[i, 0], own[i + 1, 1] - own[i, 1], own[i + 1, 2] - own[i, 2]
            step = np.sqrt(x * x + y * y + z * z)
            arc[i + 1] = arc[i] + step
            if step > 0 and (arc[i] == 0 or hx * x + hy * y + hz * z < cosine * step):
                keys[found], hx, hy, hz = i, x / step, y / step, z / step
                found += arc[i] > 0
        keys[found] = len(own) - 1
        counts[line] = found + 1
        marks = arc[keys[: found + 1]]
        if len(marks) > size:
            marks = marks[np.rint(np.linspace(0, found, size)).astype(np.int64)]
        parts = np.ones(len(marks) - 1, np.int64)
        for _ in range(size - len(marks)):
            parts[np.argmax(np.diff(marks) / parts)] += 1
        goals, node = np.full(size, arc[-1]), 0
        for span in range(len(parts)):
            for part in range(parts[span]):
                goals[node] = marks[span] + (marks[span + 1] - marks[span]) * part / parts[span]
                node += 1
        i = 0
        for node in range(size):
            while i < len(own) - 2 and (arc[i + 1] < goals[node] or arc[i + 1] == arc[i]):
                i += 1
            share = (goals[node] - arc[i]) / max(arc[i + 1] - arc[i], 1e-12)
            for axis in range(3):
                out[line, node, axis] = own[i, axis] + share * (own[i + 1, axis] - own[i, axis])


def simplify(streamlines: Streamlines, *, angle: float = ANGLE, nodes: int = NODES) -> tuple[Array, Array]:
    """Curves of `nodes` nodes from valid streamlines, and how many key nodes each one has.

    A key node is an end, or where the direction has turned by over `angle` degrees since the last. Too many are
    thinned evenly. Too few are made up by points of the streamline that divide the longest spans.
    """
    out, counts = np.empty((len(streamlines), nodes, 3), np.float32), np.empty(len(streamlines), np.int64)
    _key_nodes(
        streamlines.points, streamlines.offsets, runs_backwards(streamlines), np.cos(np.deg2rad(angle)), out, counts
    )
    return out, counts


@compiled
def _warp(a: Array, a_offsets: Array, b: Array, b_offsets: Array) -> Array:
    out = np.empty(len(a_offsets) - 1)
    for line in range(len(out)):
        cost = np.full(b_offsets[line + 1] - b_offsets[line] + 1, np.inf)
        cost[0] = 0
        for i in range(a_offsets[line], a_offsets[line + 1]):
            diagonal, cost[0] = cost[0], np.inf
            for j in range(1, len(cost)):
                k = b_offsets[line] + j - 1
                gap = np.sqrt((a[i, 0] - b[k, 0]) ** 2 + (a[i, 1] - b[k, 1]) ** 2 + (a[i, 2] - b[k, 2]) ** 2)
                diagonal, cost[j] = cost[j], gap + min(diagonal, cost[j], cost[j - 1])
        out[line] = cost[-1]
    return out


def dtw(streamlines: Streamlines, others: Streamlines) -> Array:
    """The exact dynamic-time-warping distance of each streamline to the one at the same index."""
    return _warp(streamlines.points, streamlines.offsets, others.points, others.offsets)


def indicators(streamlines: Streamlines, simplified: Array) -> dict[str, float]:
    """SD, the mean DTW distance to the simplified streamlines, and NR, the share of nodes kept; equations 9 and 10."""
    aligned = np.where(runs_backwards(streamlines)[:, None, None], simplified[:, ::-1], simplified)
    kept = Streamlines.from_arrays(aligned)
    return {"sd": float(dtw(streamlines, kept).mean()), "nr": len(kept.points) / len(streamlines.points)}
