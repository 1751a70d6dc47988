"""BrainVISA's `.bundles` header with its `.bundlesdata`. All three axes run opposite to RAS."""

import ast
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import IO

import numpy as np

from fiberparc.errors import FormatError
from fiberparc.geometry.streamlines import Streamlines
from fiberparc.io.formats import source
from fiberparc.io.formats.records import read_records
from fiberparc.io.formats.source import Column, Source


def read(path: Path, file: IO[bytes], stack: ExitStack) -> Source:
    text = file.read(source.BLOCK).decode("utf-8", "replace").partition("=")[2]
    try:
        header = ast.literal_eval(text.strip())  # parses literals only, and runs nothing
    except (ValueError, SyntaxError) as error:
        raise FormatError("its header is not a plain dictionary") from error
    if not header.get("binary", 1) or header.get("space_dimension", 3) != 3:
        raise FormatError("only binary, three-dimensional bundles are supported")
    name = Path(header.get("data_file_name", "*.bundlesdata").replace("*", path.name.rpartition(".bundles")[0])).name
    if not source.beside(path, name).is_file():
        raise FormatError(f"its data file {name} is not beside it")
    data = stack.enter_context(source.beside(path, name).open("rb"))
    claimed = int(header["curves_count"])
    source.check_count(claimed, 4, data)
    words = Column(data, 0, np.dtype(">i4" if header.get("byte_order") == "ABCD" else "<i4"), source.size_of(data) // 4)

    def chunks(scalars: bool) -> Iterator[Streamlines]:
        found = 0
        for offsets, bodies, _ in read_records(words, 3):
            found += len(offsets) - 1
            yield Streamlines(-bodies.view(np.float32), offsets)
        source.check_found(found, claimed)

    listed = header.get("bundles", [])
    starts = [min(max(int(start), 0), claimed) for start in listed[1::2]] + [claimed]
    return Source(chunks, {str(name): np.arange(*starts[i : i + 2]) for i, name in enumerate(listed[::2])})
