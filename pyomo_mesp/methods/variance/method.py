"""The search on variance tables as an exact method.

It grows the tables of ``bounds/variance/`` at the root, and then branches with them. Between spells
of branching it runs the heuristics from the latest node's fractional solution.

Each *table* holds lower bounds on the variance of prediction at one group of sites, for the ways to
choose among the candidates near them. A *node* is a set of subsets with an upper bound on their
values.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from pyomo_mesp.methods.depth_first.method import DepthFirstMethod
from pyomo_mesp.methods.estimate import BoundHistory
from pyomo_mesp.methods.interface import MethodContext
from pyomo_mesp.methods.variance.params import VarianceSearchParams
from pyomo_mesp.problem.criterion import FREE
from pyomo_mesp.problem.structures import ExplainedVariance
from pyomo_mesp.support.work import done

if TYPE_CHECKING:
    from pyomo_mesp.bounds.variance.prices import TableDual
    from pyomo_mesp.methods.variance.search import TableSearch


class VarianceSearch(DepthFirstMethod):
    """Branch and bound on the variance tables. A small problem is listed without any tables."""

    name = "variance tables"
    needs = (ExplainedVariance,)
    serial_share = 0.3

    def __init__(self, context: MethodContext) -> None:
        from pyomo_mesp.bounds.variance.prices import TableDual
        from pyomo_mesp.methods.variance.listing import seconds_to_list

        super().__init__(context)
        problem = self.subproblem.problem
        self._began = done()
        self._history = BoundHistory()
        self._search: TableSearch | None = None
        self._listing_work = seconds_to_list(problem.criterion.n, problem.s)
        self._dual: TableDual | None = None
        if self._listing_work > VarianceSearchParams.most_root_listing and problem.s > 1:
            self._dual = TableDual(problem)

    def prepare(self) -> None:
        dual = self._dual
        if dual is None:
            self._begin_branching(None)
            self.remaining = min(self._listing_work, VarianceSearchParams.most_root_listing)
            self.allowance = np.inf
            return
        target = self.target
        if self._search is None:
            self._grow_root(dual)
        else:
            for _ in range(VarianceSearchParams.heuristic_starts):
                self.search_near(dual.x if self._search.x is None else self._search.x, 0.0)
        self._estimate(target)

    def _grow_root(self, dual: TableDual) -> None:
        target = self.target
        dual.advance(target, VarianceSearchParams.most_leaves)
        self.bound = dual.bound
        if dual.bound > target:
            self.search_near(dual.x, 0.0)
        full = len(dual.tables) >= VarianceSearchParams.most_leaves
        if (
            full
            or len(self._history.entries) >= VarianceSearchParams.most_rounds
            or dual.is_settled
        ):
            self._begin_branching(dual)
            self.allowance = VarianceSearchParams.branching_spell

    def _begin_branching(self, dual: TableDual | None) -> None:
        from pyomo_mesp.methods.variance.search import Part, TableSearch

        root = None if dual is None else Part(dual.packed(), np.full(dual.n, FREE, np.int8))
        self._search = TableSearch(self.subproblem.problem, self.subproblem.twins, root)
        self.tables = self._search

    def _estimate(self, target: float) -> None:
        elapsed = done() - self._began
        self._history.record(elapsed, min(self.bound, self.best_bound))
        predicted = self._history.work_to_reach(target, elapsed) or np.inf
        most = VarianceSearchParams.most_growth * elapsed
        self.remaining = min(predicted, most, self._listing_work)
