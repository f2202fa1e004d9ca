"""The information about targets, relaxed by virtual noise (Pazman and Muller).

The *targets* are variables that cannot be chosen, but about which the chosen candidates S should be
informative. C is the candidates' covariance, and R is their covariance given the targets. The value
of S is constant + ldet C[S,S] - ldet R[S,S], where ldet is the log-determinant.

Take a diagonal D with R - D positive semidefinite. For x in [0, 1]^n, the relaxation pretends that
candidate i is measured with extra, *virtual* noise of variance D_ii (1 / x_i - 1). With X =
Diag(x), A = D^-1/2 C D^-1/2 - I and Z = D^-1/2 R D^-1/2 - I, it is

    f = constant + ldet(I + X^1/2 A X^1/2) - ldet(I + X^1/2 Z X^1/2).

Each ldet is concave in x, and so is their difference, since A - Z is positive semidefinite. A
larger D gives a lower f. The scaling psi multiplies each D_ii by e^-psi_i, and D is then multiplied
by the largest common factor that keeps R - D positive definite.
"""

from contextlib import suppress

import numpy as np
from scipy.linalg import blas, lapack

from pyomo_mesp.covariances.factorization import cholesky
from pyomo_mesp.relaxations.augmented import Augmented
from pyomo_mesp.relaxations.base import Point, Relaxation
from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.errors import DomainError
from pyomo_mesp.support.results import Cut
from pyomo_mesp.support.rounding import EPS
from pyomo_mesp.support.work import charge


class VirtualNoiseParams:
    """The constants for choosing D.

    Attributes:
        barrier_weights: The weight of the barrier in each Newton step towards the D of largest
            determinant.
        margins: D is made smaller than its limit by the first of these shares for which Z, as
            computed, is positive definite.
    """

    barrier_weights = (1.0, 1.0, 1.0, 0.5, 0.3, 0.2, 0.1, 0.1)
    margins = (1e-6, 1e-4, 1e-2, 0.5)


class Remote(Relaxation):
    """The virtual-noise relaxation f above.

    Attributes:
        _shift: Serves only to compute the least eigenvalue of a scaled R.
        _base: -log diag D at psi = 0, before the common factor is applied.
        _last: The latest psi, with its A, its Z and the eigenvector of Z's least eigenvalue.
    """

    invariant = True
    saddles = False
    resolves = True

    def __init__(self, C: Array, R: Array, constant: float) -> None:
        self.C = C
        self.R = R
        self.n = len(C)
        self.constant = constant
        self._shift = Augmented(R, 0)
        self._base = _largest_diagonal(R)
        self._last: tuple[Array, Array, Array, Array] | None = None

    def at(self, x: Array, psi: Array) -> Point:
        charge(3e-4 + self.n**2 * (8e-8 + 3e-10 * self.n))
        if self._last is None or not np.array_equal(self._last[0], psi):
            t, vector = self._shift.lowest(self._base + psi)
            self._last = psi.copy(), *self._largest_noise(psi, t), vector
        return _RemotePoint(x, self.constant, *self._last[1:])

    def _largest_noise(self, psi: Array, t: float) -> tuple[Array, Array]:
        """Return A and Z for the largest common factor on D at which Z has a Cholesky factor.

        t is the theoretical limit of that factor. It may be inexact, so ever wider margins are
        tried.
        """
        for margin in VirtualNoiseParams.margins:
            root = np.exp((self._base + psi) / 2) / np.sqrt(t * (1.0 - margin))
            A, Z = (M * root * root[:, None] - np.eye(self.n) for M in (self.C, self.R))
            with suppress(DomainError):
                cholesky(Z)
                return A, Z
        raise DomainError("no virtual noise leaves a positive definite matrix")


def _largest_diagonal(R: Array) -> Array:
    """Return -log diag D, for the D that roughly maximises ldet D with R - D positive definite.

    It takes a few Newton steps on ldet D + mu ldet(R - D), with a falling barrier weight mu.
    """
    d = 1.0 / _inverse(R).diagonal()
    d *= 0.5 * Augmented(R, 0).lowest(-np.log(d))[0]
    inverse = _inverse(R - np.diag(d))
    for mu in VirtualNoiseParams.barrier_weights:
        S = inverse * np.sqrt(d) * np.sqrt(d)[:, None]
        move = np.linalg.solve(np.eye(len(d)) + mu * S * S, 1.0 - mu * S.diagonal())
        for step in 0.5 ** np.arange(8) / max(1.0, -2 * move.min()):
            with suppress(DomainError):
                cholesky(R - np.diag(d * (1.0 + 1.2 * step * move)))
                inverse = _inverse(R - np.diag(d * (1.0 + step * move)))
                d = d * (1.0 + step * move)
                break
    return -np.log(d)


def _inverse(A: Array) -> Array:
    T = lapack.dtrtri(cholesky(A), lower=1)[0]
    return T.T @ T


class _RemotePoint(Point):
    """The virtual-noise relaxation at one x and psi.

    Attributes:
        vector: The eigenvector of Z's least eigenvalue, which limits the common factor on D.
        sizes: The diagonal of A + I, to which the rounding errors are proportional.
        P: (A^-1 + X)^-1.
        Q: (Z^-1 + X)^-1.
    """

    guides_branching = True

    def __init__(self, x: Array, constant: float, A: Array, Z: Array, vector: Array) -> None:
        self.x = x
        self.vector = vector
        self.sizes = A.diagonal() + 1.0
        whole, self.P = _conditioned(A, x)
        given, self.Q = _conditioned(Z, x)
        self.value = constant + whole - given
        self.gradient = self.P.diagonal() - self.Q.diagonal()

    def hessian(self) -> Array:
        return self.Q * self.Q - self.P * self.P

    def scale_gradient(self) -> Array:
        """The gradient in psi.

        f depends only on the noise variances D_ii (1 / x_i - 1), so raising psi_i has the same
        effect as raising log(x_i / (1 - x_i)). The last term is the change of D's common factor.
        """
        slope = self.x * (1.0 - self.x) * self.gradient
        return slope - slope.sum() * self.vector**2

    def cut(self) -> Cut:
        errors = 8 * (len(self.x) + 4) * EPS * self.sizes
        constant = self.value - float(self.gradient @ self.x) + 2 * float(errors @ self.x)
        return Cut(constant + 8 * EPS * abs(self.value), self.gradient + errors)


def _conditioned(A: Array, x: Array) -> tuple[float, Array]:
    """Return ldet(I + X^1/2 A X^1/2) and (A^-1 + X)^-1, where X = Diag(x). A is not inverted."""
    half = A * np.sqrt(x)
    L = cholesky(half * np.sqrt(x)[:, None] + np.eye(len(x)))
    W = blas.dtrsm(1.0, L, half, side=1, lower=1, trans_a=1)
    return 2.0 * float(np.log(L.diagonal()).sum()), A - W @ W.T
