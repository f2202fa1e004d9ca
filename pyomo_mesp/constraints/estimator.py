"""Fast estimates of the objective and constraint violation of many subsets, for the heuristics.

x is the n binary choices, and y is the other variables. A *row* is a linear constraint of the
master problem, including the cuts found so far. A row's *excess* is its terms in x minus its
right-hand side. Arrays of excesses have a column for each subset.

No linear program is solved. Each y gets the range that is allowed by the rows in which it is the
only y, and takes the end of that range which is best for the objective. So the estimate of the
objective is never too low, and it is exact if no row contains two y.

The *master problem* is the presolved problem. Its *pool* holds its rows and its *cuts*, which are
valid inequalities that were added later.
"""

from copy import copy
from functools import cached_property

import numpy as np
from scipy import sparse

from pyomo_mesp.constraints.arithmetic import totals
from pyomo_mesp.constraints.master import Master
from pyomo_mesp.constraints.program import Program, entries_of
from pyomo_mesp.support.arrays import Array, Indices, Mask


class EstimatorParams:
    """The limits on the size of an estimator.

    Attributes:
        recent_cuts: Of the cuts that the pool may delete, only this many of the latest are used.
        dense_entries: The rows' terms in x are stored as a dense matrix up to this many entries.
            With more, ``effects`` ignores the rows that contain y.
        few_rows: An estimator can be ``simple`` only if it has at most this many rows.
    """

    recent_cuts = 800
    dense_entries = 1_000_000
    few_rows = 24


class Estimator:
    """Estimates, from a subset's excesses, its violation and the objective terms in y.

    Attributes:
        gain: The linear objective coefficients of x.
        b: The right-hand sides of the rows.
        weight: The criterion's coefficient in the objective.
        weights: The objective coefficient of each criterion in ``Instance.evaluated_criteria``.
        range: The lower bounds and the upper bounds on those criteria's values.
        scale: A suitable first penalty for violating a row by one unit.
        on_x: Whether there are no y apart from the criteria's values, no constraint limits those
            values, and ``weight`` is positive.
        simple: Whether ``on_x`` holds and there are only a few rows.
        close: A matrix that is True on its diagonal and for the ``pairs`` given to ``among``. It is
            None in any estimator that was not given such pairs.
    """

    def __init__(self, master: Master) -> None:
        program = master.program
        pool = master.pool
        n = master.n
        objective = master.objective
        self.gain = program.gain[:n]
        self.offset = program.offset
        self.weight = objective.weight
        recent = np.r_[
            : pool.kept, max(pool.kept, len(pool) - EstimatorParams.recent_cuts) : len(pool)
        ]
        dense = master.region(recent[:0])
        A = pool.A[recent]
        b = pool.b[recent]
        if len(dense.b_eq):
            E, e = dense.inequalities()
            A = sparse.vstack((A, sparse.csr_array(E)), "csr")
            b = np.append(b, e)
        self.b = b
        X = sparse.csr_array(A[:, :n])
        self._X = X.toarray() if len(b) * n <= EstimatorParams.dense_entries else X.tocsc()
        self._entries = entries_of(X)
        self._tied = objective.tied
        self._measured = objective.columns
        self.weights = np.ones(1)
        self.range = np.array([[-np.inf], [np.inf]])
        # Each row's coefficients on the criteria's values.
        self._value_terms = np.zeros((len(b), 1))
        others = np.arange(n, program.size)
        others = others[~np.isin(others, objective.columns)]
        if value_columns := objective.columns:
            self.weights = program.gain[value_columns]
            self._value_terms = A[:, value_columns].toarray()
            self.range = np.array((program.lower[value_columns], program.upper[value_columns]))
        self.scale = max(abs(self.weight), objective.tied * np.abs(program.gain).max()) or 1.0

        self._columns = others
        self._criteria = master.instance.evaluated_criteria
        Y = sparse.csr_array(A[:, others])
        # The *coupled* rows are those that contain some y.
        self._coupled = np.diff(Y.indptr) > 0
        self._not_only_x = self._coupled | self._value_terms.any(axis=1)
        self._Y = Y[self._coupled]
        self._rising = self._Y.maximum(0)
        self._falling = self._Y.minimum(0)
        self._box = np.clip((program.lower[others], program.upper[others]), -1e30, 1e30)
        self._y_gain = program.gain[others]
        self._y_integer = program.integer[others]
        self.close: Mask | None = None
        self.on_x = not (len(others) or objective.tied)
        self.simple = self.on_x and len(b) <= EstimatorParams.few_rows
        # For lower and then upper bounds on y: the rows and coefficients that give such a bound,
        # sorted by variable; those variables; and the position at which each one's rows start.
        self._ends = []
        row, _, value = entries = entries_of(self._Y)
        for sign in (-1.0, 1.0):
            bounding = entries.where((sign * value > 0) & (np.diff(self._Y.indptr)[row] == 1))
            order = np.argsort(bounding.column, kind="stable")
            columns, starts = np.unique(bounding.column[order], return_index=True)
            self._ends.append((bounding.row[order], bounding.value[order, None], columns, starts))

    def among(self, variables: Indices, pairs: Indices, s: int) -> "Estimator":
        """An estimator for the subsets of size s of these variables only.

        Each of ``pairs`` gives two positions in ``variables`` that may not both be chosen.
        """
        k = len(variables)
        i, j = pairs.T
        A = sparse.csr_array((0, k))
        b = np.zeros(0)
        if len(pairs):
            # A row for each variable: if it is chosen, none of its neighbours is.
            A = sparse.csr_array((np.ones(len(i)), (i, j)), (k, k))
            A = A + A.T + s * sparse.eye_array(k)
            b = np.full(k, float(s))
        restricted = copy(self)
        X = sparse.vstack((sparse.csr_array(self._X[:, variables]), A), "csr")
        vars(restricted).pop("by_column", None)
        restricted.close = A.toarray() > 0 if len(pairs) else None
        restricted.gain = self.gain[variables]
        restricted.b = np.append(self.b, b)
        restricted._entries = entries_of(X)
        restricted._X = (
            X.toarray()
            if len(restricted.b) * len(variables) <= EstimatorParams.dense_entries
            else X.tocsc()
        )
        restricted._value_terms = np.pad(self._value_terms, ((0, len(b)), (0, 0)))
        restricted._coupled, restricted._not_only_x = (
            np.pad(k, (0, len(b))) for k in (self._coupled, self._not_only_x)
        )
        restricted.simple = self.on_x and len(restricted.b) <= EstimatorParams.few_rows
        return restricted

    def priced(self, prices: Array) -> "Estimator":
        """A Lagrangian copy: the rows are not enforced, but charged to ``gain`` at these prices."""
        relaxed = copy(self)
        relaxed.gain = self.gain - self.usage(prices)
        relaxed.b = np.full(len(self.b), 1e30)
        return relaxed

    def columns(self, variables: Indices) -> Array:
        """The rows' coefficients on these x, as a dense matrix."""
        block = self._X[:, variables]
        return block if isinstance(block, np.ndarray) else block.toarray()

    @cached_property
    def by_column(self) -> tuple[Indices, Indices, Array]:
        """The rows' coefficients on x in compressed column form: starts, row numbers and values."""
        X = sparse.csc_array(self._X)
        return X.indptr.astype(np.int64), X.indices.astype(np.int64), X.data

    def excess(self, members: Indices) -> Array:
        """Each row's excess for the subset with these members."""
        return self._X[:, members].sum(axis=1) - self.b

    def usage(self, prices: Array) -> Array:
        """The cost of choosing each x, given a price for each row."""
        return prices @ self._X

    def criterion_weight(self, penalty: float) -> float:
        """The weight to give the criterion in a search with this penalty on violations.

        The penalty is added if constraints involve the criterion's value, or if ``weight`` is not
        positive.
        """
        return max(self.weight, 0.0) + penalty * self._tied

    def slope(self, excess: Array) -> Array:
        """The gradient in x of the total violation of those rows that contain only x."""
        return self.usage(1.0 * ((excess > 1e-9) & ~self._not_only_x))

    def assess(self, excess: Array, values: Array) -> tuple[Array, Array]:
        """For each subset, the estimated objective terms in y, and the total violation.

        ``values`` has the criteria's values, with a row for each criterion and a column for each
        subset.
        """
        if self.on_x:
            return np.zeros(values.shape[1]), np.maximum(excess, 0.0).sum(axis=0)
        excess = excess + self._value_terms @ values
        violation = np.maximum(excess[~self._coupled], 0.0).sum(axis=0)
        violation += np.abs(values - np.clip(values, *self.range[:, :, None])).sum(axis=0)
        bonus, more = self._assess_y(excess[self._coupled])
        return bonus, violation + more

    def point(self, members: Indices, program: Program) -> Array:
        """The subset as a point of the master ``program``, with each y at its estimated best."""
        z = np.clip(0.0, program.lower, program.upper)
        z[: program.n] = np.isin(np.arange(program.n), members)
        excess = self.excess(members)[:, None]
        if self._measured:
            values = [criterion.value(members) for criterion in self._criteria]
            z[self._measured] = np.clip(values, *self.range)
            excess = excess + self._value_terms @ z[self._measured, None]
        lower, upper = (end[:, 0] for end in self._ranges(excess[self._coupled]))
        preferred = np.where(self._y_gain > 0, upper, np.where(self._y_gain < 0, lower, 0.0))
        z[self._columns] = np.clip(np.clip(np.clip(preferred, -1e6, 1e6), lower, upper), *self._box)
        return z

    def _ranges(self, excess: Array) -> tuple[Array, Array]:
        """The lower and upper bounds on each y for each subset, from the coupled rows' excesses."""
        lower, upper = (np.repeat(end[:, None], excess.shape[1], axis=1) for end in self._box)
        for end, pick, (rows, values, columns, starts) in zip(
            (lower, upper), (np.maximum, np.minimum), self._ends, strict=True
        ):
            if len(rows):
                end[columns] = pick(end[columns], pick.reduceat(-excess[rows] / values, starts))
        lower[self._y_integer] = np.ceil(lower[self._y_integer] - 1e-9)
        upper[self._y_integer] = np.floor(upper[self._y_integer] + 1e-9)
        return lower, upper

    def _assess_y(self, excess: Array) -> tuple[Array, Array]:
        """For each subset, the best objective terms in y, and the coupled rows' least violation."""
        lower, upper = self._ranges(excess)
        least = excess + self._rising @ lower + self._falling @ upper
        bonus = np.maximum(self._y_gain, 0.0) @ upper + np.minimum(self._y_gain, 0.0) @ lower
        return bonus, np.maximum(least, 0.0).sum(axis=0)

    def effects(self, excess: Array, values: Array, moves: Array) -> tuple[Array, Array]:
        """The changes in both results of ``assess`` if ``x[j]`` alone changes by ``moves[j]``.

        ``excess`` and ``values`` describe one subset, and each result has an entry for every j. The
        criteria's values are held fixed, and rows that contain one of them but no y are ignored. So
        are the rows with y, if the terms in x are stored as a sparse matrix.
        """
        row, column, value = self._entries.where(~self._not_only_x[self._entries.row])
        change = np.maximum(excess[row] + value * moves[column], 0.0) - np.maximum(excess[row], 0.0)
        bonus = np.zeros(len(moves))
        violation = totals(column, change, len(moves))
        if self._coupled.any() and isinstance(self._X, np.ndarray):
            now = (excess + self._value_terms @ values)[self._coupled, None]
            bonus, more = self._assess_y(np.hstack((now + self._X[self._coupled] * moves, now)))
            bonus = bonus[:-1] - bonus[-1]
            violation = violation + more[:-1] - more[-1]
        return bonus, violation
