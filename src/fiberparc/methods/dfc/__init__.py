"""DFC (Chen et al. 2023): clusters in a learned embedding, weighted by anatomy."""

import numpy as np

from fiberparc.errors import log
from fiberparc.geometry.streamlines import Array
from fiberparc.io.model import Model
from fiberparc.methods.common import Assignment, Options, Scan, z_scores
from fiberparc.methods.dfc.head import Head
from fiberparc.nn.folded import FoldedEdgeConv
from fiberparc.nn.inference import predict
from fiberparc.sampling.anatomy import Anatomy

POINTS = 14
_TIE = 0.1
"""The winner's relative lead under which bfloat16 is not trusted."""


def head_of(model: Model, options: Options, labelled: bool) -> Head:
    regions = model.arrays.get("region_profiles") if labelled and options.regions else None
    ends = model.arrays.get("end_profiles") if labelled and options.endpoints else None
    return Head(model.arrays["centres"], regions, ends)


def assign(scan: Scan, rows: Array, options: Options, model: Model) -> Assignment:
    head = head_of(model, options, scan.anatomy is not None)
    if scan.anatomy is None:
        log.info(f"{scan.streamlines.name} has no FreeSurfer labels, so DFC uses its geometry alone.")
    anatomy = scan.anatomy.take(rows) if scan.anatomy else Anatomy.blank(len(rows))
    labels, probability, _ = predict(
        FoldedEdgeConv.from_arrays(model.arrays, "encoder"),
        scan.model_input(rows, model, folded=True),
        lambda embedding, own: head.decide(embedding, anatomy.take(own)),
        device=options.device,
        tie=_TIE,
    )
    typicality = z_scores(probability.astype(np.float64), labels)
    return Assignment(labels, len(model.names), True, typicality < -options.outlier_deviations, typicality)
