"""Tune the scaling of the NLP bound inside the interior-point iteration on the choices x.

The bound uses the scaled covariance C^ = Diag(exp(psi)) C Diag(exp(psi)), and is valid for any psi.
It depends on the largest eigenvalue lambda of C^, which is not smooth in psi.

The bound does not change when a constant is added to psi, so lambda can be held at 1. What is left
is the semidefinite constraint D - C >= 0, which is linear in D = Diag(exp(-2 psi)). That constraint
joins the primal-dual iteration, with a dual matrix Z and the direction of Helmberg, Kojima and
Monteiro.

The barrier is -mu ldet E, with E = I - C^. It is convex in psi, and bounded below.
"""

import numpy as np
from scipy.linalg import lapack

from pyomo_mesp.bounds.scaling.cone import dual_step, step_inside
from pyomo_mesp.bounds.scaling.saddle import Saddle
from pyomo_mesp.covariances.factorization import cholesky
from pyomo_mesp.relaxations.base import Point, Relaxation
from pyomo_mesp.relaxations.nlp import HeldNLP, NLPRelaxation
from pyomo_mesp.support.arrays import Array


class NLPSaddleParams:
    """The tuning of the barrier on E.

    Attributes:
        first_eigenvalue: The least eigenvalue of E at the start.
        rate_decay: The barrier parameter stays up while the bound's value is changing. The
            remembered rate of change is multiplied by this at each step.
    """

    first_eigenvalue = 0.2
    rate_decay = 0.3


class NLPSaddle(Saddle):
    """The objective for Newton's method that tunes psi subject to E >= 0.

    ``held`` is the NLP bound with lambda held at 1. ``relaxation`` is either ``held`` or its
    complement, which evaluates it at 1 - x.
    """

    def __init__(self, relaxation: Relaxation, held: HeldNLP, psi: Array) -> None:
        if not np.ptp(psi):
            # No tuning has been done yet. The correlation matrix is a good start in any units.
            psi = -0.5 * np.log(held.C.diagonal())
        theta = NLPRelaxation(held.C, held.s).normalised(psi).theta
        super().__init__(relaxation, 0.5 * (np.log(1.0 - NLPSaddleParams.first_eigenvalue) - theta))
        self.held = held
        self.Z: Array | None = None
        self._centring = 0.5
        self._recent_rate = 0.0

    def _system(self, gap: float) -> tuple[Array, Array, Array, float]:
        """The derivatives for Newton's system with the barrier on E added, and its duality gap."""
        slope, H, cross, _ = super()._system(gap)
        n = len(slope)
        self._E = np.eye(n) - self.held.normalised(self.psi).C
        T = lapack.dtrtri(cholesky(self._E), lower=1)[0]
        self._inverse = T.T @ T
        if self.Z is None:
            self.Z = self._inverse * (max(gap, 0.1 * float(np.abs(slope).sum())) / n)
        duality = float(np.vdot(self.Z, self._E))
        # Keep the barrier parameter up while the value is still changing, since steps near the
        # cone's boundary are very short. When bounds are combined, x moves long after the gap in x
        # is small.
        error_floor = min(max(0.1 * gap, 2.0 * self._recent_rate), duality)
        self._mu = max(self._centring * duality, error_floor) / n
        excess = self._inverse - np.eye(n)
        H += 4.0 * self.Z * excess
        return slope + 2.0 * self._mu * excess.diagonal(), H, cross, duality

    def prepare_step(self, dx: Array) -> float:
        super().prepare_step(dx)
        # D changes by the factor 1 + growth, so E gains Diag(growth) before it is rescaled.
        self._growth = -2.0 * self._move
        longest = 0.5 / max(float(-self._growth.min()), 0.5)
        return step_inside(self._E, np.diag(self._growth), longest)

    def _evaluate(self, x: Array, step: float) -> tuple[Array, Point]:
        self._step = step
        psi = self.psi - 0.5 * np.log1p(step * self._growth)
        return psi, self.relaxation.at(x, psi)

    def accept(self) -> None:
        assert self.Z is not None
        Z, step = dual_step(self.Z, self._inverse, self._growth, self._mu)
        root = np.sqrt(1.0 + self._step * self._growth)
        self.Z = Z * root * root[:, None]
        self._centring = max(1.0 - min(step, self._step), 0.1)
        rate = abs(self._next.value - self.point.value) / self._step
        self._recent_rate = max(NLPSaddleParams.rate_decay * self._recent_rate, rate)
        super().accept()
