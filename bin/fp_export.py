#!/usr/bin/env python3
"""Write the clusters and named tracts for other tools, with all their original points and scalars.

Example: fp_export.py tracks.tck --parcellation dfc --format trx wma --out dfc
"""

from pathlib import Path

from fiberparc import cli
from fiberparc.export.files import FORMATS, write_clusters
from fiberparc.io.parcellation import load_parcellation

parser = cli.parser(__doc__)
parser.add_argument("tractogram", type=cli.source)
parser.add_argument("--parcellation", type=Path, required=True)
parser.add_argument("--format", nargs="+", choices=FORMATS, default=FORMATS[:1], help="(default: trx)")
cli.add_maps(parser)
parser.add_argument("--out", type=Path, required=True, help="a folder")


def main(args: cli.Arguments) -> None:
    write_clusters(args.tractogram, load_parcellation(args.parcellation), args.out, tuple(args.format), cli.maps(args))


if __name__ == "__main__":
    cli.run(parser, main)
