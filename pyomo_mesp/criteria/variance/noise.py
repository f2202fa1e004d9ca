"""The virtual-noise relaxation (Müller and Pázman): a part of a reading is a noisier reading.

Split the candidates' covariance as K + Diag(d), with K positive semidefinite, and let x_i divide
d_i. With loadings B, what the readings explain is trace B'(K + Diag(d / x))^-1 B. That is concave
in x, and is the least over H of

    trace H'KH + the sum of x_i |B_i - (KH)_i|^2 / d_i.

So any H gives a valid cut, however inaccurately it was computed, and prices a candidate that was
never in x.
"""

import numpy as np
from scipy.linalg import cho_solve, eigvalsh

from pyomo_mesp.covariances.factorization import cholesky
from pyomo_mesp.relaxations.base import Point, Relaxation
from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.errors import DomainError
from pyomo_mesp.support.limits import afford
from pyomo_mesp.support.results import Cut
from pyomo_mesp.support.rounding import EPS, rounding_margin
from pyomo_mesp.support.work import charge


def independent_noise(C: Array, ridge: Array) -> Array:
    """A large d for which C - Diag(d) is positive semidefinite. Half the ridge is known to do."""
    if not len(C):
        return ridge
    afford(6 * len(C) ** 3)
    root = np.sqrt(C.diagonal())
    least = eigvalsh(C / root / root[:, None], subset_by_index=(0, 0), check_finite=False)[0]
    d = (least - rounding_margin(len(C)) * len(C)) * C.diagonal()
    return d if (d >= ridge / 2).all() else ridge / 2


class VirtualNoise(Relaxation):
    """What is explained, plus a constant. C = K + Diag(d)."""

    invariant = True
    saddles = False

    def __init__(self, C: Array, d: Array, B: Array, constant: float) -> None:
        self.K = C - np.diag(d)
        self.d = d
        self.B = B
        self.constant = constant
        self.n = len(C)
        self.deviations = np.sqrt(C.diagonal())

    def at(self, x: Array, psi: Array) -> "NoisePoint":
        if x.min(initial=0.0) < 0:
            raise DomainError("the virtual noise needs x >= 0")
        charge(2e-4 + len(x) ** 2 * (4e-8 + 2e-10 * len(x)))
        return NoisePoint(self, x)


class NoisePoint(Point):
    """H is zero where x is, so it is held for the variables in ``used`` alone."""

    def __init__(self, own: VirtualNoise, x: Array) -> None:
        self.own = own
        self.used = x.nonzero()[0]
        used = self.used
        root = np.sqrt(x[self.used])[:, None]
        afford(6 * own.n * len(used) * own.B.shape[1])
        self.root = root
        self.cross = own.K[used]
        self.H = own.B[used]
        if self.H.size:
            self.L = cholesky(root * self.cross[:, used] * root.T + np.diag(own.d[used]))
            self.H = root * cho_solve((self.L, True), root * self.H, check_finite=False)
        self.fitted = self.cross.T @ self.H
        self.R = own.B - self.fitted
        self.value = own.constant + float(np.vdot(own.B[used], self.H))
        self.gradient = np.vecdot(self.R, self.R) / own.d

    def hessian(self) -> Array:
        left = self.own.K
        d = self.own.d
        if self.H.size:
            cross = self.root * self.cross
            left = left - cross.T @ cho_solve((self.L, True), cross, check_finite=False)
        R = self.R / d[:, None]
        return -2.0 * left * (R @ R.T)

    def scale_gradient(self) -> Array:
        return np.zeros(self.own.n)

    @property
    def _size(self) -> float:
        """Bounds the norm of row i of KH, and of its terms, over that variable's deviation."""
        return float(self.own.deviations[self.used] @ np.sqrt(np.vecdot(self.H, self.H)))

    def prices(self, R: Array, deviations: Array, d: Array) -> Array:
        """From rows of B - KH, rounded up."""
        margin = (len(self.used) + R.shape[1] + 8) * EPS
        norms = np.sqrt(np.vecdot(R, R)) * (1.0 + margin) + margin * deviations * self._size
        return norms**2 / d

    def cut(self) -> Cut:
        own = self.own
        fit = float(np.vdot(self.H, self.fitted[self.used]))
        margin = rounding_margin(len(self.used) + self.H.shape[1])
        constant = own.constant + fit + margin * (self._size**2 + abs(own.constant))
        return capped(Cut(constant, self.prices(self.R, own.deviations, own.d)))


def capped(cut: Cut) -> Cut:
    """No variance is below zero, so no slope need lift a cut on its negative far above that."""
    return Cut(cut.constant, np.minimum(cut.slope, 1e3 * (1.0 + abs(cut.constant))))
