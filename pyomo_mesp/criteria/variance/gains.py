"""How adding, dropping and swapping variables changes the variance of prediction at targets.

A *gain* is a fall in that variance. The variables in the subset S are its *members*. C is the
variables' covariance, a variable's *loadings* are its covariances with the targets, and G has the
inner products of the loadings. S explains the variance trace(C[S,S]^-1 G[S,S]).

Given S, variable j has the conditional variance r_j, and conditional loadings of squared norm g_j.
Adding j gains g_j / r_j. With the further arrays of ``Tableau``, replacing the member at position p
by j gains

    (B_p g_j + 2 W_pj V_pj - r_j E_p) / (B_p r_j + W_pj^2),

and dropping that member loses E_p / B_p. ``problem/gains.py`` documents the methods of ``Steps``
and ``Swaps``.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack

from pyomo_mesp.covariances.factorization import cholesky
from pyomo_mesp.problem.gains import Steps, Swaps
from pyomo_mesp.support.arrays import Array, Indices
from pyomo_mesp.support.work import charge


class VarianceGainsParams:
    """The regularisation of the heuristics' arithmetic.

    Attributes:
        noise_share: The heuristics add this share of each variance as noise, so that their updates
            stay accurate on a nearly singular covariance.
    """

    noise_share = 1e-9


def steadied(C: Array) -> Array:
    """Return C with a tiny share of each variance added to its diagonal."""
    return C + np.diag(VarianceGainsParams.noise_share * C.diagonal())


def factors(gains: Array) -> Array:
    """Return exp(gains), with the gains clipped so that the result is finite and positive."""
    return np.exp(np.clip(gains, -200.0, 200.0))


class Tableau(NamedTuple):
    """The arrays in the module's formula for the gain of a swap.

    Below are their definitions under a covariance, with K = C[S,S]^-1. An experimental design
    defines them otherwise, and uses the same formula.

    Attributes:
        B: The diagonal of K.
        E: The diagonal of K G[S,S] K.
        W: K C[S,:], each variable's regression weights on the members.
        V: K (G[S,:] - G[S,S] W).
        r: Each variable's conditional variance given S.
        g: The squared norm of each variable's conditional loadings.
    """

    B: Array
    E: Array
    W: Array
    V: Array
    r: Array
    g: Array

    def swaps(self) -> Array:
        """Return the gain of replacing the member at position p by j, as entry (p, j)."""
        B, E, W, V, r, g = self
        numerator = np.outer(B, g) + 2.0 * W * V - np.outer(E, r)
        return np.clip(numerator, -1e100, 1e100) / np.maximum(np.outer(B, r) + W * W, 1e-100)

    def flips(self, members: Indices) -> Array:
        """For each variable, the gain of adding it or, if it is a member, of dropping it."""
        gains = self.g / self.r
        gains[members] = -self.E / self.B
        return gains


class KrigingTableau(NamedTuple):
    """A subset's ``Tableau`` under a covariance, with what else was computed on the way.

    Attributes:
        B: The whole matrix whose diagonal is ``tableau.B``. The compiled swaps need it.
        E: The same for ``tableau.E``.
        explained: The variance that the subset explains.
    """

    tableau: Tableau
    B: Array
    E: Array
    explained: float


def kriging_tableau(
    C: Array, G: Array, cross: Array, H: Array, variances: Array, squares: Array
) -> KrigingTableau:
    """Compute the tableau of a subset S, with columns for some variables J.

    Args:
        C: The block C[S,S].
        G: The block G[S,S].
        cross: The block C[S,J].
        H: The block G[S,J].
        variances: The diagonal of C[J,J].
        squares: The diagonal of G[J,J].
    """
    T = lapack.dtrtri(cholesky(C), lower=1)[0] if len(C) else C
    half = T @ cross
    inner = T @ G @ T.T
    reach = T @ H
    left = reach - inner @ half
    r = np.maximum(
        variances - np.einsum("ij,ij->j", half, half), VarianceGainsParams.noise_share * variances
    )
    g = np.maximum(squares - np.einsum("ij,ij->j", half, reach + left), 0.0)
    B = T.T @ T
    E = T.T @ inner @ T
    tableau = Tableau(B.diagonal(), E.diagonal(), T.T @ half, T.T @ left, r, g)
    return KrigingTableau(tableau, B, E, float(inner.trace()))


class KrigingSwaps(Swaps):
    """The gains of swaps for the value ``trace(C[S,S]^-1 G[S,S]) - total``."""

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
        self.current = kriging_tableau(
            cross[:, S], H[:, S], cross, H, self.C.diagonal(), self.G.diagonal()
        )
        self.value = self.current.explained - self.total

    def ratios(self) -> Array:
        return factors(self.current.tableau.swaps())

    def flips(self) -> Array:
        return factors(self.current.tableau.flips(self.members))

    def walk(self, *arguments: Any) -> bool:
        from pyomo_mesp.criteria.compiled.variance_swaps import walk

        (_, _, *rest), B, E, _ = self.current
        return walk((False, self.C, self.G, B, E, *rest), self.members, *arguments)


class ForwardSteps(Steps):
    """The gains of adding up to ``most`` variables, one at a time, to the empty subset.

    Args:
        variances: The diagonal of C.
        row: A function that returns row i of C.
        B: The loadings, with a row for each variable.
    """

    def __init__(self, variances: Array, row: Callable[[int], Array], B: Array, most: int) -> None:
        self.row = row
        self.B = B
        self.least = VarianceGainsParams.noise_share * variances
        self.r = variances + self.least
        self.g = np.vecdot(B, B)
        self.count = 0
        # For each variable taken, F has its row of the Cholesky factor. Z has the loadings of its
        # innovation, which is its standardised residual given the variables taken before it.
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
        charge(5e-5 + 4e-10 * (self.B.size + 2 * F.size))
        along = self.B @ z - (Z @ z) @ F
        self.g = np.maximum(self.g - f * (2.0 * along - f * (z @ z)), 0.0)
        self.r = np.maximum(self.r - f * f, self.least)
        self.F[self.count] = f
        self.Z[self.count] = z
        self.count += 1


class BackwardSteps(Steps):
    """The gains of dropping variables, one at a time, from the set of all variables.

    P is C^-1, and A is P times the loadings. Dropping a set loses exactly what adding it would gain
    if P were the covariance and A the loadings. So this negates the gains of ``ForwardSteps`` on
    those.
    """

    def __init__(self, P: Array, A: Array) -> None:
        self.steps = ForwardSteps(P.diagonal(), P.__getitem__, A, len(P))

    def gains(self) -> Array:
        return -self.steps.gains()

    def take(self, i: int) -> None:
        self.steps.take(i)
