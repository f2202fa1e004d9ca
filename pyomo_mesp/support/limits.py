"""Limits on the time, the work and the memory of a computation.

*Work* is a deterministic measure of effort, in units of about a second (see ``work.py``). A limit
has *expired* once it is reached. A short *grace period* follows, in which a first subset and a
first bound may still be finished. After the grace period, the limit is *overdue*.

Code that is not passed any limits obeys the limits *in force*, which ``Limits.in_force`` sets.
"""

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

_Item = TypeVar("_Item")


class LimitParams:
    """How strictly limits are enforced.

    Attributes:
        grace: The length of the grace period, in seconds or in units of work.
        negligible_flops: A step with at most this many floating-point operations takes only a few
            milliseconds, so ``afford`` always allows it.
        check_interval: ``timely`` checks the limits once in this many items.
    """

    grace = 0.5
    negligible_flops = 2e8
    check_interval = 4096


class MemoryParams:
    """The memory of a search, and the shares of it that its large structures may take.

    Attributes:
        default_gigabytes: The limit if the user gives none. It is fixed, and does not depend on the
            machine, so that a search takes the same course everywhere.
        tables: The share for the cluster tables or the variance tables, with their n by n matrices.
        chains: The share for the graph of the chain search.
        nodes: The share for each method's open nodes.
    """

    default_gigabytes = 4.0
    tables = 0.75
    chains = 0.18
    nodes = 0.065


GIGABYTE = 1e9


@dataclass(frozen=True)
class Limits:
    """The conditions under which a computation stops.

    Attributes:
        tol: The tolerance at which an iterative solver has converged.
        max_iter: The most iterations. With None, each solver uses its own default.
        deadline: The time to stop at, on the clock ``time.monotonic``.
        work: The value of ``work.done()`` to stop at.
        memory: The bytes that a search's tables and open nodes may take.
    """

    tol: float = 1e-6
    max_iter: int | None = None
    deadline: float = float("inf")
    work: float = float("inf")
    memory: float = MemoryParams.default_gigabytes * GIGABYTE

    @property
    def remaining(self) -> float:
        """The seconds until the deadline, or 0 if it has passed."""
        return max(self.deadline - time.monotonic(), 0.0)

    @property
    def expired(self) -> bool:
        """Whether the deadline or the work limit has been reached."""
        return time.monotonic() >= self.deadline or done() >= self.work

    @property
    def grace(self) -> float:
        """The seconds until the grace period after the deadline ends, or 0 if it has ended."""
        return max(self.deadline + LimitParams.grace - time.monotonic(), 0.0)

    @property
    def overdue(self) -> bool:
        """Whether the time or the work has exceeded its limit by the whole grace period."""
        return not self.grace or done() >= self.work + LimitParams.grace

    def with_grace(self) -> "Limits":
        """A copy whose deadline and work limit are extended by the grace period."""
        return replace(
            self, deadline=self.deadline + LimitParams.grace, work=self.work + LimitParams.grace
        )

    def share(self, part: float) -> "Limits":
        """A copy that allows only this fraction of the remaining time.

        The work limit stays as it is. So a search takes the same course whatever its work limit,
        and a higher limit only lets it go further.
        """
        deadline = min(time.monotonic() + part * self.remaining, self.deadline)
        return replace(self, deadline=deadline)

    def share_of_both(self, part: float) -> "Limits":
        """A copy that allows only this fraction of the remaining time and of the remaining work."""
        return self.share(part).allowing(part * (self.work - done()))

    def allowing(self, work: float) -> "Limits":
        """A copy that allows at most this much more work."""
        return replace(self, work=min(done() + work, self.work))

    def iterations(self, default: int) -> int:
        """The iteration limit: ``max_iter`` if it is set, and otherwise the default."""
        return default if self.max_iter is None else self.max_iter

    @contextmanager
    def in_force(self) -> Iterator[None]:
        """A context in which ``overdue``, ``timely``, ``afford`` and ``memory_limit`` use these."""
        token = _IN_FORCE.set(self)
        try:
            yield
        finally:
            _IN_FORCE.reset(token)


_IN_FORCE: ContextVar[Limits] = ContextVar("limits")
reset_on_fork(_IN_FORCE, Limits())


def overdue() -> bool:
    """Whether the limits in force have been exceeded by the whole grace period."""
    return _IN_FORCE.get(Limits()).overdue


def memory_limit() -> float:
    """The bytes that the limits in force allow."""
    return _IN_FORCE.get(Limits()).memory


def timely(items: Iterable[_Item]) -> Iterator[_Item]:
    """Yield a long loop's items, but raise ``Overdue`` once the limits in force are overdue."""
    for count, item in enumerate(items, 1):
        if not count % LimitParams.check_interval and overdue():
            raise Overdue
        yield item


def afford(flops: float) -> None:
    """Raise ``Overdue`` if an uninterruptible step would not end within the grace period.

    ``flops`` is the step's number of floating-point operations. They are assumed to run at the
    speed of a matrix product. Only the deadline in force counts, and not the work limit. A step of
    a few milliseconds is always allowed.
    """
    if (
        flops > LimitParams.negligible_flops
        and flops > _IN_FORCE.get(Limits()).grace * _flops_per_second()
    ):
        raise Overdue


@cache
def _flops_per_second() -> float:
    """Measure how many floating-point operations one core does per second in a matrix product."""
    A = np.ones((200, 200))
    seconds = []
    with blas_threads():
        for _ in range(3):
            began = time.perf_counter()
            A @ A
            seconds.append(time.perf_counter() - began)
    return 2 * 200**3 / max(min(seconds), 1e-5)
