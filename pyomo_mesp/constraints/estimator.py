"""What the rows say of many subsets at once, with no linear program solved.

Each other variable is given the range that its own rows and the Benders cuts so far leave it, and
takes the end that the objective likes. So the estimate is never too low, and it is exact where no
row holds two such variables.
"""

from copy import copy
from functools import cached_property

import numpy as np
from scipy import sparse

from pyomo_mesp.constraints.arithmetic import totals
from pyomo_mesp.constraints.master import Master
from pyomo_mesp.constraints.program import Program, entries_of
from pyomo_mesp.support.arrays import Array, Indices, Mask

# Of the cuts that have been learnt, only the latest count.
_RECENT = 800
# Beyond this many entries, a block of rows is not made dense.
_DENSE = 1_000_000
_FEW_ROWS = 24


class Estimator:
    """Works on *excesses*: each row's terms in x, less its side, with a column for each subset.

    Attributes:
        weight: The criterion's coefficient in the objective.
        weights: That of each of the instance's ``judged`` criteria.
        scale: What violating a row by one unit should cost, at first.
        on_x: Whether there are no other variables, and the criterion is simply maximised.
        simple: Whether there are also only a few rows.
        close: For each two variables, whether they exclude each other, if that is known.
    """

    def __init__(self, master: Master) -> None:
        program = master.program
        pool = master.pool
        n = master.n
        goal = master.objective
        self.gain = program.gain[:n]
        self.offset = program.offset
        self.weight = goal.weight
        recent = np.r_[: pool.kept, max(pool.kept, len(pool) - _RECENT) : len(pool)]
        dense = master.region(recent[:0])
        A = pool.A[recent]
        b = pool.b[recent]
        if len(dense.b_eq):
            E, e = dense.inequalities()
            A = sparse.vstack((A, sparse.csr_array(E)), "csr")
            b = np.append(b, e)
        self.b = b
        X = sparse.csr_array(A[:, :n])
        self._X = X.toarray() if len(b) * n <= _DENSE else X.tocsc()
        self._entries = entries_of(X)
        self._tied = goal.tied
        self._measured = goal.columns
        self.weights = np.ones(1)
        self.range = np.array([[-np.inf], [np.inf]])
        self._pull = np.zeros((len(b), 1))
        others = np.arange(n, program.size)
        others = others[~np.isin(others, goal.columns)]
        if own := goal.columns:
            self.weights = program.gain[own]
            self._pull = A[:, own].toarray()
            self.range = np.array((program.lower[own], program.upper[own]))
        self.scale = max(abs(self.weight), goal.tied * np.abs(program.gain).max()) or 1.0

        self._columns = others
        self._criteria = master.instance.judged
        Y = sparse.csr_array(A[:, others])
        self._coupled = np.diff(Y.indptr) > 0
        self._exact = self._coupled | self._pull.any(axis=1)
        self._Y = Y[self._coupled]
        self._rising = self._Y.maximum(0)
        self._falling = self._Y.minimum(0)
        self._box = np.clip((program.lower[others], program.upper[others]), -1e30, 1e30)
        self._worth = program.gain[others]
        self._whole = program.integer[others]
        self.close: Mask | None = None
        self.on_x = not (len(others) or goal.tied)
        self.simple = self.on_x and len(b) <= _FEW_ROWS
        # For each sign: the entries that bound their variable, sorted by it, and where each starts.
        self._ends = []
        row, _, value = entries = entries_of(self._Y)
        for sign in (-1.0, 1.0):
            mine = entries.where((sign * value > 0) & (np.diff(self._Y.indptr)[row] == 1))
            order = np.argsort(mine.column, kind="stable")
            columns, starts = np.unique(mine.column[order], return_index=True)
            self._ends.append((mine.row[order], mine.value[order, None], columns, starts))

    def among(self, variables: Indices, pairs: Indices, s: int) -> "Estimator":
        """The same for the subsets of these variables. ``pairs`` of places exclude each other."""
        k = len(variables)
        i, j = pairs.T
        A = sparse.csr_array((0, k))
        b = np.zeros(0)
        if len(pairs):
            # A row for each variable: if it is chosen, none of its neighbours is.
            A = sparse.csr_array((np.ones(len(i)), (i, j)), (k, k))
            A = A + A.T + s * sparse.eye_array(k)
            b = np.full(k, float(s))
        own = copy(self)
        X = sparse.vstack((sparse.csr_array(self._X[:, variables]), A), "csr")
        vars(own).pop("by_column", None)
        own.close = A.toarray() > 0 if len(pairs) else None
        own.gain, own.b, own._entries = self.gain[variables], np.append(self.b, b), entries_of(X)
        own._X = X.toarray() if len(own.b) * len(variables) <= _DENSE else X.tocsc()
        own._pull = np.pad(self._pull, ((0, len(b)), (0, 0)))
        own._coupled, own._exact = (np.pad(k, (0, len(b))) for k in (self._coupled, self._exact))
        own.simple = self.on_x and len(own.b) <= _FEW_ROWS
        return own

    def priced(self, prices: Array) -> "Estimator":
        """The same with the rows charged for at these prices, and no longer enforced."""
        own = copy(self)
        own.gain, own.b = self.gain - self.usage(prices), np.full(len(self.b), 1e30)
        return own

    def columns(self, variables: Indices) -> Array:
        block = self._X[:, variables]
        return block if isinstance(block, np.ndarray) else block.toarray()

    @cached_property
    def by_column(self) -> tuple[Indices, Indices, Array]:
        """The terms in x as compressed columns: their starts, rows and values."""
        X = sparse.csc_array(self._X)
        return X.indptr.astype(np.int64), X.indices.astype(np.int64), X.data

    def excess(self, members: Indices) -> Array:
        return self._X[:, members].sum(axis=1) - self.b

    def usage(self, prices: Array) -> Array:
        """What each x costs, at these prices of the rows."""
        return prices @ self._X

    def criterion_weight(self, penalty: float) -> float:
        """What the criterion is worth to a search that pays this for violations."""
        return max(self.weight, 0.0) + penalty * self._tied

    def slope(self, excess: Array) -> Array:
        """The gradient in x of the violation of the rows on x alone."""
        return self.usage(1.0 * ((excess > 1e-9) & ~self._exact))

    def assess(self, excess: Array, values: Array) -> tuple[Array, Array]:
        """What the other variables add to each subset's objective, and its total violation.

        ``values`` has a row for each criterion.
        """
        if self.on_x:
            return np.zeros(values.shape[1]), np.maximum(excess, 0.0).sum(axis=0)
        excess = excess + self._pull @ values
        violation = np.maximum(excess[~self._coupled], 0.0).sum(axis=0)
        violation += np.abs(values - np.clip(values, *self.range[:, :, None])).sum(axis=0)
        bonus, more = self._others(excess[self._coupled])
        return bonus, violation + more

    def point(self, members: Indices, program: Program) -> Array:
        """The subset as a point of the master, with the other variables as they are hoped to be."""
        z = np.clip(0.0, program.lower, program.upper)
        z[: program.n] = np.isin(np.arange(program.n), members)
        excess = self.excess(members)[:, None]
        if self._measured:
            values = [criterion.value(members) for criterion in self._criteria]
            z[self._measured] = np.clip(values, *self.range)
            excess = excess + self._pull @ z[self._measured, None]
        lower, upper = (end[:, 0] for end in self._ranges(excess[self._coupled]))
        liked = np.where(self._worth > 0, upper, np.where(self._worth < 0, lower, 0.0))
        z[self._columns] = np.clip(np.clip(np.clip(liked, -1e6, 1e6), lower, upper), *self._box)
        return z

    def _ranges(self, excess: Array) -> tuple[Array, Array]:
        lower, upper = (np.repeat(end[:, None], excess.shape[1], axis=1) for end in self._box)
        for end, pick, (rows, values, columns, starts) in zip(
            (lower, upper), (np.maximum, np.minimum), self._ends, strict=True
        ):
            if len(rows):
                end[columns] = pick(end[columns], pick.reduceat(-excess[rows] / values, starts))
        lower[self._whole] = np.ceil(lower[self._whole] - 1e-9)
        upper[self._whole] = np.floor(upper[self._whole] + 1e-9)
        return lower, upper

    def _others(self, excess: Array) -> tuple[Array, Array]:
        lower, upper = self._ranges(excess)
        least = excess + self._rising @ lower + self._falling @ upper
        bonus = np.maximum(self._worth, 0.0) @ upper + np.minimum(self._worth, 0.0) @ lower
        return bonus, np.maximum(least, 0.0).sum(axis=0)

    def effects(self, excess: Array, values: Array, moves: Array) -> tuple[Array, Array]:
        """How ``assess`` changes if one x alone moves by its entry of ``moves``, for each x."""
        row, column, value = self._entries.where(~self._exact[self._entries.row])
        change = np.maximum(excess[row] + value * moves[column], 0.0) - np.maximum(excess[row], 0.0)
        bonus = np.zeros(len(moves))
        violation = totals(column, change, len(moves))
        if self._coupled.any() and isinstance(self._X, np.ndarray):
            now = (excess + self._pull @ values)[self._coupled, None]
            bonus, more = self._others(np.hstack((now + self._X[self._coupled] * moves, now)))
            bonus = bonus[:-1] - bonus[-1]
            violation = violation + more[:-1] - more[-1]
        return bonus, violation
