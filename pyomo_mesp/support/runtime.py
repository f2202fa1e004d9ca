"""What a computation needs of the machine: the clock, BLAS threads and safe writes."""

import os
import shutil
import threading
import time
import uuid
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from dataclasses import dataclass, replace
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from pyomo_mesp.support.errors import InvalidInputError, Overdue
from pyomo_mesp.support.work import done, reset_on_fork

# Below this order, waking a second BLAS thread costs more than it saves.
_THREADED_ORDER = 800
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
    with _PIN:
        for _ in range(3):
            began = time.perf_counter()
            A @ A
            seconds.append(time.perf_counter() - began)
    return 2 * 200**3 / max(min(seconds), 1e-5)


def load(name: str) -> Any:
    """What ``"folder.module:member"`` names. Registries import only what is asked for."""
    module, member = name.split(":")
    return getattr(import_module(f"pyomo_mesp.{module}"), member)


@cache
def _controller() -> ThreadpoolController:
    # SciPy carries its own BLAS, which the controller only sees once it is loaded.
    import scipy.linalg  # noqa: F401

    # Freeing one large block stops glibc from returning each medium-sized temporary to the
    # system, where it would cost a page fault per 4 kB on every use.
    np.empty(2**21)
    return ThreadpoolController()


class _Pin:
    """BLAS has one thread count for the process: the first user in sets it, the last restores."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._limiter = _controller().limit(limits=1, user_api="blas")
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limiter.restore_original_limits()


_PIN = _Pin()


def blas_threads(order: int = 0) -> AbstractContextManager[None]:
    """Pin BLAS to one thread for matrices of a small order, and restore it afterwards."""
    return _PIN if order < _THREADED_ORDER else nullcontext()


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary path with the same suffix, which replaces ``path`` if all goes well."""
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".{uuid.uuid4().hex}{path.suffix.lower()}")
    try:
        try:
            yield draft
            with draft.open("rb+") as file:
                os.fsync(file.fileno())
            if target.exists():
                shutil.copymode(target, draft)
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InvalidInputError(f"Cannot write {path}: {error.strerror or error}.") from None
