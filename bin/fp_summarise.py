#!/usr/bin/env python3
"""Join a run's per-subject results into the cohort's tables, statistics and heatmaps.

Example: fp_summarise.py --plan plan --results results --events events.json --covariates age --out cohort
"""

from pathlib import Path

from fiberparc import cli
from fiberparc.cohort.results import load_results
from fiberparc.cohort.tables import write_tables

parser = cli.parser(__doc__)
cli.add_results(parser)
parser.add_argument("--covariates", nargs="+", default=[], help="columns of the samplesheet to adjust for")
parser.add_argument("--out", type=Path, required=True, help="a folder")


def main(args: cli.Arguments) -> None:
    write_tables(args.out, load_results(args.plan, args.results, args.events), args.covariates)


if __name__ == "__main__":
    cli.run(parser, main)
