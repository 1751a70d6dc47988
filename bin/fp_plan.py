#!/usr/bin/env python3
"""Check samplesheets, or find the scans in HCP and BIDS folders. Writes samplesheet.csv and the pipeline's plan.json.

Example: fp_plan.py /data/ds000030 --participant-label 10159 10171 --out plan
"""

from pathlib import Path

from fiberparc import cli
from fiberparc.cohort.plan import gather, save_plan
from fiberparc.provenance import check_fingerprint

parser = cli.parser(__doc__)
parser.add_argument("inputs", type=Path, nargs="+", help="samplesheets and folders")
parser.add_argument("--participant-label", nargs="+", default=[], help="keep only these subjects")
parser.add_argument("--train-cohort", nargs="+", default=[], help="train on these cohorts alone")
parser.add_argument("--covariates", nargs="+", default=[], help="columns that must exist")
parser.add_argument("--input-encoding", help="of sheets that are not Unicode, such as cp1251")
parser.add_argument("--expect", help="stop unless this is the fingerprint of the installed fiberparc")
parser.add_argument("--out", type=Path, required=True, help="a folder")


def main(args: cli.Arguments) -> None:
    if args.expect:
        check_fingerprint(args.expect)
    entries = gather(
        args.inputs,
        labels=args.participant_label,
        train_cohorts=args.train_cohort,
        covariates=args.covariates,
        encoding=args.input_encoding,
    )
    save_plan(args.out, entries)


if __name__ == "__main__":
    cli.run(parser, main)
