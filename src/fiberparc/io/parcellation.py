"""The result that every method gives, and its folder."""

import json
from dataclasses import dataclass, field
from enum import IntEnum
from pathlib import Path
from typing import Any

import numpy as np

from fiberparc.errors import FormatError, InputError, reading
from fiberparc.geometry.affine import Side
from fiberparc.geometry.streamlines import Array
from fiberparc.io.arrays import FORMAT_VERSION, check_version
from fiberparc.io.atomic import whole_folder
from fiberparc.io.tables import number, read_table, write_table

_ARRAYS = ("labels", "status", "sides", "directions")
_DESCRIBED = ("method", "bilateral", "corresponding", "facts")


class Status(IntEnum):
    ASSIGNED = 0
    TOO_SHORT = 1
    OUTLIER = 2
    NOT_SUPERFICIAL = 3
    INVALID = 4


@dataclass(frozen=True)
class TractName:
    """The tract that a cluster matches: by `distance` in mm, for a share `confidence` of its streamlines."""

    tract: str = ""
    distance: float = np.nan
    confidence: float = np.nan


@dataclass
class Parcellation:
    """One subject's clusters.

    `labels`, `status` and `sides` have one entry per input streamline; a label is an index into `names`, or -1.
    `directions` says for each cluster which way its profiles run, in folded atlas space. `bilateral` clusters
    join both hemispheres; `corresponding` ones mean the same in every subject. `facts` are what the method
    reports about this run, and `tract_directions` do for named tracts what `directions` do for clusters.
    """

    method: str
    labels: Array
    status: Array
    sides: Array
    names: list[str]
    directions: Array
    to_atlas: Array
    bilateral: bool
    corresponding: bool
    facts: dict[str, Any] = field(default_factory=dict)
    tracts: list[TractName] = field(default_factory=list)
    tract_directions: dict[str, list[float]] = field(default_factory=dict)

    def counts(self) -> Array:
        """Streamlines per cluster and side; shape (clusters, 3)."""
        keys = self.keys(self.labels)
        return np.bincount(keys[keys >= 0], minlength=3 * len(self.names)).reshape(-1, 3)

    def keys(self, labels: Array) -> Array:
        """3 * label + side for each streamline, or -1."""
        return np.where(labels >= 0, 3 * labels + self.sides, -1)

    def tract_labels(self) -> tuple[list[str], Array]:
        """The tracts that clusters can be named after, and each streamline's index into them, or -1."""
        tracts = sorted({named.tract for named in self.tracts if named.tract} | set(self.tract_directions))
        of_cluster = np.full(len(self.names) + 1, -1)
        of_cluster[: len(self.tracts)] = [tracts.index(named.tract) if named.tract else -1 for named in self.tracts]
        return tracts, of_cluster[self.labels]

    def check_count(self, found: int, name: object) -> None:
        if found != len(self.labels):
            raise InputError(
                f"{name} is not the tractogram that was parcellated, which had {len(self.labels):,} streamlines."
            )

    def save(self, path: Path | str) -> None:
        header = [
            "cluster",
            "name",
            "streamlines",
            *(side.word for side in Side),
            "tract",
            "tract_distance",
            "tract_confidence",
        ]
        tracts = self.tracts or [TractName()] * len(self.names)
        rows = (
            [label, name, sum(counts), *counts, named.tract, named.distance, named.confidence]
            for label, (name, counts, named) in enumerate(zip(self.names, self.counts().tolist(), tracts, strict=True))
        )
        described = {name: getattr(self, name) for name in (*_DESCRIBED, "tract_directions")}
        described |= {"format_version": FORMAT_VERSION, "to_atlas": self.to_atlas.tolist()}
        with whole_folder(Path(path), "parcellation") as folder:
            for name in _ARRAYS:
                np.save(folder / f"{name}.npy", getattr(self, name))
            write_table(folder / "clusters.tsv", header, rows)
            (folder / "parcellation.json").write_text(json.dumps(described, indent=1))


def load_parcellation(path: Path | str) -> Parcellation:
    path = Path(path)
    with reading(path, "a parcellation"):
        if not (path / "parcellation.json").exists():
            raise FormatError("it has no parcellation.json")
        described = json.loads((path / "parcellation.json").read_text())
        check_version(described["format_version"])
        rows = list(read_table(path / "clusters.tsv"))
        return Parcellation(
            names=[row["name"] for row in rows],
            tracts=[
                TractName(row["tract"], number(row["tract_distance"]), number(row["tract_confidence"])) for row in rows
            ],
            to_atlas=np.array(described["to_atlas"]),
            **{name: np.load(path / f"{name}.npy") for name in _ARRAYS},
            **{name: described[name] for name in (*_DESCRIBED, "tract_directions")},
        )
