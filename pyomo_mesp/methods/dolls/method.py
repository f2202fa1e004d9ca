"""Russian-doll search (Verfaillie, Lemaitre and Schiex) as an exact method.

The variables are put in an order. A *tail* is all the variables from some position on. The method
finds the best r variables of each tail for every r, from the shortest tail to the longest, and each
answer is a bound in the searches of the longer tails. The *tables* hold those answers. *Work* is an
estimate of computing time, in units of about a second.
"""

import numpy as np

from pyomo_mesp.methods.depth_first.method import DepthFirstMethod
from pyomo_mesp.methods.depth_first.tables import LOWEST
from pyomo_mesp.methods.interface import MethodContext
from pyomo_mesp.problem.structures import EntropyDifference, MatrixEntropy
from pyomo_mesp.support.work import done


class DollsParams:
    """The tuning of the Russian-doll search. Lengths of tails are given as shares of n.

    Attributes:
        short_steps: The first so many steps are shorter, to show the pace at little cost.
        least_tail: The whole problem is not searched until a tail of this length is solved.
        usual_tail: Most searches of the whole problem end once a tail of this length is solved.
        first_try: The work on the tails before the whole problem is first searched.
        try_share: Each search of the whole problem gets this share of the work on the tails.
        try_growth: The next search comes when the work on the tails has grown by this factor.
        hopeless_ratio: If the criterion subtracts a second log-determinant, the method gives up if
            its first bound is over this many times as far from a proof as the root's relaxation is.
    """

    short_steps = 6
    least_tail = 0.4
    usual_tail = 0.7
    first_try = 0.01
    try_share = 0.6
    try_growth = 1.6
    hopeless_ratio = 3.0


class RussianDolls(DepthFirstMethod):
    """Solves ever longer tails, and from time to time tries the whole problem with those it has.

    The longest tails cost most and help least, so such a try usually makes the proof.
    """

    name = "russian dolls"
    needs = (MatrixEntropy, EntropyDifference)
    tried_first = True
    serial_share = 0.0

    def __init__(self, context: MethodContext) -> None:
        from pyomo_mesp.methods.dolls.search import Dolls, TailSolver

        super().__init__(context)
        self._dolls = Dolls(self.subproblem.problem, self.order)
        self._tails = TailSolver(self._dolls)
        # After each step: the work on the tails so far, and the length of the longest solved tail.
        self._history = [(0.0, 0)]
        self._next_try = DollsParams.first_try

    def prepare(self) -> None:
        """Solve longer tails, and make new tables from them when a try at the search is due."""
        dolls = self._dolls
        n = len(dolls.C)
        if len(dolls.R):
            # Where the two matrices nearly cancel, bounding each by itself loses too much.
            hadamard = float(np.sort(dolls.gain)[n - dolls.s :].sum()) + dolls.offset
            self.compare_with_root(min(self.bound, hadamard), DollsParams.hopeless_ratio)
        began = done()
        tail = self._tails.advance(halvings=max(DollsParams.short_steps - len(self._history), 0))
        spent = self._history[-1][0] + done() - began
        self._history.append((spent, tail))
        self.remaining = self._remaining_work(n)
        self.allowance = 0.0
        if tail < n and (spent < self._next_try or tail < DollsParams.least_tail * n):
            return
        self.tables = tables = dolls.without(n - tail)
        best = tables.best[0, dolls.s]
        self.bound = best + dolls.offset if best > LOWEST else -np.inf
        self.allowance = DollsParams.try_share * spent if tail < n else np.inf
        self._next_try = DollsParams.try_growth * spent
        if (subset := self._tails.best_subset()) is not None:
            self.offer(subset)

    def _remaining_work(self, n: int) -> float:
        """Extrapolate the work as a power of the tail's length, with an exponent of at least 2."""
        spent, tail = self._history[-1]
        earlier, shorter = self._history[max(len(self._history) // 4, 1)]
        power = np.log(spent / earlier) / np.log((tail + 1) / shorter) if shorter < tail else 0.0
        lengthening = max(DollsParams.usual_tail * n / max(tail, 1), 1.1)
        return spent * float(np.expm1(min(max(power, 2.0) * np.log(lengthening), 50.0)))
