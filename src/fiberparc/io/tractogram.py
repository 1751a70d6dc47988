"""Tractograms in any format. Whatever a file stores, what comes out is RAS+ millimetres, float32."""

import gzip
import re
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from types import ModuleType

from fiberparc.errors import FormatError, InputError, log, reading
from fiberparc.geometry.resample import Downsampled, downsample
from fiberparc.geometry.sample import sample
from fiberparc.geometry.streamlines import Array, Streamlines
from fiberparc.io.arrays import load_arrays, save_arrays
from fiberparc.io.atomic import whole_file
from fiberparc.io.formats import source
from fiberparc.io.formats.source import Grid, Source

SIGNATURES = {
    "tck": rb"mrtrix tracks",
    "trk": rb"TRACK",
    "trx": rb"PK(\x03\x04|\x05\x06)",
    "vtk": rb"# vtk DataFile",
    "vtp": rb"(\xef\xbb\xbf)?\s*<(\?xml|VTKFile)",
    "bundles": rb"\s*attributes\s*=",
    "tt": rb".\0\0\0.{16}(dimension|voxel_size|track)",
}
"""How each readable format begins. Content decides, not the file's name."""

WRITABLE = ("trx", "trk", "tck", "vtp", "vtk")
REFERENCE_SIZE = 20_000
_ENDING = re.compile(rf"\.({'|'.join(SIGNATURES)})(\.gz)?$", re.IGNORECASE)
_DOWNSAMPLED = "downsampled streamlines"


def _format(name: str) -> ModuleType:
    return import_module(f"fiberparc.io.formats.{name}")


def tractogram_stem(path: Path) -> str | None:
    """The file's name without its tractogram ending, or None if it has no such ending."""
    return _ENDING.sub("", path.name) if _ENDING.search(path.name) else None


def _open(path: Path, stack: ExitStack) -> Source:
    if path.is_dir():
        return _format("trx").read_folder(path, stack)
    file = stack.enter_context(path.open("rb"))
    if file.peek(2)[:2] == b"\x1f\x8b":
        file = source.unpack(source.blocks_of(gzip.GzipFile(fileobj=file)), stack)  # type: ignore[assignment]
    start = file.read(64)
    file.seek(0)
    for name, signature in SIGNATURES.items():
        if re.match(signature, start, re.DOTALL):
            return _format(name).read(path, file, stack)
    raise FormatError(f"it does not begin like any of {', '.join(SIGNATURES)}" if start else "the file is empty")


@contextmanager
def open_tractogram(path: Path) -> Iterator[Source]:
    """Open any readable format, gzipped or not. Damage raises `InputError`, at the latest with the last chunk."""
    with ExitStack() as stack:
        with reading(path, "a tractogram"):
            opened = _open(path, stack)

        def chunks(scalars: bool) -> Iterator[Streamlines]:
            with reading(path, "a tractogram"):
                found = 0
                for chunk in filter(len, opened.chunks(scalars)):
                    found += len(chunk)
                    if found > source.MAX_STREAMLINES:
                        raise FormatError(f"it has over {source.MAX_STREAMLINES:,} streamlines, which is the limit")
                    yield chunk

        yield replace(opened, chunks=chunks)


def read_chunks(path: Path | str, *, scalars: bool = False) -> Iterator[Streamlines]:
    """Stream a tractogram, in file order and constant memory."""
    with open_tractogram(Path(path)) as opened:
        yield from opened.chunks(scalars)


def read_tractogram(path: Path | str) -> Streamlines:
    """A whole tractogram in memory, with its scalars."""
    return Streamlines.join(list(read_chunks(Path(path), scalars=True)))


def written_format(path: Path) -> str:
    """The format that the ending of `path` asks for."""
    name = path.name.lower().removesuffix(".gz").rpartition(".")[2]
    if name not in WRITABLE:
        raise InputError(f"{path} cannot be written: its name must end in one of .{', .'.join(WRITABLE)}.")
    return name


def write_tractogram(
    path: Path | str,
    streamlines: Streamlines | Iterable[Streamlines],
    *,
    groups: dict[str, Array] | None = None,
    grid: Grid | None = None,
) -> None:
    """Write streamlines, or a stream of chunks. Only trx keeps `groups`, and tck keeps no scalars."""
    path = Path(path)
    write = _format(written_format(path)).write
    chunks = [streamlines] if isinstance(streamlines, Streamlines) else streamlines
    with whole_file(path) as partial:
        write(partial, chunks, groups or {}, grid)
        if path.suffix.lower() == ".gz":
            with partial.open("rb") as plain, whole_file(partial) as packed, gzip.open(packed, "wb", 4) as target:
                target.writelines(source.blocks_of(plain))


def read_downsampled(path: Path | str) -> Downsampled:
    """Downsample a tractogram as it streams by, or load the `.npz` that `save_downsampled` wrote."""
    path = Path(path)
    if path.suffix == ".npz":
        arrays = load_arrays(path, _DOWNSAMPLED)
        return Downsampled(arrays["curves"], arrays["lengths"], str(arrays["name"]))
    downsampled = downsample(read_chunks(path), str(path))
    if invalid := len(downsampled) - len(downsampled.usable()):
        log.warning(f"{path}: {invalid:,} streamlines are invalid (NaN, one point or no length) and are skipped.")
    return downsampled


def read_reference(path: Path | str) -> Array:
    """The curves of a reference tractogram; of a large one, a sample."""
    read = read_downsampled(path)
    usable = read.usable()
    if len(usable) < 20:
        raise InputError(f"{path} has {len(usable)} valid streamlines, too few for a reference.")
    return read.curves[usable if len(usable) <= REFERENCE_SIZE else sample(read.curves, REFERENCE_SIZE, 0, usable)]


def save_downsampled(path: Path, downsampled: Downsampled) -> None:
    save_arrays(path, _DOWNSAMPLED, curves=downsampled.curves, lengths=downsampled.lengths, name=downsampled.name)
