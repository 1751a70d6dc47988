"""The per-subject results of a run, as the pipeline stages them for the cohort's steps."""

import json
from dataclasses import dataclass
from pathlib import Path

from fiberparc.cohort.plan import load_plan
from fiberparc.cohort.samplesheet import Entry
from fiberparc.errors import reading
from fiberparc.io.tables import number, read_table
from fiberparc.methods import METHODS

REGISTRATION = "registration"
"""Stands in the `method` column for metrics that belong to no method."""


@dataclass(frozen=True)
class Event:
    """A failure or a warning. `id` is a subject's task name, or empty for a step of the whole cohort."""

    id: str
    step: str
    failed: bool
    text: str


@dataclass(frozen=True)
class Results:
    """`folder` holds `<id>.inspection/`, `<id>.<method>.evaluation/` and `<id>.<method>.measures.tsv`."""

    entries: dict[str, Entry]
    folder: Path
    events: list[Event]

    def found(self, ending: str) -> dict[str, Path]:
        """By task name, in the plan's order, the results with this ending."""
        return {own: path for own in self.entries if (path := self.folder / f"{own}.{ending}").exists()}

    def methods(self, ending: str) -> dict[str, dict[str, Path]]:
        """`found` for each method that has any."""
        return {method: found for method in METHODS if (found := self.found(f"{method}.{ending}"))}

    def metrics(self) -> dict[str, dict[str, dict[str, float]]]:
        """By method, metric and task name."""
        values: dict[str, dict[str, dict[str, float]]] = {}
        for method, found in ({REGISTRATION: self.found("inspection")} | self.methods("evaluation")).items():
            for own, path in found.items():
                for row in read_table(path / "metrics.tsv"):
                    values.setdefault(method, {}).setdefault(row["metric"], {})[own] = number(row["value"])
        return values

    def cohorts(self) -> dict[str, list[str]]:
        """The task names in each cohort."""
        members: dict[str, list[str]] = {}
        for own, entry in self.entries.items():
            members.setdefault(entry.texts.get("cohort", "all"), []).append(own)
        return members


def load_results(plan: Path, folder: Path, events: Path) -> Results:
    with reading(events, "a list of events"):
        return Results(load_plan(plan), folder, [Event(**own) for own in json.loads(events.read_text("utf-8"))])
