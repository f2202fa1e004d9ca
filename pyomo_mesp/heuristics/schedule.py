"""Decides which heuristics run when: before branch and bound (the *tree*), and at its nodes.

The problem is to choose s of n variables, and x is a node's fractional solution. The *incumbent* is
the best feasible solution so far. A *row* is a linear constraint. A *walk* is one run of tabu
search over swaps, and its *patience* is the number of steps without improvement after which it
ends. To *shake* is to replace a random part of the incumbent and walk from there. To *breed* is to
cross good subsets with new local optima. With very many candidates, walks run on *cores*, which are
small sets of promising candidates. HiGHS is the MIP solver.

``effort`` is the nominal number of random restarts before the tree, and may be 0. *Work* is a
deterministic estimate of running time, in units of about a second.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from pyomo_mesp.heuristics.hard_constraints import HardConstraints
from pyomo_mesp.heuristics.primal import PrimalHeuristics
from pyomo_mesp.support import work
from pyomo_mesp.support.arrays import Array


class HeuristicScheduleParams:
    """How often the heuristics run, and for how long.

    Attributes:
        first_highs_nodes: HiGHS's node limit when it seeks a first feasible subset.
        later_highs_nodes: HiGHS's node limit when there is an incumbent already, and in ``deepen``.
        small_program: Once there is an incumbent, HiGHS is used only if the rows have at most this
            many nonzeros.
        walk_interval: The number of tree nodes between two walks from a rounded x. Twice this is
            the longest interval between shakes, and the first node at which ``at_linear_node``
            walks.
        least_shake_interval: The least number of tree nodes between two shakes. The tree shakes
            only if it adds rows on demand, because its nodes are then costly and their x round
            poorly. The interval grows while the shakes fail.
        node_patience: The patience of a walk at a tree node.
        brief_patience: The patience of a walk before a tree that is expected to finish quickly.
        generations: Breeding ends after at most this many generations without improvement for each
            unit of effort.
        random_starts: Breeding from greedy starts has a patience of at most min(s, n - s)
            generations. For each generation of patience that this cap removes, breeding from random
            subsets gets this many.
        repeats: Breeding also ends once this many walks have ended at the incumbent's value again,
            which suggests that there are few local optima.
        core_shakes: With cores, the least number of shakes before the tree's root.
        core_share: With cores, the share of a time limit that the first subset may take.
        most_starts: The most starts in one call of ``restart``.
    """

    first_highs_nodes = 200
    later_highs_nodes = 50
    small_program = 5000
    walk_interval = 128
    least_shake_interval = 4
    node_patience = 30
    brief_patience = 8
    generations = 10
    random_starts = 3
    repeats = 4
    core_shakes = 3
    core_share = 0.6
    most_starts = 50


class Schedule:
    """Runs the heuristics at the right moments of a search.

    ``done`` is the number of nodes that the search has expanded already.

    Attributes:
        enabled: Whether to search during the tree. If not, a node only offers its rounded x, when
            that x is nearly integral.
        delegate: A hook that takes the arguments of ``restart``. It returns True if parallel
            workers will do that restart, so that this thread need not.
        hard: Runs the large neighbourhood search, which replaces swaps if the constraints make
            nearly all of them infeasible.
        _size_factor: A factor of at most 1 on the number and the length of the searches.
        _improved: The number of the node at which a shake last improved the incumbent.
        _credit: Minus the work by which ``at_large_node`` has overrun its allowance.
        _tried: The rounded subsets from which ``restart`` has already started.
    """

    def __init__(self, heuristics: PrimalHeuristics, enabled: bool, done: int) -> None:
        self.heuristics = heuristics
        self.enabled = enabled
        n = heuristics.criterion.n
        # A step costs s * n, so on a large problem the searches are fewer and shorter.
        self._size_factor = min(1.0, 3e4 / (heuristics.s * n))
        self._patience = min(int(100 * self._size_factor) + 50, 10 + 4 * n)
        self._improved = 0
        self._next_shake = done + _shake_interval(done)
        self._credit = 0.0
        self._tried: set[bytes] = set()
        self.delegate: Callable[[Array | None, float], bool] = lambda *_: False
        self.hard = HardConstraints(heuristics)

    @property
    def _walks_enabled(self) -> bool:
        """Whether walks run in the tree. They stop if the neighbourhood search takes over."""
        return self.enabled and not self.hard.found

    def before_tree(
        self, effort: int, nodes: float, brief: bool, relax: Callable[[], Array | None]
    ) -> bool:
        """Find a first incumbent, from greedy starts and from HiGHS's solutions.

        On cores, go on with shakes. Otherwise, with a positive ``effort``, go on with ``deepen``.
        If ``hard.begin`` runs the neighbourhood search, that replaces all of this.

        Args:
            nodes: A cap on HiGHS's node limit in its first run.
            brief: Whether the tree is expected to finish quickly, so that little should be spent.
            relax: Is called after the first starts, so that a cheap bound comes before the longer
                searches. It may return the relaxation's x.

        Returns:
            False if HiGHS reports that the problem is infeasible, and otherwise True.
        """
        if self.hard.begin(thorough=effort > 0):
            relax()
            return True
        if not self._begin_with_swaps(nodes, brief):
            return False
        x = relax()
        if self.heuristics.cores:
            self._shake_on_cores(effort)
        elif effort and not self.deepen(effort, x):
            return False
        if effort:
            self.hard.after_swaps()
        return True

    def _begin_with_swaps(self, nodes: float, brief: bool) -> bool:
        """Walk from the first starts. The arguments and the result are as for ``before_tree``."""
        heuristics = self.heuristics
        master = heuristics.master
        short = brief and not heuristics.cores
        with self._time_for_cores():
            heuristics.begin(HeuristicScheduleParams.brief_patience if short else self._patience)
        if heuristics.incumbent.best is None:
            return self.ask_highs(min(HeuristicScheduleParams.first_highs_nodes, nodes))
        is_small = (
            len(master.presolved.program.entries.row) <= HeuristicScheduleParams.small_program
        )
        if is_small and not brief and master.program.integer[master.n :].any():
            return self.ask_highs(min(HeuristicScheduleParams.later_highs_nodes, nodes))
        return True

    def deepen(self, effort: int, x: Array | None) -> bool:
        """Walk from a relaxation's x, if there is one, and then shake and breed.

        Returns False if HiGHS reports that the problem is infeasible, and otherwise True.
        """
        heuristics = self.heuristics
        master = heuristics.master
        limits = heuristics.limits
        patience = self._patience
        entries = len(master.presolved.program.entries.row)
        maybe_feasible = True
        if x is not None and not limits.expired:
            heuristics.improve(heuristics.rounded(x), patience)
            if 0 < entries <= HeuristicScheduleParams.small_program:
                nodes = HeuristicScheduleParams.later_highs_nodes
                maybe_feasible = heuristics.from_program(x, patience, nodes)
        shakes = int(np.ceil(effort * self._size_factor))
        if not heuristics.can_breed:
            shakes *= 3 if master.lazy else 1
        elif self._size_factor == 1 and not len(heuristics.estimator.b):
            # On a small problem without rows, the time is better spent on breeding.
            shakes = 0
        for _ in range(shakes):
            if not limits.expired:
                heuristics.shake(patience)
        if heuristics.can_breed:
            # If few variables are chosen, or few are left out, two subsets have few parts to
            # exchange. Then the variety of the starts matters more, so some are wholly random.
            generations = HeuristicScheduleParams.generations * effort
            from_greedy = min(heuristics.s, master.n - heuristics.s, generations)
            from_random = HeuristicScheduleParams.random_starts * (generations - from_greedy)
            share = self._size_factor**2 / (1 + bool(len(heuristics.estimator.b)))
            self._breed(int(share * from_greedy), at_random=False)
            self._breed(int(share * from_random), at_random=True)
        return maybe_feasible

    @contextmanager
    def _time_for_cores(self) -> Iterator[None]:
        """Limit a search on cores to a share of the time, so that some is left for a bound."""
        heuristics = self.heuristics
        limits = heuristics.limits
        if heuristics.cores:
            heuristics.limits = limits.share(HeuristicScheduleParams.core_share)
        try:
            yield
        finally:
            heuristics.limits = limits

    def _shake_on_cores(self, effort: int) -> None:
        """Shake the incumbent several times. The root of so large a problem takes long to solve."""
        for _ in range(max(effort, HeuristicScheduleParams.core_shakes)):
            if not self.heuristics.limits.expired:
                self.heuristics.shake(self._patience)

    @np.errstate(all="ignore")
    def at_large_node(self, x: Array, spent: float) -> None:
        """Run the heuristics at a node with very many free variables, whose bound took ``spent``.

        Branching gains little at such a node, so the heuristics get as much work as the bound took.
        Any overrun is deducted at the next such node.
        """
        self._credit += spent
        ends = work.done() + self._credit
        heuristics = self.heuristics
        if self._credit > 0:
            self.search_near(x, 40)
        if heuristics.cores and heuristics.incumbent.best is not None and work.done() < ends:
            self.restart(None, ends - work.done())
        self._credit = min(ends - work.done(), 0.0)

    @np.errstate(all="ignore")
    def _breed(self, patience: int, at_random: bool) -> None:
        """Breed until ``patience`` generations in a row fail to improve the incumbent.

        Each generation starts from a random subset if ``at_random``, and otherwise from a
        randomised greedy one. Breeding ends sooner if the walks keep returning to the incumbent's
        value.
        """
        heuristics = self.heuristics
        idle = 0
        repeats = 0
        while (
            idle < patience
            and repeats < HeuristicScheduleParams.repeats
            and not heuristics.limits.expired
        ):
            before = heuristics.incumbent.value
            x = heuristics.rng.random(heuristics.master.n) if at_random else None
            idle = idle + 1
            repeats = repeats + heuristics.breed(x)
            if heuristics.incumbent.value > before:
                idle = repeats = 0

    def ask_highs(self, nodes: float) -> bool:
        """Walk from a subset that HiGHS finds within this node limit.

        HiGHS maximises a linear upper bound on the criterion. Returns False if it reports that the
        problem is infeasible.
        """
        slope = self.heuristics.criterion.ceiling().slope
        return self.heuristics.from_program(slope, self._patience, nodes)

    @np.errstate(all="ignore")
    def at_node(self, x: Array, number: int) -> None:
        """Run the heuristics that are due at the tree node with this number and solution x.

        A nearly integral x is rounded and offered. Walks and shakes run at intervals.
        """
        heuristics = self.heuristics
        incumbent = self.heuristics.incumbent
        if float(x @ (1.0 - x)) < 0.3:
            heuristics.offer(x > 0.5)
        elif number % HeuristicScheduleParams.walk_interval == 0:
            self.search_near(x, HeuristicScheduleParams.node_patience)
        if self._walks_enabled and heuristics.master.lazy and number >= self._next_shake:
            before = incumbent.value
            heuristics.shake(HeuristicScheduleParams.node_patience)
            self._improved = number if incumbent.value > before else self._improved
            self._next_shake = number + _shake_interval(number - self._improved)

    def at_linear_node(self, x: Array, number: int) -> None:
        """Run a walk if one is due at a node that a linear program has bounded.

        Such nodes are cheap and often find subsets themselves, so a walk runs only when the node's
        number is a large power of two.
        """
        if number >= 2 * HeuristicScheduleParams.walk_interval and number.bit_count() == 1:
            self.search_near(x, HeuristicScheduleParams.node_patience)

    @np.errstate(all="ignore")
    def search_near(self, x: Array, patience: int) -> None:
        """Walk from the rounded x, unless walks are turned off or the limits have expired."""
        if self._walks_enabled and not self.heuristics.limits.expired:
            self.heuristics.improve(self.heuristics.rounded(x), patience)

    @np.errstate(all="ignore")
    def restart(self, x: Array | None, amount: float) -> float:
        """Search repeatedly from near x, or from near the incumbent if x is None.

        It searches at least once, and until it has done ``amount`` of work. Returns the work done,
        or ``amount`` itself if the heuristics are disabled or workers take over the task.
        """
        if not self.enabled or self.delegate(x, amount):
            return amount
        spent = 0.0
        while not (spent and (spent >= amount or self.heuristics.limits.expired)):
            began = work.done()
            self.heuristics.shake(self._patience) if x is None else self._search_around(x)
            spent += max(work.done() - began, 1e-3, amount / HeuristicScheduleParams.most_starts)
        return spent

    def _search_around(self, x: Array) -> None:
        """Breed or walk from the rounded x, adding noise to x if that start was used before."""
        rng = self.heuristics.rng
        key = np.sort(self.heuristics.rounded(x)).tobytes()
        noise = rng.uniform(0.5, 1.2) * rng.random(len(x)) if key in self._tried else 0.0
        self._tried.add(key)
        if self.heuristics.can_breed:
            self.heuristics.breed(x + noise)
        else:
            self.search_near(x + noise, HeuristicScheduleParams.node_patience)


def _shake_interval(idle: int) -> int:
    """The number of nodes until the next shake, after ``idle`` nodes without a successful one."""
    return min(
        max(idle // 2, HeuristicScheduleParams.least_shake_interval),
        2 * HeuristicScheduleParams.walk_interval,
    )
