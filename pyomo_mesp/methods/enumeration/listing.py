"""Enumeration, so that no problem takes much longer than brute force would.

Subsets are listed in batches, and the criteria score them. Propagation then bounds the other
variables, which is exact for floors, for the worst of several blocks and for opening variables. The
subsets that may still beat the incumbent, and that pass the ``Screen``, are judged in full, best
first.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from pyomo_mesp.constraints.linear import objective_rounding
from pyomo_mesp.constraints.master import Master
from pyomo_mesp.methods.enumeration.counting import MOST, SECONDS_EACH, free_sizes
from pyomo_mesp.methods.enumeration.screen import Screen
from pyomo_mesp.methods.symmetry import twin_rows
from pyomo_mesp.problem.capabilities import (
    Screening,
)
from pyomo_mesp.problem.criterion import FREE, State
from pyomo_mesp.problem.region import FEASIBILITY
from pyomo_mesp.support.arrays import Array, Indices, Mask, Small
from pyomo_mesp.support.limits import Limits
from pyomo_mesp.support.work import charge

# Entries of one batch, and the work that may go into it: a few milliseconds.
_BATCH = 200_000
_BUDGET = 2_000_000
# The work that counting may take, if only the rows can make the subsets few enough.
_COUNTING = 60_000_000
# The most entries that a count may list. Under a free size, each subset is as wide as the largest.
_COUNTED_ENTRIES = 400_000_000
# Subsets that turn out no better than the incumbent: before the criteria are bounded from below as
# well, and before the scores are taken to miss too much. One with y to solve for counts as many.
_ONE_SIDED = 20
_MOST_REJECTED = 4000
_SOLVED = 20
# About so many tests for singularity take as long as judging one subset.
_TESTS = 4
# Row entries are rounded down to multiples of this, so that their sums are exact.
_GRID = 2.0**-40


class SubsetListing:
    """Of the subsets that agree with a state. It needs the kernels.

    A subset is listed by its *picks*: the free variables that it takes or, if those are fewer, that
    it leaves out.

    Attributes:
        finished: Whether every subset has been judged, or shown not to beat the target.
        hopeless: Whether it should be given up.
    """

    def __init__(self, master: Master, state: State, twins: list[Indices]) -> None:
        self.master = master
        self.state = state
        instance = master.instance
        program = master.program
        count, sizes = free_sizes(instance, state)
        self.free = (state == FREE).nonzero()[0][:count]
        self.left_out = sizes.start + sizes.stop - 1 > count
        self.least = count - sizes.stop + 1 if self.left_out else sizes.start
        self.width = max(self.least + len(sizes) - 1, 0)
        # The point with no picks. The slacks join y, after the blocks' values.
        self.start = np.zeros(program.size)
        self.start[: master.n], self.start[self.free] = state == 1, self.left_out
        others = np.append((state == FREE).nonzero()[0][count:], np.arange(master.n, program.size))
        others = np.append(program.measured, others[~np.isin(others, program.measured)]).astype(int)

        E, e = master.region(master.eager[:0]).inequalities()
        order = twin_rows(twins, program.size)
        A, b = master.all_rows(state.nonzero()[0])
        A = sparse.vstack((A, sparse.csr_array(E), order), "csr")
        b = np.concatenate((b, e, np.zeros(order.shape[0])))
        sign = -1.0 if self.left_out else 1.0
        Y = A[:, others]
        X = sign * A[:, self.free]
        room = b + FEASIBILITY * (1.0 + np.abs(b)) - A @ self.start
        box = np.array((program.lower[others], program.upper[others]))
        self._listed = _for_listing(X, room - _least(Y, box))
        coupled = np.diff(Y.indptr) > 0
        whole = program.integer[others]
        worth = program.gain[others]
        if not program.measured:
            # The criterion is then a first y of its own, in no row.
            Y = sparse.hstack((sparse.csr_array((len(b), 1)), Y), "csr")
            box = np.hstack(([[-np.inf], [np.inf]], box))
            whole = np.append(False, whole)
            worth = np.append(1.0, worth)
        self._bounded = (
            sign * program.gain[self.free], *_compressed(X[coupled].tocsc()), room[coupled],
            *_compressed(Y[coupled]), np.ascontiguousarray(box), whole, worth,
        )  # fmt: skip
        rounding = objective_rounding(master.region(master.eager[:0]))
        self._offset = program.offset + float(program.gain @ self.start) + rounding
        self._cost = _SOLVED if instance.program.size > master.n + len(program.measured) else 1
        self._scorers: list[list[Callable[[Small], Array]]] = []
        self._screen = Screen(master, state, self.free, self.left_out)
        self._rejected = 0
        self.finished = not sizes
        self.hopeless = False
        self._restart()

    def _restart(self) -> None:
        self._room, self._picks = self._listed[-1].copy(), np.zeros(self.width + 1, np.int64)
        self._cursor = np.array([0, (self._room < 0).sum(), 0], np.int64)
        self._empty = self.least == 0

    def _next_batch(self) -> Small:
        from pyomo_mesp.methods.enumeration.compiled import list_subsets

        out = np.full((_BATCH // (self.width + 4), self.width), -1, np.int32)
        state = self._room, self.least, self._picks, self._cursor
        first = int(self._empty)
        self._empty = False
        out = out[: first + list_subsets(*self._listed[:-1], *state, out[first:], _BUDGET)]
        charge(2e-4 + 2.5e-9 * _BUDGET * (self._cursor[0] >= 0))
        return out

    def count(self, limits: Limits) -> float:
        """How many subsets meet the rows on x, or inf if that is too many or takes too long."""
        total = 0
        most = min(MOST, _COUNTED_ENTRIES // max(self.width, 1))
        while self._cursor[0] >= 0 and total <= most and self._cursor[2] < _COUNTING:
            if limits.expired:
                break
            total += len(self._next_batch())
        ended = self._cursor[0] < 0
        self._restart()
        return total if ended else np.inf

    def _values(self, picks: Small) -> Array:
        """The least and the most of each criterion, for each subset."""
        criteria = self.master.instance.judged
        for side in (1.0, -1.0)[len(self._scorers) : 1 + (self._rejected > _ONE_SIDED)]:
            self._scorers.append(
                [Screening.of(k).scorer(self.state, self.left_out, side) for k in criteria]
            )
        charge(SECONDS_EACH / 2 * len(picks) * len(criteria))
        values = np.full((2, len(criteria), len(picks)), -np.inf)
        for row, scorers in zip((1, 0), self._scorers, strict=False):
            values[row] = [score(picks) for score in scorers]
        return values

    def step(self, target: Callable[[], float], judge: Callable[[Mask, float], bool]) -> None:
        """One batch. ``judge`` takes a subset and its bound, and says whether it was better."""
        from pyomo_mesp.methods.enumeration.compiled import bound_objectives

        picks = self._next_batch()
        goal = self.master.objective
        while len(picks) and not self.hopeless:
            sides = 1 + (self._rejected > _ONE_SIDED)
            floor = target() - self._offset
            bounds = bound_objectives(picks, self._values(picks), *self._bounded, floor)
            ranked = self._screen.passing(picks, (bounds > floor).nonzero()[0])
            ranked = ranked[np.argsort(-bounds[ranked], kind="stable")]
            picks = picks[ranked]
            bounds = bounds[ranked] + self._offset
            for k, bound in enumerate(map(goal.round_down, bounds)):
                if bound <= target() or self.hopeless:
                    picks = picks[:0]
                    break
                chosen = self.start[: self.master.n] > 0
                chosen[self.free[picks[k][picks[k] >= 0]]] = not self.left_out
                better = judge(self.master.instance.padded(chosen), bound)
                tests = 0 if better or sides == 1 else self._screen.learn(picks[k])
                self._rejected += 0 if better else self._cost + tests // _TESTS
                self.hopeless |= self._rejected > _MOST_REJECTED
                if tests or k + 1 == len(picks) or sides < 1 + (self._rejected > _ONE_SIDED):
                    picks = picks[k + 1 :]
                    break
        self.finished = self._cursor[0] < 0 and not self.hopeless


def _compressed(A: sparse.csr_array | sparse.csc_array) -> tuple[Indices, Indices, Array]:
    return A.indptr.astype(np.int64), A.indices.astype(np.int64), A.data.astype(float)


def _least(Y: sparse.csr_array, box: Array) -> Array:
    """The least that each row's terms in y can be, rounded down."""
    terms = Y.data * np.where(Y.data > 0, box[0, Y.indices], box[1, Y.indices])
    row = np.repeat(np.arange(Y.shape[0]), np.diff(Y.indptr))
    return np.bincount(row, terms - 1e-14 * np.abs(terms), Y.shape[0]).astype(float)


def _for_listing(X: sparse.csr_array, room: Array) -> tuple[Indices, Indices, Array, Array, Array]:
    """The rows that a subset could break, by column, as ``list_subsets`` takes them."""
    kept = X.maximum(0).sum(axis=1) > room
    X = X[kept].sorted_indices()
    room = room[kept]
    row = np.repeat(np.arange(len(room)), np.diff(X.indptr))
    units = np.ldexp(1.0, -np.frexp(np.bincount(row, np.abs(X.data), len(room)))[1])
    amount = np.floor(X.data * units[row] / _GRID) * _GRID
    # Each row's total is within [-1, 0], so a running sum over many rows needs whole numbers.
    freed = np.cumsum(np.maximum(-amount / _GRID, 0.0).astype(np.int64))
    rest = (freed[X.indptr[1:][row] - 1] - freed) * _GRID
    order = np.argsort(X.indices, kind="stable")
    first = np.searchsorted(X.indices[order], np.arange(X.shape[1] + 1))
    room = np.ceil(np.maximum(room * units, -2.0) / _GRID) * _GRID
    return first, row[order], amount[order], rest[order], room
