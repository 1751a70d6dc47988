"""Group differences and test-retest agreement, over the measures of clusters and tracts that correspond."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fiberparc.cohort.samplesheet import Entry
from fiberparc.evaluation.statistics import covariate_columns, false_discovery, linear_contrast, retest
from fiberparc.geometry.streamlines import Array
from fiberparc.io.tables import number, read_table

KEY = ("level", "cluster", "side", "measure")
GROUP_HEADER = ("method", *KEY, "group", "reference", "subjects", "difference", "effect_size", "t", "p", "q")
RETEST_HEADER = ("method", *KEY, "subjects", "icc", "relative_difference")
_CONTROLS = ("control", "controls", "hc", "healthy", "ctrl", "cn")


@dataclass(frozen=True)
class Measures:
    """`values` has a row for each of `entries` and a column for each of `keys`."""

    entries: list[Entry]
    keys: list[tuple[str, ...]]
    values: Array

    def by_person(self) -> list[list[int]]:
        """The rows of each person's sessions, in the sheet's order."""
        rows: dict[str, list[int]] = {}
        for row, entry in enumerate(self.entries):
            rows.setdefault(entry.texts["subject"], []).append(row)
        return list(rows.values())


def read_measures(tables: list[tuple[Entry, Path]], corresponding: bool) -> Measures:
    """Counts, volumes, means and lateralities. Clusters take part only if they are `corresponding`."""
    columns: dict[tuple[str, ...], int] = {}
    found = []
    for _, path in tables:
        own = {
            columns.setdefault(tuple(row[name] for name in KEY), len(columns)): number(row["value"])
            for row in read_table(path)
            if row["value"]
            and (corresponding or row["level"] == "tract")
            and row["measure"].endswith(("count", "volume", "_mean", "_laterality"))
        }
        found.append((np.array(list(own), int), np.array(list(own.values()))))
    values = np.full((len(tables), len(columns)), np.nan)
    for row, (index, numbers) in enumerate(found):
        values[row, index] = numbers
    return Measures([entry for entry, _ in tables], list(columns), values)


def group_rows(measures: Measures, covariates: list[str]) -> Iterator[tuple[Any, ...]]:
    """Each group against the controls, or else the first by name. A person's sessions are averaged first.

    The false discovery rate is controlled over all the clusters (or tracts) and sides of one measure.
    """
    people = [rows for rows in measures.by_person() if "group" in measures.entries[rows[0]].texts]
    texts = [measures.entries[rows[0]].texts for rows in people]
    groups = np.array([own["group"] for own in texts])
    levels = sorted(set(groups.tolist()), key=lambda name: (name.lower() not in _CONTROLS, name))
    if len(levels) < 2 or not measures.keys:
        return
    values = np.array([np.ma.masked_invalid(measures.values[rows]).mean(axis=0).filled(np.nan) for rows in people])
    design = np.hstack(
        [np.empty((len(people), 0)), *(covariate_columns([own.get(name, "") for own in texts]) for name in covariates)]
    )
    families = np.unique([f"{key[0]} {key[3]}" for key in measures.keys], return_inverse=True)[1]
    for level in levels[1:]:
        used = np.isin(groups, [levels[0], level])
        fit, q = linear_contrast(values[used], groups[used] == level, design[used]), np.empty(len(families))
        for family in range(families.max() + 1):
            q[families == family] = false_discovery(fit.p[families == family])
        for column in np.flatnonzero(np.isfinite(fit.p)):
            yield *measures.keys[column], level, levels[0], *(own[column] for own in (*vars(fit).values(), q))


def retest_rows(measures: Measures) -> Iterator[tuple[Any, ...]]:
    """Agreement between the first two sessions of everyone who has several."""
    pairs = np.array([rows[:2] for rows in measures.by_person() if len(rows) > 1])
    if len(pairs) and measures.keys:
        for key, *found in zip(measures.keys, *retest(*measures.values[pairs.T]), strict=True):
            if found[0]:
                yield *key, *found
