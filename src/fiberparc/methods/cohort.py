"""The training set of the methods that learn from a cohort: an equal sample of each subject, in atlas space."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from fiberparc.errors import InputError, log
from fiberparc.geometry.sample import sample
from fiberparc.geometry.streamlines import Array
from fiberparc.methods.common import Options, Scan


def training_samples(scans: Sequence[Scan], options: Options, total: int) -> Iterator[tuple[Scan, Array]]:
    """Each scan with its share of `total` streamlines. Only one scan's streamlines are in memory at a time.

    A scan with nothing to offer is left out with a warning, so that it cannot stop the others.
    """
    refusals = []
    for scan in map(replace, scans):
        try:
            rows = scan.eligible(options.shortest())
        except InputError as error:
            refusals.append(error)
            continue
        yield scan, sample(scan.streamlines.curves, -(-total // len(scans)), options.seed, rows)
    if len(refusals) == len(scans):
        raise refusals[0] if refusals else InputError("There is no subject to train on.")
    for refusal in refusals:
        log.warning(f"Left out of training: {refusal}")


def check_enough(streamlines: int, clusters: int) -> None:
    if streamlines < max(2 * clusters, 10):
        raise InputError(f"{streamlines:,} streamlines are too few to learn {clusters} clusters from. Ask for fewer.")
