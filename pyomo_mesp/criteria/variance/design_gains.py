"""How adding, dropping or swapping runs changes the value of an A- or I-optimal design.

That value is -trace L'M^-1 L, where M is the information matrix. The *members* are the runs in the
design. A has a row a for each candidate, which adds a a' to M. ``problem/gains.py`` documents the
methods.
"""

from typing import Any

import numpy as np
from scipy.linalg import lapack

from pyomo_mesp.covariances.factorization import cholesky
from pyomo_mesp.criteria.design.gains import Matrices, RowSteps
from pyomo_mesp.criteria.variance.gains import Tableau, factors
from pyomo_mesp.problem.gains import Swaps
from pyomo_mesp.support.arrays import Array, Indices
from pyomo_mesp.support.rounding import EPS


class TraceMatrices(Matrices):
    """The candidates' information matrices, with the trace in place of the log-determinant."""

    def __init__(self, rows: Array, L: Array) -> None:
        super().__init__(rows)
        self.L = L

    def value(self, M: Array) -> Array:
        values, V = np.linalg.eigh(M)
        weights = ((V.mT @ self.L) ** 2).sum(axis=-1)
        return -(weights / np.maximum(values, EPS * np.abs(values[..., -1:]) + 1e-200)).sum(axis=-1)

    def values(self, M: Array, sign: float) -> Array:
        return np.array([self.value(matrix + sign * self.F) for matrix in M])


class RunSteps(RowSteps):
    """The gains in value from adding runs (``sign`` 1) or dropping them (``sign`` -1).

    The base class keeps its rows whitened, that is, multiplied by M^-1/2. The columns of L are
    appended to the n candidates' rows so that they are whitened too. While M is nearly singular,
    the gains are those in log det M instead, which lead to a design of full rank.
    """

    def __init__(self, A: Array, M: Array, L: Array, sign: float) -> None:
        super().__init__(np.vstack((A, L.T)), M, sign)
        self.n = len(A)

    def gains(self) -> Array:
        Z = self.Z[: self.n]
        L = self.Z[self.n :]
        rises = self._factors(Z)
        if rises.max() > 1e6:
            return np.log(rises)
        return self.sign * np.vecdot(Y := Z @ L.T, Y) / rises


class RunSwaps(Swaps):
    """The gains in value from swapping a run of the design for another candidate.

    ``known`` is the prior information. Z is M^-1/2 A', and ``whitened_L`` is M^-1/2 L.
    """

    def __init__(self, A: Array, known: Array, L: Array, members: Indices) -> None:
        self.A = A
        self.known = known
        self.L = L
        self.members = members.copy()
        self.refresh()

    def refresh(self) -> None:
        chosen = self.A[self.members]
        T = lapack.dtrtri(cholesky(self.known + chosen.T @ chosen), lower=1)[0]
        self.Z = T @ self.A.T
        self.whitened_L = T @ self.L
        self.value = -float(np.vdot(self.whitened_L, self.whitened_L))

    def _tableau(self) -> Tableau:
        """Return the arrays from which ``Tableau`` computes the gain of every swap.

        With D = A M^-1 A', G = A M^-1 L L' M^-1 A' and S the design's runs, they are B = 1 - diag
        D[S,S], E = diag G[S,S], W = D[S], V = G[S], r = 1 + diag D and g = diag G.
        """
        Z = self.Z
        Y = self.whitened_L.T @ self.Z
        S = self.members
        d = np.einsum("ij,ij->j", Z, Z)
        g = np.einsum("ij,ij->j", Y, Y)
        left = np.maximum(1.0 - d[S], 1e-15)
        return Tableau(left, g[S], Z[:, S].T @ Z, Y[:, S].T @ Y, 1.0 + d, g)

    def ratios(self) -> Array:
        return factors(self._tableau().swaps())

    def flips(self) -> Array:
        return factors(self._tableau().flips(self.members))

    def walk(self, *arguments: Any) -> bool:
        from pyomo_mesp.criteria.compiled.variance_swaps import walk

        B, E, *rest = self._tableau()
        data = self.Z.copy(), np.ascontiguousarray(self.whitened_L)
        return walk((True, *data, np.diag(B), np.diag(E), *rest), self.members, *arguments)
