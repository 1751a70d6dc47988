"""From one subject and one method to a `Parcellation`."""

from importlib import import_module

import numpy as np

from fiberparc.errors import InputError, log
from fiberparc.geometry.affine import Side, fold, sides
from fiberparc.geometry.distance import distance_to_centroid
from fiberparc.geometry.streamlines import Array
from fiberparc.io.model import Model
from fiberparc.io.parcellation import Parcellation, Status
from fiberparc.methods.common import Assignment, Options, Scan, numbered, z_scores
from fiberparc.registration.pairwise import register

_COARSE = 11
_NO_REFERENCE = (
    "This model carries no reference, as published models do not. Give --reference, or --registered if the streamlines "
    "are already in its space. The ORG reference is registration_atlas.vtk, in ORG-RegAtlas-100HCP.zip of Zenodo "
    "record 2648292."
)


def profile_directions(curves: Array, labels: Array, count: int) -> Array:
    """For each cluster, the axis between its ends in folded space, with its largest component positive."""
    ends = fold(curves[:, [0, -1]].astype(np.float32))[labels >= 0]
    spans, moments = ends[:, 1] - ends[:, 0], np.zeros((count, 3, 3))
    for i, j in zip(*np.tril_indices(3), strict=True):
        moments[:, i, j] = np.bincount(labels[labels >= 0], spans[:, i] * spans[:, j], count)
    axes = np.linalg.eigh(moments)[1][:, :, -1]
    return (axes * np.sign(np.take_along_axis(axes, np.abs(axes).argmax(axis=1)[:, None], axis=1))).astype(np.float32)


def _removed(answer: Assignment, scan: Scan, rows: Array, options: Options) -> Array:
    """Which streamlines go as outliers: the method's own, none, or the least typical `outlier_share`."""
    own = np.zeros(len(rows), bool) if answer.outlier is None or options.keep_outliers else answer.outlier
    if options.keep_outliers or options.outlier_share is None:
        return own | (answer.labels < 0)
    labelled = np.flatnonzero(answer.labels >= 0)
    if answer.typicality is None:
        curves, labels = scan.curves(rows[labelled], _COARSE, folded=answer.bilateral), answer.labels[labelled]
        typicality = -z_scores(distance_to_centroid(curves, labels, answer.count), labels)
    else:
        typicality = answer.typicality[labelled]
    considered = len(rows) - (0 if answer.not_superficial is None else int(answer.not_superficial.sum()))
    wanted = round(options.outlier_share * considered) - (considered - len(labelled))
    if wanted < 0:
        share = 1 - len(labelled) / considered
        log.warning(f"{share:.0%} of {scan.streamlines.name} has no cluster, which is over the share to remove.")
    removed = answer.labels < 0
    removed[labelled[np.lexsort((typicality, ~own[labelled]))[: max(wanted, 0)]]] = True
    return removed


def _parcellation(method: str, scan: Scan, options: Options, model: Model | None) -> Parcellation:
    rows, total = scan.eligible(options.shortest(model)), len(scan.streamlines)
    answer: Assignment = import_module(f"fiberparc.methods.{method}").assign(scan, rows, options, model)
    removed = _removed(answer, scan, rows, options)

    status = np.where(scan.streamlines.lengths > 0, Status.TOO_SHORT, Status.INVALID).astype(np.uint8)
    status[rows] = np.where(removed, Status.OUTLIER, Status.ASSIGNED)
    if answer.not_superficial is not None:
        status[rows[answer.not_superficial]] = Status.NOT_SUPERFICIAL
    labels = np.full(total, -1, np.int32)
    labels[rows[~removed]] = answer.labels[~removed]
    x = scan.streamlines.curves.reshape(-1, 3) @ scan.affine[0, :3].astype(np.float32) + np.float32(scan.affine[0, 3])
    side = np.where(status == Status.INVALID, Side.COMMISSURAL, sides(x.reshape(total, -1, 1))).astype(np.uint8)

    if model and "exemplars" in model.arrays:
        directions = profile_directions(model.arrays["exemplars"], model.arrays["exemplar_labels"], answer.count)
    else:
        directions = profile_directions(scan.ends(rows), labels[rows], answer.count)
    facts = answer.facts | {"min_length": options.shortest(model)}
    facts |= {"labels": model.provenance["labels"]} if model and "labels" in model.provenance else {}
    names = model.names if model else numbered(answer.count)
    return Parcellation(
        method, labels, status, side, names, directions, scan.affine, answer.bilateral, bool(model), facts
    )


def cluster(method: str, scan: Scan, options: Options | None = None) -> Parcellation:
    """Cluster one subject on its own. If it is registered, VFC's and QuickBundles' clusters are bilateral."""
    return _parcellation(method, scan, options or Options(), None)


def parcellate(
    model: Model, scan: Scan, options: Options | None = None, reference: Array | None = None
) -> Parcellation:
    """Apply a model. Unless the scan has its `to_atlas`, register it to the model's reference, or else `reference`."""
    options = options or Options()
    if scan.to_atlas is None:
        reference = reference if model.reference is None else model.reference
        if reference is None:
            raise InputError(_NO_REFERENCE)
        fit = register(scan.streamlines, reference, seed=options.seed, trust_coordinates=options.trust_coordinates)
        scan = scan.moved_to(fit.affine)
    return _parcellation(model.method, scan, options, model)
