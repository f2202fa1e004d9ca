"""Rules out enumerated subsets in bulk, if they are singular or violate a nonlinear constraint.

A subset is listed by its *picks*, which are positions among the free variables, padded with -1. The
picks are the free variables that it chooses or, with ``left_out``, those that it leaves out. A
subset is *singular* if its matrix is, so that it has no finite value.
"""

import numpy as np

from pyomo_mesp.constraints.master import Master
from pyomo_mesp.constraints.nonlinear.batch import BatchRow
from pyomo_mesp.problem.criterion import FREE, State
from pyomo_mesp.support.arrays import Indices, Small


class Screen:
    """A filter for the subsets that pass enumeration's quick bounds but cannot be solutions.

    The quick bound on a subset's value adds a ridge against rounding, so it is finite for a
    singular subset. If the rest of the objective favours such subsets, each would need a full
    evaluation. So the screen learns from each singular subset which choices caused it.

    Args:
        state: Marks each variable as chosen (1), left out (0) or ``FREE``.
        free: The variables that the picks index.
    """

    def __init__(self, master: Master, state: State, free: Indices, left_out: bool) -> None:
        self.instance = master.instance
        self.state = state
        self.free = free
        self.left_out = left_out
        program = master.presolved.program
        fixed = (state != FREE).nonzero()[0]
        lower = program.lower.copy()
        upper = program.upper.copy()
        lower[fixed] = upper[fixed] = state[fixed]
        self._rows = [BatchRow(row, free, left_out, lower, upper) for row in master.nonlinear]
        # Each learnt pattern has a sign for each free variable: 1 if it must be picked, -1 if it
        # must not, and otherwise 0. A subset matches, and so is singular, if the signs of its picks
        # add up to the stored number of ones.
        self._singular: list[tuple[np.ndarray, int]] = []

    def passing(self, picks: Small, among: Indices) -> Indices:
        """The entries of ``among``, which index rows of ``picks``, that pass the screen."""
        for signs, total in self._singular:
            among = among[signs[picks[among]].sum(axis=1) < total]
        for row in self._rows:
            among = among[row.possible(picks[among])] if len(among) else among
        return among

    def learn(self, picks: Small) -> int:
        """If this subset is singular, rule out every subset that is singular for the same reason.

        The reason is a minimal set of the subset's decisions that still forces singularity. It is
        found by freeing groups of variables, and halving each group that cannot be freed.

        Returns the number of singularity tests that this took, or 0 if the subset is not singular.
        """
        state = self.state.copy()
        picked = np.zeros(len(self.free), bool)
        picked[picks[picks >= 0]] = True
        state[self.free] = picked != self.left_out
        if not self.instance.is_singular(state):
            return 0
        groups = [self.free[picked], self.free[~picked]]
        tests = 1
        while groups:
            trial = state.copy()
            group = groups.pop()
            tests = tests + 1
            trial[group] = FREE
            if self.instance.is_singular(trial):
                state = trial
            elif len(group) > 1:
                groups += np.array_split(group, 2)
        signs = np.where(picked, 1, -1) * (state[self.free] != FREE)
        self._singular.append((np.append(signs, 0).astype(np.int8), int((signs > 0).sum())))
        return tests
