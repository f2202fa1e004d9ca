"""One interface for submitting tasks to local processes, a Dask client or any other executor.

If a cluster goes away, nothing here raises an exception or blocks, because the search must go on
without it. A *parcel* is data that many tasks need, and that each worker is sent only once. *Work*
is the package's estimate of computing time, in units of about a second.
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

# The prefixes of the addresses of Dask workers that run on this machine.
_LOCAL_ADDRESSES = "inproc://", "tcp://127.", "tls://127."


class WorkersParams:
    """The tuning of how workers are counted and sent data.

    Attributes:
        first_count_seconds: The longest wait for the first count of a Dask cluster's threads.
        recount_seconds: The time between two such counts.
        work_before_dask: A search does this much work, in units of about a second, before it uses
            Dask. Dask's first tasks cost about half a second.
        small_parcel_bytes: Shared data that is smaller than this goes with every task that needs
            it.
    """

    first_count_seconds = 0.5
    recount_seconds = 1.0
    work_before_dask = 1.0
    small_parcel_bytes = 2048


class Workers:
    """The workers that run one search's tasks.

    Args:
        count: The number of local processes to start if there is no executor. For an executor other
            than Dask, a count above 1 overrides the executor's own size.
        executor: The user's Dask client or executor, which is left running afterwards.
        preload: A module that the workers import while they wait for their first task.

    Attributes:
        own: Whether the workers are processes that this object started.
        slots: How many tasks can run at once. A cluster may grow, or shrink to none.
        local: Whether the workers seem to run on this machine.
    """

    def __init__(self, count: int, executor: Any = None, preload: str = __name__) -> None:
        self.own = executor is None
        self.slots = count
        self.local = True
        self._preload = preload
        self._client: Any = executor if hasattr(executor, "get_executor") else None
        # The number of threads at each of a cluster's addresses, and the address that each
        # unfinished task went to.
        self._threads: dict[str, int] = {}
        self._tasks: dict[Future, str | None] = {}
        self._closed = threading.Event()
        counted = threading.Event()
        if self._client is not None:
            self.slots = 0
            threading.Thread(target=self._count_threads, args=(counted,), daemon=True).start()
            counted.wait(WorkersParams.first_count_seconds)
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
        self._code_was_ready = False
        self._shared: list[str] = []

    def warm_up(self) -> None:
        """Send tasks that load the libraries, and again once this process has the compiled code.

        A cluster with no workers is sent one such task, which may make it grow.
        """
        if self.own and not self.slots:
            return
        if not self._warming or self._code_was_ready < SEARCH_CODE.ready:
            self._code_was_ready = SEARCH_CODE.ready
            given = self._preload, dict(UNSAVED) if self._code_was_ready else None
            self._warming = [self.submit(_warm_up, *given) for _ in range(max(self.slots, 1))]

    @property
    def warming(self) -> bool:
        """Whether it is too early to send tasks.

        That is so until some worker has loaded the libraries. With Dask, it is also so until the
        search has run for long enough to be worth Dask's overhead.
        """
        brief = self._client is not None and work.done() < WorkersParams.work_before_dask
        return brief or not any(task.done() for task in self._warming)

    def busy(self) -> int:
        """How many of this machine's cores the workers are using."""
        return min(len(self._tasks), self.slots) * self.local

    def _count_threads(self, counted: threading.Event) -> None:
        """Count the cluster's threads until ``close``, setting ``counted`` after the first try."""
        while not (counted.is_set() and self._closed.wait(WorkersParams.recount_seconds)):
            try:
                threads = self._threads = self._client.nthreads()
                self.slots = sum(threads.values())
                self.local = all(address.startswith(_LOCAL_ADDRESSES) for address in threads)
            except Exception:
                self.slots = 0
            counted.set()

    @property
    def absent(self) -> bool:
        """Whether no task can be expected to run just now."""
        return not self.slots or getattr(self._client, "status", "running") != "running"

    @property
    def work_a_byte(self) -> float:
        """The work of sending one byte. It is highest for Dask, whose scheduler relays the data."""
        threaded = isinstance(self._executor, ThreadPoolExecutor)
        return 0.0 if threaded else 3e-8 if self._client is None else 1e-7

    def share(self, data: Any, kind: str = "") -> Parcel:
        """Pack the data as a parcel. On a worker, it displaces older parcels of its ``kind``."""
        self._shared.append(key := new_key(kind))
        if isinstance(self._executor, ThreadPoolExecutor):
            return Parcel(key, data, inf)
        contents = pickle.dumps(data, pickle.HIGHEST_PROTOCOL)
        if len(contents) < WorkersParams.small_parcel_bytes:
            return Parcel(key, contents, inf)
        if self._client is not None:
            # Dask sends a task's result to each worker once. Unlike scattered data, it survives the
            # loss of the worker that held it.
            with suppress(Exception), warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")
                return Parcel(key, self._client.submit(_identity, contents, pure=False), inf)
        return Parcel(key, contents, max(self.slots, 1))

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Future:
        """Submit a task. If that fails, the returned future holds the exception."""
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
        """The address of the Dask worker with the fewest tasks per thread. None without Dask.

        Without this hint, Dask queues a task where its parcels are, while other workers idle.
        """
        threads = self._threads
        loads = Counter(list(self._tasks.values()))
        return min(threads, key=lambda address: loads[address] / threads[address], default=None)

    def cancel(self, futures: Iterable[Future]) -> None:
        if pending := list(futures):
            self._call_without_blocking(_cancel, pending)

    def close(self) -> None:
        """Stop this object's own processes, or tell an executor that the search has ended.

        An executor cannot cancel a task that has begun, so such tasks watch for that message. It
        reaches Dask's workers and this process's threads, but no other executor's processes.
        """
        self._closed.set()
        self.cancel(task for task in self._warming if not task.done())
        if self.own:
            self._executor.close()
        elif self._shared:
            self._call_without_blocking(self._discard, self._shared)

    def _discard(self, keys: list[str]) -> None:
        """Free these parcels and stop their tasks: on Dask's workers, or else in this process."""
        if self._client is None:
            discard(keys)
        elif not self.absent:
            with suppress(Exception):
                self._client.run(discard, keys, on_error="ignore")

    def _call_without_blocking(self, action: Callable[[Any], None], argument: Any) -> None:
        """Call ``action(argument)``. With Dask, do so on another thread and wait only briefly.

        Dask's calls wait for its scheduler to confirm them, and the scheduler may have gone.
        """
        if self._client is None:
            action(argument)
        else:
            thread = threading.Thread(target=action, args=(argument,), daemon=True)
            thread.start()
            thread.join(0.1)


def _warm_up(module: str, unsaved: dict[str, bytes] | None) -> None:
    """On a worker, import the module and, unless ``unsaved`` is None, load the compiled code.

    ``unsaved`` holds the machine code that the calling process could not write to its cache.
    """
    import_module(module)
    if unsaved is not None:
        load(unsaved)


def _cancel(futures: list[Future]) -> None:
    for future in futures:
        future.cancel()


def _identity(data: Any) -> Any:
    return data
