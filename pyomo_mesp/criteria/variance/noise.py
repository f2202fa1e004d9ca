"""The virtual-noise relaxation (Müller and Pázman) of the variance that readings explain.

It treats a fractional choice x_i in [0, 1] as a reading with more noise. Split the candidates'
covariance C as K + Diag(d), with K positive semidefinite, so that d is each reading's independent
noise. The relaxation divides d_i by x_i. Let B be the *loadings*, the candidates' covariances with
the targets of prediction. The readings then explain trace B'(K + Diag(d / x))^-1 B. That is concave
in x, and is the minimum over matrices H of

    trace H'KH + the sum of x_i |B_i - (KH)_i|^2 / d_i.

So any H gives a valid *cut*, a linear upper bound in x, however inaccurately H was computed. The
coefficient of x_i is candidate i's *price*. It can be computed even for a candidate that was not in
the relaxation.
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
    """Return a large d for which C - Diag(d) is positive semidefinite.

    d is the variances times the smallest eigenvalue of the correlations, less a margin for
    rounding. The caller guarantees that ``ridge / 2`` is a valid d, and that is returned if it is
    larger for any variable.
    """
    if not len(C):
        return ridge
    afford(6 * len(C) ** 3)
    root = np.sqrt(C.diagonal())
    least = eigvalsh(C / root / root[:, None], subset_by_index=(0, 0), check_finite=False)[0]
    d = (least - rounding_margin(len(C)) * len(C)) * C.diagonal()
    return d if (d >= ridge / 2).all() else ridge / 2


class VirtualNoise(Relaxation):
    """The relaxation ``constant + trace B'(K + Diag(d / x))^-1 B``, where K = C - Diag(d)."""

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
    """The value and derivatives of ``VirtualNoise`` at one x.

    Attributes:
        used: The variables with x_i > 0.
        H: The rows for ``used`` of the minimising H. Its other rows are zero.
        fitted: K H.
        R: The residual loadings, B - K H.
    """

    def __init__(self, relaxation: VirtualNoise, x: Array) -> None:
        self.relaxation = relaxation
        self.used = x.nonzero()[0]
        used = self.used
        root = np.sqrt(x[self.used])[:, None]
        afford(6 * relaxation.n * len(used) * relaxation.B.shape[1])
        self.root = root
        self.cross = relaxation.K[used]
        self.H = relaxation.B[used]
        if self.H.size:
            self.L = cholesky(root * self.cross[:, used] * root.T + np.diag(relaxation.d[used]))
            self.H = root * cho_solve((self.L, True), root * self.H, check_finite=False)
        self.fitted = self.cross.T @ self.H
        self.R = relaxation.B - self.fitted
        self.value = relaxation.constant + float(np.vdot(relaxation.B[used], self.H))
        self.gradient = np.vecdot(self.R, self.R) / relaxation.d

    def hessian(self) -> Array:
        conditional = self.relaxation.K
        d = self.relaxation.d
        if self.H.size:
            cross = self.root * self.cross
            conditional = conditional - cross.T @ cho_solve(
                (self.L, True), cross, check_finite=False
            )
        R = self.R / d[:, None]
        return -2.0 * conditional * (R @ R.T)

    def scale_gradient(self) -> Array:
        return np.zeros(self.relaxation.n)

    @property
    def _size(self) -> float:
        """A factor for bounding the rounding error in K H.

        Times variable i's standard deviation, it bounds the sum of the norms of the terms that make
        up row i of K H.
        """
        return float(self.relaxation.deviations[self.used] @ np.sqrt(np.vecdot(self.H, self.H)))

    def prices(self, R: Array, deviations: Array, d: Array) -> Array:
        """Return the price |R_i|^2 / d_i of some candidates, raised to cover rounding.

        R has their rows of B - K H, ``deviations`` their standard deviations, and d their
        independent noise.
        """
        margin = (len(self.used) + R.shape[1] + 8) * EPS
        norms = np.sqrt(np.vecdot(R, R)) * (1.0 + margin) + margin * deviations * self._size
        return norms**2 / d

    def cut(self) -> Cut:
        relaxation = self.relaxation
        fit = float(np.vdot(self.H, self.fitted[self.used]))
        margin = rounding_margin(len(self.used) + self.H.shape[1])
        constant = relaxation.constant + fit + margin * (self._size**2 + abs(relaxation.constant))
        return capped(Cut(constant, self.prices(self.R, relaxation.deviations, relaxation.d)))


def capped(cut: Cut) -> Cut:
    """Limit the huge coefficients of a cut that bounds minus a variance from above.

    Minus a variance is at most zero, and no coefficient is negative. So the cut stays valid as long
    as a limited coefficient alone lifts it above zero.
    """
    return Cut(cut.constant, np.minimum(cut.slope, 1e3 * (1.0 + abs(cut.constant))))
