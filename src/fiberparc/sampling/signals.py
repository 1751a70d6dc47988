"""BOLD at streamline ends, stored once per voxel."""

from dataclasses import dataclass
from pathlib import Path

from fiberparc.geometry.streamlines import Array
from fiberparc.io.arrays import load_arrays, save_arrays

SPACES = ("native", "mni", "diffusion")
"""The BOLD run is of this head, or warped to a template (or otherwise deformed), or aligned with the streamlines."""


@dataclass(frozen=True)
class Signals:
    """`series` (voxels, time points) has mean 0 and variance 1 in each row, as float16.

    `ends` (streamlines, 2) gives the row at each end of the downsampled curve, or -1 where the end lies outside
    the field of view or the signal is flat.
    """

    series: Array
    ends: Array

    def __len__(self) -> int:
        return len(self.ends)

    @property
    def complete(self) -> Array:
        """Which streamlines have a signal at both ends."""
        return (self.ends[:, 0] >= 0) & (self.ends[:, 1] >= 0)

    def save(self, path: Path) -> None:
        save_arrays(path, "sampled BOLD", series=self.series, ends=self.ends)


def load_signals(path: Path | str) -> Signals:
    return Signals(**load_arrays(Path(path), "sampled BOLD"))
