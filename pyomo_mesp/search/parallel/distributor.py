"""Lending the methods' open nodes to workers, and taking back what the workers leave.

A task takes a few of one method's open nodes, expands them for a short while, and returns the nodes
that are still open. So idle workers soon get a part of a busy worker's subtree, and every worker
soon hears of a new incumbent. Lent nodes stay in their frontier until the task returns, so a lost
worker costs only time. ``lending.py`` decides what is lent, and this file carries that out.

The *roster* has an ``Entry`` for each exact method that takes part, of which the *tree* is the
branch and bound on the relaxations. A method's ``NodeSearch`` expands its nodes, and may hold large
tables. It is sent to each worker once, as a *parcel*. *Work* is an estimate of computing time, in
units of about a second, and the work that a method is *charged* decides its later turns.

A *node* is a set of subsets with an upper bound on their values. It is *open* until it is split, or
shown to hold no subset that matters. A method's *frontier* is its open nodes. The *incumbent* is
the best feasible subset found so far.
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

from pyomo_mesp.methods.node_search import NodeSearch
from pyomo_mesp.search import policy
from pyomo_mesp.search.parallel import lending
from pyomo_mesp.search.parallel.lending import LendingParams
from pyomo_mesp.search.parallel.parcels import Parcel
from pyomo_mesp.search.parallel.tasks import Task, TaskResult, TaskRunner, perform
from pyomo_mesp.search.parallel.workers import Workers
from pyomo_mesp.search.roster import Entry, Roster
from pyomo_mesp.support import threads, work
from pyomo_mesp.support.arrays import Array


class DistributorParams:
    """How tasks are sent and waited for.

    Attributes:
        late_seconds: The nodes of a task are taken back if it has not returned after this long. The
            time grows in proportion for a large problem, or for a task that is longer than usual.
        late_seconds_if_brief: The corresponding time for a ``NodeSearch`` that is ``brief``, which
            means that it always pauses promptly.
        most_at_once: The most tasks that are sent in one turn. Filling a large cluster in one turn
            would hold up the methods that are preparing tables.
        wait_seconds: The longest that one turn waits for a task to return.
        most_waits: After this many waits in a row, the tree's tasks are no longer waited for.
        large_problem: Tasks carry states and rows. So they are made longer in proportion for a
            problem that has more variables and nonzero coefficients than this.
    """

    late_seconds = 120.0
    late_seconds_if_brief = 3.0
    most_at_once = 16
    wait_seconds = 0.1
    most_waits = 3
    large_problem = 2e4


class _Loan(NamedTuple):
    """A task under way.

    Attributes:
        entry: The method whose nodes it has, or None if it runs the heuristics.
        key: Identifies those nodes in the method's frontier.
        parcels: The shared data that the task needs.
        late: When it should have returned, by ``time.monotonic``.
    """

    task: Task
    entry: Entry | None
    key: object
    parcels: tuple[Parcel, ...] = ()
    late: float = np.inf


class Distributor:
    """Sends tasks for the roster's methods, and applies their results.

    Args:
        node_budget: The search's node count at which to stop.
    """

    def __init__(self, roster: Roster, workers: Workers, node_budget: float, seed: int) -> None:
        self.roster = roster
        self.workers = workers
        self.node_budget = node_budget
        self.running: dict[Future, _Loan] = {}
        # The errors of the tasks that have failed since the last one that succeeded.
        self._errors: list[Exception] = []
        self._given_up = False
        # By method: the node search that was last sent to the workers, and its parcel.
        self._sent: dict[str, tuple[NodeSearch, Parcel]] = {}
        # The work that idle workers could have done while a node search was not sent to them.
        self._lost_work = WeakKeyDictionary[NodeSearch, float]()
        self._rng = np.random.default_rng([seed, 1])
        self._waits = 0
        instance = roster.workspace.problem.instance
        size = instance.n + instance.rows.A.nnz
        self._stretch = max(1.0, size / DistributorParams.large_problem)
        roster.workspace.schedule.delegate = self._delegate_heuristics

    @property
    def slots(self) -> int:
        """How many tasks the workers could run at once: 0 while they warm up or if they failed."""
        workers = self.workers
        workers.warm_up()
        return 0 if self._given_up or workers.absent or workers.warming else workers.slots

    @property
    def head_count(self) -> int:
        """The workers' slots, plus one if the calling process counts as a worker."""
        return max(self.slots + self.workers.own, 1)

    def progress(self) -> tuple[list[policy.MethodStatus], lending.Team]:
        """The methods and the workers, as the functions of ``lending.py`` take them."""
        statuses = [
            entry.status()._replace(transfer_cost=self._transfer_cost(entry))
            for entry in self.roster.entries
        ]
        loans = self.running.values()
        now = time.monotonic()
        team = lending.Team(
            slots=self.slots,
            running=len(loans),
            for_tree=sum(loan.entry is self.roster.tree for loan in loans),
            late=sum(loan.late < now for loan in loans),
            caller_searches=self.workers.own,
            same_cores=self.workers.local,
            tree_answers=self._waits < DistributorParams.most_waits,
        )
        return statuses, team

    def lend(self) -> bool:
        """Send as many tasks as one turn may. Returns whether there may be more to send."""
        return all(self._lend_one() for _ in range(DistributorParams.most_at_once))

    def steal(self, entry: Entry) -> None:
        """Take back one of the method's tasks that has not begun, to expand its nodes here.

        This does nothing if the workers are those of the user's executor.
        """
        for future, loan in self.running.items():
            if self.workers.own and loan.entry is entry and future.cancel():
                self._end(self.running.pop(future), None)
                return

    def may_search_here(self, position: int) -> bool:
        """Whether this process should expand nodes of the method at this position in the roster.

        ``lending.searches_here`` must say so, and the node limit must have a node to spare.
        """
        statuses, team = self.progress()
        return self._spare_nodes() >= 1 and lending.searches_here(statuses, position, team)

    def search_here(self, entry: Entry) -> None:
        """Expand the method's nodes in this process. Compiled code may use idle workers' cores."""
        node_search = entry.method.node_search
        assert node_search is not None
        frontier = entry.method.frontier
        cores = threads.free()
        began = work.done()
        idle = self.roster.workers - len(self.running)
        count = int(min(cores, frontier.at_hand, self._spare_nodes()))
        if count > 1 and node_search.compiled and node_search.serial_share == 1:
            longest = self._search_on_threads(entry, node_search, count)
            lost = max(idle * longest - (work.done() - began), 0.0)
        else:
            self.roster.run(entry)
            useful = min(idle, len(frontier)) / node_search.cold_start_factor
            lost = policy.idle_work(work.done() - began, node_search.serial_share, useful, cores)
        self._lost_work[node_search] = self._lost_work.get(node_search, 0.0) + lost

    def wait(self) -> None:
        """Wait a short while for any task to return."""
        wait(self.running, DistributorParams.wait_seconds, FIRST_COMPLETED)
        self._waits += 1

    def collect(self) -> None:
        """Apply the results that have come back, and take back the nodes of tasks that are late."""
        now = time.monotonic()
        for future, loan in list(self.running.items()):
            if future.done():
                self._end(self.running.pop(future), self._receive(future, loan))
            elif loan.late < now and loan.entry is not None:
                # The worker may be compiling, or stuck. Its task still occupies a slot.
                loan.entry.method.frontier.take_back(loan.key)
        self.roster.charge(None)
        if len(self._errors) > 2 * max(self.workers.slots, 1) and not self._given_up:
            self._given_up = True
            cause = f"The workers keep failing ({self._errors[-1]!r})"
            warnings.warn(f"{cause}, so this process goes on alone.", RuntimeWarning, 2)
        if self._given_up or self.workers.absent:
            self._recall()

    def close(self) -> None:
        """Apply the results that have come back, and cancel the other tasks."""
        self.collect()
        self._recall()

    def _transfer_cost(self, entry: Entry) -> float:
        """The work of sending the method's tables, minus the work lost so far by not sending them.

        So large tables are sent only once idle workers have lost as much work as sending takes.
        """
        if (node_search := entry.method.node_search) is None:
            return 0.0
        sending = node_search.nbytes * self.workers.work_a_byte
        return sending - self._lost_work.get(node_search, 0.0)

    def _spare_nodes(self) -> float:
        """What is left of the node limit, after what the tasks under way may use."""
        now = time.monotonic()
        promised = sum(loan.task.most_nodes for loan in self.running.values() if loan.late >= now)
        return min(self.node_budget - self.roster.state.totals.nodes - promised, 1e9)

    def _search_on_threads(self, entry: Entry, node_search: NodeSearch, count: int) -> float:
        """Run one task on each of so many threads. Returns the work of the longest."""
        nodes = min(entry.method.frontier.at_hand // count, LendingParams.other_batch)
        most_nodes = self._spare_nodes() // count
        amount = policy.turn_work(entry.method.spent)
        runner = self._local_runner
        stop = threading.Event()
        loans = [self._loan(entry, nodes, amount, most_nodes) for _ in range(count)]
        results = threads.spread(
            lambda loan: runner.run(loan.task, node_search, stop.is_set), loans, stop.set
        )
        for loan, result in zip(loans, results, strict=True):
            self._end(loan, result)
        return max(result.work for result in results)

    def _lend_one(self) -> bool:
        """Send one task, if there is one to send. Returns whether a task was sent."""
        statuses, team = self.progress()
        offer = lending.next_task(statuses, team)
        if offer is None or (spare := self._spare_nodes()) < 1:
            return False
        amount = lending.task_work(offer, team, work.done(), self._stretch)
        entry = self.roster.entries[offer.position]
        self._submit(self._loan(entry, offer.nodes, amount, max(spare // offer.takers, 1)))
        return True

    def _delegate_heuristics(self, x: Array | None, amount: float) -> bool:
        """Divide ``amount`` of work by the heuristics among the idle workers.

        They start near x, or near the incumbent if x is None. Returns False if no worker is idle or
        the amount is too small for a task, so that the run must be done here.
        """
        self._take_heuristics_subsets()
        idle = self.slots - sum(not future.done() for future in self.running)
        count = min(idle, int(amount / (self._stretch * LendingParams.short_task)))
        for _ in range(count):
            self._submit(_Loan(self._task(amount / count, x=x), None, None))
        return count > 0

    def _take_heuristics_subsets(self) -> None:
        """Update the incumbent from finished tasks of the heuristics, without waiting for the turn.

        The tasks stay in ``running``, so that ``collect`` charges their work when the turn ends.
        """
        for future, loan in self.running.items():
            if loan.entry is None and future.done() and (result := _result_of(future)):
                self.roster.state.incumbent.take(result.best)

    def _task(self, amount: float, **job: Any) -> Task:
        """A task of this much work, with the present incumbent and a new seed."""
        state = self.roster.state
        return Task(
            best=state.incumbent.best,
            work=amount,
            seconds=self.roster.workspace.limits.remaining,
            seed=int(self._rng.integers(2**62)),
            nodes_elsewhere=state.totals.nodes,
            code_groups=tuple(work.meter().code_groups),
            **job,
        )

    def _loan(self, entry: Entry, count: int, amount: float, most_nodes: float) -> _Loan:
        """Set aside so many of the method's nodes, for a task of this much work."""
        key = object()
        nodes = entry.method.frontier.lend(count, key)
        entry.promised += amount
        node_work = min(policy.turn_work(entry.method.spent), amount)
        task = self._task(amount, nodes=nodes, node_work=node_work, most_nodes=most_nodes)
        return _Loan(task, entry, key)

    def _new_runner(self) -> TaskRunner:
        workspace = self.roster.workspace
        return TaskRunner(replace(workspace.problem, master=workspace.master.fork()))

    @cached_property
    def _local_runner(self) -> TaskRunner:
        return self._new_runner()

    @cached_property
    def _runner_parcel(self) -> Parcel:
        return self.workers.share(self._new_runner())

    def _submit(self, loan: _Loan) -> None:
        """Send the loan's task with the parcels that it needs, and set the time when it is late."""
        parcels = [self._runner_parcel]
        seconds = DistributorParams.late_seconds
        if loan.entry is not None:
            name = loan.entry.method.name
            node_search = loan.entry.method.node_search
            assert node_search is not None
            if name not in self._sent or self._sent[name][0] is not node_search:
                self._sent[name] = node_search, self.workers.share(node_search, name)
            parcels.append(self._sent[name][1])
            if node_search.brief:
                seconds = DistributorParams.late_seconds_if_brief
        arguments = (parcel.arguments() for parcel in parcels)
        future = self.workers.submit(perform, pickle.dumps(loan.task), *arguments)
        seconds *= max(self._stretch, loan.task.work / LendingParams.long_task)
        self.running[future] = loan._replace(parcels=(*parcels,), late=time.monotonic() + seconds)

    def _receive(self, future: Future, loan: _Loan) -> TaskResult | None:
        """A finished task's result, or None if it has none.

        A failure is recorded. If the worker lacked a parcel, a later task will carry its contents.
        """
        try:
            if future.result(0) is None:
                for parcel in loan.parcels:
                    parcel.owed += 1
            else:
                self._errors.clear()
        except Exception as error:
            self._errors.append(error)
        return _result_of(future)

    def _end(self, loan: _Loan, result: TaskResult | None) -> None:
        """Apply a task's result. Without one, the task's nodes go back to their frontier."""
        roster = self.roster
        if result is not None:
            roster.state.incumbent.take(result.best)
            work.charge(result.work)
        entry = loan.entry
        if entry is None:
            roster.charge(None)
            return
        method = entry.method
        if entry is roster.tree:
            self._waits = 0
        entry.promised -= loan.task.work
        if result is not None:
            roster.ledger.add_work(method.name, result.work)
            if method.frontier.has_lent(loan.key):
                roster.state.totals = roster.state.totals.plus(result.totals)
                method.on_expansion(result.totals)
        method.frontier.take_back(loan.key, result and result.nodes)
        # While a method prepares new tables, its tasks only fill idle workers and cost no turns.
        roster.charge(None if method.progress().preparing else entry)

    def _recall(self) -> None:
        """Cancel every task, and return their nodes to their frontiers."""
        running = self.running
        self.running = {}
        for loan in running.values():
            if loan.entry is not None:
                loan.entry.promised = 0.0
                loan.entry.method.frontier.take_back(loan.key)
        self.workers.cancel(running)


def _result_of(future: Future) -> TaskResult | None:
    """A finished future's result. None if the task was cancelled, failed or returned nothing."""
    failed = future.cancelled() or future.exception() or future.result() is None
    return None if failed else pickle.loads(future.result())
