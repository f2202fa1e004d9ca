"""Branch and bound on the tables. A node inherits its parent's leaves and prices, and adds to them.

Once a node has few enough subsets they are listed, and once it has lost many candidates its tables
are built again, as they then reach further.
"""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from pyomo_mesp.bounds.variance.prices import Dual, dense_rows
from pyomo_mesp.methods.depth_first.tables import (
    DONE,
    LEAF,
    PAUSED,
    Context,
    Descent,
    ExactSearch,
    Finisher,
)
from pyomo_mesp.methods.variance.listing import Listing, seconds_to_list
from pyomo_mesp.problem.criterion import FREE, Criterion, State
from pyomo_mesp.problem.residual import Residual
from pyomo_mesp.support.errors import DomainError, Overdue
from pyomo_mesp.support.results import Array, Indices
from pyomo_mesp.support.runtime import overdue
from pyomo_mesp.support.work import charge, done

# Leaves: those of the root and of any node, and the fewest of tables that are built again.
_LEAVES = 200_000
_FRESH = 50_000
# A node is split once two rounds leave this share of its gap, or after so many rounds.
_STALLED = 0.94
_ROUNDS = 80
# Tables are built again when under this share of their candidates is left.
_SHRUNK = 0.6
# A node is listed if that takes no more seconds than this.
_LISTED = 0.5
# The leaves that are kept for open nodes.
_KEPT = 10_000_000


def reduced(problem: Residual, state: State) -> Residual:
    """The problem on the free variables."""
    criterion, constant = problem.criterion.given(state)
    free = state == FREE
    ones = state == 1
    offset = problem.offset + constant + float(problem.gain[ones].sum())
    offset += 1e-14 * (abs(problem.offset) + float(np.abs(problem.gain[ones]).sum()))
    A, b = (problem.A[:, free], problem.b - problem.A @ ones) if len(problem.b) else problem[4:]
    return Residual(criterion, problem.s - int(ones.sum()), problem.gain[free], offset, A, b)


class Part(NamedTuple):
    """A dual on the variables that the ``base`` leaves free."""

    dual: Dual
    base: State

    def whole(self, values: Any) -> Any:
        found = self.base.astype(values.dtype)
        found[self.base == FREE] = values
        return found

    @property
    def state(self) -> State:
        return self.whole(self.dual.state)


def tighten(dual: Dual, target: float, leaves: float) -> None:
    """Advance until the tables have so many leaves, and then until the bound stalls."""
    gaps = [np.inf] * 2
    while dual.bound > target and not overdue():
        gaps.append(dual.bound - target)
        dual.advance(target, _LEAVES)
        grown = len(dual.tables) >= leaves or dual.tables.is_whole
        if len(gaps) > _ROUNDS or (grown and not dual.bound - target < _STALLED * gaps[-2]):
            return


class TableSearch(ExactSearch):
    """``starts`` has the parents of open nodes, as far as memory allows. Workers keep their own."""

    brief = False
    serial = 0.3
    abroad = 1.5

    def __init__(self, problem: Residual, twins: Indices, root: Part | None) -> None:
        self.problem = problem
        self.twins = twins
        self.root = root
        self.order = np.arange(problem.criterion.n)
        self.starts = dict[bytes, Part]()
        self.x: Array | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        revive, name, state = super().__reduce__()
        return revive, name, {**state, "starts": {}}

    @property
    def nbytes(self) -> int:
        return 0 if self.root is None else 25 * len(self.root.dual.tables)

    def descend(self, state: State) -> Descent:
        return _Visit(self, state)

    def remember(self, state: State, part: Part) -> None:
        self.starts[state.tobytes()] = part
        held = sum(len(own.dual.tables) for own in list(self.starts.values()))
        for key in list(self.starts)[: len(self.starts) // 4 * (held > 2 * _KEPT)]:
            self.starts.pop(key, None)

    def bounded(self, state: State, target: float) -> Part:
        """A node's dual, from the nearest start."""
        start = self.starts.pop(state.tobytes(), self.root)
        if start is not None:
            dual = start.dual.below(state[start.base == FREE], target)
            part = Part(dual, start.base)
            if dual.bound <= target or dual.live >= _SHRUNK * dual.tables.count:
                tighten(dual, target, 0)
                return part
            state = part.state
        dual = Dual(reduced(self.problem, state))
        tighten(dual, target, _FRESH)
        return Part(dual, state)

    def split(self, state: State, j: int) -> list[State]:
        """With j out, and with it in. A twin is in only if those before it are."""
        twins = (self.twins == self.twins[j]) & (state == FREE)
        children = [state.copy(), state.copy()]
        children[0][twins & (self.order >= j)] = 0
        children[1][twins & (self.order <= j)] = 1
        return children


class _Visit(Descent):
    """Takes the open nodes in turn, the last first."""

    def __init__(self, search: TableSearch, state: State) -> None:
        self.search = search
        self.open = [(np.inf, state.copy())]
        self.listing: tuple[Listing, float, State] | None = None

    def run(self, target: float) -> int:
        if self.listing is not None:
            listing, _, state = self.listing
            if (status := listing.run(target)) == LEAF:
                value, own = listing.leaf()
                self.found = value, _filled(state, own)
            if status != DONE:
                return status
            self.listing = None
        while self.open and self.open[-1][0] <= target:
            self.open.pop()
        return self._visit(*self.open.pop(), target) if self.open else DONE

    def _visit(self, bound: float, state: State, target: float) -> int:
        search = self.search
        free = (state == FREE).nonzero()[0]
        charge(5e-4)
        picks = search.problem.s - int(np.count_nonzero(state == 1))
        if not 0 <= picks <= len(free):
            return PAUSED
        if picks in (0, len(free)) or (search.twins[free] == search.twins[free[0]]).all():
            self.found = bound, _filled(state, np.arange(len(free)) < picks)
            return LEAF
        j = int(free[0])
        with suppress(DomainError, Overdue, np.linalg.LinAlgError), np.errstate(all="ignore"):
            if picks == 1:
                self.open += _singles(reduced(search.problem, state), state, bound)
                return PAUSED
            if seconds_to_list(len(free), picks) <= _LISTED or search.root is None:
                search.starts.pop(state.tobytes(), None)
                self.listing = Listing(reduced(search.problem, state)), bound, state
                return self.run(target)
            return self._bound(bound, state, target)
        self.open += [(bound, child) for child in search.split(state, j)]
        return PAUSED

    def _bound(self, bound: float, state: State, target: float) -> int:
        search = self.search
        dual, _ = part = search.bounded(state, target)
        if (bound := min(bound, dual.bound)) <= target:
            return PAUSED
        search.x = part.whole(dual.x)
        state = part.state
        nodes = [(bound, state)]
        left = int(np.count_nonzero(state == FREE))
        if left > dual.picks > 1 and seconds_to_list(left, dual.picks) > _LISTED:
            j, bounds = dual.branching()
            children = search.split(state, (part.base == FREE).nonzero()[0][j])
            nodes = [(min(bound, own), k) for own, k in zip(bounds, children, strict=True)]
        kept = Part(dual.packed(), part.base)
        for _, child in nodes:
            search.remember(child, kept)
        self.open += nodes
        return PAUSED

    def leaf(self) -> tuple[float, State]:
        return self.found

    def rest(self) -> Iterator[tuple[float, State]]:
        yield from self.open
        if self.listing is not None:
            listing, bound, state = self.listing
            yield from ((bound, _filled(state, own)) for _, own in listing.rest())


def _filled(state: State, values: Any) -> State:
    whole = state.copy()
    whole[state == FREE] = values
    return whole


def _singles(problem: Residual, state: State, bound: float) -> list[tuple[float, State]]:
    """The subsets with one more pick, the best last."""
    n = problem.criterion.n
    score = problem.criterion.scorer(np.full(n, FREE, np.int8), False, 1.0)
    values = score(np.arange(n, dtype=np.int32)[:, None]) + problem.gain + problem.offset + 1e-12
    A, b = dense_rows(problem)
    values[(b[:, None] < A).any(axis=0)] = -np.inf
    return [(min(values[j], bound), _filled(state, np.arange(n) == j)) for j in values.argsort()]


class VarianceTables(Finisher):
    """It grows the root's tables. Then, from time to time, it looks for subsets near its nodes."""

    name = "variance tables"
    serial = 0.3

    @staticmethod
    def suits(criterion: Criterion, free: int, most: int) -> bool:
        return free <= most

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        problem = context.problem
        n = context.problem.criterion.n
        self._twins = np.arange(n) if context.twins is None else context.twins
        self._began = done()
        self._history = list[tuple[float, float]]()
        self._listing = seconds_to_list(n, problem.s)
        self._dual = None
        if self._listing > 4 * _LISTED and problem.s > 1:
            self._dual = Dual(problem)

    def prepare(self) -> None:
        context = self.context
        dual = self._dual
        if dual is None:
            self.search = TableSearch(context.problem, self._twins, None)
            self.remaining = min(self._listing, 2.0)
            self.allowance = np.inf
            return
        target = context.target()
        if isinstance(self.search, TableSearch):
            for _ in range(8):
                context.search_near(dual.x if self.search.x is None else self.search.x, 0.0)
        else:
            dual.advance(target, _LEAVES)
            self.bound, rounds = dual.bound, len(self._history)
            if dual.bound > target:
                context.search_near(dual.x, 0.0)
            if len(dual.tables) >= _LEAVES or rounds >= _ROUNDS or dual.is_settled:
                root = Part(dual.packed(), np.full(dual.n, FREE, np.int8))
                self.search = TableSearch(context.problem, self._twins, root)
                self.allowance = 0.3
        self._estimate(min(self.bound, context.bound()) - target)

    def _estimate(self, gap: float) -> None:
        """Each doubling of the time is taken to close as much of the gap as the last did."""
        spent = done() - self._began
        self._history.append((spent, gap))
        fall = next(then for when, then in self._history if when >= spent / 2) - gap
        doublings = min(gap / fall, 8.0) if 0 < fall < np.inf else 8.0
        self.remaining = min(spent * 2.0**doublings, self._listing)
