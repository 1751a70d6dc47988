"""Learning an atlas from a cohort: from an equal sample of each subject, in one space."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from importlib import import_module
from typing import Any

import numpy as np

from fiberparc.errors import InputError, log
from fiberparc.geometry.resample import POINTS
from fiberparc.geometry.sample import sample
from fiberparc.geometry.streamlines import Array
from fiberparc.io.atlas import Atlas
from fiberparc.io.model import Model
from fiberparc.methods.common import Options, Scan
from fiberparc.registration.pairwise import register
from fiberparc.registration.tracts import place_tracts

_TRAINERS = {
    "dfc": ("dfc.training", "train_dfc"),
    "dmvfc": ("dmvfc.training", "train_dmvfc"),
    "quickbundles": ("quickbundles", "train_template"),
}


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


def train(
    method: str,
    scans: Sequence[Scan],
    options: Options | None = None,
    *,
    reference: Array | None = None,
    tracts: Atlas | None = None,
) -> Model:
    """Learn a `dfc`, `dmvfc` or `quickbundles` atlas. `tracts`, for DMVFC alone, is a labelled atlas in any space.

    Scans without `to_atlas` are registered to `reference`, which is built from them if it is not given.
    """
    options = options or Options()
    checks: dict[str, Any] = {"seed": options.seed, "trust_coordinates": options.trust_coordinates}
    if reference is None and any(scan.to_atlas is None for scan in scans):
        from fiberparc.registration.groupwise import build_reference

        reference = build_reference((replace(scan).streamlines for scan in scans), **checks)
    if reference is None:
        reference = np.concatenate(
            [scan.curves(rows, POINTS) for scan, rows in training_samples(scans, options, 20_000)]
        )
    scans = [
        replace(scan, to_atlas=register(replace(scan).streamlines, reference, **checks).affine)
        if scan.to_atlas is None
        else scan
        for scan in scans
    ]
    module, function = _TRAINERS[method]
    more = {"tracts": place_tracts(tracts, reference, seed=options.seed)} if tracts else {}
    model: Model = getattr(import_module(f"fiberparc.methods.{module}"), function)(scans, options, **more)
    model.reference, model.provenance = reference, {"subjects": len(scans)}
    return model
