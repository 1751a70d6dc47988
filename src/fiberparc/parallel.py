"""Compiled loops and threads.

Work is cut into pieces of a fixed size and joined in order, so no result depends on the number of threads.
"""

import os
import tempfile
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import nullcontext
from functools import cache, wraps
from pathlib import Path
from threading import Lock, current_thread
from typing import Any, ParamSpec, TypeVar

from threadpoolctl import ThreadpoolController

P = ParamSpec("P")
T = TypeVar("T")
R = TypeVar("R")

_loading = Lock()
_WORKER = "fiberparc-worker"


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def thread_count() -> int:
    """`OMP_NUM_THREADS`, which the pipeline sets to the task's CPUs, or else every core this process may use."""
    asked = os.environ.get("OMP_NUM_THREADS", "")
    if asked.isdigit() and int(asked) > 0:
        return int(asked)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def threaded(work: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
    """`map` on threads, in order, holding only a few items at a time. BLAS runs one thread in each."""
    if current_thread().name.startswith(_WORKER):  # the other cores are busy with this thread's siblings
        yield from map(work, items)
        return
    workers = thread_count()
    with _blas().limit(limits=1), ThreadPoolExecutor(workers, _WORKER) as pool:
        pending: deque[Future[R]] = deque()
        for item in items:
            pending.append(pool.submit(work, item))
            if len(pending) > 2 * workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


def slices(count: int, size: int) -> list[slice]:
    """Consecutive slices of at most `size` that cover `range(count)`."""
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


def for_slices(work: Callable[[slice], object], count: int, size: int) -> None:
    """Call `work` on each of `slices(count, size)`, on threads."""
    if count <= size:
        with nullcontext() if current_thread().name.startswith(_WORKER) else _blas().limit(limits=1):
            work(slice(0, count))
    else:
        deque(threaded(work, slices(count, size)), maxlen=0)


@cache
def _numba() -> Any:
    """Import numba, with a cache that it can write to even in a read-only container."""
    homes = (Path(__file__).parent, os.path.expanduser("~"))
    if "NUMBA_CACHE_DIR" not in os.environ and not any(os.access(home, os.W_OK) for home in homes):
        private = Path(tempfile.gettempdir(), f"fiberparc-numba-{os.getuid()}")
        private.mkdir(mode=0o700, exist_ok=True)
        mine = private.stat().st_uid == os.getuid()
        os.environ["NUMBA_CACHE_DIR"] = str(private) if mine else tempfile.mkdtemp()
    import numba

    return numba


def _compile(function: Callable[P, R], fastmath: bool) -> Callable[P, R]:
    @cache
    def kernel() -> Callable[P, R]:
        helpers = function.__globals__
        for name in function.__code__.co_names:
            if hasattr(helpers.get(name), "inlined"):
                helpers[name] = _numba().njit(inline="always")(helpers[name].inlined)
        return _numba().njit(cache=True, nogil=True, fastmath=fastmath, error_model="numpy")(function)

    @wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        with _loading:
            ready = kernel()
        return ready(*args, **kwargs)

    return call


def compiled(function: Callable[P, R]) -> Callable[P, R]:
    """Compile with numba at the first call, so that a step with no hot loop never imports it."""
    return _compile(function, fastmath=False)


def vectorised(function: Callable[P, R]) -> Callable[P, R]:
    """Like `compiled`, but free to reorder sums and to assume that every number is finite."""
    return _compile(function, fastmath=True)


def inlined(function: Callable[P, R]) -> Callable[P, R]:
    """Mark a helper that the compiled loops of its own module call."""

    def marked(*args: P.args, **kwargs: P.kwargs) -> R:
        return function(*args, **kwargs)

    marked.inlined = function  # type: ignore[attr-defined]
    return marked
