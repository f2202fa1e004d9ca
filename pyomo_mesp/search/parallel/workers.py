"""Local processes, a Dask client or any executor, behind one way to submit tasks.

Nothing here raises or waits because a cluster has gone: the search must outlive it.
"""

import os
import pickle
import threading
import warnings
from collections import Counter
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from importlib import import_module
from math import inf
from typing import Any

from pyomo_mesp.search.parallel.parcels import Parcel, discard, new_key
from pyomo_mesp.search.parallel.processes import Processes
from pyomo_mesp.support import work
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.jit.loader import SEARCH_CODE, load
from pyomo_mesp.support.jit.state import UNSAVED

# Seconds to wait for the first count of a cluster's threads, and between two counts.
_FIRST_COUNT = 0.5
_RECOUNT = 1.0
# Dask's first tasks cost about half a second, so a search does this much work without it.
_BRIEF = 1.0
# Data of fewer bytes than this goes with every task that needs it.
_SMALL_PARCEL = 2048
_HERE = "inproc://", "tcp://127.", "tls://127."


class Workers:
    """``executor`` is the user's and is left running; without one, ``count`` processes are ours.

    Those import the module ``preload`` while they wait for a first task.

    Attributes:
        slots: How many tasks can run at once. A cluster may grow, or shrink to none.
        local: Whether they seem to run on this machine.
    """

    def __init__(self, count: int, executor: Any = None, preload: str = __name__) -> None:
        self.own = executor is None
        self.slots = count
        self.local = True
        self._preload = preload
        self._client: Any = executor if hasattr(executor, "get_executor") else None
        # The threads at each of a cluster's addresses, and the address that each task went to.
        self._threads: dict[str, int] = {}
        self._tasks: dict[Future, str | None] = {}
        self._closed = threading.Event()
        counted = threading.Event()
        if self._client is not None:
            self.slots = 0
            threading.Thread(target=self._count_threads, args=(counted,), daemon=True).start()
            counted.wait(_FIRST_COUNT)
        elif not self.own:
            if isinstance(executor, type) or not hasattr(executor, "submit"):
                raise InvalidInputError(
                    "executor must be a dask.distributed.Client or a concurrent.futures executor, "
                    f"not {executor!r}."
                )
            if count <= 1:
                self.slots = getattr(executor, "_max_workers", None) or os.cpu_count() or 1
        self._executor = Processes(count, preload) if self.own else executor
        self._warming: list[Future] = []
        self._have_kernels = False
        self._shared: list[str] = []

    def warm_up(self) -> None:
        """Let the workers load the libraries, and the kernels once this process has them.

        A cluster with no workers is offered one such task, which may make it grow.
        """
        if self.own and not self.slots:
            return
        if not self._warming or self._have_kernels < SEARCH_CODE.ready:
            self._have_kernels = SEARCH_CODE.ready
            given = self._preload, dict(UNSAVED) if self._have_kernels else None
            self._warming = [self.submit(_warm_up, *given) for _ in range(max(self.slots, 1))]

    @property
    def warming(self) -> bool:
        """Whether none of them is ready yet, or the call may end before Dask would pay."""
        brief = self._client is not None and work.done() < _BRIEF
        return brief or not any(task.done() for task in self._warming)

    def busy(self) -> int:
        """How many of this machine's cores they are using."""
        return min(len(self._tasks), self.slots) * self.local

    def _count_threads(self, counted: threading.Event) -> None:
        while not (counted.is_set() and self._closed.wait(_RECOUNT)):
            try:
                threads = self._threads = self._client.nthreads()
                self.slots = sum(threads.values())
                self.local = all(address.startswith(_HERE) for address in threads)
            except Exception:
                self.slots = 0
            counted.set()

    @property
    def absent(self) -> bool:
        """Whether no task can be expected to run just now."""
        return not self.slots or getattr(self._client, "status", "running") != "running"

    @property
    def work_a_byte(self) -> float:
        """What it costs to send data. Dask passes it through its scheduler."""
        threaded = isinstance(self._executor, ThreadPoolExecutor)
        return 0.0 if threaded else 3e-8 if self._client is None else 1e-7

    def share(self, data: Any, kind: str = "") -> Parcel:
        """The data, packed for tasks. On a worker, it displaces older data of its ``kind``."""
        self._shared.append(key := new_key(kind))
        if isinstance(self._executor, ThreadPoolExecutor):
            return Parcel(key, data, inf)
        contents = pickle.dumps(data, pickle.HIGHEST_PROTOCOL)
        if len(contents) < _SMALL_PARCEL:
            return Parcel(key, contents, inf)
        if self._client is not None:
            # Dask sends a task's result to each worker once. Unlike scattered data, it survives the
            # loss of the worker that held it.
            with suppress(Exception), warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")
                return Parcel(key, self._client.submit(_same, contents, pure=False), inf)
        return Parcel(key, contents, max(self.slots, 1))

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Future:
        """Failures to submit come back in the future, like any other failure."""
        executor = self._executor
        address = self._least_busy()
        try:
            if self._client is not None:
                executor = self._client.get_executor(
                    pure=False, workers=address, allow_other_workers=address is not None
                )
            task: Future = executor.submit(function, *arguments)
        except Exception as error:
            (task := Future()).set_exception(error)
        self._tasks[task] = address
        task.add_done_callback(self._tasks.pop)
        return task

    def _least_busy(self) -> str | None:
        """Left to itself, Dask queues a task where its parcels are, while other workers idle."""
        threads = self._threads
        loads = Counter(list(self._tasks.values()))
        return min(threads, key=lambda address: loads[address] / threads[address], default=None)

    def cancel(self, futures: Iterable[Future]) -> None:
        if pending := list(futures):
            self._tell(_cancel, pending)

    def close(self) -> None:
        """A task that has begun cannot be cancelled, so it is told that its search has ended."""
        self._closed.set()
        self.cancel(task for task in self._warming if not task.done())
        if self.own:
            self._executor.close()
        elif self._shared:
            self._tell(self._discard, self._shared)

    def _discard(self, keys: list[str]) -> None:
        if self._client is None:
            discard(keys)
        elif not self.absent:
            with suppress(Exception):
                self._client.run(discard, keys, on_error="ignore")

    def _tell(self, action: Callable[[Any], None], argument: Any) -> None:
        """Dask waits for its scheduler to confirm, so that is left to another thread."""
        if self._client is None:
            action(argument)
        else:
            thread = threading.Thread(target=action, args=(argument,), daemon=True)
            thread.start()
            thread.join(0.1)


def _warm_up(module: str, unsaved: dict[str, bytes] | None) -> None:
    import_module(module)
    if unsaved is not None:
        load(unsaved)


def _cancel(futures: list[Future]) -> None:
    for future in futures:
        future.cancel()


def _same(data: Any) -> Any:
    return data
