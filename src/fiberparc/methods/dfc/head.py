"""DFC's equation 2, as its authors' program computes it, in one compiled pass over the centres."""

import numpy as np

from fiberparc.geometry.streamlines import Array
from fiberparc.parallel import inlined, vectorised
from fiberparc.sampling.anatomy import ENDS, Anatomy, pack_regions

DICE_CEILING = 1.3
ENDS_CEILING = 1.5
"""Cluster j weighs 1 / (1 + d^2 (DICE_CEILING - Dice) (1 - S / ENDS_CEILING)), so neither factor can reach zero."""


@inlined
def _bits(word: np.uint64) -> np.uint64:
    """The number of set bits, in the form that the compiler turns into one instruction."""
    word = word - ((word >> np.uint64(1)) & np.uint64(0x5555555555555555))
    word = (word & np.uint64(0x3333333333333333)) + ((word >> np.uint64(2)) & np.uint64(0x3333333333333333))
    word = (word + (word >> np.uint64(4))) & np.uint64(0x0F0F0F0F0F0F0F0F)
    return (word * np.uint64(0x0101010101010101)) >> np.uint64(56)


@vectorised
def _decide(
    embedding: Array, regions: Array, ends: Array, centres: Array, profiles: Array, sizes: Array, shares: Array
) -> tuple[Array, Array, Array]:
    count, one = centres.shape[1], np.float32(1)
    labels = np.empty(len(embedding), np.int32)
    probability, lead = np.empty(len(embedding), np.float32), np.empty(len(embedding), np.float32)
    weight = np.empty(count, np.float32)
    ranks = weight.view(np.int32)  # positive floats order as their bits do, and integer maxima vectorise
    for line in range(len(embedding)):
        weight[:] = 0
        for axis in range(len(centres)):
            value = embedding[line, axis]
            for j in range(count):
                weight[j] += (centres[axis, j] - value) ** 2
        if len(profiles):
            own = regions[line]
            own_size = np.float32(_bits(own)) + one
            for j in range(count):
                overlap = np.float32(np.int32(_bits(own & profiles[j])))
                weight[j] *= np.float32(DICE_CEILING) - (overlap + overlap + one) / (own_size + sizes[j])
        first, second, total, top = shares[ends[line, 0]], shares[ends[line, 1]], np.float32(0), np.int32(0)
        for j in range(count):
            weight[j] = one / (one + weight[j] * (one - first[j] - second[j]))
            total += weight[j]
        for j in range(count):
            top = max(top, ranks[j])
        best = np.int32(count)
        for j in range(count):
            best = min(best, np.int32(j) if ranks[j] == top else np.int32(count))
        winner, ranks[best], top = weight[best], 0, np.int32(0)
        for j in range(count):
            top = max(top, ranks[j])
        ranks[best] = top
        labels[line], probability[line], lead[line] = best, winner / total, one - weight[best] / winner
    return labels, probability, lead


class Head:
    """Cluster centres (clusters, dimensions) with, optionally, their profiles of regions and of ends."""

    def __init__(self, centres: Array, regions: Array | None = None, ends: Array | None = None) -> None:
        self._centres = np.ascontiguousarray(centres.T, np.float32)
        self._profiles = np.empty(0, np.uint64) if regions is None else pack_regions(regions)
        self._sizes = np.empty(0, np.float32) if regions is None else regions.sum(axis=1, dtype=np.float32)
        self._shares = np.zeros((ENDS + 1, len(centres)), np.float32)  # the last row is for end class -1
        if ends is not None:
            self._shares[:ENDS] = ends.T / ENDS_CEILING

    def decide(self, embedding: Array, anatomy: Anatomy) -> tuple[Array, Array, Array]:
        """Each streamline's best cluster, its probability, and its relative lead over the next."""
        embedding, ends = np.ascontiguousarray(embedding, np.float32), anatomy.distinct_ends()
        return _decide(embedding, anatomy.regions, ends, self._centres, self._profiles, self._sizes, self._shares)
