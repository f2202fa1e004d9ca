"""Which heuristics run when: before the tree, and at its nodes."""

from collections.abc import Callable

import numpy as np

from pyomo_mesp.bounds.rough import rough_bound
from pyomo_mesp.heuristics.hard_constraints import HardConstraints
from pyomo_mesp.heuristics.primal import PrimalHeuristics
from pyomo_mesp.support import work
from pyomo_mesp.support.arrays import Array

# Nodes for HiGHS to find a first subset in, or a better one.
_FIRST = 200
_ANOTHER = 50
# A program with more entries is not worth HiGHS's time once a subset is in hand.
_SMALL_PROGRAM = 5000
# Nodes between two local searches. With rows on demand, nodes are dear and rounding is poor, so
# the incumbent is shaken too: soon after it improves, and ever less often while it does not.
_SEARCH_EVERY = 128
_SHAKE_AFTER = 4
# Idle steps that end a tabu search at a node.
_PATIENCE = 30
# The same before a tree that is not expected to last.
_BRIEF_PATIENCE = 8
# For each unit of effort, the idle generations that end breeding. So many walks that find the
# incumbent again end it sooner, as the landscape is then a simple one.
_GENERATIONS = 10
_REPEATS = 4
# On a large problem: the restarts before the root, and the share of the time that they may take.
_RESTARTS = 3
_BEFORE_ROOT = 0.35
# In one ``restart``.
_MOST_STARTS = 50


class Schedule:
    """If not ``enabled``, only a node's nearly whole solution is tried. ``done`` counts nodes.

    Attributes:
        delegate: Takes the arguments of ``restart``. True if workers will do that instead.
        hard: The neighbourhood search, which takes the place of swaps under hard constraints.
    """

    def __init__(self, heuristics: PrimalHeuristics, enabled: bool, done: int) -> None:
        self.heuristics = heuristics
        self.enabled = enabled
        n = heuristics.criterion.n
        # A step costs s * n, so on a large problem the searches are fewer and shorter.
        self._thrift = min(1.0, 3e4 / (heuristics.s * n))
        self._patience = min(int(100 * self._thrift) + 50, 10 + 4 * n)
        self._improved = 0
        self._next_shake = done + _pause(done)
        self._credit = 0.0
        self._tried: set[bytes] = set()
        self.delegate: Callable[[Array | None, float], bool] = lambda *_: False
        self.hard = HardConstraints(heuristics)

    @property
    def _swaps_pay(self) -> bool:
        return self.enabled and not self.hard.found

    def before_tree(self, ceiling: float, effort: int, nodes: float, brief: bool) -> bool:
        """Greedy starts and HiGHS's; with ``effort``, a rounded relaxation and so many restarts.

        False if HiGHS, which gets at most ``nodes``, says that there is no subset.
        """
        if self.hard.begin(thorough=effort > 0):
            return True
        hopeful = self._begin_with_swaps(ceiling, effort, nodes, brief)
        if effort and hopeful:
            self.hard.after_swaps()
        return hopeful

    def _begin_with_swaps(self, ceiling: float, effort: int, nodes: float, brief: bool) -> bool:
        heuristics = self.heuristics
        patience = _BRIEF_PATIENCE if brief else self._patience
        master = heuristics.master
        limits = heuristics.limits
        hopeful = True
        if heuristics.cores:
            self._on_cores(effort)
        else:
            heuristics.begin(patience)
        entries = len(master.presolved.program.entries.row)
        none = heuristics.incumbent.best is None
        if none or (
            not brief and entries <= _SMALL_PROGRAM and master.program.integer[master.n :].any()
        ):
            hopeful = self.ask_highs(min(_FIRST if none else _ANOTHER, nodes))
        if not (effort and hopeful) or limits.expired or heuristics.cores:
            return hopeful
        if self._thrift > 0.1 and (found := rough_bound(master, ceiling, limits)[0]) is not None:
            heuristics.improve(heuristics.rounded(found.z[: master.n]), patience)
            if 0 < entries <= _SMALL_PROGRAM:
                hopeful = heuristics.from_program(found.z[: master.n], patience, _ANOTHER)
        shakes = int(np.ceil(effort * self._thrift))
        if not heuristics.can_breed:
            shakes *= 3 if master.lazy else 1
        elif self._thrift == 1 and not len(heuristics.estimator.b):
            # Breeding alone does better in the same time.
            shakes = 0
        for _ in range(shakes):
            if not limits.expired:
                heuristics.shake(patience)
        if heuristics.can_breed:
            # With few picks, or few left out, there are few regions to mix.
            picks = min(heuristics.s, master.n - heuristics.s, _GENERATIONS * effort)
            self._breed(int(picks * self._thrift**2) // (1 + bool(len(heuristics.estimator.b))))
        return hopeful

    def _on_cores(self, effort: int) -> None:
        """A large root takes long, so restarts go first, in a share of the time."""
        heuristics = self.heuristics
        limits = self.heuristics.limits
        heuristics.limits = limits if effort else limits.share(_BEFORE_ROOT)
        try:
            heuristics.begin(self._patience)
            for _ in range(max(effort, _RESTARTS)):
                if not heuristics.limits.expired:
                    heuristics.shake(self._patience)
        finally:
            heuristics.limits = limits

    @np.errstate(all="ignore")
    def at_large_node(self, x: Array, spent: float) -> None:
        """Branching gains little there, so the heuristics get as much work as the bound took."""
        self._credit += spent
        ends = work.done() + self._credit
        heuristics = self.heuristics
        if self._credit > 0:
            self.search_near(x, 40)
        if heuristics.cores and heuristics.incumbent.best is not None and work.done() < ends:
            self.restart(None, ends - work.done())
        self._credit = min(ends - work.done(), 0.0)

    @np.errstate(all="ignore")
    def _breed(self, patience: int) -> None:
        """Until so many generations bring nothing, or walks keep ending at the incumbent."""
        heuristics = self.heuristics
        idle = 0
        repeats = 0
        while idle < patience and repeats < _REPEATS and not heuristics.limits.expired:
            before = heuristics.incumbent.value
            idle = idle + 1
            repeats = repeats + heuristics.breed()
            if heuristics.incumbent.value > before:
                idle = repeats = 0

    def ask_highs(self, nodes: float) -> bool:
        slope = self.heuristics.criterion.ceiling().slope
        return self.heuristics.from_program(slope, self._patience, nodes)

    @np.errstate(all="ignore")
    def at_node(self, x: Array, number: int) -> None:
        heuristics = self.heuristics
        incumbent = self.heuristics.incumbent
        if float(x @ (1.0 - x)) < 0.3:
            heuristics.offer(x > 0.5)
        elif number % _SEARCH_EVERY == 0:
            self.search_near(x, _PATIENCE)
        if self._swaps_pay and heuristics.master.lazy and number >= self._next_shake:
            before = incumbent.value
            heuristics.shake(_PATIENCE)
            self._improved = number if incumbent.value > before else self._improved
            self._next_shake = number + _pause(number - self._improved)

    def at_linear_node(self, x: Array, number: int) -> None:
        """Such nodes are cheap and find subsets themselves, so searches come ever less often."""
        if number >= 2 * _SEARCH_EVERY and number.bit_count() == 1:
            self.search_near(x, _PATIENCE)

    @np.errstate(all="ignore")
    def search_near(self, x: Array, patience: int) -> None:
        if self._swaps_pay and not self.heuristics.limits.expired:
            self.heuristics.improve(self.heuristics.rounded(x), patience)

    @np.errstate(all="ignore")
    def restart(self, x: Array | None, amount: float) -> float:
        """Search from near x, or near the incumbent: once, or for this much work. Returns that."""
        if not self.enabled or self.delegate(x, amount):
            return amount
        spent = 0.0
        while not (spent and (spent >= amount or self.heuristics.limits.expired)):
            began = work.done()
            self.heuristics.shake(self._patience) if x is None else self._search_around(x)
            spent += max(work.done() - began, 1e-3, amount / _MOST_STARTS)
        return spent

    def _search_around(self, x: Array) -> None:
        """From x, blurred if its rounding has been tried before."""
        rng = self.heuristics.rng
        key = np.sort(self.heuristics.rounded(x)).tobytes()
        blur = rng.uniform(0.5, 1.2) * rng.random(len(x)) if key in self._tried else 0.0
        self._tried.add(key)
        if self.heuristics.can_breed:
            self.heuristics.breed(x + blur)
        else:
            self.search_near(x + blur, _PATIENCE)


def _pause(idle: int) -> int:
    return min(max(idle // 2, _SHAKE_AFTER), 2 * _SEARCH_EVERY)
