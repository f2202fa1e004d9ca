"""One whole search, from the root or from a checkpoint, until it has a proof or must stop.

The driver presolves the problem, runs the first heuristics, and then hands over to the scheduler.
Between the scheduler's turns it checks the limits, reports the progress and saves the checkpoint.

A *node* is a set of subsets with an upper bound on their values. It is *open* until it is split, or
shown to hold no subset that matters. The *root* is the node that holds every subset. The
*incumbent* is the best feasible subset found so far. *Work* is an estimate of computing time, in
units of about a second. The *master* is the presolved problem. A *row* is one of its constraints,
and a *pooled* row is left out of a relaxation until a solution violates it. The *tree* is branch
and bound on the relaxations. The heuristics are *thorough* if ``Settings.effort`` asks for random
restarts.
"""

from __future__ import annotations

import logging
import time
import warnings
from collections.abc import Callable
from contextlib import ExitStack

import numpy as np

from pyomo_mesp.bounds import cutting_planes
from pyomo_mesp.bounds.pricing import with_tuned_shares
from pyomo_mesp.bounds.rough import rough_bound
from pyomo_mesp.constraints.completion import value_of
from pyomo_mesp.constraints.instance import Instance
from pyomo_mesp.constraints.master import Master, prepare
from pyomo_mesp.heuristics.incumbent import Incumbent
from pyomo_mesp.methods import registry
from pyomo_mesp.methods.enumeration.counting import is_enumerable
from pyomo_mesp.methods.errors import GaveUp, NotApplicable
from pyomo_mesp.methods.frontier import Frontier, Node
from pyomo_mesp.methods.interface import ResumeHint
from pyomo_mesp.methods.state import SearchState, SearchTotals
from pyomo_mesp.methods.tree.nodes import chain_rule_lp, outer
from pyomo_mesp.methods.workspace import SearchProblem, Workspace
from pyomo_mesp.problem.certificate import Certificate
from pyomo_mesp.search import first_bound, free_size, root, start
from pyomo_mesp.search.checkpoint import Checkpoint, Saved
from pyomo_mesp.search.ledger import Ledger
from pyomo_mesp.search.parallel import tasks
from pyomo_mesp.search.parallel.workers import Workers
from pyomo_mesp.search.scheduler import Scheduler
from pyomo_mesp.search.settings import ExternalSearch, Settings, SettingsParams, StopReason
from pyomo_mesp.support import threads, work
from pyomo_mesp.support.arrays import Array, Indices
from pyomo_mesp.support.blas import blas_threads
from pyomo_mesp.support.errors import InvalidInputError, Overdue
from pyomo_mesp.support.limits import Limits

_LOG = logging.getLogger("pyomo_mesp")

# What ``Solution.method`` says if the search ended without an exact method.
PRESOLVE = "presolve"
FIRST_BOUND = "first bound"
CHECKPOINT = "checkpoint"
FEASIBILITY_SEARCH = "feasibility search"


class DriverParams:
    """The tuning of the driver.

    Attributes:
        most_undecided: The search stops after this many subsets whose other variables could not be
            solved for, since no proof is then in sight.
        highs_nodes: About this many nodes of HiGHS cost as much as one of ours. Under a node limit,
            each call of HiGHS may use this many times the limit.
        first_retry: While there is no feasible subset, HiGHS looks for one again after this many
            nodes, and whenever the number of nodes has doubled.
        between_saves: Between two checkpoints, the search runs at least this many times as long as
            saving took.
        opening_nodes: If nodes are linear programs, up to this many are expanded before the
            heuristics, or after them if they are thorough.
        opening_share: The most of a time limit that those nodes may use.
        deepening_share: If no proof is expected when this share of a time limit is left, the
            heuristics run as thoroughly as in ``heuristic``. They do not if they were thorough from
            the start, or if the large neighbourhood search has taken over from swaps.
    """

    most_undecided = 25
    highs_nodes = 20
    first_retry = 64
    between_saves = 20
    opening_nodes = 100
    opening_share = 0.5
    deepening_share = 0.6


class Driver:
    """Runs one search. After ``run``, its attributes hold the result.

    Args:
        watch: Is called with the state after each turn, and after each new incumbent.
        tell: Is given a line of text for each event that belongs in the log.

    Attributes:
        state: The incumbent, the bound and the open nodes.
        reason: Why the search stopped early, or None if it did not.
        ledger: What each method did.
        start: What became of the user's start, if there was one.
        remark: Why another solver's search stopped, if that was not a proof or a limit.
    """

    def __init__(
        self,
        instance: Instance,
        settings: Settings,
        watch: Callable[[SearchState], None],
        tell: Callable[[str], None] | None = None,
    ) -> None:
        self.instance = instance
        self.settings = settings
        self._watcher = watch
        self.limits = Limits(
            deadline=settings.deadline,
            work=work.done() + settings.work_limit,
            memory=settings.memory,
        )
        # Until the root has been made, this node stands for the whole problem.
        everything = Node(np.inf, np.zeros(0, np.int8), np.zeros((2, 0)))
        incumbent = Incumbent(announce=lambda: self.watch(self.state))
        self.state = SearchState(Frontier([everything]), incumbent)
        self.reason: StopReason | None = None
        self.ledger = Ledger(tell)
        self.start: start.Start | None = None
        self.remark = ""
        path = settings.checkpoint
        self._checkpoint = None if path is None else Checkpoint(path, instance)
        self._has_root = False
        self._next_save = 0.0
        self._master: Master | None = None
        self._scheduler: Scheduler | None = None
        self._hint: ResumeHint | None = None
        # The node count at which to stop, and the most nodes for one call of HiGHS.
        self._node_budget = settings.node_limit
        self._inner_nodes = DriverParams.highs_nodes * max(settings.node_limit, 1)
        self._next_retry = float(DriverParams.first_retry)
        # The name of whatever ended the search, if that was not one of the scheduler's methods.
        self._ended_by: str | None = None
        self._began = work.done()
        # The thorough heuristics are due when this many seconds are left, if they have not run.
        self._deepen_by: float | None = None
        if settings.deadline < np.inf and not settings.effort:
            self._deepen_by = DriverParams.deepening_share * self.limits.remaining

    @property
    def remaining(self) -> float:
        """The lowest estimate that any method has of the work to a proof."""
        return self._scheduler.remaining if self._scheduler else np.inf

    @property
    def bound_source(self) -> str:
        """The name of the method, or of the earlier stage, on which the present bound rests."""
        state = self.state
        if self._ended_by is not None:
            return self._ended_by
        if state.ceiling < state.frontier.bound and state.ceiling_source:
            return state.ceiling_source
        if self._scheduler is None:
            return FIRST_BOUND
        leader = self._scheduler.roster.leader.method
        return leader.name if leader.spent or state.totals.nodes else FIRST_BOUND

    def watch(self, state: SearchState) -> None:
        """Keep the present bound from rising again, and report the progress."""
        state.record_bound()
        self._watcher(state)

    def run(self) -> None:
        """Run the search. Ctrl-C or a limit sets ``reason``.

        However the search ends, any checkpoint is saved, provided that the root had been made.
        """
        for kind in registry.EXACT_METHODS:
            self.ledger.register(kind.name)
        try:
            with ExitStack() as stack:
                stack.enter_context(blas_threads())
                stack.enter_context(self.limits.in_force())
                self._stages(stack)
        except KeyboardInterrupt:
            self.reason = StopReason.INTERRUPT
        except Overdue:
            out_of_work = self.limits.remaining and self.limits.expired
            self.reason = StopReason.WORK if out_of_work else StopReason.TIME
        finally:
            try:
                self._save()
            except KeyboardInterrupt:
                self._save()

    def _stages(self, stack: ExitStack) -> None:
        """Load any checkpoint, start any workers, and search. The stack stops the workers."""
        saved = self._checkpoint.load() if self._checkpoint else None
        if saved is not None:
            incumbent = self.state.incumbent
            incumbent.best = max(saved.best, incumbent.best, key=value_of)
            self.state.totals = saved.totals
        workers = self._start_workers(stack)
        self._take_start()
        self._search(saved, workers)

    # Before the first turn.

    def _start_workers(self, stack: ExitStack) -> Workers:
        """Workers start first, so that they load their libraries while the root is prepared."""
        executor = self.settings.executor
        # The calling process counts as one of its own workers, but not as one of an executor's.
        count = self.settings.workers - 1 if executor is None else self.settings.workers
        workers = Workers(count, executor, tasks.__name__)
        stack.callback(workers.close)
        if count:
            stack.enter_context(threads.team(lambda: workers.slots + workers.own, workers.busy))
        workers.warm_up()
        return workers

    def _take_start(self) -> None:
        if (z := self.settings.start) is not None:
            self.start = start.judge(self.instance, z, self.limits, self._inner_nodes)
            self._report_start(self.start)
            self.state.incumbent.take(self.start.candidate)

    def _report_start(self, judged: start.Start) -> None:
        _LOG.info(judged.note)
        self.ledger.tell(judged.note)

    def _search(self, saved: Saved | None, workers: Workers) -> None:
        """The stages of a search, in order."""
        settings = self.settings
        state = self.state
        all_methods = settings.chosen is None and settings.external is None
        thorough = bool(settings.effort)
        # If enumeration will soon end the search, a good incumbent is not worth much time.
        brief = all_methods and not (settings.first or thorough) and is_enumerable(self.instance)
        instance = self.instance.unwrapped() if all_methods else self.instance
        master = self._master = prepare(
            with_tuned_shares(instance, self.limits, brief), self.limits
        )
        ceiling = -np.inf if master is None else cutting_planes.linear_bound(master, self.limits)
        if master is None or ceiling == -np.inf:
            self._end_as_infeasible_in_presolve()
            return

        seed = None if settings.effort is None else settings.seed
        master = self._master = free_size.narrowed(master, state.incumbent, self.limits, seed)
        root_node, twins = root.root_node(master, ceiling)
        resumed = self._open_nodes(root_node, master, saved)
        workspace = self._workspace(master, twins, all_methods)
        linear = workspace.problem.linear
        if not state.frontier:
            self._ended_by = CHECKPOINT
        elif settings.external is None:
            before_root = settings.node_limit == np.inf
            self._scheduler = Scheduler(
                workspace, state, settings, self.ledger, before_root, self._hint
            )

        has_saved_incumbent = saved is not None and state.incumbent.best is not None
        wants_heuristics = settings.effort is not None and not has_saved_incumbent
        if wants_heuristics and thorough:
            self._run_heuristics(workspace, root_node, brief)
        if not resumed:
            self._try_quick_proof(linear)
        if wants_heuristics and not thorough:
            self._run_heuristics(workspace, root_node, brief)
        needs_rows = (master.lazy or master.nonlinear) and all_methods and not linear
        if needs_rows and not resumed and state.frontier and self._between_turns(workspace):
            self._find_root_rows(workspace.master, root_node)

        if settings.external is not None:
            self._run_external(settings.external, workspace)
        else:
            self._run_scheduler(workspace, workers)
        if state.totals.inherited and not (state.frontier or self._is_infeasible):
            self._prove_again(root_node, workspace, workers)
        if self._is_infeasible:
            state.frontier = Frontier()
            state.totals = state.totals._replace(closed=-np.inf, inherited=False)

    def _end_as_infeasible_in_presolve(self) -> None:
        state = self.state
        state.frontier = Frontier()
        state.totals = SearchTotals(nodes=state.totals.nodes)
        state.incumbent.best = None
        self._has_root = True
        self._ended_by = PRESOLVE

    def _open_nodes(self, root_node: Node, master: Master, saved: Saved | None) -> bool:
        """Begin with the checkpoint's nodes or with the root. Returns True for the checkpoint's."""
        settings = self.settings
        state = self.state
        # A checkpoint that pruned by a wider gap than is asked for now gives only its incumbent.
        if saved is not None and saved.totals.closed > settings.gap.target(state.incumbent.value):
            saved = None
        if saved is None:
            state.frontier = Frontier([root_node])
            state.totals = SearchTotals(nodes=state.totals.nodes)
        else:
            state.frontier = Frontier(saved.onto(master))
            self._hint = saved.hint
        if settings.chosen and settings.chosen.caveat:
            state.totals = state.totals._replace(certified=False, premise=settings.chosen.caveat)
        if self._checkpoint:
            # Saving at once shows a path that cannot be written before any time is spent.
            self._checkpoint.save(state, master, self._hint)
        self._has_root = True
        self._node_budget = state.totals.nodes + settings.node_limit
        self._next_retry += state.totals.nodes
        return saved is not None

    def _workspace(self, master: Master, twins: list[Indices], all_methods: bool) -> Workspace:
        settings = self.settings
        problem = SearchProblem(
            master=master,
            gap=settings.gap,
            twins=twins,
            heuristics=settings.effort is not None,
            inner_nodes=self._inner_nodes,
            linear=all_methods and outer.suits(master),
            chosen=settings.chosen,
            chain_rule=all_methods and not settings.first and chain_rule_lp.suits(master),
            memory=settings.memory,
        )
        workspace = Workspace(problem, self.state.incumbent, self.limits, settings.seed)
        workspace.heuristics.avoid_compiled = settings.first and not workspace.heuristics.cores
        return workspace

    def _run_heuristics(self, workspace: Workspace, root_node: Node, brief: bool) -> None:
        """Find a first incumbent, and perhaps a first bound.

        The bound is computed for thorough heuristics, for those that sample a very large problem,
        and if it is cheaper than the tree's root. It is skipped if the user chose the relaxation.
        ``brief`` says that the search is expected to end soon, so that little should be spent.
        """
        settings = self.settings
        heuristics = workspace.heuristics
        if not self.state.frontier:
            return

        def keep(bound: float) -> None:
            self.state.lower_ceiling(bound, FIRST_BOUND)
            self.watch(self.state)

        def relax() -> Array | None:
            wanted = (
                settings.effort
                or heuristics.cores
                or first_bound.is_cheaper_than_root(workspace, root_node)
            )
            if not wanted or settings.chosen is not None:
                return None
            return first_bound.relax(workspace, root_node.bound, work.done() - self._began, keep)

        # Thorough heuristics run as they do in ``heuristic``, which never waits for compiled code.
        heuristics.avoid_compiled |= bool(settings.effort) and not heuristics.cores
        if not workspace.schedule.before_tree(
            settings.effort or 0, self._inner_nodes, brief, relax
        ):
            self._prove_infeasible(workspace)
        heuristics.avoid_compiled &= settings.first

    def _try_quick_proof(self, linear: bool) -> None:
        """Give a short try to the methods that often end a search sooner than the heuristics.

        ``linear`` says that the tree's nodes are linear programs. The tree then gets the try.
        """
        scheduler = self._scheduler
        if scheduler is None or self._is_infeasible or self.limits.expired:
            return
        if linear:
            self._expand_linear_nodes(scheduler)
        else:
            scheduler.try_first(lambda: not self._stop_reason())

    def _expand_linear_nodes(self, scheduler: Scheduler) -> None:
        """Linear nodes cost less than the heuristics, and a few of them often end the search."""
        state = self.state
        share = self.limits.share(DriverParams.opening_share)
        most = min(self._node_budget, state.totals.nodes + DriverParams.opening_nodes)
        while state.frontier and state.totals.nodes < most and not share.expired:
            if self._stop_reason() not in (None, StopReason.FOUND):
                return
            scheduler.roster.step(scheduler.roster.tree)
            self.watch(state)

    def _find_root_rows(self, master: Master, node: Node) -> None:
        """Give the root the pooled and nonlinear rows that bind, and the bound under them."""

        def keep(found: Certificate) -> None:
            nonlocal node
            node = node.at_most(master.objective.round_down(found.bound))
            self.state.frontier.clear_to([node])
            self.watch(self.state)

        found, rows = rough_bound(master, node.bound, self.limits, keep)
        self.state.frontier.clear_to([] if found is None else [node._replace(rows=rows)])

    # Proving that no subset is feasible.

    @property
    def _is_infeasible(self) -> bool:
        return self._ended_by == FEASIBILITY_SEARCH

    def _prove_infeasible(self, workspace: Workspace) -> None:
        """HiGHS has said that no subset meets the constraints. Try to prove that, or find one."""
        began = work.done()
        self.ledger.started(FEASIBILITY_SEARCH)
        found = root.refute(self.instance, self._inner_nodes, self.limits)
        self.ledger.add_work(FEASIBILITY_SEARCH, work.done() - began)
        self._next_retry = np.inf
        if found.z is not None:
            workspace.heuristics.offer(found.z[: self.instance.n] > 0)
        elif found.ceiling == -np.inf:
            self._ended_by = FEASIBILITY_SEARCH
            self.state.totals = self.state.totals._replace(certified=found.certified)

    # The search itself.

    def _run_scheduler(self, workspace: Workspace, workers: Workers) -> None:
        if self._scheduler is not None and not self._is_infeasible:
            self._scheduler.run(workers, self._node_budget, lambda: self._between_turns(workspace))

    def _run_external(self, external: ExternalSearch, workspace: Workspace) -> None:
        """Let another solver make the search in place of the exact methods, and record its work."""
        for kind in registry.EXACT_METHODS:
            self.ledger.left(
                kind.name, NotApplicable(f"The solver {external.name} makes the search.")
            )
        if self._is_infeasible:
            return
        self._ended_by = external.name
        self.ledger.started(external.name)
        began = work.done()
        try:
            self.remark = external.run(workspace, self.state)
        finally:
            self.ledger.add_work(external.name, work.done() - began)
        if self.remark:
            self.ledger.left(external.name, GaveUp(self.remark))
        elif self.state.frontier:
            self.reason = self._stop_reason()

    def _prove_again(self, root_node: Node, workspace: Workspace, workers: Workers) -> None:
        """Search from the root with the final incumbent, in place of an old checkpoint's proof."""
        state = self.state
        state.frontier = Frontier([root_node])
        state.ceiling = np.inf
        state.lowest = np.inf
        state.totals = state.totals._replace(closed=-np.inf, inherited=False)
        self._ended_by = None
        self._scheduler = Scheduler(workspace, state, self.settings, self.ledger, before_root=False)
        self._run_scheduler(workspace, workers)

    def _between_turns(self, workspace: Workspace) -> bool:
        """Run any heuristics that are due, report and save. Returns whether to go on."""
        nodes = self.state.totals.nodes
        heuristics = workspace.problem.heuristics
        if heuristics and self.state.incumbent.best is None and self._next_retry <= nodes:
            self._next_retry = 2 * nodes
            highs_nodes = min(DriverParams.highs_nodes * nodes, self._inner_nodes)
            if not workspace.schedule.ask_highs(highs_nodes):
                self._prove_infeasible(workspace)
        if heuristics and self._scheduler is not None and not self.settings.first:
            roster = self._scheduler.roster
            roster.charge(roster.leader)
            # The neighbourhood search keeps to a share of its own, so no method is charged for it.
            workspace.schedule.hard.between_nodes(work.done() - self._began)
            self._deepen_if_due(workspace)
            roster.charge(None)
        self.watch(self.state)
        if self._checkpoint and time.monotonic() >= self._next_save:
            self._save()
        self.reason = None if self._is_infeasible else self._stop_reason()
        return not (self.reason or self._is_infeasible)

    def _deepen_if_due(self, workspace: Workspace) -> None:
        """Once it is clear that the time limit will come before a proof, seek better subsets."""
        if self._deepen_by is None or self.limits.remaining > self._deepen_by:
            return
        if self.remaining > self.limits.remaining and not workspace.schedule.hard.found:
            self._deepen_by = None
            workspace.schedule.deepen(SettingsParams.heuristic_restarts, None)

    def _stop_reason(self) -> StopReason | None:
        totals = self.state.totals
        if self.settings.first and self.state.incumbent.best is not None:
            return StopReason.FOUND
        if not self.limits.remaining:
            return StopReason.TIME
        if self.limits.expired:
            return StopReason.WORK
        if totals.nodes >= self._node_budget or totals.stalled:
            return StopReason.NODES
        return StopReason.UNDECIDED if totals.undecided >= DriverParams.most_undecided else None

    def _save(self) -> None:
        if self._checkpoint is None or not self._has_root:
            return
        began = time.monotonic()
        hint = self._scheduler.resume_hint() if self._scheduler else self._hint
        try:
            self._checkpoint.save(self.state, self._master, hint)
        except InvalidInputError as error:
            # A disk that fills up during the search must not cost the user the result.
            warnings.warn(str(error), RuntimeWarning, stacklevel=2)
        now = time.monotonic()
        pause = max(self.settings.checkpoint_interval, DriverParams.between_saves * (now - began))
        self._next_save = now + pause
