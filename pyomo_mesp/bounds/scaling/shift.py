"""Optimal g-scaling of the augmented bound, whose shift lambda_min is not smooth.

The bound does not change when psi moves along e, so the shift can be held at 1. What is left
is the semidefinite constraint G = C^ - I >= 0, which is linear in e^-psi. It joins the
primal-dual iteration with a dual matrix Z and the direction of Helmberg, Kojima and Monteiro.
"""

import numpy as np
from scipy.linalg import lapack

from pyomo_mesp.bounds.scaling.cone import dual_step, step_inside
from pyomo_mesp.bounds.scaling.saddle import Saddle
from pyomo_mesp.relaxations.augmented import HeldShift
from pyomo_mesp.relaxations.base import Point, Relaxation
from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.errors import DomainError

# How far inside the semidefinite constraint to start.
_ROOM = 0.3
# The share of a step's change in the value that still counts at the next.
_MEMORY = 0.7


class ShiftSaddle(Saddle):
    """``relaxation`` and ``augmented`` are the pair that ``holding`` returns.

    The bound is not convex in psi, so it may go on falling long after the gap in x is small. If
    ``patient``, the barrier waits for that fall, lest it jam the steps against the cone.
    """

    def __init__(
        self, relaxation: Relaxation, augmented: HeldShift, psi: Array, patient: bool
    ) -> None:
        super().__init__(relaxation, psi - np.log(augmented.lowest(psi)[0] * (1.0 - _ROOM)))
        self.augmented = augmented
        self.patient = patient
        self.Z: Array | None = None
        self._centring = 0.5
        self._fall = 0.0

    def _system(self, gap: float) -> tuple[Array, Array, Array, float]:
        slope, H, cross, _ = super()._system(gap)
        n = len(slope)
        T = lapack.dtrtri(self.augmented.factor(self.psi), lower=1)[0]
        inverse = self._inverse = T.T @ T
        self._G = self.augmented.scaled(self.psi, 1.0)
        if self.Z is None:
            self.Z = inverse * (max(gap, float(np.abs(slope).sum())) / n)
        duality = float(np.vdot(self.Z, self._G))
        behind = 2 * min(max(gap, self._fall), duality) if self.patient else min(0.1 * gap, duality)
        self._mu = max(self._centring * duality, behind) / n
        H += self.Z * inverse
        H.flat[:: n + 1] += self.Z.diagonal()
        return slope - self._mu * inverse.diagonal(), H, cross, duality

    def _factorise(self, H: Array) -> Array:
        """Factorise H with the signs of its negative eigenvalues reversed.

        Near the cone's boundary the barrier dominates the diagonal. Adding a multiple of that
        diagonal would damp the steps along the boundary too, and leave psi creeping.
        """
        L, failed = lapack.dpotrf(H.T, lower=1)
        if not failed:
            return L
        values, vectors, failed = lapack.dsyevd(H.T, lower=1)
        if failed:
            raise DomainError("the Hessian in the scaling has no computable eigenvalues")
        negative = vectors[:, values < 0]
        return super()._factorise(H - 2 * (negative * values[values < 0]) @ negative.T)

    def aim(self, dx: Array) -> float:
        super().aim(dx)
        # e^-psi changes by the factor 1 - move, so G gains Diag(move) before it is rescaled.
        longest = 0.5 / max(float(self._move.max()), 0.5)
        return step_inside(self._G, np.diag(self._move), longest)

    def _evaluate(self, x: Array, step: float) -> tuple[Array, Point]:
        self._step = step
        psi = self.psi - np.log1p(-step * self._move)
        return psi, self.relaxation.at(x, psi)

    def accept(self) -> None:
        assert self.Z is not None
        Z, step = dual_step(self.Z, self._inverse, self._move, self._mu)
        root = np.sqrt(1.0 - self._step * self._move)
        self.Z = Z * root * root[:, None]
        self._centring = max((1.0 - min(step, self._step)) ** 2, 0.2 if self.patient else 0.1)
        self._fall = max(_MEMORY * self._fall, abs(self.point.value - self._next.value))
        super().accept()
