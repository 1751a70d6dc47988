"""The tables of docs/performance.md: whole commands beside their peers, with medians and peak memory.

Run it on an idle machine. It needs MRtrix3, uv, and the real data with its oracles and `make-full-size`.
Example: python benchmarks/speed.py ffclust reading --repeats 5
"""

import argparse
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

HERE = Path(__file__).resolve().parent


@dataclass(frozen=True)
class Timing:
    seconds: float
    gigabytes: float

    def __str__(self) -> str:
        return f"{self.seconds:.1f} s, {self.gigabytes:.2f} GB"


def once(command: list[object], env: dict[str, str]) -> tuple[float, float, str]:
    """Seconds, peak resident gigabytes and output. This process imports little, as a child inherits its peak."""
    with tempfile.TemporaryFile("w+") as out, tempfile.TemporaryFile("w+") as errors:
        start = time.perf_counter()
        process = subprocess.Popen(list(map(str, command)), stdout=out, stderr=errors, env=os.environ | env)
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - start
        out.seek(0), errors.seek(0)
        if status:
            sys.exit(f"{command} failed:\n{errors.read()}")
        return seconds, usage.ru_maxrss / 1e6, out.read()


def row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def beside(job: str, ours: Timing, peer: str, theirs: Timing) -> None:
    row(job, ours, peer, theirs, f"{theirs.seconds / ours.seconds:.1f}")


class Bench:
    """Each public method is one job. Inputs are made on first use, and kept in `work`."""

    def __init__(self, data: Path, work: Path, repeats: int, patience: float) -> None:
        self.patience = patience
        self.data, self.oracles, self.work, self.repeats = data, data.parent / "oracles", work, repeats
        work.mkdir(parents=True, exist_ok=True)
        self.tck = self._made("template.tck", data.parent / "tools/make-full-size", "template")
        self.npz = self._made("template.npz", "fp_downsample.py", self.tck, "--out")
        self.labels = data / "template/aparc.a2009s+aseg.nii.gz"
        self.anatomy = self._made("anatomy.npz", "fp_sample_labels.py", self.tck, "--labels", self.labels, "--out")

    def _made(self, name: str, *command: object) -> Path:
        """The file `name`, from a command that takes its path last."""
        if not (self.work / name).exists():
            once([*command, self.work / name], {})
        return self.work / name

    def _input(self, name: str, job: str, *arguments: object) -> Path:
        return self._made(name, sys.executable, HERE / "chores.py", job, *arguments)

    def _time(self, *command: object, own_clock: bool = False, **env: str) -> Timing:
        runs, deadline = list[tuple[float, float]](), time.perf_counter() + self.patience
        while len(runs) < self.repeats and time.perf_counter() < deadline:
            shutil.rmtree(self.work / "out", ignore_errors=True)
            (self.work / "out").mkdir()
            seconds, gigabytes, said = once(list(command), env)
            runs.append((float(said.split()[-1]) if own_clock else seconds, gigabytes))
        return Timing(statistics.median(own[0] for own in runs), max(own[1] for own in runs))

    def _ours(self, step: str, *arguments: object, out: str = "", **env: str) -> Timing:
        return self._time(f"fp_{step}.py", *arguments, "--out", self.work / "out" / out, **env)

    def _peer(self, job: str, *arguments: object, python: object = sys.executable) -> Timing:
        return self._time(python, HERE / "peers.py", job, *arguments, own_clock=True)

    def _parcellate(self, model: Path, tck: Path | None = None, **env: str) -> Timing:
        more = ["--anatomy", self.anatomy] if "dfc" in model.name and not tck else []
        return self._ours("parcellate", tck or self.tck, "--model", model, "--registered", *more, **env)

    def _compact_dfc(self) -> Path:
        return self._made("compact-dfc", "fp_train.py", "dfc", self.npz, "--anatomy", self.anatomy, "--out")

    def reading(self) -> None:
        ours, job = self._ours("downsample", self.tck, out="a.npz"), "Read and downsample"
        beside(job, ours, "nibabel and DIPY", self._peer("nibabel_and_dipy", self.tck))
        beside(
            job, ours, "tckresample", self._time("tckresample", "-num_points", 21, self.tck, self.work / "out/a.tck")
        )
        vtp = self._made("template.vtp", "fp_convert.py", self.tck)
        beside(f"{job}, vtp", self._ours("downsample", vtp, out="a.npz"), "VTK, reading", self._peer("vtk_reader", vtp))

    def sampling(self) -> None:
        ours = self._ours("sample_labels", self.tck, "--labels", self.labels, out="a.npz")
        beside("Label sampling", ours, "nibabel and NumPy", self._peer("numpy_labels", self.tck, self.labels))

    def registration(self) -> None:
        halves, out = self._input("halves", "halves", self.data / "cohort/sub-01/dwi/tractogram.tck"), self.work / "out"
        moving, fixed = halves / "moving.tck", halves / "fixed.tck"

        def error() -> str:
            return once([sys.executable, HERE / "chores.py", "error", halves, out / "a.txt"], {})[2].strip()

        ours, our_error = self._ours("register", moving, "--reference", fixed, out="a.txt"), error()
        theirs = self._peer("whole_brain_slr", moving, fixed, out / "a.txt")
        beside(f"Registration, 7,500 ({our_error} mm)", ours, f"whole_brain_slr ({error()} mm)", theirs)
        million = self._ours("register", self.npz, "--reference", fixed, out="a.txt")
        beside("Registration, downsampled", million, "our reading", self._ours("downsample", self.tck, out="a.npz"))

    def ffclust(self) -> None:
        ours = self._ours("cluster", "ffclust", self.tck)
        print(once([sys.executable, HERE / "chores.py", "compactness", self.npz, self.work / "out"], {})[2], end="")
        beside("FFClust", ours, "QuickBundlesX, clustering", self._peer("quickbundles_x", self.npz))
        python = self._made("phybers", "uv", "venv", "--python", sys.executable) / "bin/python"
        once(["uv", "pip", "install", "--python", python, "phybers==1.1.2"], {})
        bundles = self._input("template.bundles", "bundles", self.npz)
        beside("FFClust", ours, "phybers", self._peer("phybers_ffclust", bundles, self.work / "out", python=python))

    def _network(self, method: str, source: Path, plain: Timing, compact: Path) -> None:
        paper = self._made(f"paper-{method}", "fp_import.py", method, source, "--out")
        for precision in ["float32", *["bfloat16"] * ("_bf16" in Path("/proc/cpuinfo").read_text())]:
            ours = self._parcellate(paper, FIBERPARC_PRECISION=precision)
            beside(f"{method}, paper, {precision}", ours, "plain PyTorch", plain)
        beside(f"{method}, compact", self._parcellate(compact), "plain PyTorch, paper", plain)
        print(once([sys.executable, HERE / "chores.py", "efficiency", self.npz, paper, compact], {})[2], end="")

    def dfc(self) -> None:
        plain = self._peer("plain_dfc", self.npz, self.oracles / "dfc", self.anatomy)
        self._network("dfc", self.oracles / "dfc", plain, self._compact_dfc())

    def supwma(self) -> None:
        archive, atlas = self.oracles / "supwma/TrainedModels_TwoStage.tar.gz", self.data / "bundles/train"
        compact = self._made("compact-supwma", "fp_train.py", "supwma", "--superficial", atlas, "--out")
        self._network("supwma", archive, self._peer("plain_supwma", self.npz, archive), compact)

    def steps(self) -> None:
        found = self._made("parcellation", "fp_parcellate.py", self.tck, "--model", self._compact_dfc(), "--out")
        given, scalar = [self.tck, "--parcellation", found], ["--scalar", "mask", self.data / "template/mask.nii.gz"]
        row("Evaluate", self._ours("evaluate", *given, "--anatomy", self.anatomy))
        row("Measure", self._ours("measure", *given, *scalar, out="a.tsv"))
        for kind in ("trx", "tck", "wma"):
            row(f"Export, {kind}", self._ours("export", *given, "--format", kind))
        row("VFC, 100,000", self._ours("cluster", "vfc", self._input("100000.tck", "resized", self.tck, 100_000)))
        row("VFC", self._ours("cluster", "vfc", self.tck))
        row("QuickBundles", self._ours("cluster", "quickbundles", self.tck))
        bold = self._input("bold.nii", "bold", self.data / "template/mask.nii.gz")
        row("BOLD, 1,200 volumes", self._ours("sample_bold", self.npz, bold, "--space", "diffusion", out="a.npz"))

    def scaling(self) -> None:
        files = [self._input(f"{count}.tck", "resized", self.tck, count) for count in (500_000, 5_000_000)]
        jobs = {
            "Read and downsample": lambda tck: self._ours("downsample", tck, out="a.npz"),
            "FFClust": lambda tck: self._ours("cluster", "ffclust", tck),
            "DFC, compact": lambda tck: self._parcellate(self._compact_dfc(), tck),
        }
        for job, run in jobs.items():
            few, many = map(run, files)
            row(job, few, many, f"{many.seconds / few.seconds:.1f}", f"{many.gigabytes / few.gigabytes:.1f}")


def main() -> None:
    jobs = [name for name in vars(Bench) if not name.startswith("_")]
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("jobs", nargs="*", help=f"any of {', '.join(jobs)} (default: all)")
    parser.add_argument("--data", type=Path, default=os.environ.get("FIBERPARC_TEST_DATA", "../shared/data"))
    parser.add_argument("--work", type=Path, default=Path("build/speed"), help="needs 15 GB")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--patience", type=float, default=30, help="seconds after which a job is not repeated")
    args = parser.parse_args()
    if unknown := set(args.jobs) - set(jobs):
        parser.error(f"no such job: {', '.join(unknown)}")
    bench = Bench(args.data.resolve(), args.work.resolve(), args.repeats, args.patience)
    for job in args.jobs or jobs:
        getattr(bench, job)()


if __name__ == "__main__":
    main()
