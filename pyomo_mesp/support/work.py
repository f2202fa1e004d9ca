"""Effort in deterministic units, by which searches steer in place of the clock.

Each costly step charges what its sizes suggest. A unit is about a second on one server core, within
a factor of two or so. Nothing that is cached between calls may be charged for, or a second call
would count differently from the first.
"""

import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

from pyomo_mesp.support.errors import Abandoned


@dataclass
class Meter:
    """One call's ``work`` so far, and the groups of kernels that it has begun to use.

    A worker's ``task`` takes up no further kernels, so it never waits for them. Once it is
    ``abandoned``, its next charge ends it, as its root or its call of HiGHS could take hours.
    """

    work: float = 0.0
    code_groups: set[str] = field(default_factory=set)
    task: bool = False
    abandoned: Callable[[], bool] | None = None


def reset_on_fork(variable: ContextVar[Any], value: Any) -> None:
    """A pool may fork during a call. Its workers must not go on as part of that call."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=lambda: variable.set(value))


_RUNNING: ContextVar[Meter | None] = ContextVar("meter", default=None)
reset_on_fork(_RUNNING, None)
# For work outside any call, as when a grey box is evaluated.
_IDLE = Meter()


def meter() -> Meter:
    return _RUNNING.get() or _IDLE


def charge(units: float) -> None:
    (own := meter()).work += float(units)
    if own.abandoned is not None and own.abandoned():
        raise Abandoned


def done() -> float:
    """The work of this call so far."""
    return meter().work


@contextmanager
def metered(
    code_groups: Iterable[str] | None = None, abandoned: Callable[[], bool] | None = None
) -> Iterator[Meter]:
    """Count from zero, unless this is part of a call that is counted already.

    A worker's task names the ``code_groups`` that its search uses, and always gets a new meter.
    """
    running = _RUNNING.get() if code_groups is None else None
    own = running or Meter(0.0, set(code_groups or ()), code_groups is not None, abandoned)
    before = _RUNNING.set(own)
    try:
        yield own
    finally:
        _RUNNING.reset(before)
