"""Rules out, in bulk, listed subsets that the scores and the linear rows would let through."""

import numpy as np

from pyomo_mesp.constraints.master import Master
from pyomo_mesp.constraints.nonlinear.batch import BatchRow
from pyomo_mesp.problem.criterion import FREE, State
from pyomo_mesp.support.arrays import Indices, Small


class Screen:
    """For subsets that break a nonlinear row, or are singular for a reason that has been seen.

    A score has a ridge against rounding, so it is finite for a singular subset. If the rest of the
    objective favours such subsets, they would all have to be judged one by one.

    Args:
        free: The variables that the picks are places in.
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
        # A subset is singular if its picks' signs add up to the number that goes with them.
        self._singular: list[tuple[np.ndarray, int]] = []

    def passing(self, picks: Small, among: Indices) -> Indices:
        """Those of these rows of ``picks`` that are not ruled out."""
        for signs, total in self._singular:
            among = among[signs[picks[among]].sum(axis=1) < total]
        for row in self._rows:
            among = among[row.possible(picks[among])] if len(among) else among
        return among

    def learn(self, picks: Small) -> int:
        """If this subset is singular, rule out all that share a least set of its choices.

        Returns how many tests that took, or 0 if it is not singular.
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
