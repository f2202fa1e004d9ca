"""The search on cluster tables as an exact method.

Each round of preparation gives the tables of ``bounds/cluster/`` more entries, and so a lower
bound. The method goes on with rounds for as long as a round saves more of the depth-first search
than it costs. Threshold trials after each round predict the work of that search.

Each variable has a *table*, with an *entry* for each setting of it and its neighbours. One entry
from each table adds up to a bound on a subset's value. The *target* is the value that a subset must
beat in order to matter. A *threshold trial* is a cheaper search that prunes at a higher value than
the target. Its *depth* is how far that value lies below the tables' bound. The *gap* is that bound
minus the target. *Work* is an estimate of computing time, in units of about a second.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from pyomo_mesp.methods.depth_first.method import DepthFirstMethod
from pyomo_mesp.methods.depth_first.trials import Trial, TrialParams, TrialSeries
from pyomo_mesp.methods.errors import NotApplicable
from pyomo_mesp.methods.interface import MethodContext
from pyomo_mesp.problem.capabilities import Additive
from pyomo_mesp.problem.criterion import FREE
from pyomo_mesp.problem.structures import PrincipalMinors, minors_of
from pyomo_mesp.support import threads
from pyomo_mesp.support.work import done

if TYPE_CHECKING:
    from pyomo_mesp.bounds.cluster.growth import Growth
    from pyomo_mesp.methods.cluster.search import ClusterTries


class ClusterSearchParams:
    """The tuning of the search on cluster tables.

    Attributes:
        early_rounds: The rounds before the tables are worth a trial, or are judged by
            ``hopeless_ratio``.
        hopeless_ratio: Tables that start above the root's relaxation are given up if their gap is
            still this many times its gap after the early rounds.
        heuristic_share: The work for the heuristics, as a share of the work on rounds.
        idle_rounds: After this many rounds without a better subset, that share begins to shrink.
        heuristic_decay: It is then multiplied by this with each round.
        least_heuristic_share: It does not fall below this.
        horizon: The rounds' pace is taken to halve within this many times their work so far.
        trial_share: The work for trials after a round, as a share of that round's work.
        first_depth: The depth of the first trial, as a share of the gap.
        trials: How the later trials are spaced, and how their work is extrapolated.
        unknown_work: The prediction for the search while the trials have shown no growth.
        search_within: While the tables can still grow, the search begins only if it is predicted to
            need at most this many times the work on rounds so far.
        least_saving: It also waits while a round is predicted to save this many times its cost.
    """

    early_rounds = 2
    hopeless_ratio = 300.0
    heuristic_share = 0.25
    idle_rounds = 4
    heuristic_decay = 0.7
    least_heuristic_share = 0.05
    horizon = 2.0
    trial_share = 0.35
    first_depth = 0.1
    trials = TrialParams(
        stride=6.0, least_growth=1.5, damping=0.85, most_deepening=1.0, most_log_growth=40.0
    )
    unknown_work = 1e9
    search_within = 8
    least_saving = 1.5


class ClusterSearch(DepthFirstMethod):
    """Grows the cluster tables by rounds, and searches with them once that is the cheaper way."""

    name = "cluster tables"
    needs = (PrincipalMinors,)
    serial_share = 0.4

    def __init__(self, context: MethodContext) -> None:
        super().__init__(context)
        self._growth: Growth | None = None
        self._tries: ClusterTries | None = None
        self._trials = TrialSeries(ClusterSearchParams.trials)
        self._rounds = 0
        # The round after which the heuristics last improved the incumbent.
        self._improved_round = 0
        # The work on all the rounds and on the latest round, and the work due to the heuristics.
        self._round_work = 0.0
        self._latest_work = 0.0
        self._owed = 0.0
        # After each round: the work on rounds so far, and the gap.
        self._gaps: list[tuple[float, float]] = []
        # The depth of the first trial after the next round, as a share of the gap.
        self._first_depth = ClusterSearchParams.first_depth

    def prepare(self) -> None:
        self.allowance = 0.0
        if self._growth is None:
            self._growth = self._first_tables()
        else:
            self._round(self._growth)
        if not self._growth.refines and self._is_open:
            # Such tables gain fast in their early rounds, even where they will never catch up.
            judged = self._rounds >= ClusterSearchParams.early_rounds
            self.compare_with_root(
                self.bound, ClusterSearchParams.hopeless_ratio if judged else np.inf
            )

    @property
    def _is_open(self) -> bool:
        """Whether there is both a gap to close and time to work on it."""
        return self.bound > self.target and not self.limits.expired

    def _first_tables(self) -> Growth:
        from pyomo_mesp.bounds.cluster.growth import Growth

        began = done()
        problem = self.subproblem.problem
        terms = [term for term in Additive.of(problem.criterion).terms if len(term.variables)]
        if not any(term.weight and minors_of(term.criterion) for term in terms):
            raise NotApplicable("No term with free variables has a well-conditioned matrix.")
        growth = Growth(problem, self.subproblem.root_bound(), self.order)
        self.bound = growth.bound
        self.remaining = done() - began
        return growth

    def _round(self, growth: Growth) -> None:
        """Grow the tables if they can grow, run the heuristics, and decide whether to search."""
        began = done()
        before = growth.bound
        grown = not growth.exhausted or self._rounds <= ClusterSearchParams.early_rounds
        if grown:
            growth.advance(before - self.target, self.limits, self.target)
        # Once the tables are full, each round gives twice as much work to what follows.
        self._latest_work = done() - began if grown else 2 * self._latest_work
        self._round_work += self._latest_work
        self._rounds += 1
        self.bound = min(self.bound, growth.bound)
        self._run_heuristics(growth)
        if not self._is_open:
            return
        if growth.full:
            self.report_full_memory()
        gap = growth.bound - self.target
        pace = self._pace(before - growth.bound, gap)
        horizon = ClusterSearchParams.horizon * self._round_work
        by_rounds = horizon * float(np.expm1(min(gap / pace / horizon, 50.0)))
        self.remaining = by_rounds
        if self._rounds > ClusterSearchParams.early_rounds:
            by_search = self._plan_search(growth, grown, pace)
            self.remaining = by_search if growth.exhausted else min(by_rounds, by_search)

    def _run_heuristics(self, growth: Growth) -> None:
        """Search near the tables' x. The share for that shrinks while the incumbent stays."""
        params = ClusterSearchParams
        idle = self._rounds - self._improved_round
        share = params.heuristic_share * params.heuristic_decay ** max(idle - params.idle_rounds, 0)
        self._owed += max(share, params.least_heuristic_share) * self._latest_work
        if self._owed > 0 and self._is_open:
            before = self.target
            self._owed -= self.search_near(growth.x, self._owed)
            if self.target > before:
                self._improved_round = self._rounds

    def _pace(self, gained: float, gap: float) -> float:
        """The fall of the gap for each unit of work on rounds.

        ``gained`` is the fall of the bound in the latest round, and ``gap`` is recorded as the gap
        after it. One round may gain nothing by chance, so the pace over the last few rounds counts
        too.
        """
        self._gaps.append((self._round_work, gap))
        count = len(self._gaps)
        earlier_work, earlier_gap = self._gaps[max(count // 2 - 1, count - 5, 0)]
        lately = (earlier_gap - gap) / (self._round_work - earlier_work + self._latest_work)
        return max(max(gained, 1e-9) / self._latest_work, lately, 1e-9)

    def _plan_search(self, growth: Growth, grown: bool, pace: float) -> float:
        """Predict the work of a search with these tables, and set the allowance for it.

        ``grown`` says whether this round changed the tables, and ``pace`` is the result of
        ``_pace``. Returns the predicted work.
        """
        from pyomo_mesp.methods.cluster.search import ClusterTries

        if grown or self._tries is None:
            self._tries = ClusterTries(growth.tables, growth.order)
        round_work = self._latest_work
        # Trials run on one thread, so they get a share of the round's time and not of its work.
        trial_work = ClusterSearchParams.trial_share * round_work / threads.count()
        needed = self._run_trials(self._tries, trial_work)
        needed *= threads.count() / self.context.workers()
        self.tables = self._tries
        saving = 0.0
        if not growth.exhausted:
            saving = -needed * np.expm1(-self._trials.rate * pace * round_work)
        within_reach = needed < ClusterSearchParams.search_within * self._round_work
        if within_reach and saving < ClusterSearchParams.least_saving * round_work:
            self.allowance = 2 * needed + round_work
        elif growth.exhausted:
            self.allowance = round_work
        return needed

    def _run_trials(self, tries: ClusterTries, work: float) -> float:
        """Run ever deeper trials for about this much work. Returns the work that a proof needs."""
        series = self._trials
        series.finished.clear()
        began = done()
        depth = self._first_depth * (tries.top - self.target)
        self._first_depth /= 2
        needed = ClusterSearchParams.unknown_work
        earlier_depth = 0.0
        while (finished := self._trial(tries, depth, began + 2 * work)) and self._is_open:
            steps, took = finished
            gap = tries.top - self.target
            deepening = series.deepening(depth) if series.record(depth, steps) else depth / 2
            if series.rate:
                needed = series.predict(took, gap - depth)
            self._first_depth = max(earlier_depth, 0.6 * depth) / gap
            if needed < 2 * work:
                # The proof is as cheap as a trial, so the next trial makes it.
                deepening = gap
            elif earlier_depth and done() + series.params.stride * took > began + work:
                break
            earlier_depth = depth
            depth = min(depth + deepening, gap)
        return needed

    def _trial(self, tries: ClusterTries, depth: float, until: float) -> tuple[int, float] | None:
        """The steps and the work of a trial, or None if it did not end by the work ``until``."""
        n = len(tries.order)
        began = done()
        # The small excess keeps rounding from leaving the threshold just above the target.
        threshold = tries.top - 1.001 * depth
        trial = Trial(self, tries.descend(np.full(n, FREE, np.int8)), threshold)
        while self._is_open and done() < until + 1e-3 and not trial.stuck:
            trial.advance()
            if trial.finished:
                return trial.descent.steps + n, done() - began
        return None
