"""Reading a tractogram group by group, in one pass and bounded memory."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np

from fiberparc.errors import InputError
from fiberparc.geometry.streamlines import Array, Streamlines, members_of
from fiberparc.io.formats.spool import Spool

BUCKET_STREAMLINES = 25_000
_MAX_BUCKETS = 100
INDEX = "input_index"
"""The per-streamline scalar that gives each streamline's position in the input."""


def indexed(chunks: Iterable[Streamlines], total: int, name: object) -> Iterator[Streamlines]:
    """The chunks with `INDEX` added. An error unless they hold `total` streamlines."""
    done = 0
    for chunk in chunks:
        index = np.arange(done, done := done + len(chunk), dtype=np.uint32)[:, None]
        if done > total:
            break
        yield replace(chunk, per_streamline=chunk.per_streamline | {INDEX: index})
    if done != total:
        raise InputError(f"{name} is not the tractogram that was parcellated, which had {total:,} streamlines.")


def by_key(chunks: Iterable[Streamlines], keys: Array, scratch: Path) -> Iterator[tuple[int, Streamlines]]:
    """Each key that occurs, ascending, with its streamlines in input order. `chunks` come from `indexed`.

    Key -1 is dropped. The rest are dealt into buckets on disk, and one bucket at a time is sorted in memory.
    """
    sizes = np.bincount(keys[keys >= 0], minlength=1)
    starts = (sizes.cumsum() - sizes) // max(BUCKET_STREAMLINES, sizes.sum() // _MAX_BUCKETS)
    bucket_of = np.append(starts, -1)[keys]
    with ExitStack() as stack:
        buckets = [stack.enter_context(Spool(scratch)) for _ in range(starts[-1] + 1)]
        for chunk in chunks:
            own = bucket_of[chunk.per_streamline[INDEX][:, 0]]
            for bucket, members in zip(buckets, members_of(own, len(buckets)), strict=True):
                if len(members):
                    bucket.add(chunk.take(members))
        for bucket in buckets:
            with bucket:
                loaded = bucket.load()
            if len(loaded):
                present, own = np.unique(keys[loaded.per_streamline[INDEX][:, 0]], return_inverse=True)
                for key, members in zip(present.tolist(), members_of(own, len(present)), strict=True):
                    yield key, loaded.take(members)
