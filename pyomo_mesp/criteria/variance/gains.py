"""What adding, dropping and swapping variables does to a variance.

Variable j has the conditional variance r_j, and its conditional covariances with the targets have
the squared norm g_j. Adding it explains g_j / r_j. In both forms of the criterion, replacing the
member at p by j gains

    (B_p g_j + 2 W_pj V_pj - r_j E_p) / (B_p r_j + W_pj^2),

and dropping that member loses E_p / B_p.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack

from pyomo_mesp.covariances.factorization import cholesky
from pyomo_mesp.problem.gains import Steps, Swaps
from pyomo_mesp.support.arrays import Array, Indices

# Searches add this share of each variance as noise, so that their updates keep some digits.
_STEADY = 1e-9


def steadied(C: Array) -> Array:
    return C + np.diag(_STEADY * C.diagonal())


def factors(gains: Array) -> Array:
    """e to the gains, which stays finite."""
    return np.exp(np.clip(gains, -200.0, 200.0))


class Tableau(NamedTuple):
    B: Array
    E: Array
    W: Array
    V: Array
    r: Array
    g: Array

    def swaps(self) -> Array:
        """The gain of each swap."""
        B, E, W, V, r, g = self
        top = np.outer(B, g) + 2.0 * W * V - np.outer(E, r)
        return np.clip(top, -1e100, 1e100) / np.maximum(np.outer(B, r) + W * W, 1e-100)

    def flips(self, members: Indices) -> Array:
        gains = self.g / self.r
        gains[members] = -self.E / self.B
        return gains


class Kriged(NamedTuple):
    """The tableau of a covariance, with the whole matrices that B and E are the diagonals of."""

    tableau: Tableau
    B: Array
    E: Array
    explained: float


def kriged(C: Array, G: Array, cross: Array, H: Array, variances: Array, squares: Array) -> Kriged:
    """From the members' blocks of C and G, their rows for some columns, and those diagonals."""
    T = lapack.dtrtri(cholesky(C), lower=1)[0] if len(C) else C
    half = T @ cross
    inner = T @ G @ T.T
    reach = T @ H
    left = reach - inner @ half
    r = np.maximum(variances - np.einsum("ij,ij->j", half, half), _STEADY * variances)
    g = np.maximum(squares - np.einsum("ij,ij->j", half, reach + left), 0.0)
    B = T.T @ T
    E = T.T @ inner @ T
    tableau = Tableau(B.diagonal(), E.diagonal(), T.T @ half, T.T @ left, r, g)
    return Kriged(tableau, B, E, float(inner.trace()))


class KrigingSwaps(Swaps):
    """For the value ``trace(C[S,S]^-1 G[S,S]) - total``."""

    def __init__(self, C: Array, G: Array, total: float, members: Indices) -> None:
        self.C = C
        self.G = G
        self.total = total
        self.members = members.copy()
        self.refresh()

    def refresh(self) -> None:
        S = self.members
        cross = self.C[S]
        H = self.G[S]
        self.now = kriged(cross[:, S], H[:, S], cross, H, self.C.diagonal(), self.G.diagonal())
        self.value = self.now.explained - self.total

    def ratios(self) -> Array:
        return factors(self.now.tableau.swaps())

    def flips(self) -> Array:
        return factors(self.now.tableau.flips(self.members))

    def walk(self, *arguments: Any) -> bool:
        from pyomo_mesp.criteria.compiled.variance_swaps import walk

        (_, _, *rest), B, E, _ = self.now
        return walk((False, self.C, self.G, B, E, *rest), self.members, *arguments)


class Forward(Steps):
    """From the empty subset up. ``row`` gives a row of the covariance."""

    def __init__(self, variances: Array, row: Callable[[int], Array], B: Array, most: int) -> None:
        self.row = row
        self.B = B
        self.least = _STEADY * variances
        self.r = variances + self.least
        self.g = np.vecdot(B, B)
        self.count = 0
        # The Cholesky rows of those taken, and the loadings of their innovations.
        self.F = np.empty((most, len(B)))
        self.Z = np.empty((most, B.shape[1]))

    def gains(self) -> Array:
        return self.g / self.r

    def take(self, i: int) -> None:
        F = self.F[: self.count]
        Z = self.Z[: self.count]
        root = np.sqrt(self.r[i])
        f = (self.row(i) - F[:, i] @ F) / root
        z = (self.B[i] - F[:, i] @ Z) / root
        along = self.B @ z - (Z @ z) @ F
        self.g = np.maximum(self.g - f * (2.0 * along - f * (z @ z)), 0.0)
        self.r = np.maximum(self.r - f * f, self.least)
        self.F[self.count] = f
        self.Z[self.count] = z
        self.count += 1


class Backward(Steps):
    """Dropping is adding, with the precision as the covariance and the weights as the loadings."""

    def __init__(self, P: Array, A: Array) -> None:
        self.steps = Forward(P.diagonal(), P.__getitem__, A, len(P))

    def gains(self) -> Array:
        return -self.steps.gains()

    def take(self, i: int) -> None:
        self.steps.take(i)
