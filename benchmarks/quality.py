"""The quality tables of docs/results.md, printed as Markdown.

Examples:
  python benchmarks/quality.py dfc compare --sheet cohort/samplesheet.csv --bold task_bold.nii.gz
  python benchmarks/quality.py supwma --bundles data/bundles
"""

import argparse
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np

import fiberparc as fp
from fiberparc.cohort.samplesheet import Entry, read_samplesheet
from fiberparc.io import freesurfer
from fiberparc.io.image import read_labels, read_mean
from fiberparc.io.tractogram import read_chunks, save_downsampled
from fiberparc.methods import METHODS
from fiberparc.methods.supwma.atlas import labelled_atlas, superficial_by_rule
from fiberparc.methods.supwma.scores import score
from fiberparc.sampling.bold import sample_bold
from fiberparc.sampling.labels import align_labels, load_aligned, sample_labels


def row(*cells: object) -> None:
    print("|", " | ".join(f"{cell:.3f}" if isinstance(cell, float) else str(cell) for cell in cells), "|", flush=True)


class Cohort:
    """The sheet's scans, prepared as the pipeline prepares them. What is slow is kept in `work`."""

    def __init__(self, sheet: Path, bold: Path, work: Path, clusters: int) -> None:
        self.bold, self.work = bold, work
        self.options = fp.Options(clusters=clusters, checkpoints=work / "checkpoints")
        self.scans = [self.prepared(entry) for entry in read_samplesheet(sheet)]
        self.reference = fp.build_reference(scan.streamlines for scan in self.scans)
        for scan in self.scans:
            scan.to_atlas = fp.register(scan.streamlines, self.reference).affine

    def prepared(self, entry: Entry) -> fp.Scan:
        own, files = self.work / entry.folder, entry.files
        if not (own / "bold.npz").exists():
            b0, folder = read_mean(files["b0"]), files["freesurfer"]
            t1 = read_mean(freesurfer.find_volume(folder, freesurfer.T1_VOLUMES))
            align_labels(read_labels(freesurfer.label_volume(folder)), t1=t1, b0=b0).save(own)
            aligned, streamlines = load_aligned(own), fp.read_downsampled(files["tractogram"])
            save_downsampled(own / "streamlines.npz", streamlines)
            sample_labels(read_chunks(files["tractogram"]), aligned).save(own / "anatomy.npz")
            sample_bold(streamlines, self.bold, b0=b0, labels=aligned.labels, space="mni").save(own / "bold.npz")
        anatomy, signals = fp.load_anatomy(own / "anatomy.npz"), fp.load_signals(own / "bold.npz")
        return fp.Scan(files["tractogram"], None, anatomy, signals, own / "streamlines.npz")

    def train(self, method: str, **changes: bool) -> fp.Model:
        return fp.train(method, self.scans, replace(self.options, **changes), reference=self.reference)

    @cached_property
    def dfc(self) -> fp.Model:
        return self.train("dfc")

    def means(self, how: fp.Model | str, metrics: list[str], **changes: object) -> list[float]:
        options, found = replace(self.options, checkpoints=None, **changes), []
        for scan in self.scans:
            result = fp.cluster(how, scan, options) if isinstance(how, str) else fp.parcellate(how, scan, options)
            found.append(fp.evaluate(result, scan if "endpoint_correlation" in metrics else without_bold(scan)))
        return [float(np.mean([own[metric] for own in found])) for metric in metrics]


def without_bold(scan: fp.Scan) -> fp.Scan:
    plain = scan.moved_to(scan.affine)
    plain.signals = None
    return plain


def dfc_table(cohort: Cohort) -> None:
    metrics = ["db", "wmpg", "tapc", "tspc", "share_removed"]
    row("regions", "endpoints", "removal", *metrics)
    for regions, endpoints in ((False, False), (True, False), (False, True), (True, True)):
        model = cohort.dfc if regions and endpoints else cohort.train("dfc", regions=regions, endpoints=endpoints)
        for removal in (False, True) if regions == endpoints else (False,):
            row(regions, endpoints, removal, *cohort.means(model, metrics, keep_outliers=not removal))


def comparison_table(cohort: Cohort) -> None:
    metrics = ["clusters", "share_removed", "db", "wmpg", "tapc", "tspc", "alpha", "endpoint_correlation"]
    row("method", *metrics)
    makers = {
        "dfc": lambda: cohort.dfc,
        "dmvfc": lambda: cohort.train("dmvfc"),
        "quickbundles": lambda: cohort.train("quickbundles"),
        "supwma": lambda: fp.train_supwma(*superficial_by_rule(cohort.dfc), cohort.options, cohort.reference),
    }
    for method in ("dfc", "dmvfc", "ffclust", "quickbundles", "vfc", "supwma"):
        how = makers[method]() if method in makers else method
        row(METHODS[method].title, *cohort.means(how, metrics, outlier_share=0.25, min_length=40))


def supwma_table(bundles: Path, work: Path) -> None:
    train, test = (labelled_atlas(bundles / part, None) for part in ("train", "test"))
    row("model", "accuracy", "macro F1", "accuracy, outliers kept", "macro F1, outliers kept")
    for left_out in (None, "outlier_classes", "contrastive", "two_stage"):
        options = fp.Options(checkpoints=work / "checkpoints", **({left_out: False} if left_out else {}))
        model = fp.train_supwma(*train, options)
        scores = [value for kept in (False, True) for value in score(model, *test, keep_outliers=kept).values()]
        row(f"no {left_out}" if left_out else "whole", *scores)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("tables", nargs="+", choices=("dfc", "compare", "supwma"))
    parser.add_argument("--sheet", type=Path, help="with tractogram, b0 and freesurfer columns")
    parser.add_argument("--bold", type=Path, help="one run, warped to every subject")
    parser.add_argument("--bundles", type=Path, help="a folder with train and test atlases")
    parser.add_argument("--clusters", type=int, default=800)
    parser.add_argument("--work", type=Path, default=Path("build/quality"))
    args = parser.parse_args()
    if "supwma" in args.tables:
        supwma_table(args.bundles, args.work)
    if tables := [{"dfc": dfc_table, "compare": comparison_table}[name] for name in args.tables if name != "supwma"]:
        cohort = Cohort(args.sheet, args.bold, args.work, args.clusters)
        for table in tables:
            table(cohort)


if __name__ == "__main__":
    main()
