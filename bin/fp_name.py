#!/usr/bin/env python3
"""Give clusters the names of the tracts that they match.

Example: fp_name.py tracks.tck --parcellation dfc --model dfc_model --tract-atlas hcp1065 --out dfc
"""

from pathlib import Path

from fiberparc import cli
from fiberparc.errors import InputError
from fiberparc.evaluation.naming import name_by_atlas, name_by_table, space_of
from fiberparc.io.atlas import read_atlas
from fiberparc.io.download import located
from fiberparc.io.model import load_model
from fiberparc.io.parcellation import load_parcellation
from fiberparc.io.tractogram import read_reference
from fiberparc.registration.tracts import place_tracts

parser = cli.parser(__doc__)
cli.add_scan(parser)
parser.add_argument("--parcellation", type=Path, required=True)
parser.add_argument("--model", type=Path, help="the one that made it; names its clusters alike in every subject")
parser.add_argument("--tract-atlas", help="a folder of bundles, a file with groups, or hcp1065")
parser.add_argument("--cluster-names", type=cli.source, help="a table of cluster and tract, such as the ORG atlas's")
parser.add_argument(
    "--reference", type=cli.source, help="the parcellation's atlas space (default: the model's, or the subject)"
)
parser.add_argument("--registered", action="store_true", help="the tract atlas is in that space already")
parser.add_argument("--out", type=Path, required=True, help="a folder; may be the parcellation's own")


def main(args: cli.Arguments) -> None:
    parcellation, scan = load_parcellation(args.parcellation), cli.scan(args)
    if args.cluster_names:
        name_by_table(parcellation, args.cluster_names).save(args.out)
    elif args.tract_atlas:
        model = load_model(args.model) if args.model else None
        given = read_reference(args.reference) if args.reference else None
        space = None if args.registered else space_of(parcellation, scan, model, given)
        tracts = place_tracts(read_atlas(cli.source(str(located(args.tract_atlas)))), space)
        name_by_atlas(parcellation, scan, tracts, model).save(args.out)
    else:
        raise InputError("Give --tract-atlas or --cluster-names.")


if __name__ == "__main__":
    cli.run(parser, main)
