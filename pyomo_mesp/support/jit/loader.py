"""Loading Numba's compiled code, only when a search needs it.

The compiled modules form *groups*, each of which is compiled and loaded by itself. A *call* is one
call of a public function such as ``solve``, and its *work* is its deterministic count of effort, in
units of about a second.

Whether a call wants a group depends on its work alone, so its result does not depend on the state
of the cache. If the group is not cached, a background process compiles it and the call waits. Under
a time limit the call goes on without the group. The background process outlives a short run, so the
next run finds the group in the cache.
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

# The modules of each group, relative to the package.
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
        "methods.designs.compiled.descent",
        "methods.dolls.compiled",
        "methods.cluster.compiled",
    ),
}

# Numba's type, for use in a signature, of a C-ordered matrix of floats that may be read-only.
FIXED_MATRIX = "Array(f8, 2, 'C', True)"

Result = TypeVar("Result")


class LoaderParams:
    """When compiled code is loaded.

    Attributes:
        loading_seconds: The time to allow for loading a group from the cache.
        brief_work: A call that ends within this much work is too brief to repay loading a group.
    """

    loading_seconds = 1.0
    brief_work = 1.0


def compiled_loop(
    signature: str, fast: bool = False
) -> Callable[[Callable[..., Result]], Callable[..., Result]]:
    """A decorator that compiles a function, or loads it from the cache, when it is defined.

    Args:
        signature: The function's types, in Numba's notation.
        fast: Lets the compiler reorder floating-point operations. That changes rounding errors, so
            code that computes a certified bound must not use it.
    """
    from pyomo_mesp.support.jit.cache import build

    flags = {"reassoc", "contract", "nsz"} if fast else False
    return lambda plain: build(plain, signature, nogil=True, error_model="numpy", fastmath=flags)


_LOG = logging.getLogger("pyomo_mesp")
_LOADERS: dict[str, "CodeGroup"] = {}


class CodeGroup:
    """The loader of one of ``GROUPS``.

    Attributes:
        group: The group's name.
        ready: Whether the group is loaded in this process, so that importing its modules costs
            nothing.
    """

    def __init__(self, group: str) -> None:
        self.group = group
        self._modules = [f"pyomo_mesp.{name}" for name in GROUPS[group]]
        self.ready = False
        self._failed = False
        # Whether a call has had to wait for this group, so that the user was told of compiling.
        self._announced = False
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
        """Whether the current call has begun to use this group."""
        return self.group in work.meter().code_groups

    def wanted(self, limits: Limits, ahead: float = 0.0, share: float = 1.0) -> bool:
        """Whether the current call should use this group, which is loaded if so.

        A call starts to use the group once its work reaches ``LoaderParams.brief_work``. Without a
        time limit it then waits for the group, and with one it does not wait. A worker's task never
        starts to use a further group.

        Args:
            ahead: Work that the caller is about to do, which is counted as done.
            share: Multiplies the threshold. It may be below 1 for a group that compiles quickly.
        """
        may_start = not (self.in_use or work.meter().task)
        if may_start and work.done() + ahead >= share * LoaderParams.brief_work:
            if limits.deadline == inf:
                self._await(limits)
            elif limits.remaining >= 2 * LoaderParams.loading_seconds:
                self.poll()
            if self.ready:
                work.meter().code_groups.add(self.group)
        return self.in_use

    def poll(self) -> bool:
        """Load the group if it is cached, or compile it in the background. Returns ``ready``."""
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
        """Block until the group is loaded, for work that cannot be done without it.

        If the background process fails, the group is compiled in this process.
        """
        self._await(limits)
        if not self.ready:
            self._compile_here()
        work.meter().code_groups.add(self.group)

    def _await(self, limits: Limits) -> None:
        """Wait until the group is loaded or Numba fails. Raises ``Overdue`` at the deadline."""
        while not (self.poll() or self._failed):
            if not limits.remaining:
                raise Overdue
            if self._compiler is not None and not self._announced:
                self._announced = True
                others = [group for group in _LOADERS.values() if group is not self]
                if not any(other._announced for other in others):
                    _LOG.warning("Compiling the searches. That takes up to a minute, once.")
                # The other groups are likely to be wanted next.
                for other in others:
                    other.poll()
            time.sleep(0.05)

    def _load_or_start(self) -> None:
        """Load the group from the cache. If it is missing, start the background process, once."""
        try:
            self._import(may_compile=False)
        except NotCached as missing:
            if self._compiler is not None:
                raise RuntimeError("its cache could not be filled") from None
            self._compiler = background.Compiler(self.group, missing.writable)

    def _compile_here(self) -> None:
        """Compile the group in this process, or raise ``SolverUnavailableError``."""
        try:
            with self._lock:
                self._import(may_compile=True)
        except Exception as error:
            message = f"This needs compiled code, but Numba failed ({error})."
            raise SolverUnavailableError(message) from error

    def _import(self, may_compile: bool) -> None:
        """Import the group's modules. Uncached code raises ``NotCached`` unless ``may_compile``."""
        from numba import config

        if config.DISABLE_JIT:
            raise RuntimeError("NUMBA_DISABLE_JIT is set; unset it")
        token = MAY_COMPILE.set(may_compile)
        try:
            for name in self._modules:
                import_module(name)
        finally:
            MAY_COMPILE.reset(token)
        self.ready = True

    def _before_fork(self) -> None:
        """Let another thread finish loading, or the child would inherit Numba's locks held."""
        self._lock.acquire(timeout=30 * LoaderParams.loading_seconds)

    def _after_fork_in_parent(self) -> None:
        with suppress(RuntimeError):
            self._lock.release()

    def _after_fork_in_child(self) -> None:
        """Forget the parent's background process. The fork starts its own if it needs one."""
        if self._compiler is not None:
            self._compiler.close_pipes()
        self._lock = threading.RLock()
        self._compiler = None


ENUMERATION_CODE = CodeGroup("enumeration")
SEARCH_CODE = CodeGroup("search")


def _loader(group: str) -> CodeGroup:
    """The loader of the named group, which is created if there is none yet."""
    return _LOADERS.get(group) or CodeGroup(group)


def loaded(groups: Iterable[str]) -> list[str]:
    """The given groups that this process has loaded, or can load from the cache now."""
    return [group for group in groups if _loader(group).poll()]


def load(unsaved: dict[str, bytes] | None = None) -> None:
    """Load every group, and wait for any that must be compiled.

    Args:
        unsaved: For a worker, the machine code that its parent compiled but could not write to the
            cache. It saves the worker from compiling that code again.
    """
    UNSAVED.update(unsaved or {})
    for loader in [loader for loader in map(_loader, GROUPS) if not loader.poll()]:
        loader.wait(Limits())
