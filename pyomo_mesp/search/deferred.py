"""When to start the deferred methods, which need compiled code and tables.

A brief search is over sooner without them. So they start only once the search has done enough work,
or looks likely to be long. They start at up to three stages:

1. Before the heuristics, those that are ``tried_first`` get a short try.
2. Once there is an incumbent, all of them start, before the tree has split its root.
3. They start afresh after the root, if that has fixed many variables.

If constraints involve the blocks' values, they also start afresh whenever the incumbent improves,
because their subproblem then holds the objective above a cutoff that depends on the incumbent.

Several *exact methods* take turns at one problem, and each could make the proof alone. The *tree*
is the method that does branch and bound on the relaxations. Its *root* is the node that holds the
whole problem. The *incumbent* is the best feasible subset found so far. *Work* is an estimate of
computing time, in units of about a second. The criterion's *ceiling* is a simple linear upper bound
that needs no solve.

A method's *tables* are arrays that it prepares in advance, to bound a partial subset in a few
operations. Its *subproblem* is the problem on the variables that are free when it starts. A *block*
is a part of the user's model that holds one criterion.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from pyomo_mesp.heuristics.greedy import forward
from pyomo_mesp.methods.enumeration.counting import count_subsets
from pyomo_mesp.methods.interface import ExactMethod
from pyomo_mesp.methods.subproblem import NodeSubproblem, affords_linx
from pyomo_mesp.problem.capabilities import Gains
from pyomo_mesp.problem.certificate import CertificateParams
from pyomo_mesp.problem.criterion import FREE, CriterionParams
from pyomo_mesp.search.roster import LEAVING, Entry, Roster
from pyomo_mesp.support import work
from pyomo_mesp.support.jit.loader import SEARCH_CODE
from pyomo_mesp.support.limits import memory_limit
from pyomo_mesp.support.numerical import NUMERICAL_ERRORS


class DeferredParams:
    """When the deferred methods start, and how they then share the work with the tree.

    Attributes:
        least_free: With fewer free variables, they do not start before the root, which is then as
            quick as any of them.
        most_before_root: The most free variables for their n by n matrices, before the root.
        dense_ratio: If there are at most this many free variables for each that is chosen, the
            larger limit for after the root applies from the beginning.
        bytes_per_pair: After the root, the n by n matrices must fit in the memory limit if they
            take this much for each of their n^2 entries.
        long_undecided: A search looks long if the criterion's ceiling cannot fix this many of the
            variables.
        long_subsets: To look long, it must also have more than this many subsets.
        long_node: After the root, it looks long if the tree's first open node has at least this
            many free variables, but not too many for n by n matrices.
        first_try: A method's try before the heuristics ends once its work so far, plus the work
            that it expects to need, reaches this.
        restart_share: They start afresh if less than this share of their variables is still free.
        root_bounds: The root cannot be interrupted, so it waits for as long as it will take. That
            is taken to be at least the work of this many linx bounds.
        root_variables: The root is also taken to need one linx bound for each so many free
            variables.
        root_work_each: If linx is not affordable, the root waits for this much work for each free
            variable, up to one unit.
        tree_credit: After the root, this share of the tree's work no longer counts against it.
        restart_delay: Methods that start afresh for a new cutoff after the root wait for this share
            of the tree's work.
    """

    least_free = 24
    most_before_root = CriterionParams.dense_order
    dense_ratio = 5
    bytes_per_pair = 900
    long_undecided = 60
    long_subsets = 300_000
    long_node = 40
    first_try = 0.1
    restart_share = 0.6
    root_bounds = 2.0
    root_variables = 80
    root_work_each = 2e-4
    tree_credit = 0.9
    restart_delay = 0.25


class _DeferredStage(NamedTuple):
    """The state of the search when the deferred methods were last considered.

    Attributes:
        free: The number of free variables on which they were last started.
        after_root: Whether the tree had split its root.
        cutoff: The objective's cutoff, if it needs one.
    """

    free: float
    after_root: bool
    cutoff: float | None


class DeferredStarts:
    """Starts these kinds of method in the roster when they are due."""

    def __init__(self, roster: Roster, kinds: list[type[ExactMethod]]) -> None:
        self.roster = roster
        self.kinds = kinds
        self.workspace = workspace = roster.workspace
        self._free_at_first = int((workspace.heuristics.state == FREE).sum())
        self._before_root = roster.before_root and self._free_at_first >= DeferredParams.least_free
        # Such a root is slow and fixes little, so the methods do not wait for it.
        self._root_is_dense = (
            DeferredParams.most_before_root
            < self._free_at_first
            <= min(
                DeferredParams.dense_ratio * workspace.master.instance.s,
                _most_free(after_root=True),
            )
        )
        self._stage: _DeferredStage | None = None
        # The heuristics' compiled swaps are loaded with the methods' code, and by the same rule.
        self._uses_code = bool(kinds) or Gains.of(workspace.criterion).compiled_swaps

    @property
    def restart_due(self) -> bool:
        """Whether the cutoff has moved since the methods were started."""
        return self._stage is not None and self._stage.cutoff != self._cutoff()

    def try_first(self, go_on: Callable[[], bool]) -> None:
        """If the search looks long, load the compiled code and give the quickest methods a try.

        Nothing is done if they may not start before the root, if there are too few or too many free
        variables, or if the objective may need a cutoff. Unless one of them finishes, they are
        dropped again. ``go_on`` says whether the limits allow another turn.
        """
        roster = self.roster
        most = DeferredParams.most_before_root
        if not (self._uses_code and self._before_root and self._free_at_first <= most):
            return
        if not (self._looks_long() and SEARCH_CODE.wanted(self.workspace.limits, np.inf)):
            return
        # Without an incumbent there is no cutoff, so these methods would ignore such an objective.
        if self.workspace.master.objective.tied:
            return
        first = [kind for kind in self.kinds if kind.tried_first]
        self.start(self._fitting(first, self._free_at_first, most))
        for entry in self._started():
            while entry in roster.entries and _may_finish_soon(entry) and go_on():
                roster.run(entry)
            if not entry.method.frontier:
                roster.lead(entry)
                return
        roster.drop_deferred()

    def consider(self) -> None:
        """Before a turn: start the methods, or start them afresh, if that is due."""
        roster = self.roster
        tree = roster.tree.method
        last = self._stage
        if not self._uses_code or roster.leader is not roster.tree:
            return
        if self.workspace.target == -np.inf or not (self._before_root or tree.spent):
            return
        after_root = bool(last and last.after_root) or len(tree.frontier) > 1
        cutoff = self._cutoff()
        if last is not None and (last.after_root, last.cutoff) == (after_root, cutoff):
            return
        if not SEARCH_CODE.wanted(self.workspace.limits, self._work_ahead(after_root)):
            return
        free = int((roster.state.common_state() == FREE).sum())
        self._stage = stage = _DeferredStage(last.free if last else np.inf, after_root, cutoff)
        new_cutoff = last is not None and last.cutoff != cutoff
        if not (new_cutoff or free < DeferredParams.restart_share * stage.free):
            return
        if kinds := self._fitting(self.kinds, free, _most_free(after_root or self._root_is_dense)):
            self._stage = stage._replace(free=free)
            if (subproblem := self.start(kinds)) is not None:
                self._set_delays(subproblem, after_root, new_cutoff)

    def start(self, kinds: list[type[ExactMethod]]) -> NodeSubproblem | None:
        """Replace any deferred methods by new ones of these kinds.

        Returns their subproblem. Returns None, and starts none, if there are no kinds, the limits
        have expired, or the subproblem cannot be built.
        """
        roster = self.roster
        roster.drop_deferred()
        if not kinds or self.workspace.limits.expired:
            return None
        context = roster.context()
        try:
            with np.errstate(all="ignore"):
                subproblem = context.subproblem
        except LEAVING as error:
            for kind in kinds:
                roster.ledger.not_started(kind.name, error)
            return None
        roster.start(kinds, context)
        roster.admit_ready(deferred=True)
        return subproblem

    def _started(self) -> list[Entry]:
        return [entry for entry in self.roster.entries if entry.method.deferred]

    def _cutoff(self) -> float | None:
        return self.workspace.master.objective.cutoff(self.workspace.target)

    def _fitting(
        self, kinds: list[type[ExactMethod]], free: int, most: int
    ) -> list[type[ExactMethod]]:
        """The kinds that can take this many free variables. The others are recorded as skipped."""
        fitting = []
        for kind in kinds:
            try:
                kind.check_size(self.workspace.criterion, free, most)
            except LEAVING as error:
                self.roster.ledger.not_started(kind.name, error)
            else:
                fitting.append(kind)
        return fitting

    def _looks_long(self) -> bool:
        """Whether there are many subsets, and many variables that a cheap test cannot fix.

        The test compares the ceiling's reduced costs with its gap to a greedy subset. A numerical
        failure gives False.
        """
        instance = self.workspace.master.instance
        state = self.workspace.heuristics.state
        free = state == FREE
        picks = instance.s - int((state == 1).sum())
        if not 0 < picks < free.sum() or free.sum() < DeferredParams.long_undecided:
            return False
        if count_subsets(instance, state) <= DeferredParams.long_subsets:
            return False
        with suppress(*NUMERICAL_ERRORS), np.errstate(all="ignore"):
            members = forward(instance, np.zeros(len(state)), state, np.random.default_rng(0))
            cut = instance.criterion.ceiling()
            slopes = np.sort(cut.slope[free])
            bound = cut.constant + cut.slope[state == 1].sum() + slopes[-picks:].sum()
            gap = bound - instance.criterion.value(members)
            # A variable whose reduced cost exceeds the gap could be fixed.
            undecided = int((np.abs(slopes - slopes[-picks]) <= gap + 1e-9).sum())
            return undecided >= DeferredParams.long_undecided
        return False

    def _work_ahead(self, after_root: bool) -> float:
        """The work that the tree seems to have before it: inf if it looks long, 0 if unknown."""
        tree = self.roster.tree.method
        if self.roster.hint is not None or self._root_is_dense:
            return np.inf
        if not after_root or self.workspace.criterion.n < DeferredParams.long_node:
            return 0.0
        free = np.count_nonzero(next(iter(tree.frontier)).state == FREE)
        if DeferredParams.long_node <= free <= _most_free(after_root):
            return np.inf
        return tree.progress().remaining or 0.0

    def _set_delays(self, subproblem: NodeSubproblem, after_root: bool, new_cutoff: bool) -> None:
        """Set the delays, which count as work already spent when turns are shared.

        Before the root, the tree is delayed so that the new methods go first. After the root, most
        of the tree's past work is forgiven, so that it competes with them on nearly equal terms.
        """
        tree = self.roster.tree
        free = len(subproblem.free)
        if after_root:
            tree.delay = -DeferredParams.tree_credit * tree.method.spent
            if new_cutoff:
                for entry in self._started():
                    entry.delay = DeferredParams.restart_delay * tree.method.spent
        elif not affords_linx(self.workspace.criterion, free):
            tree.delay = min(DeferredParams.root_work_each * free, 1.0)
        elif self._started():
            began = work.done()
            with suppress(*NUMERICAL_ERRORS), np.errstate(all="ignore"):
                subproblem.root_bound()
            bounds = max(DeferredParams.root_bounds, free / DeferredParams.root_variables)
            tree.delay = bounds * (work.done() - began)


def _most_free(after_root: bool) -> int:
    """The most free variables on which the methods that need n by n matrices may start."""
    most = DeferredParams.most_before_root
    affordable = min(
        np.sqrt(memory_limit() / DeferredParams.bytes_per_pair), CertificateParams.max_dense_order
    )
    return max(int(affordable), most) if after_root else most


def _may_finish_soon(entry: Entry) -> bool:
    """Whether the method has open nodes, and expects to close them within its first try.

    A method that has no estimate yet may go on until it has used up the try.
    """
    method = entry.method
    expected = method.spent + (method.progress().remaining or 0.0)
    return bool(method.frontier) and expected < DeferredParams.first_try
