"""The search for a design with many repeats, whose x counts each candidate's runs.

The relaxation with fractional counts gives a bound, and a good design is near its solution. So the
search looks in ever wider *windows* around that solution. A window limits each count to a range,
and is an ordinary problem on a few binary variables, with a ``Driver`` of its own.

A narrow window can only improve the *incumbent*, which is the best design so far. The bound's
reduced costs give ranges that hold every better design. The window on those ranges comes last, and
its proof is a proof for the whole problem. If the relaxation on counts does not suit the problem
(see ``suits`` in ``bounds/counts.py``), a single window holds every design.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack

import numpy as np

from pyomo_mesp.bounds import counts
from pyomo_mesp.bounds.counts import CountBound
from pyomo_mesp.constraints.counts import CountInstance, Window, nearest_counts
from pyomo_mesp.methods.frontier import Frontier
from pyomo_mesp.methods.state import SearchState
from pyomo_mesp.problem.certificate import check_order, fits_working_set
from pyomo_mesp.search import start
from pyomo_mesp.search.driver import FIRST_BOUND, Driver
from pyomo_mesp.search.settings import Settings, StopReason
from pyomo_mesp.support import work
from pyomo_mesp.support.arrays import Indices
from pyomo_mesp.support.errors import InvalidInputError


class CountSearchParams:
    """The sizes of the windows, and the work that each is allowed.

    Attributes:
        growth: Each window reaches this many times as far from the relaxed counts as the one
            before. The first reaches one run beyond rounding.
        work_per_run: A window may use this much work, in units of about a second, for each run of
            reach. The last window has no such limit, and nor has the widest unless it is the first.
        spare_candidates: For each run of reach, a window takes in this many of the best priced
            candidates that the relaxation does not use.
        small: After the first window, the last is searched at once if it has at most this many
            binary variables, or at most twice as many as the next window would have.
        highs_nodes: The most nodes in which HiGHS looks for feasible counts near the relaxed ones.
            It looks only if the model has other integer variables.
    """

    growth = 4
    work_per_run = 0.25
    spare_candidates = 50
    small = 1000
    highs_nodes = 200


class CountDriver(Driver):
    """Runs the search on counts. Its result is in the same attributes as a ``Driver``'s."""

    instance: CountInstance

    def __init__(
        self,
        instance: CountInstance,
        settings: Settings,
        watch: Callable[[SearchState], None],
        tell: Callable[[str], None] | None = None,
    ) -> None:
        # The checkpoint belongs to the last window, which is then the whole problem.
        super().__init__(instance, settings._replace(checkpoint=None), watch, tell)
        self.settings = settings
        self._latest: Driver | None = None

    @property
    def remaining(self) -> float:
        return np.inf if self._latest is None else self._latest.remaining

    def _stages(self, stack: ExitStack) -> None:
        instance = self.instance
        settings = self.settings
        whole = 0 * instance.copies, instance.copies
        suits = counts.suits(instance)
        is_saved = settings.checkpoint is not None
        if is_saved and suits and not self._affords(*whole):
            raise InvalidInputError(
                f"A checkpoint needs a variable for each of the {instance.counts.n:,} runs that "
                "the repeats allow, and those are too many. Lower repeats, or use no checkpoint."
            )
        self._take_start()
        if not suits:
            # A checkpoint is recognised by all the repeats, even those that no design can use.
            window = instance.whole(None if is_saved else instance.s)
            if not settings.first:
                check_order(window.instance.criterion, instance.least, sparse=True)
            self._search_last(window, -np.inf)
            return
        relaxed = self._relax()
        if relaxed is None:
            self._end_as_infeasible_in_presolve()
            return
        if instance.program.integer[instance.n :].any():
            # The relaxed counts may need fractional values of the other integer variables.
            seconds = self.limits.with_grace().remaining
            nodes = min(CountSearchParams.highs_nodes, self._inner_nodes)
            near = nearest_counts(instance, relaxed.z[: instance.n], seconds, nodes)
            relaxed = relaxed if near is None else relaxed._replace(z=near)
        reach = 1
        while not self._is_over() and self._search_next(relaxed, reach):
            reach *= CountSearchParams.growth

    def _take_start(self) -> None:
        if (z := self.settings.start) is None:
            return
        instance = self.instance
        x = z[: instance.n]
        if x.sum() != instance.s or (x < 0).any() or (x % 1).any():
            self.start = start.Start(None, "The start was not used: it breaks size.")
        else:
            x = x.astype(np.intp)
            floor = np.minimum(x, instance.program.upper[: instance.n].clip(0)).astype(np.intp)
            # One more copy shows the violation of a lower bound.
            high = (x + (instance.columns.lower[: len(x)] > x)).astype(np.intp)
            window = instance.window(np.maximum(floor - 1, 0), high)
            self.start = start.judge(
                window.instance, window.to_copies(z), self.limits, self._inner_nodes
            )
            if (found := self.start.candidate) is not None:
                self.state.incumbent.take(found._replace(z=window.to_counts(found.z)))
        self._report_start(self.start)

    def _relax(self) -> CountBound | None:
        """Solve the relaxation to within a share of the allowed gap, and keep its bound."""

        def tolerance(value: float) -> float:
            return max((self.settings.gap.target(value) - value) / 5, 1e-10 * abs(value))

        def keep(found: CountBound) -> None:
            self.state.lower_ceiling(found.bound, FIRST_BOUND)
            self.watch(self.state)

        with np.errstate(all="ignore"):
            return counts.relax_counts(self.instance, self.limits.with_grace(), tolerance, keep)

    def _is_over(self) -> bool:
        """Whether the incumbent is within the allowed gap of the bound, or the search must stop.

        The first case closes the search, and the second sets ``reason``.
        """
        state = self.state
        if state.bound <= self.settings.gap.target(state.incumbent.value):
            self._close(state.bound, FIRST_BOUND)
            return True
        # The first window is searched even after a limit, so that there is a design to return.
        if self._latest is not None:
            self.reason = self._latest.reason if self._was_interrupted else self._stop_reason()
        return self.reason is not None

    @property
    def _was_interrupted(self) -> bool:
        return self._latest is not None and self._latest.reason == StopReason.INTERRUPT

    def _close(self, bound: float, method: str) -> None:
        """End the search with this bound, which this method has proven."""
        self.state.frontier = Frontier()
        self.state.totals = self.state.totals._replace(closed=bound)
        self._ended_by = method

    def _search_next(self, relaxed: CountBound, reach: int) -> bool:
        """Search the window of this reach, or else the last one. False if no other may follow."""
        instance = self.instance
        settings = self.settings
        target = settings.gap.target(self.state.incumbent.value)
        low, high = self._around(relaxed, reach)
        is_first = self._latest is None
        if settings.checkpoint is not None and not is_first:
            self._search_last(instance.whole(), -np.inf)
            return False
        last = self._with_incumbent(*relaxed.ranges(instance, target))
        small = (last[1] - last[0]).sum() <= max(2 * (high - low).sum(), CountSearchParams.small)
        if small and not is_first and self._affords(*last):
            self._search_last(instance.window(*last), target)
            return False
        is_widest = reach > instance.s or not self._affords(
            *self._around(relaxed, reach * CountSearchParams.growth)
        )
        if is_first:
            own = (
                settings.heuristic()
                if settings.effort is not None
                else settings._replace(first=True)
            )
        else:
            own = settings._replace(effort=settings.effort and 0)
        allowance = np.inf if is_widest and not is_first else CountSearchParams.work_per_run * reach
        own = own._replace(checkpoint=None, workers=1, executor=None, work_limit=allowance)
        self._search_window(instance.window(low, high), own, None)
        if is_widest and not self._is_over():
            self.remark = "The ranges of the counts that are left are too wide to search."
        return not is_widest

    def _around(self, relaxed: CountBound, reach: int) -> tuple[Indices, Indices]:
        """The ranges that reach this far beyond the rounded counts of the relaxed solution."""
        instance = self.instance
        x = relaxed.z[: instance.n]
        upper = instance.program.upper[: instance.n]
        used = x > 0.01
        ranked = np.argsort(-np.where(used, -np.inf, relaxed.reduced), kind="stable")
        used[ranked[: CountSearchParams.spare_candidates * reach]] = True
        low = np.clip(np.floor(x) - reach + 1, instance.program.lower[: instance.n], upper)
        high = np.clip(np.where(used, np.ceil(x) + reach, 0), low, upper)
        low = low.astype(np.intp)
        high = high.astype(np.intp)
        near = np.maximum(low - 1, 0), high
        wide = self._with_incumbent(low, high)
        # A start may be far from the relaxed solution, and must not blow up the window. The first
        # window does without it, since its search ends as soon as it has any design.
        is_close = (wide[1] - wide[0]).sum() <= 2 * (near[1] - near[0]).sum()
        return wide if is_close and self._latest is not None else near

    def _with_incumbent(self, low: Indices, high: Indices) -> tuple[Indices, Indices]:
        """Widen the ranges to hold the incumbent, and to leave each count's last run to choose."""
        if (best := self.state.incumbent.best) is not None:
            x = best.z[: len(low)].astype(np.intp)
            low = np.minimum(low, x)
            high = np.maximum(high, x)
        return np.maximum(low - 1, 0), high

    def _affords(self, low: Indices, high: Indices) -> bool:
        """Whether the window on these ranges is small enough for an exact search."""
        n = int((high - low).sum())
        s = self.instance.s - int(low.sum())
        return n <= self.instance.counts.most_copies and fits_working_set(n, s)

    def _search_last(self, window: Window, outside: float) -> None:
        """Search a window outside which no design is better than ``outside``."""
        driver = self._search_window(window, self.settings, outside)
        self.reason = driver.reason
        self.remark = driver.remark
        state = self.state
        state.short_of_memory = driver.state.short_of_memory
        state.totals = driver.state.totals._replace(nodes=state.totals.nodes, closed=-np.inf)
        if not driver.state.frontier:
            self._close(state.bound, driver.bound_source)

    def _search_window(self, window: Window, settings: Settings, outside: float | None) -> Driver:
        """Run a driver on the window, and take over its incumbents and its count of nodes.

        Its bounds are taken over too if ``outside`` is given, as a bound on all other designs.
        """
        state = self.state
        nodes = state.totals.nodes

        def follow(own: SearchState) -> None:
            state.totals = state.totals._replace(nodes=nodes + own.totals.nodes)
            if outside is not None:
                state.lower_ceiling(max(own.bound, outside), driver.bound_source)
            if (best := own.incumbent.best) is not None and best.value > state.incumbent.value:
                state.incumbent.take(best._replace(z=window.to_counts(best.z)))
            self.watch(state)

        settings = settings._replace(
            start=None,
            node_limit=self._node_budget - nodes,
            work_limit=min(settings.work_limit, max(self.limits.work - work.done(), 0.0)),
        )
        seeks_first = outside is None and self._latest is None
        driver = self._latest = Driver(window.instance, settings, follow)
        driver.ledger = self.ledger
        best = state.incumbent.best
        if best is not None and window.holds(best.z) and not seeks_first:
            driver.state.incumbent.best = best._replace(z=window.to_copies(best.z))
        driver.run()
        follow(driver.state)
        return driver
