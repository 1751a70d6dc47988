"""k-means that gives the same answer on any number of threads, and costs no import.

scikit-learn's sums depend on its thread count, and importing it takes longer than FFClust's five runs.
"""

import numpy as np

from fiberparc.geometry.distance import nearest_row
from fiberparc.geometry.streamlines import Array
from fiberparc.parallel import threaded, vectorised


@vectorised
def _spread(columns: Array, draws: Array) -> Array:
    """Greedy k-means++: of a few candidates drawn by squared distance, take the one that lowers inertia most."""
    count = columns.shape[1]
    chosen = np.empty(len(draws), np.int64)
    gaps, trial, best = np.full(count, 1e30, np.float32), np.empty(count, np.float32), np.empty(count, np.float32)
    for centre in range(len(draws)):
        odds = np.cumsum(gaps.astype(np.float64))
        lowest = 1e300
        for draw in draws[centre]:
            row = min(np.searchsorted(odds, draw * odds[-1]), count - 1)
            trial[:] = 0
            for axis in range(len(columns)):
                column, value = columns[axis], columns[axis, row]
                for i in range(count):
                    trial[i] += (column[i] - value) ** 2
            inertia = 0.0
            for i in range(count):
                trial[i] = min(trial[i], gaps[i])
                inertia += trial[i]
            if inertia < lowest:
                lowest, chosen[centre] = inertia, row
                trial, best = best, trial
        gaps, best = best, gaps
    return chosen


def crowded(rows: Array, share: float = 0.97) -> Array:
    """The indices of the `share` of shuffled `rows` with the closest neighbours. k-means spends centres on strays."""
    gaps = np.empty(len(rows))
    for half in (0, 1):
        own, others = rows[half::2], rows[1 - half :: 2][:10_000]
        gaps[half::2] = np.square(own - others[nearest_row(own, others)]).sum(axis=1) if len(others) and len(own) else 0
    return np.flatnonzero(gaps <= np.quantile(gaps, share))


def refine(rows: Array, centres: Array, rounds: int = 30) -> tuple[Array, float]:
    """Lloyd's algorithm from `centres`. Returns the centres and the mean squared distance to them."""
    centres, labels = centres.copy(), np.empty(0, np.int64)
    for _ in range(rounds):
        previous, labels = labels, nearest_row(rows, centres)
        if np.array_equal(previous, labels):
            break
        sizes = np.bincount(labels, minlength=len(centres))
        sums = np.stack([np.bincount(labels, column, len(centres)) for column in rows.T], axis=1)
        centres[sizes > 0] = sums[sizes > 0] / sizes[sizes > 0, None]
    return centres, float(np.square(rows - centres[labels]).sum(axis=1).mean())


def kmeans(rows: Array, count: int, seed: int, *, starts: int = 1, rounds: int = 30) -> Array:
    """The best of `starts` runs: `count` centres, or one per row if there are fewer rows."""
    rows = np.ascontiguousarray(rows, np.float32)
    count, columns = min(count, len(rows)), np.ascontiguousarray(rows.T)

    def run(start: int) -> tuple[Array, float]:
        draws = np.random.default_rng([seed, start]).random((count, 2 + int(np.log(count))))
        return refine(rows, rows[_spread(columns, draws)], rounds)

    return min(threaded(run, range(starts)) if starts > 1 else [run(0)], key=lambda result: result[1])[0]
