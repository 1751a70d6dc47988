#!/usr/bin/env python3
"""Track preprocessed DWI with DIPY. Writes tractogram.tck, b0.nii.gz, fa.nii.gz and md.nii.gz.

Example: fp_track.py dwi.nii.gz --bval dwi.bval --bvec dwi.bvec --out tracked
"""

from pathlib import Path

from fiberparc import cli, tracking
from fiberparc.io.atomic import whole_folder
from fiberparc.io.tractogram import write_tractogram

parser = cli.parser(__doc__)
parser.add_argument("dwi", type=cli.source)
parser.add_argument("--bval", type=cli.source, required=True)
parser.add_argument("--bvec", type=cli.source, required=True, help="in FSL's convention")
parser.add_argument("--mask", type=cli.source, help="of the brain (default: made from the b0)")
parser.add_argument(
    "--streamlines",
    type=cli.bounded(int, 0),
    default=tracking.STREAMLINES,
    help="0 writes only the maps (default: %(default)s)",
)
parser.add_argument("--out", type=Path, required=True, help="a folder")
cli.add_options(parser, "seed")


def main(args: cli.Arguments) -> None:
    diffusion = tracking.read_diffusion(args.dwi, args.bval, args.bvec, args.mask)
    fa, md, direction = tracking.fit_tensors(diffusion)
    with whole_folder(args.out, "tracking") as folder:
        for name, image in {"b0": diffusion.b0, "fa": diffusion.image(fa), "md": diffusion.image(md)}.items():
            image.save(folder / f"{name}.nii.gz")
        if args.streamlines:
            write_tractogram(
                folder / "tractogram.tck",
                tracking.track(diffusion, fa, direction, count=args.streamlines, seed=args.seed),
            )


if __name__ == "__main__":
    cli.run(parser, main)
