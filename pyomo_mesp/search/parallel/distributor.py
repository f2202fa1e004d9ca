"""The race on many workers.

A task takes a few of one contestant's open nodes, searches for a short while, and returns what is
left of them. So idle workers soon get part of a busy one's subtree, and all hear of the incumbent.
Lent nodes stay in their frontier until the task returns, so a lost worker costs only time.
"""

import pickle
import time
import warnings
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from pyomo_mesp import work
from pyomo_mesp.problem.finisher import ExactSearch
from pyomo_mesp.results import Array
from pyomo_mesp.search import policy
from pyomo_mesp.search.contestants import Contestant
from pyomo_mesp.search.exact.finishing import Finishing
from pyomo_mesp.search.parallel.parcels import Parcel
from pyomo_mesp.search.parallel.tasks import Outcome, Task, Trees, perform
from pyomo_mesp.search.parallel.workers import Workers
from pyomo_mesp.search.race import Race

# The work of a task: short while workers wait for nodes, and longer once each has so many.
_SHORT, _LONG, _PLENTY = 0.04, 0.25, 8
# Each costs Dask some 30 ms, so they then grow to this share of a worker's work so far, or to 1.
_SHARE = 0.12
# The most nodes in a task: of the tree, and of a finisher, many of which close at once.
_BATCH = 48, 256
# The seconds after which such a task's nodes are taken back. One node of the tree can take long.
_LATE = 120.0, 3.0
# With plenty of nodes, a worker gets its next task before it has finished the last.
_QUEUED = 2
# The most tasks that are lent in one turn, or filling a large cluster would hold up the tables.
_AT_ONCE = 16
# The seconds of one wait. After so many in vain, the tree's tasks are no longer awaited.
_PAUSE, _PATIENCE = 0.1, 3


class _Loan(NamedTuple):
    """A task under way. One that runs the heuristics has no contestant."""

    task: Task
    parcels: list[Parcel]
    contestant: Contestant | None
    key: object
    late: float


class Distributor:
    """Gives turns as ``Race.turn`` does, but lends nodes. With its own processes, it searches too.

    Args:
        budget: The node count at which to stop.
    """

    def __init__(self, race: Race, workers: Workers, budget: float, seed: int) -> None:
        self.race, self.workers, self.budget = race, workers, budget
        self.running: dict[Future, _Loan] = {}
        self._errors: list[Exception] = []
        self._tables: dict[str, tuple[Finishing, Parcel]] = {}
        self._rng, self._failed = np.random.default_rng([seed, 1]), False
        self._waits, self._searched = 0, WeakKeyDictionary[ExactSearch, float]()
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
            due = self._due_here()
            if not (due.preparing or more or due.frontier.at_hand):
                self._steal(due)
            if due.preparing or (due.frontier.at_hand and self._spare() >= 1 and self._keeps(due)):
                self._run_here(due)
            elif not more:
                wait(self.running, _PAUSE, FIRST_COMPLETED)
                self._waits += 1
        self._collect()

    def close(self) -> None:
        """Take what has come back, and give up the rest."""
        self._collect()
        self._recall()

    def _standings(self) -> list[policy.Standing]:
        """The tree's tasks are awaited if a long step here would leave several workers idle."""
        (tree, *others), (main, *finishers) = self.race.standings(), self.race.contestants
        others = [
            own._replace(nodes=0) if self._stays(finisher) else own
            for own, finisher in zip(others, finishers, strict=True)
        ]
        slots, tasks = self.workers.slots, sum(k.contestant is main for k in self.running.values())
        several = slots > 2 or min(slots, tasks) > 1
        return [tree._replace(awaited=several and self._waits < _PATIENCE), *others]

    def _due_here(self) -> Contestant:
        """A root cannot be interrupted, and would hold up the others, so a worker gets it."""
        standings, contestants = self._standings(), self.race.contestants
        if self.slots and len(contestants[0].frontier) == standings[0].nodes == 1:
            standings[0] = standings[0]._replace(nodes=0, awaited=False)
        return contestants[policy.whose_turn(standings)]

    def _run_here(self, contestant: Contestant) -> None:
        began, searching = work.done(), not contestant.preparing
        self.race.run(contestant)
        if searching and (finishing := contestant.tree.problem.finishing) is not None:
            before = self._searched.get(finishing.search, 0.0)
            self._searched[finishing.search] = before + work.done() - began

    def _stays(self, contestant: Contestant) -> bool:
        """Large tables are sent only after as much searching here as sending them would take."""
        if (finishing := contestant.tree.problem.finishing) is None:
            return False
        searched = self._searched.get(finishing.search, 0.0)
        return searched + _SHORT < finishing.search.nbytes * self.workers.work_a_byte

    def _keeps(self, contestant: Contestant) -> bool:
        """Whether to search its next node here."""
        late = sum(loan.late < time.monotonic() for loan in self.running.values())
        alone = self._is_alone(contestant) or self._stays(contestant)
        return self.workers.own or late >= self.slots or alone

    def _steal(self, contestant: Contestant) -> None:
        """Take back a task of its that no worker has begun, if this process can search it."""
        for future, loan in self.running.items():
            if self.workers.own and loan.contestant is contestant and future.cancel():
                self._end(future, loan, None)
                return

    def _is_alone(self, contestant: Contestant) -> bool:
        """Whether there is but one node to work on, which nothing is gained by lending."""
        return len(contestant.frontier) == len(self.race.contestants) == 1

    def _spare(self) -> float:
        now = time.monotonic()
        promised = sum(loan.task.most for loan in self.running.values() if loan.late >= now)
        return self.budget - self.race.search.totals.nodes - promised

    def _lend(self) -> bool:
        """Start one task, if a worker has room and the policy has nodes for it."""
        race, slots, own = self.race, self.slots, self.workers.own
        if len(self.running) >= _QUEUED * slots or self._spare() < 1:
            return False
        standings = self._standings()
        if (chosen := policy.whose_nodes(standings, self.workers.local)) is None:
            return False
        contestant, due = race.contestants[chosen], standings[policy.whose_turn(standings)]
        nodes, idle = contestant.frontier.at_hand, slots - len(self.running)
        # The tree goes to a worker if it can, so that this process is free to prepare tables.
        aside = not chosen and len(standings) > 1
        plenty = nodes >= _PLENTY * slots
        if self._is_alone(contestant) or (own and nodes == 1 and not (aside or due.preparing)):
            return False
        if idle < 1 and (due.preparing or not (plenty or aside)):
            return False
        takers, finishing = max(idle, 1) + 1, contestant.tree.problem.finishing
        count = min(max(nodes // (takers + slots * plenty), 1), _BATCH[finishing is not None])
        key, most = object(), max(min(self._spare(), 1e9) // takers, 1)
        grown = 0.0 if own else min(_SHARE * work.done() / race.workers, 1.0)
        amount = max(self._stretch * _LONG, grown) if plenty else self._stretch * _SHORT
        self._submit(amount, contestant, key, nodes=contestant.frontier.lend(count, key), most=most)
        return True

    def _delegate(self, x: Array | None, amount: float) -> bool:
        """Divide starts of the heuristics among the idle workers, if there are any."""
        for future, loan in self.running.items():
            if loan.contestant is None and future.done() and (found := self._outcome(future)):
                self.race.search.incumbent.take(found.best)
        idle = self.slots - sum(not future.done() for future in self.running)
        for _ in range(count := min(idle, int(amount / (self._stretch * _SHORT)))):
            self._submit(amount / count, None, None, x=x)
        return count > 0

    @cached_property
    def _problem(self) -> Parcel:
        tree = self.race.tree
        return self.workers.share(Trees(replace(tree.problem, master=tree.master.fork())))

    def _submit(
        self, amount: float, contestant: Contestant | None, key: object, **job: Any
    ) -> None:
        search, parcels = self.race.search, [self._problem]
        if contestant is not None and (finishing := contestant.tree.problem.finishing) is not None:
            kind = type(finishing.search).__name__
            if kind not in self._tables or self._tables[kind][0] is not finishing:
                self._tables[kind] = finishing, self.workers.share(finishing, kind)
            parcels.append(self._tables[kind][1])
        task = Task(
            search.incumbent.best, amount, self.race.tree.limits.remaining,
            int(self._rng.integers(2**62)), search.totals.nodes, tuple(work.meter().kernels), **job,
        )  # fmt: skip
        given = (parcel.arguments() for parcel in parcels)
        future = self.workers.submit(perform, pickle.dumps(task), *given)
        late = time.monotonic() + max(self._stretch, amount / _LONG) * _LATE[len(parcels) - 1]
        self.running[future] = _Loan(task, parcels, contestant, key, late)
        if contestant is not None:
            contestant.promised += amount

    def _outcome(self, future: Future) -> Outcome | None:
        failed = future.cancelled() or future.exception() or future.result() is None
        return None if failed else pickle.loads(future.result())

    def _collect(self) -> None:
        race, now = self.race, time.monotonic()
        for future, loan in list(self.running.items()):
            if future.done():
                self._end(future, loan, self._receive(future, loan))
            elif loan.late < now and loan.contestant is not None:
                # Its worker may be compiling, or stuck. It gets no more until it answers.
                loan.contestant.frontier.take_back(loan.key)
        race.account(None)
        if len(self._errors) > 2 * max(self.workers.slots, 1) and not self._failed:
            cause, self._failed = f"The workers keep failing ({self._errors[-1]!r})", True
            warnings.warn(f"{cause}, so this process goes on alone.", RuntimeWarning, 2)
        if self._failed or self.workers.absent:
            self._recall()

    def _receive(self, future: Future, loan: _Loan) -> Outcome | None:
        try:
            if future.result(0) is None:
                for parcel in loan.parcels:
                    parcel.owed += 1
            else:
                self._errors.clear()
        except Exception as error:
            self._errors.append(error)
        return self._outcome(future)

    def _end(self, future: Future, loan: _Loan, outcome: Outcome | None) -> None:
        search, contestant = self.race.search, loan.contestant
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
        del self.running[future]

    def _recall(self) -> None:
        running, self.running = self.running, {}
        for loan in running.values():
            if loan.contestant is not None:
                loan.contestant.promised = 0.0
                loan.contestant.frontier.take_back(loan.key)
        self.workers.cancel(running)
