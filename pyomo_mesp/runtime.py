"""What a computation needs of the machine: the clock, BLAS threads and safe writes."""

from __future__ import annotations

import os
import shutil
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
from threadpoolctl import ThreadpoolController

from pyomo_mesp.errors import InvalidInputError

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

    # Freeing one large block stops glibc from returning each medium-sized temporary to the
    # system, where it would cost a page fault per 4 kB on every use.
    np.empty(2**21)
    return ThreadpoolController()


@contextmanager
def blas_threads(order: int = 0) -> Iterator[None]:
    """Pin BLAS to one thread for matrices of a small order, and restore it afterwards."""
    with _controller().limit(limits=1 if order < _THREADED_ORDER else None, user_api="blas"):
        yield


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
