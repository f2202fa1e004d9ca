"""A pool of local worker processes, any of which may die or be stopped at any moment.

loky starts the processes, because a process that the standard library spawns runs the user's script
again. The pool itself is ours. In loky's executor and in the standard one, the death of one worker
fails every task and ends the pool, and a task that is queued for a busy worker can no longer be
cancelled. The scheduler needs to take such tasks back.
"""

import multiprocessing
import os
import pickle
import queue
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from importlib import import_module
from typing import Any

from loky.backend import get_context

_STARTING = threading.Lock()


class Processes:
    """A pool of ``count`` worker processes, each of which first imports the module ``preload``.

    Each worker has its own pipe. A *feeder* thread in this process sends it one task at a time from
    a shared queue.
    """

    def __init__(self, count: int, preload: str) -> None:
        self._tasks: queue.SimpleQueue[tuple[Future, bytes] | None] = queue.SimpleQueue()
        self._workers: list[tuple[Any, threading.Thread]] = []
        self._count = count
        self._preload = preload
        self._replenish()

    def _replenish(self) -> None:
        """Start workers in place of any that have died, until there are ``count`` of them."""
        self._workers = [worker for worker in self._workers if worker[1].is_alive()]
        while len(self._workers) < self._count:
            process, pipe = _spawn(self._preload)
            feeder = threading.Thread(target=self._feed, args=(process, pipe), daemon=True)
            self._workers.append((process, feeder))
            feeder.start()

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Future:
        self._replenish()
        future: Future = Future()
        self._tasks.put((future, pickle.dumps((function, arguments))))
        return future

    def _feed(self, process: Any, pipe: Any) -> None:
        """Send queued tasks to one worker and set their results, until the queue yields None.

        If the worker dies or its pipe fails, its task fails and the worker is removed from the
        pool.
        """
        with pipe:
            while (task := self._tasks.get()) is not None:
                future, message = task
                if not future.set_running_or_notify_cancel():
                    continue
                try:
                    pipe.send_bytes(message)
                    result, error = pipe.recv()
                except Exception as lost:
                    _kill(process)
                    process.join()
                    self._workers = [worker for worker in self._workers if worker[0] is not process]
                    future.set_exception(lost)
                    self._fail_waiting(lost)
                    return
                future.set_result(result) if error is None else future.set_exception(error)
        process.join()

    def _fail_waiting(self, error: Exception) -> None:
        """If no worker is left, fail the queued tasks with this error.

        They would otherwise wait until the next ``submit`` starts new workers.
        """
        with suppress(queue.Empty):
            while not self._workers:
                if (task := self._tasks.get_nowait()) and task[0].set_running_or_notify_cancel():
                    task[0].set_exception(error)

    def close(self) -> None:
        """Kill the workers, and wait for their feeder threads to end."""
        workers = list(self._workers)
        for process, _ in workers:
            _kill(process)
            self._tasks.put(None)
        for _, feeder in workers:
            feeder.join()


def _spawn(preload: str) -> tuple[Any, Any]:
    """Start a worker. Returns its process, and this end of its pipe."""
    ours, theirs = multiprocessing.Pipe()
    # Nothing is sent on this pipe. It closes when this process ends, however that happens.
    watched, held = multiprocessing.Pipe(duplex=False)
    arguments = theirs, watched, preload
    process = get_context("loky").Process(target=_serve, args=arguments, daemon=True)
    current = multiprocessing.current_process()
    with _STARTING, _passing_on_path(), theirs, watched:
        # A daemon, such as a worker of the user's own pool, may not start processes, since they
        # could outlive it. Ours end with their parent, so the rule is lifted while one starts.
        daemon = current.daemon
        try:
            current.daemon = False
            process.start()
        finally:
            current.daemon = daemon
    process.held_pipe = held
    return process, ours


@contextmanager
def _passing_on_path() -> Iterator[None]:
    """Let new processes import from this one's ``sys.path``, to which a script may have added.

    loky passes that path on too, but its processes must import loky itself before they get it.
    """
    before = os.environ.get("PYTHONPATH")
    os.environ["PYTHONPATH"] = os.pathsep.join(map(str, sys.path))
    try:
        yield
    finally:
        if before is None:
            del os.environ["PYTHONPATH"]
        else:
            os.environ["PYTHONPATH"] = before


def _kill(process: Any) -> None:
    """Kill the process with a signal that it cannot catch, as loky's processes have no ``kill``.

    Windows has no SIGKILL, but there SIGTERM cannot be caught either.
    """
    with suppress(OSError):
        if process.is_alive():
            os.kill(process.pid, getattr(signal, "SIGKILL", signal.SIGTERM))


def _serve(pipe: Any, watched: Any, preload: str) -> None:
    """A worker's main loop: run each task from the pipe, and send back its result or its error.

    The worker ignores Ctrl-C, which its parent handles. It exits when ``watched`` closes, which
    happens when the parent ends.
    """
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_follow_parent, args=(watched,), daemon=True).start()
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    import_module(preload)
    while True:
        try:
            message = pipe.recv_bytes()
        except (EOFError, OSError):
            return
        try:
            function, arguments = pickle.loads(message)
            reply = pickle.dumps((function(*arguments), None))
        except Exception as error:
            reply = pickle.dumps((None, RuntimeError(repr(error))))
        pipe.send_bytes(reply)


def _follow_parent(watched: Any) -> None:
    """End this worker as soon as its parent's end of the pipe closes."""
    with suppress(EOFError, OSError):
        watched.recv_bytes()
    os._exit(1)
