#!/usr/bin/env python3
"""Score a parcellation and draw it. Writes metrics.tsv, clusters.jpg, and digest.npz for the cohort's steps.

Example: fp_evaluate.py tracks.tck --parcellation dfc --anatomy anatomy.npz --out dfc
"""

from pathlib import Path

from fiberparc import cli
from fiberparc.evaluation.digest import digest_of
from fiberparc.evaluation.metrics import evaluate
from fiberparc.io.atomic import whole_folder
from fiberparc.io.model import load_model
from fiberparc.io.parcellation import load_parcellation
from fiberparc.io.tables import write_table
from fiberparc.report.pictures import draw_clusters

parser = cli.parser(__doc__)
cli.add_scan(parser, sampled=True)
parser.add_argument("--parcellation", type=Path, required=True)
parser.add_argument("--model", type=Path, help="the one that made it, for CDA")
parser.add_argument("--out", type=Path, required=True, help="a folder")


def main(args: cli.Arguments) -> None:
    parcellation, scan = load_parcellation(args.parcellation), cli.scan(args)
    metrics = evaluate(parcellation, scan, load_model(args.model) if args.model else None)
    digest = digest_of(parcellation, scan)
    with whole_folder(args.out, "evaluation") as folder:
        write_table(folder / "metrics.tsv", ["metric", "value"], metrics.items())
        digest.save(folder / "digest.npz")
        draw_clusters(folder / "clusters.jpg", digest.curves, digest.labels, parcellation.names)


if __name__ == "__main__":
    cli.run(parser, main)
