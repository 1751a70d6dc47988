"""The cohort's charts, as data URLs."""

import base64
import io
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fiberparc.cohort.results import REGISTRATION, Results
from fiberparc.evaluation.metrics import QUALITY
from fiberparc.geometry.voxels import VOXEL
from fiberparc.io.image import read_image
from fiberparc.io.model import Model
from fiberparc.methods import METHODS
from fiberparc.report.pictures import VIEWS, three_views

matplotlib.rcParams.update(
    {"text.parse_math": False, "font.size": 9, "axes.spines.top": False, "axes.spines.right": False}
)


def data_url(data: bytes, kind: str) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(data).decode()}"


def _url(figure: Figure) -> str:
    figure.savefig(buffer := io.BytesIO(), format="png", metadata={"Software": None})
    return data_url(buffer.getvalue(), "png")


def _grid(count: int, height: float) -> tuple[Figure, list[Axes]]:
    rows = -(-count // 4)
    figure = Figure((11.5, height * rows), dpi=100, layout="constrained")
    return figure, [figure.add_subplot(rows, 4, index + 1) for index in range(count)]


def metrics_chart(results: Results) -> str | None:
    """One panel per metric, one dot per subject, one colour per cohort, and a bar at each mean."""
    metrics = {method: named for method, named in results.metrics().items() if method != REGISTRATION}
    shown, cohorts = (
        [metric for metric in QUALITY if any(metric in named for named in metrics.values())],
        results.cohorts(),
    )
    if not shown:
        return None
    figure, panels = _grid(len(shown), 0.9 + 0.27 * len(metrics))
    for panel, metric in zip(panels, shown, strict=True):
        for row, named in enumerate(metrics.values()):
            for index, members in enumerate(cohorts.values()):
                values = [value for own in members if np.isfinite(value := named.get(metric, {}).get(own, np.nan))]
                y = row + 0.7 * ((index + 0.5) / len(cohorts) - 0.5)
                panel.plot(values, np.full(len(values), y), "o", color=f"C{index}", markersize=4, alpha=0.5)
                panel.plot([np.mean(values)] if values else [], [y] * bool(values), "|", color="black", markersize=11)
        panel.set(title=QUALITY[metric], ylim=(len(metrics) - 0.5, -0.5))
        panel.set_yticks(range(len(metrics)), [METHODS[method].title for method in metrics])
    if len(cohorts) > 1:
        figure.legend(
            panels[0].lines[: 2 * len(cohorts) : 2],
            [f" {name}" for name in cohorts],
            loc="outside lower center",
            ncols=6,
        )
    return _url(figure)


def training_chart(models: list[Model]) -> str | None:
    """Each phase's loss, with its validation score; and SupWMA's point importance."""
    curves: list[tuple[str, Any]] = [
        (f"{METHODS[model.method].title}: {phase}", points)
        for model in models
        for phase, points in model.training.get("curves", {}).items()
    ]
    importance = [model.training["point_importance"] for model in models if "point_importance" in model.training]
    if not curves:
        return None
    figure, panels = _grid(len(curves) + len(importance), 2.2)
    for panel, (title, points) in zip(panels, curves, strict=False):
        steps, losses, scores = np.array(points, float).T
        panel.plot(steps, losses)
        panel.set(
            title=title, xlabel="step", ylabel="loss", ylim=(0, 1.1 * losses[min(1, len(losses) - 1) :].max() + 1e-9)
        )
        if np.isfinite(scores).any():
            twin = panel.twinx()
            twin.plot(steps, scores, color="C1")
            twin.set_ylabel("validation", color="C1")
    for panel, shares in zip(panels[len(curves) :], importance, strict=True):
        panel.bar(np.arange(1, len(shares) + 1), shares)
        panel.set(title="SupWMA: point importance", xlabel="point")
    return _url(figure)


def heatmap_chart(path: Path, brain: np.ndarray) -> str:
    """A heatmap's maximum along each view, over the points `brain`."""
    image = read_image(path)
    figure, panels = three_views(brain, 1.9)
    low = image.affine[:3, 3] - VOXEL / 2
    high = low + VOXEL * np.array(image.data.shape)
    for panel, (_, (a, b), _, (depth, _), _) in zip(panels, VIEWS, strict=True):
        panel.scatter(brain[:, a], brain[:, b], s=6, c="#272d3a", linewidths=0, zorder=0)
        top, limits = (
            np.ma.masked_equal(image.data.max(axis=depth).T, 0),
            {"xlim": panel.get_xlim(), "ylim": panel.get_ylim()},
        )
        panel.imshow(
            top,
            cmap="plasma",
            vmin=0,
            vmax=100,
            origin="lower",
            extent=(low[a], high[a], low[b], high[b]),
            aspect="auto",
        )
        panel.set(**limits)
    return _url(figure)
