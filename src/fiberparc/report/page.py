"""`report.html`: one file that opens offline. A large cohort's pictures go on a page per subject."""

import base64
import json
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
from jinja2 import Environment, PackageLoader

from fiberparc.cohort.results import REGISTRATION, Results
from fiberparc.evaluation.digest import load_digest
from fiberparc.evaluation.metrics import QUALITY
from fiberparc.export.colours import hex_colour
from fiberparc.io.atomic import whole_folder
from fiberparc.io.model import Model
from fiberparc.io.tables import number, read_table
from fiberparc.methods import METHODS
from fiberparc.report import charts
from fiberparc.report.paragraph import methods_paragraph, versions

INLINE_SUBJECTS = 20
"""Up to so many subjects' pictures are inside the report itself."""
VIEWED_SUBJECTS = 3
SIGNIFICANT = 0.05
_HEATMAPS = 4
_FINDINGS = 100
_INSPECTED = {
    "registration": "Registration: subject in orange, reference in blue",
    "labels": "Labels, with streamline points in white",
}


def _figure(value: Any) -> str:
    value = number(value) if isinstance(value, str) else value
    return "" if value is None or value != value else f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"


def _pictures(results: Results, own: str) -> list[tuple[str, str]]:
    paths = {caption: results.folder / f"{own}.inspection/{name}.jpg" for name, caption in _INSPECTED.items()}
    paths |= {
        f"{about.title} clusters": results.folder / f"{own}.{method}.evaluation/clusters.jpg"
        for method, about in METHODS.items()
    }
    return [(caption, charts.data_url(path.read_bytes(), "jpeg")) for caption, path in paths.items() if path.exists()]


def _scenes(results: Results) -> list[dict[str, Any]]:
    """The 3-D view's data: some streamlines of the first few subjects, in tenths of a millimetre."""
    scenes = []
    for method, found in results.methods("evaluation").items():
        for own, path in list(found.items())[:VIEWED_SUBJECTS]:
            digest = load_digest(path / "digest.npz")
            shown, index = np.unique(digest.labels, return_inverse=True)
            points = np.rint(10 * digest.curves.astype(np.float32)).astype("<i2")
            clusters = [
                [
                    str(digest.names[at]),
                    hex_colour(str(digest.names[at])),
                    str(digest.named_after[at]),
                    int(digest.counts[at]),
                ]
                for at in shown
            ]
            title = f"{METHODS[method].title}: {results.entries[own].name}"
            if clusters:
                scenes.append(
                    {
                        "title": title,
                        "points": base64.b64encode(points.tobytes()).decode(),
                        "labels": index.tolist(),
                        "clusters": clusters,
                    }
                )
    return scenes


def _heatmaps(results: Results, cohort: Path) -> list[tuple[str, str]]:
    """The largest few tracts of each method, or else its largest clusters."""
    shown = []
    for method, found in results.methods("evaluation").items():
        files = list((cohort / "heatmaps" / method).glob("tracts/*.nii.gz")) or (cohort / "heatmaps" / method).glob(
            "clusters/*.nii.gz"
        )
        brain = load_digest(next(iter(found.values())) / "digest.npz").curves[:, ::4].reshape(-1, 3).astype(float)
        for path in sorted(files, key=lambda path: (-path.stat().st_size, path.name))[:_HEATMAPS]:
            shown.append(
                (
                    f"{METHODS[method].title}: {unquote(path.name.removesuffix('.nii.gz'))}",
                    charts.heatmap_chart(path, brain),
                )
            )
    return shown


def _rows(path: Path) -> list[dict[str, str]]:
    return list(read_table(path)) if path.exists() else []


def _retest(cohort: Path) -> list[tuple[Any, ...]]:
    families: dict[tuple[str, ...], list[list[float]]] = {}
    for row in _rows(cohort / "retest.tsv"):
        if row["side"] != "both":
            families.setdefault((row["method"], row["level"], row["measure"]), []).append(
                [number(row["icc"]), number(row["relative_difference"])]
            )
    return [
        (*key, *np.ma.median(np.ma.masked_invalid(values), axis=0).filled(np.nan)) for key, values in families.items()
    ]


def write_report(out: Path, results: Results, cohort: Path, models: list[Model], run: dict[str, Any]) -> None:
    """Write `report.html` and `versions.json` into `out`, from the tables in `cohort`."""
    environment = Environment(
        loader=PackageLoader("fiberparc.report"), autoescape=True, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["figure"] = _figure
    inline, registration = len(results.entries) <= INLINE_SUBJECTS, results.metrics().get(REGISTRATION, {})
    subjects: list[dict[str, Any]] = [
        {**row, "id": own, "texts": entry.texts, "link": f"#subject-{own}" if inline else f"report/{own}.html"}
        | {metric: values.get(own) for metric, values in registration.items()}
        | {"pictures": _pictures(results, own) if inline else []}
        for (own, entry), row in zip(results.entries.items(), read_table(cohort / "subjects.tsv"), strict=True)
    ]
    summary: dict[tuple[str, str], dict[str, dict[str, str]]] = {}
    for row in read_table(cohort / "metrics_by_cohort.tsv"):
        if row["method"] in METHODS:
            summary.setdefault((row["cohort"], METHODS[row["method"]].title), {})[row["metric"]] = row
    titles = {"clusters": "clusters", "share_removed": "share removed"} | QUALITY | {"ispv": "ISPV ↓"}
    tests = _rows(cohort / "group_statistics.tsv")
    findings = sorted((row for row in tests if number(row["q"]) < SIGNIFICANT), key=lambda row: number(row["q"]))
    page = environment.get_template("report.html").render(
        subjects=subjects,
        inline=inline,
        notices=[event for event in results.events if not event.id],
        summary=summary,
        titles={metric: title for metric, title in titles.items() if any(metric in own for own in summary.values())},
        metrics_chart=charts.metrics_chart(results),
        comparison=_rows(cohort / "comparison.tsv"),
        training_chart=charts.training_chart(models),
        heatmaps=_heatmaps(results, cohort),
        scenes=_scenes(results),
        tests=len(tests),
        findings=findings[:_FINDINGS],
        significant=len(findings),
        retest=_retest(cohort),
        paragraph=methods_paragraph(results, models, run, bool(tests)),
        settings=run["settings"],
        versions=(used := versions() | {"nextflow": run["nextflow"]}),
    )
    with whole_folder(out, "report") as folder:
        (folder / "report.html").write_text(page, "utf-8")
        (folder / "pipeline_info").mkdir()
        (folder / "pipeline_info/versions.json").write_text(json.dumps(used, indent=1))
        for subject in [] if inline else subjects:
            (folder / "report").mkdir(exist_ok=True)
            own = environment.get_template("subject.html").render(
                subject=subject | {"pictures": _pictures(results, subject["id"])}
            )
            (folder / subject["link"]).write_text(own, "utf-8")
