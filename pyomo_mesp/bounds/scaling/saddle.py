"""Tune the scaling inside the Newton iteration, by heading straight for the saddle point.

The relaxation f(x, psi) is concave in the choices x. It is convex in psi, the logarithm of its
*scaling*, and its maximum over x is a valid bound for every psi. So the best bound is at a saddle
point of f. Eliminating psi from the joint Newton system leaves a concave quadratic model in x,
which the interior-point method treats like any other.
"""

import numpy as np
from scipy.linalg import blas

from pyomo_mesp.bounds.solvers.newton import factorise
from pyomo_mesp.bounds.solvers.objective import QuadraticModel, RelaxedObjective
from pyomo_mesp.relaxations.base import Point, Relaxation
from pyomo_mesp.support.arrays import Array


class SaddleParams:
    """The limit on a step.

    Attributes:
        move_scale: The Newton system is damped so that an entry of psi moves by about this much at
            most in one step. Moves are clipped at twice this.
    """

    move_scale = 1.5


class Saddle(RelaxedObjective):
    """The objective for Newton's method that moves psi along with x.

    If ``tied``, all entries of psi move by the same amount, which is called ordinary scaling.
    """

    def __init__(self, relaxation: Relaxation, psi: Array, tied: bool = False) -> None:
        super().__init__(relaxation, psi)
        self.tied = tied

    def _system(self, gap: float) -> tuple[Array, Array, Array, float]:
        """The derivatives of f for the Newton system, with psi as a single number if ``tied``.

        Returns the gradient in psi, the Hessian in psi, the mixed second derivatives in psi and x,
        and the duality gap of any barrier that a subclass puts on psi.
        """
        H, cross = self.point.scale_hessians()
        slope = self.point.scale_gradient()
        if self.tied:
            return slope.sum(keepdims=True), H.sum(keepdims=True), cross.sum(0, keepdims=True), 0.0
        return slope, H, cross, 0.0

    def _factorise(self, H: Array) -> Array:
        """The Cholesky factor of the Hessian in psi, or of a positive definite substitute."""
        return factorise(H)

    def model(self, gap: float) -> QuadraticModel:
        """Eliminate psi from the joint Newton system, and return the model that is left in x."""
        slope, H, cross, barrier = self._system(gap)
        # The infimum over psi is often at infinity, where the curvature vanishes with the slope.
        # Damping in proportion to the slope bounds the step there, and fades quickly enough near a
        # finite minimum.
        H.flat[:: len(H) + 1] += np.abs(slope) / SaddleParams.move_scale + 1e-11
        L = self._L = self._factorise(H)
        self._slope = blas.dtrsv(L, slope, lower=1)
        W = self._cross = blas.dtrsm(1.0, L, cross.T, side=1, lower=1, trans_a=1, overwrite_b=1)
        curvature = self.point.curvature()
        curvature += W @ W.T
        scaling_error = float(self._slope @ self._slope) + barrier
        return QuadraticModel(self.point.gradient - W @ self._slope, curvature, scaling_error)

    def prepare_step(self, dx: Array) -> float:
        """Find the move in psi that goes with dx, and return the longest step allowed."""
        super().prepare_step(dx)
        move = -blas.dtrsv(self._L, self._slope + dx @ self._cross, lower=1, trans=1)
        self._move = np.clip(move, -2 * SaddleParams.move_scale, 2 * SaddleParams.move_scale)
        self._rate += float((self.point.scale_gradient() * self._move).sum())
        return 1.0

    def _evaluate(self, x: Array, step: float) -> tuple[Array, Point]:
        """The psi after a step of this length, and the relaxation evaluated at x and that psi."""
        psi = self.psi + step * self._move
        return psi, self.relaxation.at(x, psi)

    def trial(self, x: Array, step: float) -> float:
        self._psi, self._next = self._evaluate(x, step)
        return abs(self._next.value - self.point.value - step * self._rate)

    def accept(self) -> None:
        self.psi = self._psi
        self.point = self._next
