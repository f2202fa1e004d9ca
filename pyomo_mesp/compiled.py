"""Numba's kernels: loaded only when a search needs them, and compiled without holding it up.

Loading from Numba's cache takes about a second. If the cache is empty, another process fills it
while the search goes on without them. That process outlives a short run, so the next one gains.
"""

import atexit
import os
import shutil
import subprocess
import sys
import tempfile
import threading
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from typing import Any, TypeVar

from pyomo_mesp.errors import Overdue
from pyomo_mesp.runtime import Limits

MODULES = (
    "cluster.kernels.entries",
    "cluster.kernels.links",
    "cluster.kernels.messages",
    "criteria.kernels.swaps",
    "search.exact.kernels.dolls",
    "search.exact.kernels.sweep",
)
# About the seconds that loading takes. Brief searches pay that once they add up to three times it.
LOADING, _PATIENCE = 1.0, 3.0

# In a signature: a matrix that may be read-only.
FIXED_MATRIX = "Array(f8, 2, 'C', True)"

Result = TypeVar("Result")


def kernel(
    signature: str, fast: bool = False
) -> Callable[[Callable[..., Result]], Callable[..., Result]]:
    """Compile at import. ``fast`` may reorder sums, so it is for code that no bound rests on."""
    from numba import njit

    flags = {"reassoc", "contract", "nsz"} if fast else False
    return njit(signature, cache=True, nogil=True, error_model="numpy", fastmath=flags)


class _NotCached(Exception):
    """Numba was about to compile."""


class Kernels:
    """``ready`` says whether the modules can be imported at no cost."""

    def __init__(self) -> None:
        self.ready, self._failed, self._waited = False, False, 0.0
        self._lock, self._folder = threading.Lock(), ""
        self._compiler: subprocess.Popen[bytes] | None = None

    def wanted(self, seconds: float, urgent: bool, limits: Limits) -> bool:
        """Count time that they might have saved, and get them once it is enough."""
        self._waited += seconds
        due = (urgent or self._waited >= _PATIENCE) and limits.remaining >= 2 * LOADING
        return self.ready or (due and self.poll())

    def poll(self) -> bool:
        """Load them if they are cached, and otherwise see that they are being compiled."""
        if self.ready or self._failed or not self._lock.acquire(blocking=False):
            return self.ready
        try:
            if self._compiler is None or self._compiler.poll() is not None:
                self._load_or_start()
        except Exception as error:
            self._failed = True
            warnings.warn(f"Searches will be slower: Numba failed ({error}).", RuntimeWarning, 2)
        finally:
            self._lock.release()
        return self.ready

    def wait(self, limits: Limits) -> None:
        """For work that cannot be done without them."""
        while not self.poll():
            if limits.expired:
                raise Overdue
            if self._failed:
                self._import(may_compile=True)
            time.sleep(0.05)

    def _load_or_start(self) -> None:
        try:
            self._import(may_compile=False)
        except _NotCached:
            if self._compiler is not None:
                raise RuntimeError("its cache could not be filled") from None
            settings = {"PYTHONPATH": os.pathsep.join(path for path in sys.path if path)}
            settings |= {"NUMBA_CACHE_DIR": self._folder} if self._folder else {}
            self._compiler = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__],
                env=os.environ | settings,
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                start_new_session=True,
            )

    def _import(self, may_compile: bool) -> None:
        from numba.core import config, event

        class Refusal(event.Listener):
            def on_start(self, started: Any) -> None:
                ours = started.data["dispatcher"].py_func.__module__.startswith("pyomo_mesp.")
                if ours and not may_compile:
                    raise _NotCached

            def on_end(self, ended: Any) -> None:
                pass

        usual = config.CACHE_DIR
        try:
            config.CACHE_DIR = self._folder or usual
            with event.install_listener("numba:compile", Refusal()):
                for name in MODULES:
                    import_module(f"pyomo_mesp.{name}")
            self.ready = True
        except RuntimeError as error:
            if self._folder or "no locator" not in str(error):
                raise
            # Neither the package's folder nor the user's cache can be written.
            self._folder = tempfile.mkdtemp(prefix="pyomo-mesp-")
            atexit.register(self._remove_folder)
            self._import(may_compile)
        finally:
            config.CACHE_DIR = usual

    def _remove_folder(self) -> None:
        if self._compiler is not None:
            self._compiler.kill()
        shutil.rmtree(self._folder, ignore_errors=True)


KERNELS = Kernels()


def load() -> None:
    """Wait for the kernels, as a worker does before its first compiled task."""
    KERNELS.wait(Limits())


if __name__ == "__main__":
    with open(__file__) as source:
        # Of several processes, one compiles and the others find its work in the cache.
        with suppress(ImportError, OSError):
            import fcntl

            fcntl.flock(source, fcntl.LOCK_EX)
        KERNELS._import(may_compile=True)
