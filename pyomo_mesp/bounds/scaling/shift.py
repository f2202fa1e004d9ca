"""Tune the scaling of the augmented bound inside the interior-point iteration on the choices x.

The bound uses the scaled covariance C^ = Diag(exp(psi / 2)) C Diag(exp(psi / 2)), and is valid for
any psi. It subtracts a *shift*, the least eigenvalue of C^, which is not smooth in psi.

The bound does not change when a constant is added to psi, so the shift can be held at 1. What is
left is the semidefinite constraint G = C^ - I >= 0. This is equivalent to C - Diag(exp(-psi)) >= 0,
which is linear in exp(-psi). It joins the primal-dual iteration, with a dual matrix Z and the
direction of Helmberg, Kojima and Monteiro.
"""

import numpy as np
from scipy.linalg import lapack

from pyomo_mesp.bounds.scaling.cone import dual_step, step_inside
from pyomo_mesp.bounds.scaling.saddle import Saddle
from pyomo_mesp.relaxations.augmented import HeldShift
from pyomo_mesp.relaxations.base import Point, Relaxation
from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.errors import DomainError


class ShiftSaddleParams:
    """The tuning of the barrier on G.

    Attributes:
        first_margin: At the start, the shift is below the least eigenvalue of C^ by this share of
            it.
        change_decay: The largest recent change in the bound can keep the barrier parameter up. That
            change is multiplied by this at each step, so that old changes fade.
    """

    first_margin = 0.3
    change_decay = 0.7


class ShiftSaddle(Saddle):
    """The objective for Newton's method that tunes psi subject to G >= 0.

    ``augmented`` is the bound with its shift held at 1. ``relaxation`` is either ``augmented`` or
    its complement, which evaluates it at 1 - x.

    The bound is not known to be convex in psi, and may go on falling long after x is nearly
    optimal. If ``patient``, the barrier parameter stays up while the bound falls. Otherwise G may
    come so near to singular that only tiny steps are possible.
    """

    def __init__(
        self, relaxation: Relaxation, augmented: HeldShift, psi: Array, patient: bool
    ) -> None:
        super().__init__(
            relaxation,
            psi - np.log(augmented.lowest(psi)[0] * (1.0 - ShiftSaddleParams.first_margin)),
        )
        self.augmented = augmented
        self.patient = patient
        self.Z: Array | None = None
        self._centring = 0.5
        self._recent_change = 0.0

    def _system(self, gap: float) -> tuple[Array, Array, Array, float]:
        """The derivatives for Newton's system with the barrier on G added, and its duality gap."""
        slope, H, cross, _ = super()._system(gap)
        n = len(slope)
        T = lapack.dtrtri(self.augmented.factor(self.psi), lower=1)[0]
        inverse = self._inverse = T.T @ T
        self._G = self.augmented.scaled(self.psi, 1.0)
        if self.Z is None:
            self.Z = inverse * (max(gap, float(np.abs(slope).sum())) / n)
        duality = float(np.vdot(self.Z, self._G))
        error_floor = (
            2 * min(max(gap, self._recent_change), duality)
            if self.patient
            else min(0.1 * gap, duality)
        )
        self._mu = max(self._centring * duality, error_floor) / n
        H += self.Z * inverse
        H.flat[:: n + 1] += self.Z.diagonal()
        return slope - self._mu * inverse.diagonal(), H, cross, duality

    def _factorise(self, H: Array) -> Array:
        """The Cholesky factor of H, after the signs of any negative eigenvalues are reversed.

        The usual remedy is to add a multiple of the diagonal. But when G is nearly singular, the
        barrier dominates the diagonal. That remedy would then damp the steps along the constraint's
        boundary too, and psi would move very slowly.
        """
        L, failed = lapack.dpotrf(H.T, lower=1)
        if not failed:
            return L
        values, vectors, failed = lapack.dsyevd(H.T, lower=1)
        if failed:
            raise DomainError("the Hessian in the scaling has no computable eigenvalues")
        negative = vectors[:, values < 0]
        return super()._factorise(H - 2 * (negative * values[values < 0]) @ negative.T)

    def prepare_step(self, dx: Array) -> float:
        super().prepare_step(dx)
        # exp(-psi) changes by the factor 1 - move, so G gains Diag(move) before it is rescaled.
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
        self._recent_change = max(
            ShiftSaddleParams.change_decay * self._recent_change,
            abs(self.point.value - self._next.value),
        )
        super().accept()
