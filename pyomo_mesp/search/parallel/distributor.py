"""The race on many workers.

A task takes a few of one contestant's open nodes, searches for a short while, and returns what is
left of them. So idle workers soon get part of a busy one's subtree, and all hear of the incumbent.
Lent nodes stay in their frontier until the task returns, so a lost worker costs only time.
``lending.py`` decides what is lent. This file sends the tasks, and keeps their accounts.
"""

import pickle
import threading
import time
import warnings
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from pyomo_mesp.methods.depth_first.method import Contestant
from pyomo_mesp.methods.depth_first.node_search import Finishing
from pyomo_mesp.methods.depth_first.tables import ExactSearch
from pyomo_mesp.search import policy
from pyomo_mesp.search.parallel import lending
from pyomo_mesp.search.parallel.parcels import Parcel
from pyomo_mesp.search.parallel.tasks import Outcome, Task, Trees, perform
from pyomo_mesp.search.parallel.workers import Workers
from pyomo_mesp.search.scheduler import Race
from pyomo_mesp.support import threads, work
from pyomo_mesp.support.results import Array

# The seconds after which a long task's nodes are taken back: if one step can be long, and if not.
_LATE = 120.0, 3.0
# The most tasks that are lent in one turn, or filling a large cluster would hold up the tables.
_AT_ONCE = 16
# The seconds of one wait. After so many in vain, the tree's tasks are no longer awaited.
_PAUSE = 0.1
_PATIENCE = 3


class _Loan(NamedTuple):
    """A task under way. One that runs the heuristics has no contestant."""

    task: Task
    contestant: Contestant | None
    key: object
    parcels: tuple[Parcel, ...] = ()
    late: float = np.inf


class Distributor:
    """Gives turns as ``Race.turn`` does, but lends nodes. With its own processes, it searches too.

    Args:
        budget: The node count at which to stop.
    """

    def __init__(self, race: Race, workers: Workers, budget: float, seed: int) -> None:
        self.race = race
        self.workers = workers
        self.budget = budget
        self.running: dict[Future, _Loan] = {}
        self._errors: list[Exception] = []
        self._tables: dict[str, tuple[Finishing, Parcel]] = {}
        self._rng = np.random.default_rng([seed, 1])
        self._failed = False
        self._waits = 0
        # The work that workers have missed, while a search's tables stayed here.
        self._missed = WeakKeyDictionary[ExactSearch, float]()
        instance = race.tree.problem.instance
        # Each task carries states, so a large problem needs longer ones.
        self._stretch = max(1.0, (instance.n + instance.rows.A.nnz) / 2e4)
        race.tree.schedule.delegate = self._delegate

    @property
    def slots(self) -> int:
        """How many tasks could be running."""
        self.workers.warm_up()
        return (
            0 if self._failed or self.workers.absent or self.workers.warming else self.workers.slots
        )

    def turn(self) -> None:
        race = self.race
        race.workers = max(self.slots + self.workers.own, 1)
        if not race.review():
            more = all(self._lend() for _ in range(_AT_ONCE))
            due = race.contestants[place := lending.due_here(*self._progress())]
            if not (due.preparing or more or due.frontier.at_hand):
                self._steal(due)
            standings, team = self._progress()
            if due.preparing:
                race.run(due)
            elif self._spare() >= 1 and lending.searches_here(standings, place, team):
                self._search_here(due)
            elif not more:
                wait(self.running, _PAUSE, FIRST_COMPLETED)
                self._waits += 1
        self._collect()

    def close(self) -> None:
        """Take what has come back, and give up the rest."""
        self._collect()
        self._recall()

    def _progress(self) -> tuple[list[policy.Standing], lending.Team]:
        contestants = self.race.contestants
        workers = self.workers
        now = time.monotonic()
        standings = [own.standing()._replace(postage=self._postage(own)) for own in contestants]
        loans = self.running.values()
        return standings, lending.Team(
            self.slots, len(loans), sum(loan.contestant is contestants[0] for loan in loans),
            sum(loan.late < now for loan in loans), workers.own, workers.local,
            self._waits < _PATIENCE,
        )  # fmt: skip

    def _postage(self, contestant: Contestant) -> float:
        """Large tables are sent only once workers have missed as much work as sending takes."""
        if (finishing := contestant.tree.problem.finishing) is None:
            return 0.0
        search = finishing.search
        return search.nbytes * self.workers.work_a_byte - self._missed.get(search, 0.0)

    def _spare(self) -> float:
        """What is left of the node limit."""
        now = time.monotonic()
        promised = sum(loan.task.most for loan in self.running.values() if loan.late >= now)
        return min(self.budget - self.race.search.totals.nodes - promised, 1e9)

    def _search_here(self, contestant: Contestant) -> None:
        """A finisher uses the cores that the workers leave, for several nodes or within one."""
        if (finishing := contestant.tree.problem.finishing) is None:
            self.race.run(contestant)
            return
        search = finishing.search
        cores = threads.free()
        began = work.done()
        idle = self.race.workers - len(self.running)
        count = int(min(cores, contestant.frontier.at_hand, self._spare()))
        if count > 1 and search.serial == 1:
            longest = self._search_on_threads(contestant, finishing, count)
            missed = max(idle * longest - (work.done() - began), 0.0)
        else:
            self.race.run(contestant)
            takers = min(idle, len(contestant.frontier)) / search.abroad
            missed = policy.idleness(work.done() - began, search.serial, takers, cores)
        self._missed[search] = self._missed.get(search, 0.0) + missed

    def _search_on_threads(self, contestant: Contestant, finishing: Finishing, count: int) -> float:
        """Give each thread a task, and wait for all. Returns the work of the longest."""
        nodes = min(contestant.frontier.at_hand // count, lending.FINISHER_BATCH)
        most = self._spare() // count
        trees = self._own_trees
        stop = threading.Event()
        loans = [self._loan(contestant, nodes, finishing.work, most) for _ in range(count)]
        outcomes = threads.spread(
            lambda loan: trees.search(loan.task, finishing, stop.is_set), loans, stop.set
        )
        for loan, outcome in zip(loans, outcomes, strict=True):
            self._end(loan, outcome)
        return max(outcome.work for outcome in outcomes)

    def _lend(self) -> bool:
        """Start one task, if the policy has one."""
        standings, team = self._progress()
        if (offer := lending.next_task(standings, team)) is None or (spare := self._spare()) < 1:
            return False
        amount = lending.task_work(offer, team, work.done(), self._stretch)
        contestant = self.race.contestants[offer.contestant]
        self._submit(self._loan(contestant, offer.nodes, amount, max(spare // offer.takers, 1)))
        return True

    def _delegate(self, x: Array | None, amount: float) -> bool:
        """Divide starts of the heuristics among the idle workers, if there are any."""
        self._collect_starts()
        idle = self.slots - sum(not future.done() for future in self.running)
        for _ in range(count := min(idle, int(amount / (self._stretch * lending.SHORT)))):
            self._submit(_Loan(self._task(amount / count, x=x), None, None))
        return count > 0

    def _steal(self, contestant: Contestant) -> None:
        """Take back a task of its that no worker has begun, if this process can search it."""
        for future, loan in self.running.items():
            if self.workers.own and loan.contestant is contestant and future.cancel():
                self._end(self.running.pop(future), None)
                return

    def _task(self, amount: float, **job: Any) -> Task:
        search = self.race.search
        return Task(
            search.incumbent.best, amount, self.race.tree.limits.remaining,
            int(self._rng.integers(2**62)), search.totals.nodes, tuple(work.meter().kernels), **job,
        )  # fmt: skip

    def _loan(self, contestant: Contestant, nodes: int, amount: float, most: float) -> _Loan:
        """Set aside so many nodes, for so much work and at ``most`` so many visits."""
        lent = contestant.frontier.lend(nodes, key := object())
        contestant.promised += amount
        return _Loan(self._task(amount, nodes=lent, most=most), contestant, key)

    def _new_trees(self) -> Trees:
        tree = self.race.tree
        return Trees(replace(tree.problem, master=tree.master.fork()))

    @cached_property
    def _own_trees(self) -> Trees:
        return self._new_trees()

    @cached_property
    def _problem(self) -> Parcel:
        return self.workers.share(self._new_trees())

    def _submit(self, loan: _Loan) -> None:
        parcels = [self._problem]
        contestant = loan.contestant
        brief = False
        if contestant is not None and (finishing := contestant.tree.problem.finishing) is not None:
            kind = type(finishing.search).__name__
            brief = finishing.search.brief
            if kind not in self._tables or self._tables[kind][0] is not finishing:
                self._tables[kind] = finishing, self.workers.share(finishing, kind)
            parcels.append(self._tables[kind][1])
        given = (parcel.arguments() for parcel in parcels)
        future = self.workers.submit(perform, pickle.dumps(loan.task), *given)
        seconds = max(self._stretch, loan.task.work / lending.LONG) * _LATE[brief]
        self.running[future] = loan._replace(parcels=(*parcels,), late=time.monotonic() + seconds)

    def _collect(self) -> None:
        race = self.race
        now = time.monotonic()
        for future, loan in list(self.running.items()):
            if future.done():
                self._end(self.running.pop(future), self._receive(future, loan))
            elif loan.late < now and loan.contestant is not None:
                # Its worker may be compiling, or stuck. It gets no more until it answers.
                loan.contestant.frontier.take_back(loan.key)
        race.account(None)
        if len(self._errors) > 2 * max(self.workers.slots, 1) and not self._failed:
            cause = f"The workers keep failing ({self._errors[-1]!r})"
            self._failed = True
            warnings.warn(f"{cause}, so this process goes on alone.", RuntimeWarning, 2)
        if self._failed or self.workers.absent:
            self._recall()

    def _collect_starts(self) -> None:
        """In the middle of a turn, only their subsets are taken. Their work is counted later."""
        for future, loan in self.running.items():
            if loan.contestant is None and future.done() and (found := _outcome(future)):
                self.race.search.incumbent.take(found.best)

    def _receive(self, future: Future, loan: _Loan) -> Outcome | None:
        try:
            if future.result(0) is None:
                for parcel in loan.parcels:
                    parcel.owed += 1
            else:
                self._errors.clear()
        except Exception as error:
            self._errors.append(error)
        return _outcome(future)

    def _end(self, loan: _Loan, outcome: Outcome | None) -> None:
        search = self.race.search
        contestant = loan.contestant
        if outcome is not None:
            search.incumbent.take(outcome.best)
            work.charge(outcome.work)
        if contestant is self.race.contestants[0]:
            self._waits = 0
        if contestant is not None:
            contestant.promised -= loan.task.work
            if outcome is not None and contestant.frontier.has_lent(loan.key):
                search.totals = search.totals.plus(outcome.totals)
            contestant.frontier.take_back(loan.key, outcome and outcome.nodes)
        # A search with outdated tables only fills idle workers, so it costs no turns.
        self.race.account(None if contestant is None or contestant.preparing else contestant)

    def _recall(self) -> None:
        running = self.running
        self.running = {}
        for loan in running.values():
            if loan.contestant is not None:
                loan.contestant.promised = 0.0
                loan.contestant.frontier.take_back(loan.key)
        self.workers.cancel(running)


def _outcome(future: Future) -> Outcome | None:
    failed = future.cancelled() or future.exception() or future.result() is None
    return None if failed else pickle.loads(future.result())
