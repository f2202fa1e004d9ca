"""What adding, dropping or swapping runs does to a design, from d_ij = a_i' M^-1 a_j."""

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


class DesignSteps(Steps):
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


class DesignSwaps(Swaps):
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
