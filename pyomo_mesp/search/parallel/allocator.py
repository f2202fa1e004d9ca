"""Stops glibc from returning freed memory to the system while a worker runs a task.

Dask starts its workers with a setting under which glibc returns every freed array to the system.
Fetching the pages again can make a node of the search three times as slow. Two thresholds control
this: free memory above the *trim* threshold is returned, and so is any freed block that is larger
than the *mmap* threshold.
"""

import ctypes
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

# The codes by which ``mallopt`` knows the two thresholds.
_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3
# glibc's default mmap threshold in bytes, and the most to which glibc would raise it by itself.
_DEFAULT_MMAP_BYTES = 2**17
_MOST_MMAP_BYTES = 2**25
# The threads of this process that are running a task.
_TASK_THREADS: set[int] = set()


@contextmanager
def memory_kept() -> Iterator[None]:
    """Raise both thresholds, and restore the worker's setting when its last running task ends.

    This does nothing unless the environment sets the trim threshold, as Dask does.
    """
    if not (setting := os.environ.get("MALLOC_TRIM_THRESHOLD_", "")).isdecimal():
        yield
        return
    _TASK_THREADS.add(threading.get_ident())
    _set_thresholds(2 * _MOST_MMAP_BYTES, _MOST_MMAP_BYTES)
    try:
        yield
    finally:
        _TASK_THREADS.discard(threading.get_ident())
        if not _TASK_THREADS:
            _set_thresholds(min(int(setting), 2**31 - 1), _DEFAULT_MMAP_BYTES)


def _set_thresholds(trim: int, mmap: int) -> None:
    """Set both thresholds, in bytes. This does nothing if the C library is not glibc."""
    with suppress(AttributeError, OSError, TypeError):
        library = ctypes.CDLL(None)
        if library.gnu_get_libc_version:
            library.mallopt(_M_TRIM_THRESHOLD, trim)
            library.mallopt(_M_MMAP_THRESHOLD, mmap)
