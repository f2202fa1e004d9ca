"""Local processes, a Dask client or any executor, behind one way to submit tasks.

Nothing here raises or waits because a cluster has gone: the search must outlive it.
"""

import os
import threading
import warnings
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from math import inf
from typing import Any

from pyomo_mesp.compiled import KERNELS, load
from pyomo_mesp.errors import InvalidInputError
from pyomo_mesp.jit.state import UNSAVED
from pyomo_mesp.search.parallel.parcels import Parcel, pack
from pyomo_mesp.search.parallel.processes import Processes

# Seconds between two counts of a cluster's threads.
_RECOUNT = 1.0


class Workers:
    """``executor`` is the user's and is left running; without one, ``count`` processes are ours.

    Those import the module ``preload`` while they wait for a first task.

    Attributes:
        slots: How many tasks can run at once. A cluster may grow, or shrink to none.
    """

    def __init__(self, count: int, executor: Any = None, preload: str = __name__) -> None:
        self.own, self.slots = executor is None, count
        self._client: Any = executor if hasattr(executor, "get_executor") else None
        self._closed, counted = threading.Event(), threading.Event()
        if self._client is not None:
            executor, self.slots = self._client.get_executor(pure=False), 0
            threading.Thread(target=self._count_threads, args=(counted,), daemon=True).start()
            counted.wait(_RECOUNT / 2)
        elif not self.own:
            if isinstance(executor, type) or not hasattr(executor, "submit"):
                raise InvalidInputError(
                    "executor must be a dask.distributed.Client or a concurrent.futures executor, "
                    f"not {executor!r}."
                )
            if count <= 1:
                self.slots = getattr(executor, "_max_workers", None) or os.cpu_count() or 1
        self._executor = Processes(count, preload) if self.own else executor
        self._warming: list[Future] | None = None

    def warm_up(self) -> None:
        """Once this process has the kernels, let the workers load them before they are needed."""
        if self._warming is None and KERNELS.ready and self.slots:
            local, unsaved = isinstance(self._executor, ThreadPoolExecutor), dict(UNSAVED)
            self._warming = [self.submit(load, unsaved) for _ in range(0 if local else self.slots)]

    @property
    def warming(self) -> bool:
        return any(self._warming or ()) and not any(task.done() for task in self._warming or ())

    def _count_threads(self, counted: threading.Event) -> None:
        while not (counted.is_set() and self._closed.wait(_RECOUNT)):
            try:
                self.slots = sum(self._client.nthreads().values())
            except Exception:
                self.slots = 0
            counted.set()

    @property
    def absent(self) -> bool:
        """Whether no task can be expected to run just now."""
        return not self.slots or getattr(self._client, "status", "running") != "running"

    def share(self, data: Any) -> Parcel:
        """The data, packed for tasks."""
        if isinstance(self._executor, ThreadPoolExecutor):
            return Parcel("", data, inf)
        key, contents = pack(data)
        if self._client is not None:
            # Dask sends a task's result to each worker once. Unlike scattered data, it survives the
            # loss of the worker that held it.
            with suppress(Exception), warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")
                return Parcel(key, self._client.submit(_same, contents, pure=False), inf)
        return Parcel(key, contents, max(self.slots, 1))

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Future:
        """Failures to submit come back in the future, like any other failure."""
        try:
            return self._executor.submit(function, *arguments)
        except Exception as error:
            failed: Future = Future()
            failed.set_exception(error)
            return failed

    def cancel(self, futures: Iterable[Future]) -> None:
        """Dask waits for its scheduler to confirm, so that is left to another thread."""
        pending = list(futures)
        if self._client is None:
            _cancel(pending)
        elif pending:
            thread = threading.Thread(target=_cancel, args=(pending,), daemon=True)
            thread.start()
            thread.join(0.1)

    def close(self) -> None:
        self._closed.set()
        self.cancel(task for task in self._warming or () if not task.done())
        if self.own:
            self._executor.close()


def _cancel(futures: list[Future]) -> None:
    for future in futures:
        future.cancel()


def _same(data: Any) -> Any:
    return data
