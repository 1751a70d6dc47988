"""DFC's anatomical classes, and which of them each streamline meets."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fiberparc.geometry.streamlines import Array
from fiberparc.io.arrays import load_arrays, save_arrays

REGIONS = 65
ENDS = 63
PARCELS = 34
UNKNOWN = 255
"""The region of a label that marks brain but is none of DFC's."""

_SUBCORTICAL = [
    (2, 41), (4, 43), (5, 44), (7, 46), (8, 47), (10, 49), (11, 50), (12, 51), (13, 52), (14,), (15,), (16,), (17, 53),
    (18, 54), (24,), (26, 58), (28, 60), (30, 62), (31, 63), (72,), (77,), (85,),
    (251,), (252,), (253,), (254,), (255,),
]  # fmt: skip
DESIKAN_KILLIANY = [parcel for parcel in range(1, 36) if parcel != 4]
_GYRI = [tuple(base + parcel for base in (1000, 2000, 3000, 4000)) for parcel in DESIKAN_KILLIANY]
_CLASSES = [*_SUBCORTICAL, (1000, 2000), *_GYRI, (5001, 5002), (80,)]
DEEP_GREY = (8, 47, 10, 49, 11, 50, 12, 51, 13, 52, 16, 17, 53, 18, 54, 26, 58, 28, 60)
"""Nuclei, cerebellar cortex and brainstem: a streamline that stops in one is not heading for cerebral cortex."""


def _look_up(labels: Array, values: dict[int, int], otherwise: int, dtype: type) -> Array:
    table: Array = np.full(max(values) + 2, otherwise, dtype)
    table[list(values)] = list(values.values())
    return table.take(labels, mode="clip")


def region_of(labels: Array) -> Array:
    """FreeSurfer labels to classes 1 to 64. Left and right merge, and so do a gyrus and its white matter."""
    classes = {label: index for index, own in enumerate(_CLASSES, 1) for label in own}
    return _look_up(labels, classes | {0: 0}, UNKNOWN, np.uint8)


def end_class_of(labels: Array) -> Array:
    """FreeSurfer labels to end classes: the 34 cortical parcels, then the deep grey by region; -1 for others."""
    classes = {label: index for index, own in enumerate(_GYRI) for label in own[:2]}
    classes |= {label: PARCELS + index for index, own in enumerate(_SUBCORTICAL) for label in own if label in DEEP_GREY}
    return _look_up(labels, classes, -1, np.int8)


@dataclass(frozen=True)
class Anatomy:
    """Per streamline: `regions`, with bit c - 1 set for each class c that it meets, and two `ends` classes or -1."""

    regions: Array
    ends: Array

    @classmethod
    def from_masks(cls, regions: Array, ends: Array) -> "Anatomy":
        """From booleans of shape (streamlines, 65) and (streamlines, 63)."""
        first_two = np.argsort(~ends, axis=1, kind="stable")[:, :2]
        classes = np.where(np.take_along_axis(ends, first_two, axis=1), first_two, -1)
        return cls(pack_regions(regions), classes.astype(np.int8))

    @classmethod
    def blank(cls, count: int) -> "Anatomy":
        return cls(np.zeros(count, np.uint64), np.full((count, 2), -1, np.int8))

    def __len__(self) -> int:
        return len(self.regions)

    def take(self, rows: Array) -> "Anatomy":
        return Anatomy(self.regions[rows], self.ends[rows])

    def region_mask(self) -> Array:
        """Booleans of shape (streamlines, 65); class 0 is never met."""
        bits = np.unpackbits(self.regions.astype("<u8").view(np.uint8).reshape(-1, 8), axis=1, bitorder="little")
        return np.pad(bits, ((0, 0), (1, 0))).view(bool)

    def distinct_ends(self) -> Array:
        """`ends`, with the second -1 where it repeats the first."""
        ends = self.ends.copy()
        ends[ends[:, 0] == ends[:, 1], 1] = -1
        return ends

    def end_mask(self) -> Array:
        """Booleans of shape (streamlines, 63)."""
        return np.logical_or.reduce(np.eye(ENDS + 1, ENDS, dtype=bool)[self.ends], axis=1)

    def profiles(self, labels: Array, count: int) -> tuple[Array, Array]:
        """Each cluster's regions (met by over 40% of its streamlines), and its share of ends in each class."""
        known = np.flatnonzero(labels >= 0)
        labels, own = labels[known].astype(np.int64), self.take(known)
        met = np.zeros((count, REGIONS))
        for bit in range(REGIONS - 1):
            met[:, bit + 1] = np.bincount(labels[own.regions & np.uint64(1 << bit) != 0], minlength=count)
        ends = own.distinct_ends()
        keys = (labels[:, None] * ENDS + ends)[ends >= 0]
        counts = np.bincount(keys, minlength=count * ENDS).reshape(count, ENDS)
        shares = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1)
        return met > 0.4 * np.bincount(labels, minlength=count)[:, None], shares.astype(np.float32)

    def save(self, path: Path) -> None:
        save_arrays(path, "sampled labels", regions=self.regions, ends=self.ends)


def pack_regions(mask: Array) -> Array:
    """Booleans of shape (rows, 65) as one 64-bit set per row."""
    return np.ascontiguousarray(np.packbits(mask[:, 1:].astype(bool), axis=1, bitorder="little")).view("<u8").ravel()


def load_anatomy(path: Path | str) -> Anatomy:
    return Anatomy(**load_arrays(Path(path), "sampled labels"))
