"""The cluster bound's tables, whose entries add up to an overestimate of any subset's value.

x marks which s of the n candidates are chosen. The *frame* (see ``frames.py``) writes a subset's
value as a constant plus (1/2) ldet K[T,T], where T_i is the column of K for the 0/1 setting of
variable i. Conditioning on less can only raise a variance, so

    ldet K[T,T] <= sum_i log var(T_i | T_N(i)),

where the *neighbours* N(i) are some of the variables before i. The *cluster* of i is i and N(i).
Table i has an *entry* with that term for each setting of the cluster. If the criterion subtracts a
log-determinant, the entry also subtracts a like term, which is conditioned on more.

Tables that share variables may be *linked*. Any function of the shared variables may be added to
one and subtracted from the other without changing any subset's total. Value is likewise shifted
between the tables and the multipliers of the linear constraints (*rows*). Each table's greatest
entry is kept at 0, so the constant that is left is the bound.

The *affinity* W of two variables estimates how much the bound gains from making them neighbours.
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


class ClusterTableParams:
    """The tuning of the tables.

    Attributes:
        links_per_table: The number of links that each table chooses. With fewer the tables do not
            come to agree, and more only cost time.
        draws: The number of settings that are sampled from each table to update the frame.
        most_new_neighbours: The most neighbours that a table gains in one call of ``grow``.
        chunk_size: The number of entries that are transformed at a time, which fits in the cache.
    """

    links_per_table = 4
    draws = 32
    most_new_neighbours = 4
    chunk_size = 2**16


# The most variables in a cluster, since a setting is stored in the bits of a signed 32-bit integer.
WIDEST = 31


class ClusterTables:
    """The tables of all the variables.

    ``compiled/entries.py`` describes the arrays ``members``, ``sizes``, ``starts`` and ``masks``,
    which say which setting of which cluster each entry is for.

    Attributes:
        local: Each entry's term from the log variances alone.
        values: Each entry's value, including the linear objective and everything shifted.
        p: The relaxed x: each variable's probability of being chosen, as ``balance`` estimates it.
        duals: The multipliers of the constraint sum(x) = s, and then of the rows.
        usage: The same constraints as resources, for testing whether an entry violates one.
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
        self._set_duals(
            np.eye(1, len(self.duals))[0] * np.sort(np.diff(self.values)[::2])[-problem.s]
        )

    @property
    def bound(self) -> float:
        """The upper bound that the tables prove, including the allowance for rounding."""
        return self.frame.base + self._constant + float(self.duals @ self._sides) + self._rounding

    def __len__(self) -> int:
        return len(self.masks)

    def _each(self, values: Array) -> Array:
        """Expand one value for each table to one for each entry."""
        return np.repeat(values, np.diff(self.starts))

    def _by_tables(
        self, work_per_entry: float, loop: Callable[..., Any], *arguments: Any
    ) -> list[Any]:
        """Run a compiled loop over all the tables, using threads if there is enough work.

        Returns the loop's result for each run of consecutive tables.
        """
        runs = threads.runs(self.starts, work_per_entry * len(self))
        return threads.spread(lambda run: loop(*arguments, self.starts, run.start, run.stop), runs)

    def _by_links(self, loop: Callable[..., None], *arguments: Any, forward: bool = True) -> None:
        """Run a compiled loop over all the links, in stages whose threads share no table."""
        for stage in self._stages if forward else reversed(self._stages):
            threads.spread(partial(loop, *arguments), stage)

    def _centre(self, additions: int = 1) -> None:
        """Move each table's greatest entry into the constant, and allow for rounding.

        ``additions`` is the number of floating-point additions that each entry has had since the
        last call.
        """
        tops, sizes = np.empty((2, self.n))
        self._by_tables(2e-9, entries.centre, self.values, tops, sizes)
        self._constant += float(tops.sum())
        self._rounding += EPS * ((additions + 2) * float(sizes.sum()) + 2 * abs(self._constant))

    def _set_duals(self, duals: Array) -> None:
        """Adopt these multipliers, and adjust the entries so that the bound stays valid."""
        change = duals - self.duals
        self.duals = duals
        self.values -= self._each(change @ self._A) * (self.masks & 1)
        size = (np.abs(change) @ abs(self._A)).sum() + np.abs(duals) @ np.abs(self._sides)
        self._rounding += EPS * (len(duals) + 2) * float(size)
        self._centre()

    def fill(self) -> None:
        """Recompute the entries' log variances after a change to the clusters or the frame."""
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
        """Add the neighbours with most affinity per new entry, up to ``most`` entries in all.

        Returns whether any were added. Call ``fill`` and ``link`` afterwards.
        """
        G = np.tril(W, -1)
        rows = np.arange(self.n)[:, None]
        steps = np.arange(min(ClusterTableParams.most_new_neighbours, self.n))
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
        """Add variable ``new[i]`` to cluster i wherever ``taken[i]``, doubling its entries."""
        places = np.arange(WIDEST)
        bits = ((self.members > new[:, None]) & (places < self.sizes[:, None])).sum(axis=1)
        starts = np.append(0, (np.diff(self.starts) << taken).cumsum())
        masks, source = np.empty((2, starts[-1]), np.int32)
        entries.insert_bits(self.starts, self.masks, np.where(taken, bits, -1), masks, source)
        self.starts = starts
        self.masks = masks
        self.sizes = self.sizes + taken
        self.values = self.values[source]
        self.local = self.local[source]
        self.members = np.take_along_axis(
            self.members, places - (taken[:, None] & (places > bits[:, None])), 1
        )
        self.members[taken, bits[taken]] = new[taken]

    def keep(self, kept: Mask) -> bool:
        """Drop the entries that are not ``kept``. Call ``link`` afterwards.

        If that would leave a table empty, nothing is dropped and the result is False.
        """
        counts = np.add.reduceat(kept, self.starts[:-1])
        if counts.all():
            self.starts = np.append(0, counts.cumsum())
            self.masks = self.masks[kept]
            self.values = self.values[kept]
            self.local = self.local[kept]
        return bool(counts.all())

    def feasible(self) -> Mask:
        """A mask of the entries whose settings do not by themselves violate a row or sum(x) = s."""
        kept = np.ones(len(self), bool)
        entries.check_rows(self.members, self.sizes, self.starts, self.masks, *self.usage, kept)
        return kept

    def link(self, W: Array | None) -> None:
        """Choose the links by the affinity W, or keep the present links if W is None.

        Then find, for each link, which entries of its two tables agree on their shared variables.
        """
        if W is not None:
            W = W + np.diag(W.max(axis=1) / 2 + 1e-12)
            overlaps = np.triu(
                links.choose_links(self.members, self.sizes, W, ClusterTableParams.links_per_table)
            )
            self._ends = np.ascontiguousarray(np.argwhere(overlaps))
            self._shared = overlaps[overlaps > 0].astype(float)
        lengths = np.diff(self.starts)[self._ends].ravel()
        offsets = (lengths.cumsum() - lengths).reshape(-1, 2)
        ids = np.empty(lengths.sum(), np.int32)
        widths = np.empty(len(offsets), np.int64)
        self._links = self.starts, self._ends, offsets, ids, widths

        def number(run: slice) -> None:
            link_arrays = self.starts, self._ends[run], offsets[run], ids, widths[run]
            links.number_settings(self.members, self.sizes, self.masks, *link_arrays)

        threads.spread(number, threads.runs(np.append(offsets[:, 0], len(ids)), 1e-8 * len(ids)))
        costs = lengths.reshape(-1, 2).sum(axis=1)
        self._stages = stages(self._ends, costs, self.n, threads.count(2e-9 * len(ids)))
        charge(5e-4 + 1e-8 * len(ids))
        self._degrees = np.array([np.bincount(side, minlength=self.n) for side in self._ends.T])

    def balance(self, tau: float, passes: int) -> None:
        """Lower the bound by passing messages along the links and updating the multipliers.

        Each table is treated as the distribution proportional to exp(values / tau), at the
        temperature tau. A pass makes linked tables agree on the marginals of their shared
        variables, and takes a Newton step in the multipliers.
        """
        A = self._A
        duals = self.duals.copy()
        places = np.append(0, self._links[-1].cumsum())
        rows = A.indptr.astype(np.int64), A.indices.astype(np.int64), A.data, self._sides, duals
        factors = np.ones(places[-1])
        floor = np.log(messages.TINY)
        totals, tilt = np.empty((2, self.n))
        weights = self._weights = _map_in_chunks(
            lambda v: np.exp(np.maximum(v / tau, floor)), self.values
        )
        linked = (*self._links, places)
        table_arrays = (weights, self.masks, self.p, totals)
        for pass_number in range(passes):
            odd = bool(pass_number & 1)
            self._by_links(messages.match_marginals, weights, *linked, factors, odd, forward=odd)
            self._by_tables(1e-9, messages.means, *table_arrays)
            messages.price(self.p, *rows, tau, tilt)
            self._by_tables(1e-9, messages.reweigh, *table_arrays, tilt)
        self._by_links(
            messages.send, self.values, *linked, _map_in_chunks(lambda v: tau * np.log(v), factors)
        )
        self._centre(2 * int(self._degrees.max(initial=0)))
        self._set_duals(duals)
        charge(5e-4 + 2e-9 * (passes + 3) * len(self._links[3]))

    def move_frame(self, step: float) -> None:
        """Take one fixed-point step on the frame, and recompute the entries.

        The frame moves towards the one that fits the settings which the last ``balance`` found
        likely. ``step``, from 0 to 1, is the share of the way that it goes.
        """
        arguments = self._weights, ClusterTableParams.draws, self.members, self.sizes, self.masks
        parts = (
            self._by_tables(1e-7, entries.residual_moments, K, *arguments) for K in self.frame.K
        )
        moments = [sum(by_thread[1:], by_thread[0]) for by_thread in parts]
        self.frame = self.frame.moved(moments, step)
        charge(len(moments) * self.n * (2e-5 + 7e-10 * self.n**2))
        self.fill()

    def tightened(self, passes: int, to_the_front: bool = False) -> "ClusterTables":
        """A copy after passes that exchange max-marginals between linked tables.

        These remove the slack that the smoothing in ``balance`` leaves in the bound. With
        ``to_the_front``, a last pass moves as much as possible to the earliest tables, where a
        depth-first search meets it soonest.
        """
        other = copy(self)
        other.values = self.values.copy()
        other._tighten(passes, to_the_front)
        return other

    def _tighten(self, passes: int, to_the_front: bool) -> None:
        """Do the passes of ``tightened`` in place, in alternating directions."""
        for pass_number in range(passes + to_the_front):
            side = 1 if pass_number == passes else (passes - pass_number) % 2
            senders = self._ends[:, side]
            shares = 1.0 / self._degrees.max(axis=0)[senders]
            if pass_number == passes:
                shares = self._shared**4 / np.bincount(senders, self._shared**4)[senders]
            order = np.argsort(senders * (1 - 2 * side), kind="stable")
            messages.gather(self.values, *self._links, order, side, shares)
            self._centre(4 * int(self._degrees.max(initial=0)))
            charge(1e-4 + 3e-9 * len(self._links[3]))

    def ceilings(self) -> Array:
        """For each entry, an upper bound on the subsets that agree with it.

        The bounds come from dynamic programming on a spanning tree of the links.
        """
        n = self.n
        a, b = self._ends.T
        # The links may not connect all the tables. An extra vertex n, joined to every table, makes
        # one tree of the forest.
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
        """Each table's maximum of ``values`` with its own variable out (row 0) and in (row 1)."""
        by_setting = (np.where(self.masks & 1 == v, values, -np.inf) for v in (0, 1))
        return np.array([np.maximum.reduceat(side, self.starts[:-1]) for side in by_setting])

    def cut(self) -> Cut:
        """A linear upper bound in x on the criterion plus the problem's linear objective.

        It is valid only if no entry has been dropped.
        """
        outside, inside = self.maxima(self.values)
        rounding = self._rounding + 4 * self.n * EPS * float(np.abs(outside + inside).sum())
        constant = self.frame.base + self._constant + float(outside.sum()) + rounding
        return Cut(constant, inside - outside + self.duals @ self._A)


def _map_in_chunks(function: Callable[[Array], Array], values: Array) -> Array:
    """Apply an elementwise function, in chunks that fit in the cache and that threads share."""
    found = np.empty_like(values)

    def piece(low: int) -> None:
        found[low : low + ClusterTableParams.chunk_size] = function(
            values[low : low + ClusterTableParams.chunk_size]
        )

    threads.spread(piece, range(0, len(values), ClusterTableParams.chunk_size))
    return found


def _usage(problem: Residual) -> Usage:
    """The problem's constraints as resources that the variables' settings use up.

    The first two rows are sum(x) <= s and sum(x) >= s. Choice 2 j + v sets variable j to v.
    """
    n = len(problem.gain)
    ones = np.ones((1, len(problem.gain)))
    A = sparse.vstack((ones, -ones, problem.A), "coo")
    room = np.concatenate(((problem.s, -problem.s), problem.b)) - A.minimum(0).sum(axis=1)
    amounts = np.abs(A.data), (2 * A.col + (A.data > 0), A.row)
    return Usage.of(sparse.csr_array(amounts, (2 * n, len(room))), room)
