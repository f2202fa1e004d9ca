"""What adding, dropping or swapping runs does to a design, from d_ij = a_i' M^-1 a_j."""

from typing import Any

import numpy as np
from scipy.linalg import blas

from pyomo_mesp.covariances.factorization import cholesky
from pyomo_mesp.problem.gains import Steps, Swaps
from pyomo_mesp.results import Array, Indices


def _whiten(A: Array, M: Array) -> tuple[Array, float]:
    """Rows Z with Z Z' = A M^-1 A', and ldet M."""
    L = cholesky(M)
    Z = blas.dtrsm(1.0, L, A.T, lower=1).T
    return Z, 2.0 * float(np.log(L.diagonal()).sum())


class RowSteps(Steps):
    """From the information M on. A step multiplies its determinant by 1 + sign d_ii."""

    def __init__(self, A: Array, M: Array, sign: float) -> None:
        self.Z, self.sign = _whiten(A, M)[0], sign

    def _factors(self, Z: Array) -> Array:
        return np.maximum(1.0 + self.sign * np.vecdot(Z, Z), 1e-12)

    def gains(self) -> Array:
        return np.log(self._factors(self.Z))

    def take(self, i: int) -> None:
        z, root = self.Z[i].copy(), np.sqrt(self._factors(self.Z[i]))
        self.Z -= np.outer(self.Z @ z, z * (self.sign / (root * (root + 1.0))))


class RowSwaps(Swaps):
    """Replacing i by j multiplies the determinant by (1 + d_jj)(1 - d_ii) + d_ij^2 (Fedorov)."""

    def __init__(self, A: Array, known: Array, constant: float, members: Indices) -> None:
        self.A, self.known, self.constant, self.members = A, known, constant, members.copy()
        self.refresh()

    def refresh(self) -> None:
        chosen = self.A[self.members]
        self.Z, ldet = _whiten(self.A, self.known + chosen.T @ chosen)
        self.d, self.value = np.vecdot(self.Z, self.Z), self.constant + ldet

    def ratios(self) -> Array:
        cross, left = self.Z[self.members] @ self.Z.T, np.maximum(1.0 - self.d[self.members], 0.0)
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
        from pyomo_mesp.criteria.kernels.swaps import walk

        Z, members = np.ascontiguousarray(self.Z.T), self.members
        tableau = members, np.diag(1.0 - self.d[members]), Z.T[members] @ Z, 1.0 + self.d
        return walk(Z, np.zeros(0), np.eye(len(Z)), *tableau, *arguments)


class MatrixSteps(Steps):
    """The same for candidates of several rows each, given as their information matrices F."""

    def __init__(self, F: Array, M: Array, sign: float) -> None:
        self.F, self.M, self.sign = F, M.copy(), sign

    def gains(self) -> Array:
        return _ldet(self.M + self.sign * self.F) - _ldet(self.M)

    def take(self, i: int) -> None:
        self.M += self.sign * self.F[i]


class MatrixSwaps(Swaps):
    def __init__(self, F: Array, known: Array, constant: float, members: Indices) -> None:
        self.F, self.known, self.constant, self.members = F, known, constant, members.copy()
        self.refresh()

    def refresh(self) -> None:
        self.M = self.known + self.F[self.members].sum(axis=0)
        self.value = self.constant + float(_ldet(self.M))

    def _factors(self, M: Array) -> Array:
        return np.exp(np.minimum(_ldet(M) + (self.constant - self.value), 200.0))

    def ratios(self) -> Array:
        rows = [self._factors(self.M - self.F[i] + self.F) for i in self.members]
        return np.reshape(rows, (-1, len(self.F)))

    def flips(self) -> Array:
        signs = np.ones(len(self.F))
        signs[self.members] = -1.0
        return self._factors(self.M + signs[:, None, None] * self.F)


def _ldet(M: Array) -> Array:
    """Of one matrix or of many. One that rounding has left indefinite counts as very small."""
    sign, logs = np.linalg.slogdet(M)
    return np.where(sign > 0, logs, -600.0)
