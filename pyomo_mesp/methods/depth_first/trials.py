"""Threshold trials, which predict the work of a depth-first search before it is made.

A trial searches the whole problem, but prunes at a threshold above the target. A trial that ends
has proven its threshold to be a bound. The *depth* of a trial is the distance of its threshold
below the tables' own bound. The work grows about exponentially with the depth, so a few cheap
trials show how much work the search at the target itself will need.

The *incumbent* is the best feasible subset found so far. The *target* is the value that a subset
must beat: the incumbent's, plus the allowed gap. The *tables* are the prepared arrays with which
the search bounds a partial subset. *Work* is an estimate of computing time, in units of about a
second.
"""

from dataclasses import dataclass

import numpy as np

from pyomo_mesp.methods.depth_first.method import DepthFirstMethod
from pyomo_mesp.methods.depth_first.tables import DONE, LEAF, CountedDescent


class Trial:
    """One search at a threshold, which is advanced a few milliseconds at a time.

    Attributes:
        finished: Whether it has searched everything, and lowered the method's bound.
        stuck: Whether it has reached a subset that could not be evaluated. It cannot go on then,
            because only an open node can keep such a subset for later.
    """

    def __init__(self, method: DepthFirstMethod, descent: CountedDescent, threshold: float) -> None:
        self.method = method
        self.descent = descent
        self.threshold = threshold
        self.finished = False
        self.stuck = False

    def advance(self) -> None:
        """Run the descent once, and offer any subset that it reaches to the incumbent."""
        method = self.method
        threshold = max(self.threshold, method.target)
        status = self.descent.run(threshold)
        if status == DONE:
            method.bound = min(method.bound, threshold)
            self.finished = True
        elif status == LEAF:
            self.stuck = not method.offer(self.descent.leaf()[1])


@dataclass(frozen=True)
class TrialParams:
    """The tuning of one method's series of trials.

    Attributes:
        stride: Each trial aims at this many times the steps of the one before.
        least_growth: The rate of growth is measured only between two trials whose steps differ by
            more than this factor.
        damping: The rate falls as the depth grows, so a prediction uses this share of it.
        most_deepening: A trial is deeper than the one before by at most this share.
        most_log_growth: The limit on the logarithm of a predicted growth, which keeps it finite.
    """

    stride: float
    least_growth: float
    damping: float
    most_deepening: float
    most_log_growth: float


class TrialSeries:
    """The finished trials on one set of tables, and the growth of the work that they show.

    Attributes:
        finished: The depth and the steps of each trial.
        rate: The rise in the logarithm of the steps for each unit of depth. It is 0 until it has
            been measured, and it is kept when ``finished`` is cleared for new tables.
    """

    def __init__(self, params: TrialParams) -> None:
        self.params = params
        self.finished: list[tuple[float, int]] = []
        self.rate = 0.0

    def record(self, depth: float, steps: int) -> bool:
        """Add a finished trial. Returns whether it gave a new measurement of the rate."""
        smaller = [
            (earlier_depth, earlier_steps)
            for earlier_depth, earlier_steps in self.finished
            if 0 < self.params.least_growth * earlier_steps < steps
        ]
        self.finished.append((depth, steps))
        if smaller:
            earlier_depth, earlier_steps = smaller[-1]
            self.rate = np.log(steps / earlier_steps) / (depth - earlier_depth)
        return bool(smaller)

    def predict(self, work: float, further_depth: float) -> float:
        """The work of a search that goes this much deeper than a trial which took this work."""
        log_growth = self.params.damping * self.rate * further_depth
        return work * float(np.exp(min(log_growth, self.params.most_log_growth)))

    def deepening(self, depth: float) -> float:
        """How much deeper the next trial should be than one at this depth."""
        return min(np.log(self.params.stride) / self.rate, self.params.most_deepening * depth)
