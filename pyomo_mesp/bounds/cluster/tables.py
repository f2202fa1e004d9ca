"""A table for each variable, whose entries add up to an over-estimate of any subset's value.

Conditioning on less can only raise a variance, so ldet K[T,T] <= sum_i log var(T_i | T_N(i)), where
N(i) holds some of the variables before i. Table i lists that term for the settings of i and N(i),
less the like term of any log-determinant that is subtracted, which is conditioned on more.
Value may be shifted between tables, and between them and the rows' multipliers. Each table's
greatest entry is kept at 0, so the constant that is left is the bound.
"""

from collections.abc import Callable
from copy import copy
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, minimum_spanning_tree

from pyomo_mesp.bounds.cluster.compiled import entries, links, messages
from pyomo_mesp.bounds.cluster.frames import Frames
from pyomo_mesp.bounds.cluster.stages import stages
from pyomo_mesp.problem.residual import Residual, Usage
from pyomo_mesp.support import threads
from pyomo_mesp.support.arrays import Array, Indices, Mask
from pyomo_mesp.support.results import Cut
from pyomo_mesp.support.rounding import EPS
from pyomo_mesp.support.work import charge

# A setting is the bits of a 32-bit integer.
WIDEST = 31
# Links that each table chooses. Fewer leave the tables disagreeing, and more only cost time.
_LINKS = 4
# Settings drawn from each table to move the frame, and variables that one may gain at a time.
_DRAWS = 32
_GAINED = 4
_PIECE = 2**16


class ClusterTables:
    """The layout of the arrays is described in ``kernels/entries.py``.

    Attributes:
        local: Each entry's log-variance.
        values: The same with all that has been shifted.
        p: The soft marginals of x.
        duals: The multipliers of the cardinality, then of the rows.
    """

    def __init__(self, problem: Residual, frame: Frames, x: Array) -> None:
        n = self.n = len(x)
        self.problem = problem
        self.frame = frame
        self.p = x.copy()
        self.usage = _usage(problem)
        self._A = sparse.vstack((np.ones((1, n)), problem.A), "csr")
        self._sides = np.append(float(problem.s), problem.b)
        self.members = np.repeat(np.arange(n)[:, None], WIDEST, axis=1)
        self.sizes = np.ones(n, np.int64)
        self.starts = 2 * np.arange(n + 1)
        self.masks = np.tile(np.array((0, 1), np.int32), n)
        self.local = np.zeros(2 * n)
        self.values: Array = np.repeat(problem.gain, 2) * self.masks
        self.duals = np.zeros(len(self._sides))
        self._constant = problem.offset
        self._rounding = 0.0
        self.fill()
        self._charge(np.eye(1, len(self.duals))[0] * np.sort(np.diff(self.values)[::2])[-problem.s])

    @property
    def bound(self) -> float:
        return self.frame.base + self._constant + float(self.duals @ self._sides) + self._rounding

    def __len__(self) -> int:
        return len(self.masks)

    def _each(self, values: Array) -> Array:
        return np.repeat(values, np.diff(self.starts))

    def _by_tables(self, each: float, kernel: Callable[..., Any], *arguments: Any) -> list[Any]:
        """Run a kernel over all the tables, on threads if ``each`` entry's work makes that pay."""
        runs = threads.runs(self.starts, each * len(self))
        return threads.spread(
            lambda run: kernel(*arguments, self.starts, run.start, run.stop), runs
        )

    def _by_links(self, kernel: Callable[..., None], *arguments: Any, forward: bool = True) -> None:
        for stage in self._stages if forward else reversed(self._stages):
            threads.spread(partial(kernel, *arguments), stage)

    def _centre(self, additions: int = 1) -> None:
        """``additions`` counts those that each entry has had since the last time."""
        tops, sizes = np.empty((2, self.n))
        self._by_tables(2e-9, entries.centre, self.values, tops, sizes)
        self._constant += float(tops.sum())
        self._rounding += EPS * ((additions + 2) * float(sizes.sum()) + 2 * abs(self._constant))

    def _charge(self, duals: Array) -> None:
        """Move to these multipliers."""
        change = duals - self.duals
        self.duals = duals
        self.values -= self._each(change @ self._A) * (self.masks & 1)
        size = (np.abs(change) @ abs(self._A)).sum() + np.abs(duals) @ np.abs(self._sides)
        self._rounding += EPS * (len(duals) + 2) * float(size)
        self._centre()

    def fill(self) -> None:
        """Bring the log-variances up to date with the clusters and the frame."""
        local = np.zeros(len(self))
        layout = (self.members, self.sizes, self.masks)
        for K, weight in zip(self.frame.K, self.frame.weights, strict=True):
            self._by_tables(1e-7, entries.add_variances, K, weight, local, *layout)
        for subtracted, weight in self.frame.less:
            self._by_tables(1e-7, entries.subtract_variances, subtracted.T, weight, local, *layout)
        self.values += local - self.local
        self.local = local
        self._centre(2)
        charge(1e-3 + 5e-8 * self.n**2 + 1e-7 * len(self) * len(self.frame.K))

    def grow(self, W: Array, most: float) -> bool:
        """Add the neighbours of most affinity per entry, up to this many entries in all."""
        G = np.tril(W, -1)
        rows = np.arange(self.n)[:, None]
        steps = np.arange(min(_GAINED, self.n))
        G[rows, self.members] = 0.0
        best = np.argpartition(-G, steps, axis=1)[:, steps]
        costs = np.diff(self.starts)[:, None] << steps
        worth = G[rows, best] / costs * (self.sizes[:, None] + steps < WIDEST)
        ranked = np.argsort(-worth, axis=None, kind="stable")
        taken = np.zeros(worth.shape, bool)
        taken.flat[ranked[costs.flat[ranked].cumsum() <= most - len(self)]] = True
        taken &= worth > 0
        for step in steps[taken.any(axis=0)]:
            self._add(best[:, step], taken[:, step])
        return bool(taken.any())

    def _add(self, new: Indices, taken: Mask) -> None:
        places = np.arange(WIDEST)
        bits = ((self.members > new[:, None]) & (places < self.sizes[:, None])).sum(axis=1)
        starts = np.append(0, (np.diff(self.starts) << taken).cumsum())
        masks, source = np.empty((2, starts[-1]), np.int32)
        entries.insert_bits(self.starts, self.masks, np.where(taken, bits, -1), masks, source)
        self.starts, self.masks, self.sizes = starts, masks, self.sizes + taken
        self.values, self.local = self.values[source], self.local[source]
        self.members = np.take_along_axis(
            self.members, places - (taken[:, None] & (places > bits[:, None])), 1
        )
        self.members[taken, bits[taken]] = new[taken]

    def keep(self, kept: Mask) -> bool:
        """Drop the other entries, which unlinks the tables. False if that would empty one."""
        counts = np.add.reduceat(kept, self.starts[:-1])
        if counts.all():
            self.starts = np.append(0, counts.cumsum())
            self.masks, self.values, self.local = (
                self.masks[kept],
                self.values[kept],
                self.local[kept],
            )
        return bool(counts.all())

    def feasible(self) -> Mask:
        """The entries that break no row by themselves."""
        kept = np.ones(len(self), bool)
        entries.check_rows(self.members, self.sizes, self.starts, self.masks, *self.usage, kept)
        return kept

    def link(self, W: Array | None) -> None:
        """Choose the links by this affinity, or keep them; and find the entries that agree."""
        if W is not None:
            W = W + np.diag(W.max(axis=1) / 2 + 1e-12)
            overlaps = np.triu(links.choose_links(self.members, self.sizes, W, _LINKS))
            self._ends = np.ascontiguousarray(np.argwhere(overlaps))
            self._shared = overlaps[overlaps > 0].astype(float)
        lengths = np.diff(self.starts)[self._ends].ravel()
        offsets = (lengths.cumsum() - lengths).reshape(-1, 2)
        ids = np.empty(lengths.sum(), np.int32)
        widths = np.empty(len(offsets), np.int64)
        self._links = self.starts, self._ends, offsets, ids, widths

        def number(run: slice) -> None:
            own = self.starts, self._ends[run], offsets[run], ids, widths[run]
            links.number_settings(self.members, self.sizes, self.masks, *own)

        threads.spread(number, threads.runs(np.append(offsets[:, 0], len(ids)), 1e-8 * len(ids)))
        costs = lengths.reshape(-1, 2).sum(axis=1)
        self._stages = stages(self._ends, costs, self.n, threads.count(2e-9 * len(ids)))
        charge(5e-4 + 1e-8 * len(ids))
        self._degrees = np.array([np.bincount(side, minlength=self.n) for side in self._ends.T])

    def balance(self, tau: float, passes: int) -> None:
        """Match the marginals of the weights exp(table / tau), and move the multipliers."""
        A = self._A
        duals = self.duals.copy()
        places = np.append(0, self._links[-1].cumsum())
        rows = A.indptr.astype(np.int64), A.indices.astype(np.int64), A.data, self._sides, duals
        factors = np.ones(places[-1])
        floor = np.log(messages.TINY)
        totals, tilt = np.empty((2, self.n))
        weights = self._weights = _mapped(lambda v: np.exp(np.maximum(v / tau, floor)), self.values)
        linked = (*self._links, places)
        own = (weights, self.masks, self.p, totals)
        for turn in range(passes):
            odd = bool(turn & 1)
            self._by_links(messages.match_marginals, weights, *linked, factors, odd, forward=odd)
            self._by_tables(1e-9, messages.means, *own)
            messages.price(self.p, *rows, tau, tilt)
            self._by_tables(1e-9, messages.reweigh, *own, tilt)
        self._by_links(
            messages.send, self.values, *linked, _mapped(lambda v: tau * np.log(v), factors)
        )
        self._centre(2 * int(self._degrees.max(initial=0)))
        self._charge(duals)
        charge(5e-4 + 2e-9 * (passes + 3) * len(self._links[3]))

    def move_frame(self, step: float) -> None:
        """Fit M to the settings that the last ``balance`` found likely."""
        given = self._weights, _DRAWS, self.members, self.sizes, self.masks
        parts = (self._by_tables(1e-7, entries.residual_moments, K, *given) for K in self.frame.K)
        moments = [sum(own[1:], own[0]) for own in parts]
        self.frame = self.frame.moved(moments, step)
        charge(len(moments) * self.n * (2e-5 + 7e-10 * self.n**2))
        self.fill()

    def tightened(self, passes: int, to_the_front: bool = False) -> "ClusterTables":
        """A copy after passes of max-marginals, which remove what smoothing left in the bound.

        ``to_the_front`` ends by giving all that can be moved to the earliest tables, where a search
        meets it soonest.
        """
        other = copy(self)
        other.values = self.values.copy()
        other._tighten(passes, to_the_front)
        return other

    def _tighten(self, passes: int, to_the_front: bool) -> None:
        for turn in range(passes + to_the_front):
            side = 1 if turn == passes else (passes - turn) % 2
            own = self._ends[:, side]
            shares = 1.0 / self._degrees.max(axis=0)[own]
            if turn == passes:
                shares = self._shared**4 / np.bincount(own, self._shared**4)[own]
            order = np.argsort(own * (1 - 2 * side), kind="stable")
            messages.gather(self.values, *self._links, order, side, shares)
            self._centre(4 * int(self._degrees.max(initial=0)))
            charge(1e-4 + 3e-9 * len(self._links[3]))

    def ceilings(self) -> Array:
        """For each entry, a bound on the subsets that use it, from a spanning tree of the links."""
        n = self.n
        a, b = self._ends.T
        # A further vertex joins the parts of a forest.
        ends = np.append(a, np.arange(n)), np.append(b, np.full(n, n))
        # SciPy 1.16 takes only 32-bit indices here.
        ends = ends[0].astype(np.int32), ends[1].astype(np.int32)
        graph = sparse.csr_array((np.append(-self._shared, np.full(n, -0.5)), ends), (n + 1, n + 1))
        order, parents = breadth_first_order(minimum_spanning_tree(graph), n, directed=False)
        order = order[1:][parents[order[1:]] < n].astype(np.int64)
        low, high = np.sort((order, parents[order]), axis=0)
        found = self.values.copy()
        chosen = np.searchsorted(a * n + b, low * n + high)
        messages.spread_over_tree(found, *self._links, chosen, (order == high).astype(np.int64))
        return found + (self.bound + 8 * n * EPS * messages.DEPTH)

    def maxima(self, values: Array) -> Array:
        """For each variable, the greatest of its table's values with it out, and with it in."""
        own = (np.where(self.masks & 1 == v, values, -np.inf) for v in (0, 1))
        return np.array([np.maximum.reduceat(side, self.starts[:-1]) for side in own])

    def cut(self) -> Cut:
        """A cut on ``ldet C[S,S] + gain @ x + offset``, if no entry has been dropped."""
        outside, inside = self.maxima(self.values)
        rounding = self._rounding + 4 * self.n * EPS * float(np.abs(outside + inside).sum())
        constant = self.frame.base + self._constant + float(outside.sum()) + rounding
        return Cut(constant, inside - outside + self.duals @ self._A)


def _mapped(function: Callable[[Array], Array], values: Array) -> Array:
    """A function of each value, in pieces that stay in the cache and that threads can share."""
    found = np.empty_like(values)

    def piece(low: int) -> None:
        found[low : low + _PIECE] = function(values[low : low + _PIECE])

    threads.spread(piece, range(0, len(values), _PIECE))
    return found


def _usage(problem: Residual) -> Usage:
    """The cardinality, as two rows, and the others. Choice 2 j + v sets variable j to v."""
    n = len(problem.gain)
    ones = np.ones((1, len(problem.gain)))
    A = sparse.vstack((ones, -ones, problem.A), "coo")
    room = np.concatenate(((problem.s, -problem.s), problem.b)) - A.minimum(0).sum(axis=1)
    amounts = np.abs(A.data), (2 * A.col + (A.data > 0), A.row)
    return Usage.of(sparse.csr_array(amounts, (2 * n, len(room))), room)
