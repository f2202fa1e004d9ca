"""How adding, dropping or swapping runs changes ldet M, the value of a D-optimal design.

M is the information matrix, and ldet is the log-determinant. The *members* are the runs in the
design. In the ``Row`` classes, candidate i is a row a_i of A and adds a_i a_i' to M, and d_ij is
a_i' M^-1 a_j. In the ``Matrix`` classes it adds a matrix F_i of any rank. ``problem/gains.py``
documents the methods.
"""

from typing import Any

import numpy as np
from scipy.linalg import blas

from pyomo_mesp.covariances.factorization import cholesky
from pyomo_mesp.problem.gains import Steps, Swaps
from pyomo_mesp.support.arrays import Array, Indices
from pyomo_mesp.support.rounding import EPS


def _whiten(A: Array, M: Array) -> tuple[Array, float]:
    """Return Z and ldet M, where Z has a row for each row of A, and Z Z' = A M^-1 A'."""
    L = cholesky(M)
    Z = blas.dtrsm(1.0, L, A.T, lower=1).T
    return Z, 2.0 * float(np.log(L.diagonal()).sum())


class RowSteps(Steps):
    """Adds runs (``sign`` 1) or drops them (``sign`` -1), starting from the information M.

    Taking run i multiplies the determinant by 1 + sign d_ii. Z is updated so that Z Z' = d.
    """

    def __init__(self, A: Array, M: Array, sign: float) -> None:
        self.Z = _whiten(A, M)[0]
        self.sign = sign

    def _factors(self, Z: Array) -> Array:
        """For each row of Z, the factor by which taking that run multiplies the determinant."""
        return np.maximum(1.0 + self.sign * np.vecdot(Z, Z), 1e-12)

    def gains(self) -> Array:
        return np.log(self._factors(self.Z))

    def take(self, i: int) -> None:
        z = self.Z[i].copy()
        root = np.sqrt(self._factors(self.Z[i]))
        self.Z -= np.outer(self.Z @ z, z * (self.sign / (root * (root + 1.0))))


class RowSwaps(Swaps):
    """The gains of swapping runs, by Fedorov's formula.

    Replacing run i by j multiplies the determinant by (1 + d_jj)(1 - d_ii) + d_ij^2. ``known`` is
    the prior information, and the value is ``constant + ldet M``.
    """

    def __init__(self, A: Array, known: Array, constant: float, members: Indices) -> None:
        self.A = A
        self.known = known
        self.constant = constant
        self.members = members.copy()
        self.refresh()

    def refresh(self) -> None:
        chosen = self.A[self.members]
        self.Z, ldet = _whiten(self.A, self.known + chosen.T @ chosen)
        self.d = np.vecdot(self.Z, self.Z)
        self.value = self.constant + ldet

    def ratios(self) -> Array:
        cross = self.Z[self.members] @ self.Z.T
        left = np.maximum(1.0 - self.d[self.members], 0.0)
        return cross * cross + np.outer(left, 1.0 + self.d)

    def flips(self) -> Array:
        factors = 1.0 + self.d
        factors[self.members] = 1.0 - self.d[self.members]
        return factors

    def interactions(self, places: Indices, entering: Indices) -> list[tuple[Array, float]]:
        Z = self.Z[np.append(self.members[places], entering)]
        signs = np.repeat((-1.0, 1.0), (len(places), len(entering)))
        return [(np.eye(len(Z)) + signs[:, None] * (Z @ Z.T), 1.0)]

    def walk(self, *arguments: Any) -> bool:
        from pyomo_mesp.criteria.compiled.swaps import walk

        Z = np.ascontiguousarray(self.Z.T)
        members = self.members
        tableau = np.diag(1.0 - self.d[members]), Z.T[members] @ Z, 1.0 + self.d
        return walk((Z, np.zeros(0), np.eye(len(Z)), *tableau), members, *arguments)


class Matrices:
    """The candidates' information matrices, F[i] = rows[i]' rows[i].

    ``ranks`` counts each candidate's nonzero rows, and ``_several`` lists the candidates with more
    than one.
    """

    def __init__(self, rows: Array) -> None:
        self.F = rows.mT @ rows
        self.ranks = rows.any(axis=2).sum(axis=1)
        self._several = (self.ranks > 1).nonzero()[0]

    def value(self, M: Array) -> Array:
        """The ldet of a matrix, or of each in a stack. A determinant <= 0 gives -600."""
        sign, logs = np.linalg.slogdet(M)
        return np.where(sign > 0, logs, -600.0)

    def values(self, M: Array, sign: float) -> Array:
        """Return ldet(M[k] + sign F_j) as entry (k, j), for a stack of matrices M.

        If F_j has rank 1 it needs no factorization, because it multiplies the determinant by 1 +
        sign trace(M[k]^-1 F_j).
        """
        values, V = np.linalg.eigh(M)
        values = np.maximum(values, EPS * values[:, -1:])
        inverses = (V / values[:, None]) @ V.mT
        flat = self.F.reshape(len(self.F), -1)
        traces = inverses.reshape(len(M), flat.shape[1]) @ flat.T
        found = np.log(np.maximum(1.0 + sign * traces, 1e-12)) + np.log(values).sum(axis=1)[:, None]
        several = sign * self.F[self._several]
        for row, matrix in zip(found, M, strict=True):
            row[self._several] = self.value(matrix + several)
        return found


class MatrixSteps(Steps):
    """Adds candidates' matrices to M (``sign`` 1) or subtracts them (``sign`` -1), one by one."""

    def __init__(self, matrices: Matrices, M: Array, sign: float) -> None:
        self.matrices = matrices
        self.M = M.copy()
        self.sign = sign

    def gains(self) -> Array:
        return self.matrices.values(self.M[None], self.sign)[0] - self.matrices.value(self.M)

    def take(self, i: int) -> None:
        self.M += self.sign * self.matrices.F[i]


class MatrixSwaps(Swaps):
    """The gains of swapping candidates that each bring an information matrix.

    ``known`` is the prior information, and the value is ``constant + matrices.value(M)``.
    """

    def __init__(self, matrices: Matrices, known: Array, constant: float, members: Indices) -> None:
        self.matrices = matrices
        self.known = known
        self.constant = constant
        self.members = members.copy()
        self.refresh()

    def refresh(self) -> None:
        self.M = self.known + self.matrices.F[self.members].sum(axis=0)
        self.value = self.constant + float(self.matrices.value(self.M))

    def _factors(self, values: Array) -> Array:
        """Turn the values of neighbouring designs into the ratios exp(gain)."""
        return np.exp(np.clip(values + (self.constant - self.value), -600.0, 200.0))

    def ratios(self) -> Array:
        # Dropping a member whose matrix is zero leaves M as it is. So all such members share the
        # first entry of the stack.
        informative = self.matrices.ranks[self.members] > 0
        stack = np.vstack((self.M[None], self.M - self.matrices.F[self.members[informative]]))
        return self._factors(self.matrices.values(stack, 1.0))[informative.cumsum() * informative]

    def flips(self) -> Array:
        values = self.matrices.values(self.M[None], 1.0)[0]
        values[self.members] = self.matrices.value(self.M - self.matrices.F[self.members])
        return self._factors(values)
