"""Many workers, simulated: python benchmarks/simulation.py [sixteen | many]

The real search runs against a simulated clock. Each task, and each part of a threaded loop, is run
on the spot, and its recorded time is put on the simulated worker or thread that is free first. The
search has 16 cores on its own machine. Workers are warm, and threads don't compete for memory.
While tables are built, many workers would search the tree for hours in all. So once its tasks have
taken two minutes, they are replayed at the recorded pace, and gain nothing.
"""

import pickle
import time
from collections import Counter
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager
from contextvars import Context
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np
from common import main, timed
from long_proofs import chosen

from pyomo_mesp import compiled, solve
from pyomo_mesp.methods.state import SearchTotals
from pyomo_mesp.search import driver
from pyomo_mesp.search.parallel import distributor
from pyomo_mesp.search.parallel.tasks import TaskResult
from pyomo_mesp.search.roster import Roster
from pyomo_mesp.search.scheduler import Scheduler
from pyomo_mesp.support import threads

CORES = 16
# Seconds for a message and to wake a thread, and bytes a second.
LATENCY, WAKING, BANDWIDTH = 2e-3, 5e-5, 1e9
# Seconds of real time after which the tree's tasks are replayed, and a simulation is given up.
RECORDED, MOST = 120, 400
BUSY = "all workers busy"


class Clock:
    """Follows this thread's time, and keeps an account of what it went to."""

    def __init__(self):
        self.spent, self.doing, self._read = Counter(), "the first bound", time.thread_time()

    def now(self):
        before, self._read = self._read, time.thread_time()
        self.spent[self.doing] += self._read - before
        return self.spent.total()

    def aside(self, function, *arguments):
        """Its result and its seconds, for which the clock stands still."""
        self.now()
        result = function(*arguments)
        before, self._read = self._read, time.thread_time()
        return result, self._read - before

    @contextmanager
    def on(self, doing):
        self.now()
        before, self.doing = self.doing, doing
        yield
        self.now()
        self.doing = before


class Cluster:
    """An executor, and stand-ins for waiting and for threads."""

    def __init__(self, count):
        self.clock, self._max_workers, self.free = Clock(), count, np.zeros(count)
        self.pending, self.sizes, self.tree = {}, [], Counter()

    def perform(self, message, *parcels):
        """A task's outcome and its seconds."""
        task = pickle.loads(message)
        for_tree = task.nodes and parcels[1][0].startswith("tree:")
        if for_tree and self.tree["seconds"] > RECORDED:
            outcome = TaskResult(task.nodes, None, SearchTotals(), task.work)
            return pickle.dumps(outcome), task.work * self.tree["seconds"] / self.tree["work"]
        began, result = time.thread_time(), Context().run(distributor.perform, message, *parcels)
        seconds = time.thread_time() - began
        if for_tree and result:
            self.tree.update(seconds=seconds, work=pickle.loads(result).work)
        return result, seconds

    def submit(self, function, *arguments):
        future = Future()
        if function is not distributor.perform:
            future.set_result(self.clock.aside(function, *arguments)[0])
            return future
        (result, seconds), _ = self.clock.aside(self.perform, *arguments)
        sent = sum(len(contents or b"") for _, contents in arguments[1:])
        begins = max(self.clock.now() + LATENCY, self.free.min()) + sent / BANDWIDTH
        self.free[self.free.argmin()] = begins + seconds
        self.pending[future] = begins + seconds + LATENCY, result
        self.sizes.append(seconds)
        return future

    def deliver(self):
        now = self.clock.now()
        for future in [future for future, (end, _) in self.pending.items() if end <= now]:
            result = self.pending.pop(future)[1]
            if not future.cancelled():
                future.set_result(result)

    def wait(self, _futures, timeout, _when):
        now = self.clock.now()
        pause = max(min([now + timeout, *(end for end, _ in self.pending.values())]) - now, 0)
        busy = np.clip(self.free - now, 0, pause).mean()
        self.clock.spent.update({BUSY: busy, "too few open nodes": pause - busy})
        self.deliver()

    def spread(self, function, parts, _failed=None):
        loads, results = np.zeros(min(threads.free(), len(parts))), []
        if len(loads) < 2:
            return [function(part) for part in parts]
        for part in parts:
            result, seconds = self.clock.aside(function, part)
            loads[loads.argmin()] += seconds
            results.append(result)
        self.clock.spent["loops on threads"] += loads.max() + WAKING * len(loads)
        return results

    def stand_ins(self):
        turn, run, start = Scheduler.turn, Roster.run, Scheduler._start_methods

        def turning(*arguments):
            with self.clock.on("lending nodes"):
                self.deliver()
                turn(*arguments)

        def running(own, entry):
            preparing = entry.status().preparing
            with self.clock.on("serial steps of the tables" if preparing else "a root"):
                run(own, entry)

        def starting(own):
            with self.clock.on("the first bound"):
                start(own)

        def workers(*arguments, build=driver.Workers):
            (built := build(*arguments)).local = len(self.free) <= CORES
            return built

        return (
            (Scheduler, "turn", turning),
            (Roster, "run", running),
            (Scheduler, "_start_methods", starting),
            (distributor, "wait", self.wait),
            (distributor, "time", SimpleNamespace(monotonic=self.clock.now)),
            (threads, "spread", self.spread),
            (threads, "cores", lambda: CORES),
            (driver, "Workers", workers),
        )


def simulate(count):
    for title, build in chosen():
        alone, serial = timed(solve, build())
        model, cluster = build(), Cluster(count)
        with ExitStack() as stack:
            for stand_in in cluster.stand_ins():
                stack.enter_context(patch.object(*stand_in))
            found = solve(model, executor=cluster, time_limit=MOST)
        seconds, spent = cluster.clock.now(), cluster.clock.spent
        if found.status == "optimal":
            assert abs(found.value - alone.value) < 2e-6
            ending = (
                f"{serial / seconds:.1f} times as fast, {serial / seconds / count:.0%} efficient"
            )
        else:
            ending = "given up"
        print(
            f"{title}: {serial:.1f} s on one, {seconds:.2f} s on {count}, {ending}\n "
            f"{len(cluster.sizes):,} tasks, median {np.median(cluster.sizes):.3f} s, longest "
            f"{max(cluster.sizes):.2f} s; {found.work / alone.work:.1f} times the work\n",
            ", ".join(f"{part / seconds:.0%} {name}" for name, part in spent.most_common(5)),
            flush=True,
        )


def sixteen():
    """16 workers on one machine (target: 70% efficient)"""
    simulate(16)


def many():
    """256 workers on other machines, which do nothing for tables"""
    simulate(256)


if __name__ == "__main__":
    compiled.load()
    main([sixteen, many])
