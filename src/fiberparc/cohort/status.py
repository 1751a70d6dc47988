"""Each subject's status: what failed, what warned, and who stands out from their cohort."""

from collections.abc import Iterator

import numpy as np

from fiberparc.cohort.results import Event, Results

HEADER = ("subject", "status", "step", "reason")
MIN_COHORT = 4
DEVIATIONS = 4.0
_WATCHED = {
    "fit_score": ("its registration score", -1, 0.04),
    "streamlines": ("its number of streamlines", -1, 0.12),
    "wmpg": ("its share of detected clusters", -1, 0.1),
    "tapc": ("its anatomical coherence (TAPC)", -1, 0.04),
    "alpha": ("its spread within clusters (alpha)", 1, 0.08),
}
"""For each metric: its words, its bad direction, and the least deviation to reckon with, relative to the median."""


def unusual(results: Results) -> Iterator[Event]:
    """Subjects over `DEVIATIONS` robust standard deviations on the bad side of their cohort's median."""
    for method, metrics in results.metrics().items():
        for metric, (words, bad, floor) in _WATCHED.items():
            for members in results.cohorts().values():
                values = {
                    own: metrics[metric][own]
                    for own in members
                    if np.isfinite(metrics.get(metric, {}).get(own, np.nan))
                }
                if len(values) < MIN_COHORT:
                    continue
                median = np.median(list(values.values()))
                spread = max(
                    1.4826 * np.median([abs(value - median) for value in values.values()]), floor * median, 0.02
                )
                for own, value in values.items():
                    if bad * (value - median) > DEVIATIONS * spread:
                        yield Event(
                            own,
                            method,
                            False,
                            f"Unusual: {words} is {value:.6g}, and the cohort's median is {median:.6g}.",
                        )


def status_rows(results: Results) -> Iterator[tuple[str, str, str, str]]:
    """One row per subject. A failed step of the whole cohort fails every subject that had not failed by itself."""
    events: dict[str, list[Event]] = {}
    for event in [*results.events, *unusual(results)]:
        events.setdefault(event.id, []).append(event)
    for own, entry in results.entries.items():
        failures = [event for event in events.get(own, []) if event.failed] or [
            event for event in events.get("", []) if event.failed
        ]
        shown = failures or events.get(own, [])
        steps, reasons = (
            dict.fromkeys(event.step for event in shown),
            dict.fromkeys(" ".join(event.text.split()) for event in shown),
        )
        yield entry.name, "failed" if failures else "warning" if shown else "ok", ", ".join(steps), " ".join(reasons)
