#!/usr/bin/env python3
"""Register a whole-brain tractogram to a reference, affinely, and print how well it fits.

Example: fp_register.py tracks.tck --reference reference.trx --out affine.txt
"""

import numpy as np

from fiberparc import cli
from fiberparc.errors import log
from fiberparc.io.arrays import save_affine
from fiberparc.io.tractogram import read_downsampled, read_reference
from fiberparc.registration.pairwise import register

parser = cli.parser(__doc__)
parser.add_argument("tractogram", type=cli.source, help="or its file from fp_downsample.py")
parser.add_argument("--reference", type=cli.source, required=True, help="a tractogram")
cli.add_output_file(parser, "a 4x4 text matrix, from subject RAS to reference RAS")
parser.add_argument("--registered", action="store_true", help="it is in that space already: write the identity")
cli.add_options(parser, "seed", "trust_coordinates")


def main(args: cli.Arguments) -> None:
    if args.registered:
        save_affine(args.out, np.eye(4))
        return
    reference = read_reference(args.reference)
    fit = register(
        read_downsampled(args.tractogram), reference, seed=args.seed, trust_coordinates=args.trust_coordinates
    )
    save_affine(args.out, fit.affine)
    log.info(f"fit score {fit.score:.2f}; median distance to the reference {fit.distance:.1f} mm")


if __name__ == "__main__":
    cli.run(parser, main)
