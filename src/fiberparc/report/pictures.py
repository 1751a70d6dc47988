"""One subject's pictures: its clusters, and how its streamlines sit in the reference and in its labels."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from fiberparc.export.colours import colour_of
from fiberparc.geometry.streamlines import Array
from fiberparc.io.image import Image

BACKGROUND = "#10131a"
VIEWS = (
    ("from the left", (1, 2), (-1, 1), (0, -1), "AP"),
    ("from above", (0, 1), (1, 1), (2, 1), "LR"),
    ("from behind", (0, 2), (1, 1), (1, -1), "LR"),
)
"""A title, the axes across and up with their signs, the axis towards the viewer with its sign, and the side letters."""


def three_views(points: Array, height: float = 3.8) -> tuple[Figure, list[Axes]]:
    """A dark figure with one panel per view, all at one scale, round `points`."""
    low, high = (
        np.quantile(points.reshape(-1, 3), [0.001, 0.999], axis=0) if points.size else (np.full(3, -80), np.full(3, 80))
    )
    centre, size = (low + high) / 2, (high - low) + 16
    widths = [size[plane[0]] for _, plane, *_ in VIEWS]
    tall = size[1:].max() + 12
    figure = Figure((height * sum(widths) / tall, height), dpi=100, facecolor=BACKGROUND)
    panels = list(
        figure.subplots(
            1, 3, width_ratios=widths, gridspec_kw={"left": 0, "right": 1, "bottom": 0, "top": 1, "wspace": 0}
        )
    )
    for panel, width, (title, plane, signs, _, letters) in zip(panels, widths, VIEWS, strict=True):
        panel.set(
            xlim=centre[plane[0]] + signs[0] * width * np.array([-0.5, 0.5]),
            ylim=centre[plane[1]] + tall * np.array([-0.5, 0.5]),
        )
        panel.set_axis_off()
        for x, text in ((0.05, letters[0]), (0.5, title), (0.95, letters[1])):
            panel.text(x, 0.015, text, color="#aab3c2", fontsize=9, ha="center", transform=panel.transAxes)
    return figure, panels


def _lines(panels: list[Axes], curves: Array, colours: Array, width: float, alpha: float) -> None:
    for panel, (_, plane, _, (depth, towards), _) in zip(panels, VIEWS, strict=True):
        order = np.argsort(towards * curves[:, :, depth].mean(axis=1))
        shade = np.linspace(0.55, 1, len(order))[:, None]
        panel.add_collection(
            LineCollection(
                list(curves[order][:, :, plane]), colors=colours[order] * shade, linewidths=width, alpha=alpha
            ),
            autolim=False,
        )


def _save(figure: Figure, path: Path) -> None:
    figure.savefig(path, pil_kwargs={"quality": 80})


def draw_clusters(path: Path, curves: Array, labels: Array, names: list[str]) -> None:
    figure, panels = three_views(curves := curves.astype(np.float32))
    if len(curves):
        _lines(panels, curves, np.array([colour_of(name) for name in names])[labels], 0.6, 0.85)
    _save(figure, path)


def draw_registration(path: Path, moved: Array, reference: Array) -> None:
    """The subject in orange, among the reference in blue."""
    curves = np.concatenate([moved, reference])
    figure, panels = three_views(curves, 3)
    _lines(panels, curves, np.repeat([(1, 0.62, 0.2), (0.3, 0.65, 1)], [len(moved), len(reference)], axis=0), 0.4, 0.5)
    _save(figure, path)


def draw_labels(path: Path, curves: Array, labels: Image, b0: Image | None) -> None:
    """Slices through the labels, over the b0 if there is one, with the streamlines' points near each slice in white."""
    points = curves.reshape(-1, 3)
    figure, panels = three_views(points, 3)
    for panel, (_, plane, _, (depth, _), _) in zip(panels, VIEWS, strict=True):
        level = np.median(points[:, depth]) + (-22, 0, 12)[depth]
        across, up = (np.linspace(*limits, 220) for limits in (panel.get_xlim(), panel.get_ylim()))
        places = np.full((len(up), len(across), 3), level)
        places[..., plane[0]], places[..., plane[1]] = np.meshgrid(across, up)
        present, index = np.unique(own := labels.at(places), return_inverse=True)
        colours = np.array([colour_of(str(label)) for label in present])[index.reshape(own.shape)]
        picture = 0.45 * colours * (own != 0)[..., None] + 0.06
        if b0:
            picture += 0.45 * (b0.at(places) / np.quantile(b0.data[b0.data > 0], 0.98)).clip(0, 1)[..., None]
        panel.imshow(picture, extent=(across[0], across[-1], up[0], up[-1]), origin="lower", aspect="auto")
        near = points[np.abs(points[:, depth] - level) < 1.5][:5000]
        panel.scatter(near[:, plane[0]], near[:, plane[1]], s=0.7, c="white", alpha=0.7, linewidths=0)
    _save(figure, path)
