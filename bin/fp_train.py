#!/usr/bin/env python3
"""Train an atlas, and save it as a model folder.

dfc, dmvfc and quickbundles learn from tractograms. supwma learns from labelled bundles, or from a DFC model whose
superficial clusters are then marked by rule.

Examples:
  fp_train.py dfc sub-*/tracks.tck --clusters 800 --out dfc_model
  fp_train.py supwma --superficial atlas/superficial --deep atlas/deep --out supwma_model
"""

from pathlib import Path

from fiberparc import cli
from fiberparc.errors import InputError, log
from fiberparc.geometry.streamlines import Array
from fiberparc.io.atlas import read_atlas
from fiberparc.io.download import located
from fiberparc.io.model import Model, load_model
from fiberparc.io.tractogram import read_reference
from fiberparc.methods.cohort import train
from fiberparc.methods.common import Scan

parser = cli.parser(__doc__)
parser.add_argument("method", choices=("dfc", "supwma", "dmvfc", "quickbundles"))
parser.add_argument("tractograms", type=cli.source, nargs="*", help="or their files from fp_downsample.py")
parser.add_argument("--out", type=Path, required=True, help="a folder")
parser.add_argument("--reference", type=cli.source, help="the model's space (default: built from the training data)")
for flag, step in (("affine", "register"), ("anatomy", "sample_labels"), ("bold", "sample_bold")):
    parser.add_argument(f"--{flag}", nargs="+", help=f"from fp_{step}.py: one per tractogram, or {cli.ABSENT} for none")
parser.add_argument(
    "--superficial", type=cli.source, help="supwma: a folder of bundles, a file with groups, or the HDF5 training set"
)
parser.add_argument("--deep", type=cli.source, help="supwma: all other streamlines, in the same space")
parser.add_argument("--dfc-model", type=cli.source, help="supwma: learn from this atlas instead")
parser.add_argument("--tract-atlas", help="dmvfc: cluster within each tract of this labelled atlas, or of hcp1065")
cli.add_options(
    parser, "clusters", "min_length", "seed", "preset", "device", "effort", "checkpoints", "trust_coordinates"
)
cli.add_options(
    parser,
    "regions",
    "endpoints",
    "folds",
    "two_stage",
    "contrastive",
    "outlier_classes",
    "functional",
    "tract_clusters",
)


def scans(args: cli.Arguments) -> list[Scan]:
    count = len(args.tractograms)
    lists = [given or [cli.ABSENT] * count for given in (args.affine, args.anatomy, args.bold)]
    if not count or any(len(given) != count for given in lists):
        raise InputError(
            "Give the tractograms to train on and, in each of --affine, --anatomy and --bold, one entry for each."
        )
    files = ([None if name == cli.ABSENT else Path(name) for name in given] for given in lists)
    return [cli.scan_of(*own) for own in zip(args.tractograms, *files, strict=True)]


def supwma(args: cli.Arguments, reference: Array | None) -> Model:
    from fiberparc.methods.supwma.atlas import labelled_atlas, superficial_by_rule
    from fiberparc.methods.supwma.training import train_supwma

    if args.superficial:
        model = train_supwma(*labelled_atlas(args.superficial, args.deep), cli.options(args), reference)
        model.provenance = {"labels": "from an atlas", "atlas": args.superficial.name}
    elif args.dfc_model:
        dfc = load_model(args.dfc_model)
        model = train_supwma(*superficial_by_rule(dfc), cli.options(args), dfc.reference)
        model.provenance, model.settings["min_length"] = {"labels": "made by rule"}, dfc.settings["min_length"]
    else:
        raise InputError("SupWMA needs --superficial and --deep, or --dfc-model.")
    for number, fold in enumerate(model.training["folds"], 1):
        log.info(f"fold {number}: accuracy {fold['accuracy']:.4f}, macro F1 {fold['macro_f1']:.4f}")
    return model


def main(args: cli.Arguments) -> None:
    reference = read_reference(args.reference) if args.reference else None
    if args.method == "supwma":
        model = supwma(args, reference)
    else:
        tracts = read_atlas(located(args.tract_atlas)) if args.tract_atlas and args.method == "dmvfc" else None
        model = train(args.method, scans(args), cli.options(args), reference=reference, tracts=tracts)
    model.save(args.out)


if __name__ == "__main__":
    cli.run(parser, main)
