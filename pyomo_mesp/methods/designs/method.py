"""The search for D-, A- and I-optimal designs as an exact method.

It solves the natural bound at the root, and then runs ever deeper threshold trials. They go on
until the proof itself is within reach, and again whenever the proof takes longer than predicted.

The *natural bound* lets the numbers of runs be fractional. The *target* is the value that a design
must beat, and a *gap* is a bound minus the target. A *threshold trial* is a cheaper search that
prunes at a higher value than the target. Its *depth* is how far that value lies below the root's
bound. *Work* is an estimate of computing time, in units of about a second.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from pyomo_mesp.methods.depth_first.method import DepthFirstMethod
from pyomo_mesp.methods.depth_first.trials import Trial, TrialParams, TrialSeries
from pyomo_mesp.methods.interface import MethodContext
from pyomo_mesp.problem.criterion import FREE, Criterion
from pyomo_mesp.problem.structures import RowInformation
from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.work import done

if TYPE_CHECKING:
    from pyomo_mesp.methods.designs.search import Designs, Tangent


class DesignSearchParams:
    """The tuning of the search for designs. A step of a trial is one multiplication.

    Attributes:
        first_depth: The depth of the first trial, as a share of the root's gap.
        least_steps: A trial with fewer steps is too short to predict from.
        short_deepening: After such a trial, or one that gives no new rate of growth, the next one
            is this many times as deep.
        trials: How the later trials are spaced, and how their work is extrapolated.
        heuristic_share: The work for the heuristics, as a share of the work on trials.
        within_reach: The proof begins once it is predicted to need at most this many times the
            latest trial's work on each worker.
        handicap_power: If another method has a gap that is r times smaller, the estimate of the
            remaining work is multiplied by r to this power. r counts as at most 10.
        hopeless_work: The proof is out of reach if it needs this many times the latest trial's
            work.
        outdone_share: This method is outdone if another's gap is below this share of its own.
        endless: The estimate of the remaining work if the proof is out of reach and this method is
            outdone. The scheduler then gives this method its smallest share.
        diving_steps: After a trial with more steps, open nodes are searched for a while even if
            the proof is out of reach, since that may find a better design.
    """

    first_depth = 0.125
    least_steps = 4_000_000
    short_deepening = 1.4
    trials = TrialParams(
        stride=4.0, least_growth=2.0, damping=0.9, most_deepening=0.5, most_log_growth=60.0
    )
    heuristic_share = 0.15
    within_reach = 300.0
    handicap_power = 2.0
    hopeless_work = 1e4
    outdone_share = 0.9
    endless = 1e40
    diving_steps = 40_000_000


class DesignSearch(DepthFirstMethod):
    """Branch and bound on the information matrix, and on whole numbers of runs."""

    name = "design search"
    needs = (RowInformation,)

    @classmethod
    def check_size(cls, criterion: Criterion, free: int, most: int) -> None:
        """It forms no n by n matrix, so it takes any number of candidates."""

    def __init__(self, context: MethodContext) -> None:
        from pyomo_mesp.methods.designs.search import Candidates

        super().__init__(context)
        self._candidates = Candidates(self.subproblem.problem, self.subproblem.twins)
        self._tangent: Tangent | None = None
        self._series = TrialSeries(DesignSearchParams.trials)
        # The trial that is under way, its depth, and its work so far.
        self._trial: Trial | None = None
        self._depth = 0.0
        self._trial_work = 0.0
        # The work that open nodes have been allowed so far, and the work due to the heuristics.
        self._allowed = 0.0
        self._owed = 0.0

    def prepare(self) -> None:
        self.allowance = 0.0
        if self._tangent is None:
            self._solve_root()
        else:
            self._advance_trial(self._tangent)

    def _solve_root(self) -> None:
        began = done()
        tangent = self._tangent = self._candidates.tangent(self.limits)
        self.bound = tangent.bound
        self.remaining = done() - began
        if self.bound > self.target:
            self._run_heuristics(tangent.x)
        self._depth = DesignSearchParams.first_depth * (tangent.bound - self.target)

    def _tables_for(self, tangent: Tangent, threshold: float) -> Designs:
        from pyomo_mesp.methods.designs.search import Designs

        return Designs(self._candidates, tangent, threshold)

    def _advance_trial(self, tangent: Tangent) -> None:
        """Advance the present trial, or begin one. Plan the next step once the trial has ended."""
        began = done()
        if self._trial is None:
            threshold = max(tangent.bound - self._depth, self.target)
            tables = self._tables_for(tangent, threshold)
            descent = tables.descend(np.full(len(tables.order), FREE, np.int8))
            self._trial = Trial(self, descent, threshold)
            self._trial_work = 0.0
        trial = self._trial
        trial.advance()
        took = done() - began
        self._trial_work += took
        self._owed += DesignSearchParams.heuristic_share * took
        self.remaining = max(self.remaining or 0.0, self._trial_work)
        if trial.stuck:
            self._trial = None
            self.tables = self._tables_for(tangent, self.target)
            self.allowance = np.inf
        elif trial.finished:
            self._trial = None
            if self.bound > self.target:
                self._plan(tangent, trial.descent.steps)
        elif self._owed > 0:
            self._run_heuristics(tangent.x)

    def _run_heuristics(self, runs: Array) -> None:
        """Start once from these fractional numbers of runs, spread over each candidate's copies."""
        candidates = self._candidates
        x = np.clip(runs[candidates.kind] - candidates.rank, 0.0, 1.0)
        self._owed -= self.search_near(x, 0.0)

    def _plan(self, tangent: Tangent, steps: int) -> None:
        """After a trial of so many steps: predict the proof, and set the next depth."""
        depth = self._depth
        measured = self._series.record(depth, steps)
        if steps < DesignSearchParams.least_steps or not measured:
            self._depth = DesignSearchParams.short_deepening * depth
            return
        trial_work = self._trial_work
        needed = self._series.predict(trial_work, tangent.bound - self.target - depth)
        self._depth = depth + self._series.deepening(depth)
        # A method whose tables are still growing overrates its own work, so its bound counts too.
        share = (self.best_bound - self.target) / (self.bound - self.target)
        handicap = float(np.clip(share, 0.1, 1.0)) ** -DesignSearchParams.handicap_power
        self.remaining = handicap * max(needed - self._allowed, needed / 4)
        outdone = share < DesignSearchParams.outdone_share
        if needed < DesignSearchParams.within_reach * trial_work * self.context.workers():
            self.allowance = max(2 * needed, 10 * trial_work, self._allowed)
        elif needed > DesignSearchParams.hopeless_work * trial_work and outdone:
            self.remaining = DesignSearchParams.endless
        elif steps > DesignSearchParams.diving_steps:
            self.allowance = trial_work / 4
        if self.allowance:
            self.tables = self._tables_for(tangent, self.target)
            self._allowed += self.allowance
