"""Limits on a computation: tolerance, iterations, the clock and BLAS threads."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache

from threadpoolctl import ThreadpoolController

# Below this order, waking a second BLAS thread costs more than it saves.
_THREADED_ORDER = 800


@dataclass(frozen=True)
class Limits:
    """When to stop. ``deadline`` is on the clock of ``time.monotonic``."""

    tol: float = 1e-6
    max_iter: int | None = None
    deadline: float = float("inf")

    @property
    def remaining(self) -> float:
        """Seconds left, never negative."""
        return max(self.deadline - time.monotonic(), 0.0)

    @property
    def expired(self) -> bool:
        return time.monotonic() >= self.deadline

    def iterations(self, default: int) -> int:
        return default if self.max_iter is None else self.max_iter


@cache
def _controller() -> ThreadpoolController:
    # SciPy carries its own BLAS, which the controller only sees once it is loaded.
    import scipy.linalg  # noqa: F401

    return ThreadpoolController()


@contextmanager
def blas_threads(order: int = 0) -> Iterator[None]:
    """Pin BLAS to one thread for matrices of a small order, and restore it afterwards."""
    with _controller().limit(limits=1 if order < _THREADED_ORDER else None, user_api="blas"):
        yield
