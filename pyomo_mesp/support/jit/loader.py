"""Numba's kernels: loaded only when a search needs them.

They come in groups, each compiled and loaded by itself. Whether a call uses a group depends on its
work alone, so its result does not depend on the cache. If the group is not there, another process
compiles it and the call waits. Under a time limit it goes on without, and that process outlives a
short run, so the next one gains.
"""

import logging
import os
import threading
import time
import warnings
from collections.abc import Callable, Iterable
from contextlib import suppress
from importlib import import_module
from math import inf
from typing import TypeVar

from pyomo_mesp.support import work
from pyomo_mesp.support.errors import Overdue, SolverUnavailableError
from pyomo_mesp.support.jit import background
from pyomo_mesp.support.jit.state import MAY_COMPILE, UNSAVED, NotCached
from pyomo_mesp.support.limits import Limits

GROUPS = {
    "enumeration": ("criteria.compiled.minors", "methods.enumeration.compiled"),
    "search": (
        "bounds.cluster.compiled.entries",
        "bounds.cluster.compiled.links",
        "bounds.cluster.compiled.messages",
        "criteria.compiled.swaps",
        "methods.variance.compiled",
        "criteria.compiled.variance_swaps",
        "bounds.variance.compiled",
        "methods.chains.compiled",
        "methods.designs.compiled",
        "methods.dolls.compiled",
        "methods.cluster.compiled",
    ),
}
# Seconds to allow for loading.
LOADING = 1.0
# A call that ends within this much work is brief, and uses no kernels.
BRIEF = 1.0

# In a signature: a matrix that may be read-only.
FIXED_MATRIX = "Array(f8, 2, 'C', True)"

Result = TypeVar("Result")


def compiled_loop(
    signature: str, fast: bool = False
) -> Callable[[Callable[..., Result]], Callable[..., Result]]:
    """Compile at import. ``fast`` may reorder sums, so it is for code that no bound rests on."""
    from pyomo_mesp.support.jit.cache import build

    flags = {"reassoc", "contract", "nsz"} if fast else False
    return lambda plain: build(plain, signature, nogil=True, error_model="numpy", fastmath=flags)


_LOG = logging.getLogger("pyomo_mesp")
_LOADERS: dict[str, "CodeGroup"] = {}


class CodeGroup:
    """The loader of one of ``GROUPS``. ``ready`` says whether its modules import at no cost."""

    def __init__(self, group: str) -> None:
        self.group = group
        self._modules = [f"pyomo_mesp.{name}" for name in GROUPS[group]]
        self.ready = self._failed = self._announced = False
        self._lock = threading.RLock()
        self._compiler: background.Compiler | None = None
        _LOADERS[group] = self
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(
                before=self._before_fork,
                after_in_parent=self._after_fork_in_parent,
                after_in_child=self._after_fork_in_child,
            )

    @property
    def in_use(self) -> bool:
        """Whether this call has begun to use them."""
        return self.group in work.meter().code_groups

    def wanted(self, limits: Limits, ahead: float = 0.0, share: float = 1.0) -> bool:
        """Whether to use them: yes, unless the call is brief even with this work ``ahead``.

        A group that compiles quickly may be wanted after a ``share`` of a brief call.
        """
        if not (self.in_use or work.meter().task) and work.done() + ahead >= share * BRIEF:
            if limits.deadline == inf:
                self._await(limits)
            elif limits.remaining >= 2 * LOADING:
                self.poll()
            if self.ready:
                work.meter().code_groups.add(self.group)
        return self.in_use

    def poll(self) -> bool:
        """Load them if they are cached, and otherwise see that they are being compiled."""
        if self.ready or self._failed or not self._lock.acquire(blocking=False):
            return self.ready
        try:
            if self._compiler is None or not self._compiler.running:
                self._load_or_start()
        except Exception as error:
            self._failed = True
            if not any(other._failed for other in _LOADERS.values() if other is not self):
                warnings.warn(
                    f"Searches will be slower: Numba failed ({error}).", RuntimeWarning, 2
                )
        finally:
            self._lock.release()
        return self.ready

    def wait(self, limits: Limits) -> None:
        """Block until they are loaded, for work that cannot be done without them."""
        self._await(limits)
        if not self.ready:
            self._compile_here()
        work.meter().code_groups.add(self.group)

    def _await(self, limits: Limits) -> None:
        """Return once they are loaded, or Numba has failed."""
        while not (self.poll() or self._failed):
            if not limits.remaining:
                raise Overdue
            if self._compiler is not None and not self._announced:
                self._announced = True
                if not any(k._announced for k in _LOADERS.values() if k is not self):
                    _LOG.warning("Compiling the searches. That takes up to a minute, once.")
                # The other groups are likely to be wanted next.
                for other in [k for k in _LOADERS.values() if k is not self]:
                    other.poll()
            time.sleep(0.05)

    def _load_or_start(self) -> None:
        try:
            self._import(may_compile=False)
        except NotCached as missing:
            if self._compiler is not None:
                raise RuntimeError("its cache could not be filled") from None
            self._compiler = background.Compiler(self.group, missing.writable)

    def _compile_here(self) -> None:
        try:
            with self._lock:
                self._import(may_compile=True)
        except Exception as error:
            message = f"This needs compiled code, but Numba failed ({error})."
            raise SolverUnavailableError(message) from error

    def _import(self, may_compile: bool) -> None:
        from numba import config

        if config.DISABLE_JIT:
            raise RuntimeError("NUMBA_DISABLE_JIT is set; unset it")
        before = MAY_COMPILE.set(may_compile)
        try:
            for name in self._modules:
                import_module(name)
        finally:
            MAY_COMPILE.reset(before)
        self.ready = True

    def _before_fork(self) -> None:
        """Let another thread finish loading, or the child would inherit Numba's locks held."""
        self._lock.acquire(timeout=30 * LOADING)

    def _after_fork_in_parent(self) -> None:
        with suppress(RuntimeError):
            self._lock.release()

    def _after_fork_in_child(self) -> None:
        """The compiler belongs to the parent, so the child starts its own if it needs one."""
        if self._compiler is not None:
            self._compiler.close_pipes()
        self._lock = threading.RLock()
        self._compiler = None


ENUMERATION_CODE = CodeGroup("enumeration")
SEARCH_CODE = CodeGroup("search")


def _loader(group: str) -> CodeGroup:
    return _LOADERS.get(group) or CodeGroup(group)


def loaded(groups: Iterable[str]) -> list[str]:
    """Those of these groups that this process has, or can load from the cache."""
    return [group for group in groups if _loader(group).poll()]


def load(unsaved: dict[str, bytes] | None = None) -> None:
    """Wait for every group. A worker is given its parent's ``UNSAVED``, to save compiling it."""
    UNSAVED.update(unsaved or {})
    for loader in [loader for loader in map(_loader, GROUPS) if not loader.poll()]:
        loader.wait(Limits())
