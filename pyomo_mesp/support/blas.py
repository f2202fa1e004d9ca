"""The number of threads that BLAS uses."""

import threading
from contextlib import AbstractContextManager, nullcontext
from functools import cache

import numpy as np
from threadpoolctl import ThreadpoolController

# Below this order, waking a second BLAS thread costs more than it saves.
_THREADED_ORDER = 800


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
