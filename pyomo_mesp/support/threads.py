"""Running the parts of a computation on several threads.

A search with several workers opens a *team*, which is a thread pool that ``spread`` uses. Without a
team, everything runs in the calling thread. Threads help because compiled loops release the GIL.
*Work* is estimated effort, in units of about a second.
"""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from itertools import pairwise
from typing import Any, NamedTuple, TypeVar

import numpy as np

from pyomo_mesp.support.work import reset_on_fork

_Part = TypeVar("_Part")
_Result = TypeVar("_Result")


class ThreadParams:
    """When threads are used.

    Attributes:
        least_work: A job with less work than this is not split, since it would end before a second
            thread had started.
    """

    least_work = 1e-3


class _Team(NamedTuple):
    """A thread pool, with the functions ``size`` and ``busy`` that were given to ``team``."""

    size: Callable[[], int]
    busy: Callable[[], int]
    pool: ThreadPoolExecutor


_TEAM: ContextVar[_Team | None] = ContextVar("team", default=None)
reset_on_fork(_TEAM, None)


def cores() -> int:
    """The number of cores that this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def team(size: Callable[[], int], busy: Callable[[], int]) -> Iterator[None]:
    """Let ``spread`` use a pool of threads inside this context.

    Args:
        size: Returns how many threads may be used in all.
        busy: Returns how many cores other work occupies just now. That many fewer threads are used.
    """
    with ThreadPoolExecutor(cores(), "mesp") as pool:
        token = _TEAM.set(_Team(size, busy, pool))
        try:
            yield
        finally:
            _TEAM.reset(token)


def count(work: float = np.inf) -> int:
    """The number of parts into which a job with this much work should be split."""
    current = _TEAM.get()
    if current is None or work < ThreadParams.least_work:
        return 1
    return max(min(current.size(), cores()), 1)


def free() -> int:
    """How many threads can have a core just now, including the calling thread."""
    current = _TEAM.get()
    if current is None:
        return 1
    return max(count() - current.busy(), 1)


def runs(ends: np.ndarray, work: float) -> list[slice]:
    """Split a sequence of items into consecutive slices of about equal cost.

    Args:
        ends: The cumulative cost of the items. It starts at 0, so it has one more entry than there
            are items.
        work: The work of the whole job, which decides the number of slices.
    """
    if (parts := count(work)) == 1:
        return [slice(0, len(ends) - 1)]
    boundaries = ends.searchsorted(np.arange(1, parts) * ends[-1] / parts).tolist()
    return [slice(a, b) for a, b in pairwise([0, *boundaries, len(ends) - 1]) if a < b]


def spread(
    function: Callable[[_Part], _Result],
    parts: Sequence[_Part],
    failed: Callable[[], None] = lambda: None,
) -> list[_Result]:
    """Apply the function to each part, on the team's threads, and return the results in order.

    A call of ``spread`` from inside a part uses no further threads.

    Args:
        failed: Called after an error or Ctrl-C in the calling thread. The parts that are still
            running must be awaited, and this function may tell them to stop early.
    """
    if len(parts) == 1 or (extra_threads := min(free(), len(parts)) - 1) < 1:
        return [function(part) for part in parts]
    current = _TEAM.get()
    pending = iter(range(len(parts)))
    results = list[Any](parts)
    assert current is not None

    def run_parts() -> None:
        _TEAM.set(None)
        for k in pending:
            results[k] = function(parts[k])

    futures = [current.pool.submit(copy_context().run, run_parts) for _ in range(extra_threads)]
    try:
        copy_context().run(run_parts)
        started = [future for future in futures if not future.cancel()]
        wait(started)
    except BaseException:
        failed()
        wait([future for future in futures if not future.cancel()])
        raise
    for future in started:
        future.result()
    return results
