"""Spreading compiled loops over the threads that a search with several workers may use."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from itertools import pairwise
from typing import Any, NamedTuple, TypeVar

import numpy as np

from pyomo_mesp.support.work import reset_on_fork

# Less work than this is over before a second thread has woken.
_WORTHWHILE = 1e-3
_Part = TypeVar("_Part")
_Result = TypeVar("_Result")


class _Team(NamedTuple):
    size: Callable[[], int]
    busy: Callable[[], int]
    pool: ThreadPoolExecutor


_TEAM: ContextVar[_Team | None] = ContextVar("team", default=None)
reset_on_fork(_TEAM, None)


def cores() -> int:
    """Those that this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def team(size: Callable[[], int], busy: Callable[[], int]) -> Iterator[None]:
    """Within this, ``spread`` has ``size`` threads, less the cores that are ``busy``."""
    with ThreadPoolExecutor(cores(), "mesp") as pool:
        before = _TEAM.set(_Team(size, busy, pool))
        try:
            yield
        finally:
            _TEAM.reset(before)


def count(work: float = np.inf) -> int:
    """Into how many parts to split this much work."""
    own = _TEAM.get()
    return 1 if own is None or work < _WORTHWHILE else max(min(own.size(), cores()), 1)


def free() -> int:
    """How many threads have a core just now, this one included."""
    return 1 if (own := _TEAM.get()) is None else max(count() - own.busy(), 1)


def runs(ends: np.ndarray, work: float) -> list[slice]:
    """Split items into runs of about equal cost. ``ends`` is their cumulative cost, from 0."""
    if (parts := count(work)) == 1:
        return [slice(0, len(ends) - 1)]
    cuts = ends.searchsorted(np.arange(1, parts) * ends[-1] / parts).tolist()
    return [slice(a, b) for a, b in pairwise([0, *cuts, len(ends) - 1]) if a < b]


def spread(
    function: Callable[[_Part], _Result],
    parts: Sequence[_Part],
    failed: Callable[[], None] = lambda: None,
) -> list[_Result]:
    """The function's result for each part. Within a part, nothing is spread further.

    After an error or Ctrl-C here, ``failed`` may cut short the parts that must still be awaited.
    """
    if len(parts) == 1 or (helpers := min(free(), len(parts)) - 1) < 1:
        return [function(part) for part in parts]
    own = _TEAM.get()
    left = iter(range(len(parts)))
    results = list[Any](parts)
    assert own is not None

    def take() -> None:
        _TEAM.set(None)
        for k in left:
            results[k] = function(parts[k])

    futures = [own.pool.submit(copy_context().run, take) for _ in range(helpers)]
    try:
        copy_context().run(take)
        wait(started := [future for future in futures if not future.cancel()])
    except BaseException:
        failed()
        wait([future for future in futures if not future.cancel()])
        raise
    for future in started:
        future.result()
    return results
