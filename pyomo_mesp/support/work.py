"""Counting *work*: a deterministic measure of effort, which searches use in place of the clock.

Each costly step calls ``charge`` with an estimate that is computed from the sizes of its data. A
unit is about a second on one server core, within a factor of two or so. A *call* here is one call
of a public function such as ``solve``. Nothing that is cached between calls may be charged for, or
a second call would count differently from the first.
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
    """The work counter of one call, or of one task on a worker.

    Attributes:
        work: The work that has been charged so far.
        code_groups: The names of the groups of compiled code that the call has begun to use.
        task: Whether this is a worker's task. A task uses only the groups that it was given, so it
            never waits for another to be compiled.
        abandoned: Returns whether the task's result is no longer needed. The next ``charge`` then
            ends the task, which could otherwise spend hours on one node or in one call of HiGHS.
    """

    work: float = 0.0
    code_groups: set[str] = field(default_factory=set)
    task: bool = False
    abandoned: Callable[[], bool] | None = None


def reset_on_fork(variable: ContextVar[Any], value: Any) -> None:
    """Set the context variable to this value in every child process that is forked.

    A process pool may fork during a call, and its workers must not inherit the state of that call.
    """
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=lambda: variable.set(value))


_RUNNING: ContextVar[Meter | None] = ContextVar("meter", default=None)
reset_on_fork(_RUNNING, None)
# The meter for work outside any call, as when another solver evaluates one of our grey boxes.
_IDLE = Meter()


def meter() -> Meter:
    """The meter of the running call, or the shared meter for work outside any call."""
    return _RUNNING.get() or _IDLE


def charge(units: float) -> None:
    """Add work to the current meter. Raises ``Abandoned`` if the task is no longer needed."""
    current = meter()
    current.work += float(units)
    if current.abandoned is not None and current.abandoned():
        raise Abandoned


def done() -> float:
    """The work that has been charged to the current meter so far."""
    return meter().work


@contextmanager
def metered(
    code_groups: Iterable[str] | None = None, abandoned: Callable[[], bool] | None = None
) -> Iterator[Meter]:
    """Count work on a new meter inside this context, or on the running call's if there is one.

    Args:
        code_groups: Given only for a worker's task, which always gets a new meter. It names the
            groups of compiled code that the task's search uses.
        abandoned: Becomes the new meter's ``abandoned``.
    """
    running = _RUNNING.get() if code_groups is None else None
    current = running or Meter(0.0, set(code_groups or ()), code_groups is not None, abandoned)
    token = _RUNNING.set(current)
    try:
        yield current
    finally:
        _RUNNING.reset(token)
