"""Move the scaling inside the Newton iteration, straight to the saddle point.

f is concave in x and convex in psi. Eliminating psi from the joint Newton system leaves a
concave model in x, which the interior-point method takes as it would any other.
"""

import numpy as np
from scipy.linalg import blas

from pyomo_mesp.bounds.solvers.newton import factorise
from pyomo_mesp.bounds.solvers.objective import Model, RelaxedObjective
from pyomo_mesp.relaxations.base import Point, Relaxation
from pyomo_mesp.support.arrays import Array

# The largest move of any entry of psi in one step.
_REACH = 1.5


class Saddle(RelaxedObjective):
    """``tied`` moves all entries of psi together: ordinary scaling."""

    def __init__(self, relaxation: Relaxation, psi: Array, tied: bool = False) -> None:
        super().__init__(relaxation, psi)
        self.tied = tied

    def _system(self, gap: float) -> tuple[Array, Array, Array, float]:
        """The gradient and both Hessians in the free scalings, and any barrier's duality gap."""
        H, cross = self.point.scale_hessians()
        slope = self.point.scale_gradient()
        if self.tied:
            return slope.sum(keepdims=True), H.sum(keepdims=True), cross.sum(0, keepdims=True), 0.0
        return slope, H, cross, 0.0

    def _factorise(self, H: Array) -> Array:
        """The Cholesky factor of the Hessian in psi, or of a positive definite substitute."""
        return factorise(H)

    def model(self, gap: float) -> Model:
        slope, H, cross, barrier = self._system(gap)
        # The infimum is often at infinity, where the curvature vanishes with the slope. Damping
        # by the slope bounds the step there, and fades quickly enough elsewhere.
        H.flat[:: len(H) + 1] += np.abs(slope) / _REACH + 1e-11
        L = self._L = self._factorise(H)
        self._slope = blas.dtrsv(L, slope, lower=1)
        W = self._cross = blas.dtrsm(1.0, L, cross.T, side=1, lower=1, trans_a=1, overwrite_b=1)
        curvature = self.point.curvature()
        curvature += W @ W.T
        slack = float(self._slope @ self._slope) + barrier
        return Model(self.point.gradient - W @ self._slope, curvature, slack)

    def aim(self, dx: Array) -> float:
        super().aim(dx)
        move = -blas.dtrsv(self._L, self._slope + dx @ self._cross, lower=1, trans=1)
        self._move = np.clip(move, -2 * _REACH, 2 * _REACH)
        self._rate += float((self.point.scale_gradient() * self._move).sum())
        return 1.0

    def _evaluate(self, x: Array, step: float) -> tuple[Array, Point]:
        psi = self.psi + step * self._move
        return psi, self.relaxation.at(x, psi)

    def trial(self, x: Array, step: float) -> float:
        self._psi, self._next = self._evaluate(x, step)
        return abs(self._next.value - self.point.value - step * self._rate)

    def accept(self) -> None:
        self.psi, self.point = self._psi, self._next
