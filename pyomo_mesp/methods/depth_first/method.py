"""The base of the methods that prepare tables, and then search depth first in compiled code.

Such a method alternates between two kinds of step. ``prepare`` improves its tables and its bound.
When it judges the tables good enough, it sets ``tables`` and an ``allowance`` of work. Its next
steps then expand open nodes with those tables, until the allowance is used and it prepares again.

The *tables* are arrays from which a partial subset can be bounded in a few operations. A *node* is
a set of subsets with an upper bound on their values. It is *open* until it is split, or shown to
hold no subset that matters. A *state* marks each variable as chosen (1), left out (0) or ``FREE``.
The *incumbent* is the best feasible subset found so far. The *target* is the value that a subset
must beat: the incumbent's, plus the allowed gap. *Work* is an estimate of computing time, in units
of about a second.

The *subproblem* is the problem on the variables that were free when the method started. Constraints
that involve more than the binary choices are moved into its objective by Lagrange multipliers, so
it may overestimate a subset or admit an infeasible one.
"""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from pyomo_mesp.methods.depth_first.expansion import DepthFirstSearch
from pyomo_mesp.methods.depth_first.tables import SearchTables
from pyomo_mesp.methods.errors import GaveUp, NotApplicable
from pyomo_mesp.methods.frontier import Frontier, Node
from pyomo_mesp.methods.interface import ExactMethod, MethodContext, MethodProgress, ResumeHint
from pyomo_mesp.methods.state import SearchTotals
from pyomo_mesp.methods.subproblem import affords_linx
from pyomo_mesp.problem.criterion import FREE, Criterion, State
from pyomo_mesp.support.arrays import Array, Indices
from pyomo_mesp.support.errors import Overdue
from pyomo_mesp.support.numerical import NUMERICAL_ERRORS


class DepthFirstParams:
    """The tuning that the depth-first methods share.

    Attributes:
        most_rejected: A method that has proposed more subsets than this which did not improve the
            incumbent is taken to miss part of the model.
        least_remaining: A method is taken to need at least this share of its work so far again.
        handicap_power: If a method calls ``compare_with_root``, and its gap is r > 1 times that of
            the root's relaxation, its share of the turns is divided by r to this power. The
            scheduler limits the effect.
    """

    most_rejected = 100
    least_remaining = 0.25
    handicap_power = 4.0


class DepthFirstMethod(ExactMethod, ABC):
    """A subclass writes ``prepare``. Its values and states are those of the ``subproblem``.

    A subclass imports its tables' module in its constructor or in ``prepare``, because that import
    loads compiled code.

    Attributes:
        serial_share: About the share of ``prepare`` that cannot be divided among threads.
        order: The order of the variables that a resumed search used, or None for a new search.
        bound: An upper bound on the subsets that beat the target.
        remaining: Its estimate of the work that a proof still needs, if it has any evidence.
        handicap: As in ``MethodProgress``.
        tables: The latest tables that are worth searching with, if any.
        allowance: The work to spend on open nodes before the next call of ``prepare``.
    """

    deferred = True
    serial_share = 1.0

    def __init__(self, context: MethodContext) -> None:
        super().__init__(context)
        self.subproblem = context.subproblem
        self.limits = context.workspace.limits
        self.order: Indices | None = None
        self.bound = np.inf
        self.remaining: float | None = None
        self.handicap = 1.0
        self.tables: SearchTables | None = None
        self.allowance = 0.0
        self._root = context.root._replace(state=self.subproblem.state)
        self.frontier = Frontier([self._root])
        if context.hint is not None and context.hint.method == self.name:
            self._resume(context.hint.order)
        self._searching_with: SearchTables | None = None
        self._rejected = 0
        # The value of ``spent`` at which to prepare again. It is None from the end of ``prepare``
        # until that step has been charged.
        self._prepare_at: float | None = 0.0

    @abstractmethod
    def prepare(self) -> None:
        """Improve the tables by one step, and update ``bound``, ``remaining`` and ``allowance``."""

    # What the scheduler calls.

    @classmethod
    def check_size(cls, criterion: Criterion, free: int, most: int) -> None:
        if free > most or not affords_linx(criterion, free):
            raise NotApplicable(f"{free:,} free variables are too many for its n by n matrices.")

    @property
    def preparing(self) -> bool:
        """Whether its next step is a call of ``prepare``."""
        return self._prepare_at is not None and self.spent >= self._prepare_at

    def progress(self) -> MethodProgress:
        least = DepthFirstParams.least_remaining * self.spent
        return MethodProgress(
            remaining=self.remaining and max(self.remaining, least),
            handicap=self.handicap,
            misses_constraints=self._rejected > DepthFirstParams.most_rejected,
            preparing=self.preparing,
            serial_share=self.serial_share,
        )

    def step(self, work: float) -> None:
        if self.preparing:
            self._prepare_and_publish()
        else:
            super().step(work)

    def on_expansion(self, totals: SearchTotals) -> None:
        self._rejected += totals.rejected

    def on_charge(self, work: float) -> None:
        super().on_charge(work)
        if self._prepare_at is None:
            self._prepare_at = self.spent + self.allowance

    def resume_hint(self) -> ResumeHint | None:
        if self._searching_with is None:
            return None
        return ResumeHint(self.name, self.subproblem.free[self._searching_with.order])

    # What ``prepare`` may call.

    @property
    def target(self) -> float:
        """The value that a subset of the subproblem must exceed to matter."""
        return self.subproblem.restated.target(self.context.workspace.target)

    @property
    def best_bound(self) -> float:
        """The lowest bound that any method has proven."""
        return self.subproblem.restated.target(self.context.state.bound)

    def offer(self, values: State) -> bool:
        """Evaluate a subset, which may become the incumbent.

        Returns False if it is left unknown whether the subset beats the target.
        """
        subset = self.subproblem.state.copy()
        subset[self.subproblem.free] = values
        totals = self.context.workspace.try_to_evaluate(subset, self._root.bound)
        if totals is None:
            return False
        self.context.state.totals = self.context.state.totals.plus(totals)
        self.on_expansion(totals)
        return not totals.undecided

    def search_near(self, x: Array, work: float) -> float:
        """Run the heuristics from near a fractional x, at least once and for about this much work.

        Returns the work that they took. If the heuristics are turned off, or workers take over the
        task, nothing runs here and ``work`` itself is returned.
        """
        whole = self.subproblem.state.astype(float)
        whole[self.subproblem.free] = x
        return self.context.workspace.schedule.restart(whole, work)

    def compare_with_root(self, bound: float, hopeless_ratio: float) -> None:
        """Set the handicap from the ratio of this bound's gap to that of the root's relaxation.

        Raises:
            GaveUp: If the ratio is above ``hopeless_ratio`` and the method has no tables yet.
        """
        target = self.target
        if not -np.inf < target < bound:
            return
        ratio = (bound - target) / max(self.subproblem.root_bound().bound - target, 1e-12)
        if ratio > hopeless_ratio and self.tables is None:
            raise GaveUp(f"Its gap is {ratio:.3g} times that of the root's relaxation.")
        self.handicap = max(ratio, 1.0) ** DepthFirstParams.handicap_power

    def _resume(self, order: Indices) -> None:
        """Take over a checkpoint's open nodes, and the order of the variables that made them."""
        root = self._root
        rank = np.full(len(root.state), -1)
        rank[order] = np.arange(len(order))
        self.order = np.argsort(rank[self.subproblem.free], kind="stable")
        fixed = root.state != FREE
        self.frontier = Frontier(
            Node(node.bound, np.where(fixed, root.state, node.state), root.box)
            for node in self.context.state.frontier
            if not (node.state + root.state == 1)[fixed].any()
        )

    def _prepare_in_time(self) -> None:
        """Call ``prepare``. If a step cannot end in time, leave the time to other methods."""
        try:
            with np.errstate(all="ignore"):
                self.prepare()
        except Overdue:
            if self.limits.expired:
                raise
            raise GaveUp("Its next step would not end within the time limit.") from None

    def _prepare_and_publish(self) -> None:
        """Call ``prepare``, and pass its new tables and bound on to the search."""
        try:
            self._prepare_in_time()
        except (GaveUp, *NUMERICAL_ERRORS) as error:
            if self.tables is None:
                self._publish_bound()
                raise
            # The earlier tables are still valid, so it goes on with those and prepares no more.
            self.context.warn(self.name, error)
            self.remaining = np.inf
            self.allowance = np.inf
        self._prepare_at = None
        if self.tables is not None and self.tables is not self._searching_with:
            subproblem = self.subproblem
            self.node_search = DepthFirstSearch(self.tables, subproblem.state, subproblem.restated)
            self._searching_with = self.tables
        self._publish_bound()

    def _publish_bound(self) -> None:
        if self.bound <= self.target:
            self.declare_proof()
            return
        # The bound covers only the subsets that beat the target, so the others count as closed.
        self.close_up_to_target()
        if self.bound < np.inf:
            bound = float(self.subproblem.restated.bound(self.bound))
            self.context.state.lower_ceiling(bound, self.name)
