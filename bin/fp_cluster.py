#!/usr/bin/env python3
"""Cluster one tractogram on its own.

Example: fp_cluster.py ffclust tracks.tck --out sub-01/ffclust
"""

from pathlib import Path

from fiberparc import cli
from fiberparc.errors import InputError
from fiberparc.io.model import load_model
from fiberparc.methods import METHODS
from fiberparc.methods.run import cluster, parcellate

parser = cli.parser(__doc__)
parser.add_argument("method", choices=[name for name, method in METHODS.items() if not method.trained])
cli.add_scan(parser)
parser.add_argument("--out", type=Path, required=True, help="a folder")
parser.add_argument(
    "--affine", type=Path, help="from fp_register.py; gives true sides, and makes vfc and quickbundles bilateral"
)
parser.add_argument("--template", type=Path, help="from `fp_train.py quickbundles`: match the clusters to its own")
cli.add_options(
    parser,
    "clusters",
    "min_length",
    "keep_outliers",
    "outlier_share",
    "seed",
    "preset",
    "device",
    "effort",
    "checkpoints",
)


def main(args: cli.Arguments) -> None:
    scan, options = cli.scan(args), cli.options(args)
    template = load_model(args.template) if args.template else None
    if template and template.method != args.method:
        raise InputError(f"{args.template} is a {template.method} model, and no template for {args.method}.")
    (parcellate(template, scan, options) if template else cluster(args.method, scan, options)).save(args.out)


if __name__ == "__main__":
    cli.run(parser, main)
