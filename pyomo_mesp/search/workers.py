"""Local processes, a Dask client or any executor, behind one way to submit tasks."""

from __future__ import annotations

import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Future, ProcessPoolExecutor
from importlib import import_module
from types import ModuleType
from typing import Any

from pyomo_mesp.errors import InvalidInputError


class Workers:
    """``executor`` is the user's and is left running; without one, ``count`` processes are ours."""

    def __init__(self, count: int, executor: Any = None) -> None:
        self._count, self.own = count, executor is None
        self._client: Any = executor if hasattr(executor, "get_executor") else None
        if self._client is not None:
            executor = self._client.get_executor(pure=False)
        elif not self.own and (isinstance(executor, type) or not hasattr(executor, "submit")):
            raise InvalidInputError(
                "executor must be a dask.distributed.Client or a concurrent.futures executor, "
                f"not {executor!r}."
            )
        self._executor = self._start() if self.own else executor

    def _start(self) -> ProcessPoolExecutor:
        context = multiprocessing.get_context("spawn")
        pool = ProcessPoolExecutor(self._count, context, initializer=_serve)
        # A spawned process would run the user's script again, unless it sees no script.
        main, sys.modules["__main__"] = sys.modules["__main__"], ModuleType("__main__")
        try:
            for _ in range(self._count):
                pool.submit(int)
        finally:
            sys.modules["__main__"] = main
        return pool

    @property
    def slots(self) -> int:
        """How many tasks can run at once. A cluster may grow or shrink."""
        if self._client is not None:
            return max(sum(self._client.nthreads().values()), 1)
        if self.own or self._count > 1:
            return self._count
        return getattr(self._executor, "_max_workers", None) or os.cpu_count() or 1

    def share(self, data: Any) -> Any:
        """A task argument that stands for the data. Dask sends it to each worker only once."""
        # Unlike scattered data, a task's result survives the loss of the worker that held it.
        return data if self._client is None else self._client.submit(_same, data, pure=False)

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Future:
        """Failures to submit come back in the future, like any other failure."""
        try:
            try:
                return self._executor.submit(function, *arguments)
            except BrokenExecutor:
                if not self.own:
                    raise
                self.close()
                self._executor = self._start()
                return self._executor.submit(function, *arguments)
        except Exception as error:
            failed: Future = Future()
            failed.set_exception(error)
            return failed

    def close(self) -> None:
        if self.own:
            # Whatever they are still doing is of no use now.
            for process in list((self._executor._processes or {}).values()):
                process.terminate()
            self._executor.shutdown(cancel_futures=True)


def _same(data: Any) -> Any:
    return data


def _serve() -> None:
    """Leave Ctrl-C to the parent, and don't outlive it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_follow_parent, daemon=True).start()
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    import_module("pyomo_mesp.search.parallel")


def _follow_parent() -> None:
    if (parent := multiprocessing.parent_process()) is not None:
        parent.join()
        os._exit(1)
