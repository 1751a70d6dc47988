"""The `cohort` folder: every subject's results joined, compared and mapped."""

from collections.abc import Iterator
from itertools import chain, combinations
from pathlib import Path
from typing import Any

import numpy as np

from fiberparc.cohort import groups, status
from fiberparc.cohort.results import REGISTRATION, Results
from fiberparc.evaluation.digest import load_digest
from fiberparc.evaluation.heatmaps import Population
from fiberparc.evaluation.measures import HEADER as MEASURE_HEADER
from fiberparc.evaluation.metrics import QUALITY
from fiberparc.evaluation.statistics import paired_test, repeated_anova, variability
from fiberparc.geometry.streamlines import Array
from fiberparc.io.atomic import whole_folder
from fiberparc.io.tables import cell, write_table

Metrics = dict[str, dict[str, dict[str, float]]]
Row = tuple[Any, ...]


def _by_cohort(results: Results, metrics: Metrics, counts: dict[str, dict[str, Array]]) -> Iterator[Row]:
    for cohort, members in results.cohorts().items():
        for method, named in metrics.items():
            for metric, values in named.items():
                own = [values[member] for member in members if np.isfinite(values.get(member, np.nan))]
                if own:
                    yield cohort, method, metric, len(own), np.mean(own), np.std(own, ddof=1) if own[1:] else None
            sizes = [counts[method][member] for member in members if member in counts.get(method, {})]
            if len(sizes) > 1:
                yield cohort, method, "ispv", len(sizes), variability(np.array(sizes)), None


def _comparison(results: Results, metrics: Metrics) -> Iterator[Row]:
    """Per cohort and metric: an ANOVA over the methods, then each pair, with Bonferroni's correction."""
    for cohort, members in results.cohorts().items():
        for metric in QUALITY:
            methods = [method for method in metrics if method != REGISTRATION and metric in metrics[method]]
            table = np.array([[metrics[method][metric].get(own, np.nan) for method in methods] for own in members])
            filled = np.isfinite(table).sum(axis=0) > 1
            methods, table = [method for method, keep in zip(methods, filled, strict=True) if keep], table[:, filled]
            complete = table[np.isfinite(table).all(axis=1)]
            if len(methods) > 1 and len(complete) > 1:
                yield cohort, metric, "anova", "", "", len(complete), None, *repeated_anova(complete), None
            pairs = list(combinations(range(len(methods)), 2))
            for a, b in pairs:
                one, other = table[np.isfinite(table[:, [a, b]]).all(axis=1)][:, [a, b]].T
                if len(one) > 1:
                    t, p = paired_test(one, other)
                    yield (
                        cohort,
                        metric,
                        "paired t",
                        methods[a],
                        methods[b],
                        len(one),
                        np.mean(one - other),
                        t,
                        p,
                        np.minimum(p * len(pairs), 1),
                    )


def _heatmaps(folder: Path, found: dict[str, Path]) -> dict[str, Array]:
    """Write one method's heatmaps. Returns the subjects' cluster sizes, if the clusters correspond."""
    clusters, tracts, counts = Population(), Population(), dict[str, Array]()
    for own, path in found.items():
        digest = load_digest(path / "digest.npz")
        clusters.add(digest.cluster_footprints)
        tracts.add(digest.tract_footprints)
        counts |= {own: digest.counts} if digest.corresponding else {}
    clusters.save(folder / "clusters", digest.names.tolist() if counts else [])
    tracts.save(folder / "tracts", digest.tracts.tolist())
    return counts


def _join_measures(path: Path, results: Results) -> None:
    """Line by line, without parsing: a large cohort has tens of millions."""
    write_table(path, ["subject", "method", *MEASURE_HEADER], [])
    with path.open("ab") as joined:
        for method, found in results.methods("measures.tsv").items():
            for own, table in found.items():
                name = cell(results.entries[own].name)
                quoted = '"' + name.replace('"', '""') + '"' if '"' in name else name
                lines = table.read_bytes().splitlines(keepends=True)[1:]
                joined.write(f"{quoted}\t{method}\t".encode().join([b"", *lines]))


def write_tables(out: Path, results: Results, covariates: list[str]) -> None:
    metrics, entries = results.metrics(), results.entries
    with whole_folder(out, "cohort") as folder:
        write_table(folder / "subjects.tsv", status.HEADER, status.status_rows(results))
        rows = (
            (entry.name, method, metric, values[own])
            for own, entry in entries.items()
            for method, named in metrics.items()
            for metric, values in named.items()
            if own in values
        )
        write_table(folder / "metrics.tsv", ["subject", "method", "metric", "value"], rows)
        _join_measures(folder / "measures.tsv", results)
        counts = {
            method: _heatmaps(folder / "heatmaps" / method, found)
            for method, found in results.methods("evaluation").items()
        }
        header = ["cohort", "method", "metric", "subjects", "mean", "sd"]
        write_table(folder / "metrics_by_cohort.tsv", header, _by_cohort(results, metrics, counts))
        header = [
            "cohort",
            "metric",
            "test",
            "method",
            "other",
            "subjects",
            "difference",
            "statistic",
            "p",
            "p_corrected",
        ]
        optional: dict[str, tuple[Any, list[Row]]] = {
            "comparison.tsv": (header, list(_comparison(results, metrics))),
            "group_statistics.tsv": (groups.GROUP_HEADER, []),
            "retest.tsv": (groups.RETEST_HEADER, []),
        }
        if {"group", "session"} & set(chain.from_iterable(entry.texts for entry in entries.values())):
            for method, found in results.methods("measures.tsv").items():
                measures = groups.read_measures(
                    [(entries[own], path) for own, path in found.items()], bool(counts.get(method))
                )
                optional["group_statistics.tsv"][1].extend(
                    (method, *row) for row in groups.group_rows(measures, covariates)
                )
                optional["retest.tsv"][1].extend((method, *row) for row in groups.retest_rows(measures))
        for name, (columns, filled) in optional.items():
            if filled:
                write_table(folder / name, columns, filled)
