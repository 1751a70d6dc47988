#!/usr/bin/env python3
"""Score and draw a subject's registration, and draw its labels under its streamlines.

Example: fp_inspect.py tracks.tck --affine to_atlas.txt --reference reference.trx --labels labels --out qc
"""

from pathlib import Path

from fiberparc import cli
from fiberparc.geometry.affine import transform
from fiberparc.geometry.sample import sample
from fiberparc.io.arrays import load_affine
from fiberparc.io.atomic import whole_folder
from fiberparc.io.image import read_mean
from fiberparc.io.tables import write_table
from fiberparc.io.tractogram import read_downsampled, read_reference
from fiberparc.registration.pairwise import assess, match_sample, usable_for_registration
from fiberparc.report.pictures import draw_labels, draw_registration
from fiberparc.sampling.labels import load_aligned

parser = cli.parser(__doc__)
parser.add_argument("tractogram", type=cli.source, help="or its file from fp_downsample.py")
parser.add_argument("--affine", type=Path, required=True, help="from fp_register.py")
parser.add_argument("--reference", type=cli.source, required=True)
parser.add_argument("--labels", type=cli.source, help="from fp_align_labels.py")
parser.add_argument("--b0", type=cli.source, help="to draw under the labels")
parser.add_argument("--out", type=Path, required=True, help="a folder")


def main(args: cli.Arguments) -> None:
    subject, affine, reference = (
        read_downsampled(args.tractogram),
        load_affine(args.affine),
        read_reference(args.reference),
    )
    shown = subject.curves[sample(subject.curves, 8000, 0, usable_for_registration(subject))]
    fit = assess(match_sample(shown, 0), match_sample(reference, 1), affine)
    with whole_folder(args.out, "inspection") as folder:
        metrics = {"streamlines": len(subject), "fit_score": fit.score, "fit_distance": fit.distance}
        write_table(folder / "metrics.tsv", ["metric", "value"], metrics.items())
        draw_registration(
            folder / "registration.jpg", transform(affine, shown[:1500]), reference[sample(reference, 1500, 0)]
        )
        if args.labels:
            draw_labels(
                folder / "labels.jpg", shown, load_aligned(args.labels).labels, read_mean(args.b0) if args.b0 else None
            )


if __name__ == "__main__":
    cli.run(parser, main)
