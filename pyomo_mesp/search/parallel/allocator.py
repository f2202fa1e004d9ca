"""Keeping freed memory at hand during a task.

Dask starts its workers with a setting under which glibc hands every freed array back to the system.
Fetching the pages again can make a node three times as slow.
"""

import ctypes
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

# The codes of two of glibc's thresholds, the second's default, and the most that it would give it.
_TRIM = -1
_MMAP = -3
_DEFAULT = 2**17
_MOST = 2**25
_TASKS: set[int] = set()


@contextmanager
def memory_kept() -> Iterator[None]:
    """The worker gets its setting back when the last task ends."""
    if not (setting := os.environ.get("MALLOC_TRIM_THRESHOLD_", "")).isdecimal():
        yield
        return
    _TASKS.add(threading.get_ident())
    _set(2 * _MOST, _MOST)
    try:
        yield
    finally:
        _TASKS.discard(threading.get_ident())
        if not _TASKS:
            _set(min(int(setting), 2**31 - 1), _DEFAULT)


def _set(trim: int, mmap: int) -> None:
    with suppress(AttributeError, OSError, TypeError):
        library = ctypes.CDLL(None)
        if library.gnu_get_libc_version:
            library.mallopt(_TRIM, trim)
            library.mallopt(_MMAP, mmap)
