"""Optimal g-scaling of the NLP bound, whose largest eigenvalue lambda is not smooth.

The bound does not change when psi moves along e, so lambda can be held at 1. What is left is the
semidefinite constraint D - C >= 0, which is linear in D = Diag(e^(-2 psi)). It joins the
primal-dual iteration with a dual matrix Z and the direction of Helmberg, Kojima and Monteiro.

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

# The least eigenvalue of E at the start.
_ROOM = 0.2
# The share of a step's change in the value that still counts at the next.
_MEMORY = 0.3


class NLPSaddle(Saddle):
    """``relaxation`` is ``held``, or a complement of it."""

    def __init__(self, relaxation: Relaxation, held: HeldNLP, psi: Array) -> None:
        if not np.ptp(psi):
            # No tuning has been done yet. The correlation matrix is a good start in any units.
            psi = -0.5 * np.log(held.C.diagonal())
        theta = NLPRelaxation(held.C, held.s).normalised(psi).theta
        super().__init__(relaxation, 0.5 * (np.log(1.0 - _ROOM) - theta))
        self.held = held
        self.Z: Array | None = None
        self._centring = 0.5
        self._pace = 0.0

    def _system(self, gap: float) -> tuple[Array, Array, Array, float]:
        slope, H, cross, _ = super()._system(gap)
        n = len(slope)
        self._E = np.eye(n) - self.held.normalised(self.psi).C
        T = lapack.dtrtri(cholesky(self._E), lower=1)[0]
        self._inverse = T.T @ T
        if self.Z is None:
            self.Z = self._inverse * (max(gap, 0.1 * float(np.abs(slope).sum())) / n)
        duality = float(np.vdot(self.Z, self._E))
        # The barrier parameter stays up while the value still moves, since steps near the cone's
        # boundary are very short. In a mix, x moves long after the gap in x is small.
        behind = min(max(0.1 * gap, 2.0 * self._pace), duality)
        self._mu = max(self._centring * duality, behind) / n
        excess = self._inverse - np.eye(n)
        H += 4.0 * self.Z * excess
        return slope + 2.0 * self._mu * excess.diagonal(), H, cross, duality

    def aim(self, dx: Array) -> float:
        super().aim(dx)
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
        pace = abs(self._next.value - self.point.value) / self._step
        self._pace = max(_MEMORY * self._pace, pace)
        super().accept()
