"""The information about targets, relaxed by virtual noise (Pazman and Muller).

C is the candidates' covariance and R that given the targets. For a diagonal D with R - D positive
semidefinite, variable i is measured with further noise of variance D_ii (1 / x_i - 1). With
A = D^-1/2 C D^-1/2 - I and Z the same of R,

    f = ldet(I + X^1/2 A X^1/2) - ldet(I + X^1/2 Z X^1/2).

Each part is concave, and so is their difference, since A - Z is positive semidefinite. The larger
D is, the lower f is. psi tilts D, which is then made as large as it can be.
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

# The barrier's weight at each step towards the largest D.
_BARRIERS = (1.0, 1.0, 1.0, 0.5, 0.3, 0.2, 0.1, 0.1)
# The room that D leaves: the first of these that is more than rounding takes.
_ROOMS = (1e-6, 1e-4, 1e-2, 0.5)


class Remote(Relaxation):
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
        """A and Z for the largest D at which Z can be factored. t may be inexact."""
        for room in _ROOMS:
            root = np.exp((self._base + psi) / 2) / np.sqrt(t * (1.0 - room))
            A, Z = (M * root * root[:, None] - np.eye(self.n) for M in (self.C, self.R))
            with suppress(DomainError):
                cholesky(Z)
                return A, Z
        raise DomainError("no virtual noise leaves a positive definite matrix")


def _largest_diagonal(R: Array) -> Array:
    """-log D for about the largest determinant of D, by Newton's method on a barrier."""
    d = 1.0 / _inverse(R).diagonal()
    d *= 0.5 * Augmented(R, 0).lowest(-np.log(d))[0]
    inverse = _inverse(R - np.diag(d))
    for mu in _BARRIERS:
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
        """f depends on the noise alone, so psi acts as the logit of x does."""
        slope = self.x * (1.0 - self.x) * self.gradient
        return slope - slope.sum() * self.vector**2

    def cut(self) -> Cut:
        errors = 8 * (len(self.x) + 4) * EPS * self.sizes
        constant = self.value - float(self.gradient @ self.x) + 2 * float(errors @ self.x)
        return Cut(constant + 8 * EPS * abs(self.value), self.gradient + errors)


def _conditioned(A: Array, x: Array) -> tuple[float, Array]:
    """ldet(I + X^1/2 A X^1/2), and (A^-1 + X)^-1."""
    half = A * np.sqrt(x)
    L = cholesky(half * np.sqrt(x)[:, None] + np.eye(len(x)))
    W = blas.dtrsm(1.0, L, half, side=1, lower=1, trans_a=1)
    return 2.0 * float(np.log(L.diagonal()).sum()), A - W @ W.T
