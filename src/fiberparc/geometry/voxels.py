"""The voxels that streamlines pass through, on a lattice that all subjects share."""

import numpy as np

from fiberparc.geometry.streamlines import Array, Streamlines
from fiberparc.parallel import compiled

VOXEL = 2.0
"""The lattice's spacing in mm. Voxel centres lie on its multiples."""

_SPAN = 1024


@compiled
def _walk(points: Array, offsets: Array) -> Array:
    keys = np.empty(2 * len(points) + 1024, np.int32)
    used = 0
    for line in range(len(offsets) - 1):
        for i in range(offsets[line], offsets[line + 1] - 1):
            reach = 0.0
            for axis in range(3):
                reach = max(reach, abs(points[i + 1, axis] - points[i, axis]))
            steps = min(int(2 * reach / VOXEL) + 1, 1000)
            if used + steps + 1 > len(keys):
                keys = np.concatenate((keys, keys))
            for step in range(steps + 1):
                key = 0
                for axis in range(3):
                    value = points[i, axis] + (points[i + 1, axis] - points[i, axis]) * step / steps
                    key = key * _SPAN + min(max(int(value / VOXEL + _SPAN / 2 + 0.5), 0), _SPAN - 1)
                if used == 0 or key != keys[used - 1]:
                    keys[used] = key
                    used += 1
    return keys[:used]


def footprint(streamlines: Streamlines) -> Array:
    """The sorted keys of the voxels that valid streamlines cross, walking each segment in half-voxel steps."""
    keys = np.sort(_walk(streamlines.points, streamlines.offsets))
    return keys[np.diff(keys, prepend=-1) != 0]


def voxel_centres(keys: Array) -> Array:
    """The RAS positions of `footprint`'s keys."""
    return (np.stack(np.unravel_index(keys, (_SPAN,) * 3), axis=1) - _SPAN // 2) * VOXEL
