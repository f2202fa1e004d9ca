"""Branch and bound for a variance criterion, bounded by the tables of ``bounds/variance/``.

A *leaf* of the tables is one of their entries, and more leaves give a tighter bound. A *dual*
(``TableDual``) holds the tables with their Lagrange multipliers, and gives the bound. A node starts
from its parent's dual and refines it. Once many of a node's candidates are fixed, its tables are
built anew on the free ones, which makes them tighter. A node with few subsets is enumerated.

A *state* marks each variable as chosen (1), left out (0) or ``FREE``. The *target* is the value
that a subset must beat. *Twins* are interchangeable variables.
"""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from pyomo_mesp.bounds.variance.prices import TableDual, dense_rows
from pyomo_mesp.methods.depth_first.tables import (
    DONE,
    LEAF,
    PAUSED,
    Descent,
    SearchTables,
)
from pyomo_mesp.methods.variance.listing import Listing, seconds_to_list
from pyomo_mesp.methods.variance.params import VarianceSearchParams
from pyomo_mesp.problem.capabilities import (
    Conditioning,
    Screening,
)
from pyomo_mesp.problem.criterion import FREE, State
from pyomo_mesp.problem.residual import Residual
from pyomo_mesp.support.arrays import Array, Indices
from pyomo_mesp.support.errors import DomainError, Overdue
from pyomo_mesp.support.limits import MemoryParams, memory_limit, overdue
from pyomo_mesp.support.work import charge


def reduced(problem: Residual, state: State) -> Residual:
    """The problem that remains on the state's free variables."""
    criterion, constant = Conditioning.of(problem.criterion).given(state)
    free = state == FREE
    ones = state == 1
    offset = problem.offset + constant + float(problem.gain[ones].sum())
    offset += 1e-14 * (abs(problem.offset) + float(np.abs(problem.gain[ones]).sum()))
    A = problem.A
    b = problem.b
    if len(problem.b):
        A = problem.A[:, free]
        b = problem.b - problem.A @ ones
    return Residual(criterion, problem.s - int(ones.sum()), problem.gain[free], offset, A, b)


class Part(NamedTuple):
    """A dual whose variables are only those that the state ``base`` leaves free."""

    dual: TableDual
    base: State

    def whole(self, values: Any) -> Any:
        """Extend values on the dual's variables to all the variables, by those of ``base``."""
        extended = self.base.astype(values.dtype)
        extended[self.base == FREE] = values
        return extended

    @property
    def state(self) -> State:
        """The state of all the variables, including those that the dual has fixed."""
        return self.whole(self.dual.state)


def tighten(dual: TableDual, target: float, leaves: float) -> None:
    """Refine the dual until its tables have this many leaves and its bound has stalled.

    Tables that cannot grow any further need not have that many. It stops sooner if the bound
    reaches the target, or if the time or the rounds run out.
    """
    gaps = [np.inf] * 2
    while dual.bound > target and not overdue():
        gaps.append(dual.bound - target)
        dual.advance(target, VarianceSearchParams.most_leaves)
        grown = len(dual.tables) >= leaves or dual.tables.is_whole
        if len(gaps) > VarianceSearchParams.most_rounds:
            return
        if grown and not dual.bound - target < VarianceSearchParams.stalled_share * gaps[-2]:
            return


class TableSearch(SearchTables):
    """The problem, with the duals from which its nodes start.

    Attributes:
        twins: A class number for each variable. The variables of one class are twins.
        root: The root's dual. None if the whole problem is enumerated without tables.
        starts: The parent's dual for each open node, by the node's state, as far as memory allows.
            It is not sent to workers, each of which fills its own.
        x: The fractional solution of the latest node that was bounded and not pruned.
    """

    brief = False
    serial_share = 0.3
    cold_start_factor = 1.5

    def __init__(self, problem: Residual, twins: Indices, root: Part | None) -> None:
        self.problem = problem
        self.twins = twins
        self.root = root
        self.order = np.arange(problem.criterion.n)
        self.starts = dict[bytes, Part]()
        self.x: Array | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"starts": {}}

    @property
    def nbytes(self) -> int:
        return 0 if self.root is None else 25 * len(self.root.dual.tables)

    def descend(self, state: State) -> Descent:
        return _Visit(self, state)

    def remember(self, state: State, part: Part) -> None:
        """Store the dual from which this state's node will start.

        If the stored duals have too many leaves, the oldest quarter of them is dropped.
        """
        self.starts[state.tobytes()] = part
        leaves = sum(len(stored.dual.tables) for stored in list(self.starts.values()))
        if leaves * VarianceSearchParams.bytes_per_leaf > MemoryParams.tables * memory_limit():
            for key in list(self.starts)[: len(self.starts) // 4]:
                self.starts.pop(key, None)

    def bounded(self, state: State, target: float) -> Part:
        """Compute a node's dual, from its parent's if that is stored and otherwise the root's.

        If too few of that dual's candidates are still free, new tables are built.
        """
        start = self.starts.pop(state.tobytes(), self.root)
        if start is not None:
            dual = start.dual.below(state[start.base == FREE], target)
            part = Part(dual, start.base)
            if (
                dual.bound <= target
                or dual.live >= VarianceSearchParams.rebuild_share * dual.tables.count
            ):
                tighten(dual, target, 0)
                return part
            state = part.state
        dual = TableDual(reduced(self.problem, state))
        tighten(dual, target, VarianceSearchParams.rebuilt_leaves)
        return Part(dual, state)

    def split(self, state: State, j: int) -> list[State]:
        """The states of the two children: with variable j left out, and with j chosen.

        To break symmetry, the first also leaves out j's later twins, and the second also chooses
        j's earlier twins.
        """
        twins = (self.twins == self.twins[j]) & (state == FREE)
        children = [state.copy(), state.copy()]
        children[0][twins & (self.order >= j)] = 0
        children[1][twins & (self.order <= j)] = 1
        return children


class _Visit(Descent):
    """A depth-first search of the subsets that agree with a state.

    Attributes:
        open: A stack of the open nodes, each as a bound and a state.
        listing: The enumeration that is under way, if any, with its node's bound and state.
    """

    def __init__(self, tables: TableSearch, state: State) -> None:
        self.tables = tables
        self.open = [(np.inf, state.copy())]
        self.listing: tuple[Listing, float, State] | None = None

    def run(self, target: float) -> int:
        if self.listing is not None:
            listing, _, state = self.listing
            if (status := listing.run(target)) == LEAF:
                value, picked = listing.leaf()
                self._leaf = value, _filled(state, picked)
            if status != DONE:
                return status
            self.listing = None
        while self.open and self.open[-1][0] <= target:
            self.open.pop()
        return self._visit(*self.open.pop(), target) if self.open else DONE

    def _visit(self, bound: float, state: State, target: float) -> int:
        """Process one node. Returns the search's status, which is ``PAUSED`` if it can go on."""
        tables = self.tables
        free = (state == FREE).nonzero()[0]
        charge(5e-4)
        picks = tables.problem.s - int(np.count_nonzero(state == 1))
        if not 0 <= picks <= len(free):
            return PAUSED
        if picks in (0, len(free)) or (tables.twins[free] == tables.twins[free[0]]).all():
            self._leaf = bound, _filled(state, np.arange(len(free)) < picks)
            return LEAF
        j = int(free[0])
        with suppress(DomainError, Overdue, np.linalg.LinAlgError), np.errstate(all="ignore"):
            if picks == 1:
                self.open += _singles(reduced(tables.problem, state), state, bound)
                return PAUSED
            few_subsets = seconds_to_list(len(free), picks) <= VarianceSearchParams.most_listing
            if few_subsets or tables.root is None:
                tables.starts.pop(state.tobytes(), None)
                self.listing = Listing(reduced(tables.problem, state)), bound, state
                return self.run(target)
            return self._bound(bound, state, target)
        # The bound failed numerically or ran out of time, so split the node with its old bound.
        self.open += [(bound, child) for child in tables.split(state, j)]
        return PAUSED

    def _bound(self, bound: float, state: State, target: float) -> int:
        """Bound a node by the tables, and push its children unless it is pruned.

        If the dual fixes so many variables that the node can be enumerated, the node itself is
        pushed.
        """
        tables = self.tables
        part = tables.bounded(state, target)
        dual = part.dual
        bound = min(bound, dual.bound)
        if bound <= target:
            return PAUSED
        tables.x = part.whole(dual.x)
        state = part.state
        nodes = [(bound, state)]
        free_count = int(np.count_nonzero(state == FREE))
        if (
            free_count > dual.picks > 1
            and seconds_to_list(free_count, dual.picks) > VarianceSearchParams.most_listing
        ):
            j, bounds = dual.branching()
            children = tables.split(state, (part.base == FREE).nonzero()[0][j])
            nodes = [
                (min(bound, child_bound), child_state)
                for child_bound, child_state in zip(bounds, children, strict=True)
            ]
        kept = Part(dual.packed(), part.base)
        for _, child in nodes:
            tables.remember(child, kept)
        self.open += nodes
        return PAUSED

    def leaf(self) -> tuple[float, State]:
        return self._leaf

    def rest(self) -> Iterator[tuple[float, State]]:
        yield from self.open
        if self.listing is not None:
            listing, bound, state = self.listing
            yield from ((bound, _filled(state, picked)) for _, picked in listing.rest())


def _filled(state: State, values: Any) -> State:
    """A copy of the state, with these values for its free variables."""
    whole = state.copy()
    whole[state == FREE] = values
    return whole


def _singles(problem: Residual, state: State, bound: float) -> list[tuple[float, State]]:
    """The bound and the state of each subset that chooses one more variable, with the best last."""
    n = problem.criterion.n
    score = Screening.of(problem.criterion).scorer(np.full(n, FREE, np.int8), False, 1.0)
    values = score(np.arange(n, dtype=np.int32)[:, None]) + problem.gain + problem.offset + 1e-12
    A, b = dense_rows(problem)
    values[(b[:, None] < A).any(axis=0)] = -np.inf
    return [(min(values[j], bound), _filled(state, np.arange(n) == j)) for j in values.argsort()]
