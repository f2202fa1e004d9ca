"""Branch and bound on the tables. A node inherits its parent's leaves and prices, and adds to them.

Once a node has few enough subsets they are listed, and once it has lost many candidates its tables
are built again, as they then reach further.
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
from pyomo_mesp.support.limits import overdue
from pyomo_mesp.support.work import charge


def reduced(problem: Residual, state: State) -> Residual:
    """The problem on the free variables."""
    criterion, constant = Conditioning.of(problem.criterion).given(state)
    free = state == FREE
    ones = state == 1
    offset = problem.offset + constant + float(problem.gain[ones].sum())
    offset += 1e-14 * (abs(problem.offset) + float(np.abs(problem.gain[ones]).sum()))
    A, b = (problem.A[:, free], problem.b - problem.A @ ones) if len(problem.b) else problem[4:]
    return Residual(criterion, problem.s - int(ones.sum()), problem.gain[free], offset, A, b)


class Part(NamedTuple):
    """A dual on the variables that the ``base`` leaves free."""

    dual: TableDual
    base: State

    def whole(self, values: Any) -> Any:
        found = self.base.astype(values.dtype)
        found[self.base == FREE] = values
        return found

    @property
    def state(self) -> State:
        return self.whole(self.dual.state)


def tighten(dual: TableDual, target: float, leaves: float) -> None:
    """Advance until the tables have so many leaves, and then until the bound stalls."""
    gaps = [np.inf] * 2
    while dual.bound > target and not overdue():
        gaps.append(dual.bound - target)
        dual.advance(target, VarianceSearchParams.most_leaves)
        grown = len(dual.tables) >= leaves or dual.tables.is_whole
        if len(gaps) > VarianceSearchParams.most_rounds or (
            grown and not dual.bound - target < VarianceSearchParams.stalled_share * gaps[-2]
        ):
            return


class TableSearch(SearchTables):
    """``starts`` has the parents of open nodes, as far as memory allows. Workers keep their own."""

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
        self.starts[state.tobytes()] = part
        held = sum(len(own.dual.tables) for own in list(self.starts.values()))
        for key in list(self.starts)[
            : len(self.starts) // 4 * (held > 2 * VarianceSearchParams.kept_leaves)
        ]:
            self.starts.pop(key, None)

    def bounded(self, state: State, target: float) -> Part:
        """A node's dual, from the nearest start."""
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
            if (
                seconds_to_list(len(free), picks) <= VarianceSearchParams.most_listing
                or search.root is None
            ):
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
        if (
            left > dual.picks > 1
            and seconds_to_list(left, dual.picks) > VarianceSearchParams.most_listing
        ):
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
    score = Screening.of(problem.criterion).scorer(np.full(n, FREE, np.int8), False, 1.0)
    values = score(np.arange(n, dtype=np.int32)[:, None]) + problem.gain + problem.offset + 1e-12
    A, b = dense_rows(problem)
    values[(b[:, None] < A).any(axis=0)] = -np.inf
    return [(min(values[j], bound), _filled(state, np.arange(n) == j)) for j in values.argsort()]
