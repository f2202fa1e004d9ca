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
import threading
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from importlib import import_module
from typing import Any

from loky.backend import get_context

_STARTING = threading.Lock()


class Processes:
    """Each process imports ``preload``, and has a pipe of its own that a thread here feeds."""

    def __init__(self, count: int, preload: str) -> None:
        self._tasks: queue.SimpleQueue[tuple[Future, bytes] | None] = queue.SimpleQueue()
        self._workers: list[tuple[Any, threading.Thread]] = []
        self._count = count
        self._preload = preload
        self._replenish()

    def _replenish(self) -> None:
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
        """With no process left, what is queued would wait until the next task is submitted."""
        with suppress(queue.Empty):
            while not self._workers:
                if (task := self._tasks.get_nowait()) and task[0].set_running_or_notify_cancel():
                    task[0].set_exception(error)

    def close(self) -> None:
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
    with _STARTING, theirs, watched:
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


def _kill(process: Any) -> None:
    """loky's processes have no ``kill``. On Windows, SIGTERM cannot be caught either."""
    with suppress(OSError):
        if process.is_alive():
            os.kill(process.pid, getattr(signal, "SIGKILL", signal.SIGTERM))


def _serve(pipe: Any, watched: Any, preload: str) -> None:
    """Leave Ctrl-C to the parent, and don't outlive it."""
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
