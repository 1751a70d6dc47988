#!/usr/bin/env python3
"""Measure each cluster and named tract, by side: count, length, volume, scalars, profiles and laterality.

Example: fp_measure.py tracks.tck --parcellation dfc --scalar fa fa.nii.gz --out measures.tsv
"""

from pathlib import Path

from fiberparc import cli
from fiberparc.evaluation.measures import HEADER, measure
from fiberparc.io.parcellation import load_parcellation
from fiberparc.io.tables import write_table

parser = cli.parser(__doc__)
parser.add_argument("tractogram", type=cli.source)
parser.add_argument("--parcellation", type=Path, required=True)
cli.add_maps(parser)
cli.add_output_file(parser, "a tab-separated table")


def main(args: cli.Arguments) -> None:
    write_table(args.out, HEADER, measure(args.tractogram, load_parcellation(args.parcellation), cli.maps(args)))


if __name__ == "__main__":
    cli.run(parser, main)
