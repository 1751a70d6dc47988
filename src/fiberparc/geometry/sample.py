"""Random samples that follow the streamlines' content, so that a file's order changes nothing."""

import numpy as np

from fiberparc.geometry.streamlines import Array


def sample(curves: Array, count: int, seed: int, among: Array | None = None) -> Array:
    """Up to `count` indices of `curves` (from `among`, if given), in an order that is itself random."""
    among = np.arange(len(curves)) if among is None else among
    middle = curves[:, curves.shape[1] // 2][among].astype(np.float32, copy=False)
    key = np.full(len(among), seed % 2**64, np.uint64)
    for bits in middle.view(np.uint32).T:
        key = (key + bits + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
        key ^= key >> np.uint64(29)
    if count < len(key):
        first = np.argpartition(key, count)[:count]
        among, key = among[first], key[first]
    return among[np.argsort(key, kind="stable")]
