"""Local worker processes that start without the user's script, and can be stopped at any moment.

The standard pool can do neither: it may start a worker late, when the script is in view again, and
it waits for ever on a result that was half sent when its worker was ended.
"""

import multiprocessing
import os
import pickle
import queue
import signal
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from importlib import import_module
from types import ModuleType
from typing import Any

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
                    process.kill()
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
            process.kill()
            self._tasks.put(None)
        for _, feeder in workers:
            feeder.join()


def _spawn(preload: str) -> tuple[Any, Any]:
    context = multiprocessing.get_context("spawn")
    current = multiprocessing.current_process()
    ours, theirs = context.Pipe()
    process = context.Process(target=_serve, args=(theirs, preload), daemon=True)
    with _STARTING, theirs:
        # A spawned process would run the user's script again, unless it sees no script. And a
        # pool's worker may not have children, lest they outlive it, which ours never do.
        main = sys.modules["__main__"]
        daemon = current.daemon
        try:
            sys.modules["__main__"] = ModuleType("__main__")
            current.daemon = False
            process.start()
        finally:
            sys.modules["__main__"] = main
            current.daemon = daemon
    return process, ours


def _serve(pipe: Any, preload: str) -> None:
    """Leave Ctrl-C to the parent, and don't outlive it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_follow_parent, daemon=True).start()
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


def _follow_parent() -> None:
    if (parent := multiprocessing.parent_process()) is not None:
        parent.join()
        os._exit(1)
