"""Limits on the time and the work of a computation."""

import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from functools import cache
from typing import TypeVar

import numpy as np

from pyomo_mesp.support.blas import blas_threads
from pyomo_mesp.support.errors import Overdue
from pyomo_mesp.support.work import done, reset_on_fork

# Seconds, or work, past a limit in which a first subset and a first bound may still be finished.
_GRACE = 0.5
# Fewer operations than this take a few milliseconds, and are always allowed.
_BRIEF = 2e8
# The same for the turns of a loop.
_BRIEF_LOOP = 4096
_Item = TypeVar("_Item")


@dataclass(frozen=True)
class Limits:
    """When to stop. ``deadline`` is by ``time.monotonic``, and ``work`` by the meter."""

    tol: float = 1e-6
    max_iter: int | None = None
    deadline: float = float("inf")
    work: float = float("inf")

    @property
    def remaining(self) -> float:
        """Seconds left, never negative."""
        return max(self.deadline - time.monotonic(), 0.0)

    @property
    def expired(self) -> bool:
        return time.monotonic() >= self.deadline or done() >= self.work

    @property
    def grace(self) -> float:
        """Seconds left for work without which there would be no result at all."""
        return max(self.deadline + _GRACE - time.monotonic(), 0.0)

    @property
    def overdue(self) -> bool:
        return not self.grace or done() >= self.work + _GRACE

    def with_grace(self) -> "Limits":
        return replace(self, deadline=self.deadline + _GRACE, work=self.work + _GRACE)

    def share(self, part: float) -> "Limits":
        """The same with only this part of the time and of the work that is left."""
        deadline = min(time.monotonic() + part * self.remaining, self.deadline)
        work = min(done() + part * (self.work - done()), self.work)
        return replace(self, deadline=deadline, work=work)

    def iterations(self, default: int) -> int:
        return default if self.max_iter is None else self.max_iter

    @contextmanager
    def in_force(self) -> Iterator[None]:
        """Within this, work that is not handed any limits answers to these: see ``afford``."""
        before = _IN_FORCE.set(self)
        try:
            yield
        finally:
            _IN_FORCE.reset(before)


_IN_FORCE: ContextVar[Limits] = ContextVar("limits")
reset_on_fork(_IN_FORCE, Limits())


def overdue() -> bool:
    """Whether the limits in force have run out."""
    return _IN_FORCE.get(Limits()).overdue


def timely(items: Iterable[_Item]) -> Iterator[_Item]:
    """The same items, but a long loop over them raises ``Overdue`` once time is up."""
    for count, item in enumerate(items, 1):
        if not count % _BRIEF_LOOP and overdue():
            raise Overdue
        yield item


def afford(flops: float) -> None:
    """Raise ``Overdue`` before a step that cannot be interrupted, if it would end too late.

    ``flops`` is its cost, in the operations of a matrix product.
    """
    if flops > _BRIEF and flops > _IN_FORCE.get(Limits()).grace * _speed():
        raise Overdue


@cache
def _speed() -> float:
    """Operations a second, on one core."""
    A = np.ones((200, 200))
    seconds = []
    with blas_threads():
        for _ in range(3):
            began = time.perf_counter()
            A @ A
            seconds.append(time.perf_counter() - began)
    return 2 * 200**3 / max(min(seconds), 1e-5)
