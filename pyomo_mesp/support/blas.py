"""Limiting BLAS to one thread for small matrices, where more threads would be slower."""

import threading
from contextlib import AbstractContextManager, nullcontext
from functools import cache

import numpy as np
from threadpoolctl import ThreadpoolController


class BlasParams:
    """When BLAS may use threads.

    Attributes:
        threaded_order: For matrices below this order, a second thread costs more than it saves.
    """

    threaded_order = 800


@cache
def _controller() -> ThreadpoolController:
    """The object that sets the thread counts of NumPy's and SciPy's BLAS libraries."""
    # SciPy carries its own BLAS, which the controller only sees once it is loaded.
    import scipy.linalg  # noqa: F401

    # Freeing one large block stops glibc from returning each medium-sized temporary to the
    # system, where it would cost a page fault per 4 kB on every use.
    np.empty(2**21)
    return ThreadpoolController()


class _SingleThread:
    """A context in which BLAS uses one thread. Several threads may be inside it at once.

    BLAS has one thread count for the whole process. So the first to enter sets the count, and the
    last to leave restores it.
    """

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


_SINGLE_THREAD = _SingleThread()


def blas_threads(order: int = 0) -> AbstractContextManager[None]:
    """A context that limits BLAS to one thread, unless matrices of this order are large."""
    return _SINGLE_THREAD if order < BlasParams.threaded_order else nullcontext()
