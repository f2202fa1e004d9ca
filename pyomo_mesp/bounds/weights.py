"""The best convex combination of several relaxations f_k, each of which tunes its own scaling.

Each f_k is a concave function of the relaxed choices x, with parameters psi (its log-scaling). A
*cut* is a linear upper bound, such as a tangent of an f_k.

Minimising the bound over the weights turns the problem into max t subject to t <= f_k(x). The
weights are that problem's multipliers, and move with the rest of the primal-dual iteration.
"""

from collections.abc import Sequence

import numpy as np

from pyomo_mesp.bounds.solvers.objective import QuadraticModel, RelaxedObjective
from pyomo_mesp.relaxations.base import Point
from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.results import Cut


def mix_cuts(cuts: Sequence[Cut], weights: Array) -> Cut:
    """The weighted sum of the cuts."""
    return Cut(
        float(weights @ [cut.constant for cut in cuts]), weights @ [cut.slope for cut in cuts]
    )


class MixedPoint(Point):
    """The weighted sum of several relaxations, evaluated at one x."""

    def __init__(self, points: Sequence[Point], weights: Array) -> None:
        self.points = points
        self.weights = weights
        self.value = float(weights @ [point.value for point in points])
        self.gradient = weights @ [point.gradient for point in points]

    def hessian(self) -> Array:
        return np.tensordot(self.weights, [point.hessian() for point in self.points], 1)

    def scale_gradient(self) -> Array:
        pairs = zip(self.weights, self.points, strict=True)
        return np.concatenate([weight * point.scale_gradient() for weight, point in pairs])

    def cut(self) -> Cut:
        return mix_cuts([point.cut() for point in self.points], self.weights)


class Mixture(RelaxedObjective):
    """The objective for Newton's method that tunes the weights of its parts along with x.

    Attributes:
        alpha: The weights.
        slacks: The slacks of the constraints t <= f_k(x), or None before the first iteration.
    """

    def __init__(self, parts: Sequence[RelaxedObjective]) -> None:
        self.parts = parts
        self.alpha = np.full(len(parts), 1.0 / len(parts))
        self.slacks: Array | None = None
        self._centring = 0.3

    def _gather(self) -> None:
        """Rebuild ``point``, ``psi`` and ``weights`` from the parts and ``alpha``."""
        self.point = MixedPoint([part.point for part in self.parts], self.alpha)
        self.psi = np.concatenate([part.psi for part in self.parts])
        self.weights = tuple(self.alpha.tolist())

    def start(self, x: Array) -> None:
        for part in self.parts:
            part.start(x)
        self._gather()

    def model(self, gap: float) -> QuadraticModel:
        """Eliminate the weights from Newton's system, and return the quadratic model left in x."""
        alpha = self.alpha
        models = [part.model(gap) for part in self.parts]
        scaling_error = float(alpha @ [model.scaling_error for model in models])
        values = np.array([part.point.value for part in self.parts])
        values -= values.min()
        spread = float(alpha @ values)
        if self.slacks is None:
            self.slacks = values + max(gap, spread) / len(alpha)
        duality = float(alpha @ self.slacks)
        self._mu = max(self._centring * duality, min(0.1 * (gap + scaling_error), duality)) / len(
            alpha
        )
        omega = alpha / self.slacks
        gradients = np.array([model.gradient for model in models])
        self._centred_gradients = gradients - omega @ gradients / omega.sum()
        # The change in the weights if x does not move, with t chosen so that they still sum to 1.
        change = self._mu / self.slacks - omega * values
        self._change = change - omega * (change.sum() / omega.sum())
        curvature = (self._centred_gradients.T * omega) @ self._centred_gradients
        for weight, model in zip(alpha, models, strict=True):
            curvature += weight * model.curvature
        return QuadraticModel(
            (alpha + self._change) @ gradients, curvature, scaling_error + max(spread, duality)
        )

    def prepare_step(self, dx: Array) -> float:
        """Find the moves of the weights and slacks that go with dx, and return the longest step.

        The step keeps both positive, and is one that every part allows.
        """
        assert self.slacks is not None
        self._d_alpha = self._change - self.alpha / self.slacks * (self._centred_gradients @ dx)
        self._d_slacks = (self._mu - self.slacks * (self.alpha + self._d_alpha)) / self.alpha
        shrink = -min((self._d_alpha / self.alpha).min(), (self._d_slacks / self.slacks).min())
        return min(0.95 / max(shrink, 0.95), *(part.prepare_step(dx) for part in self.parts))

    def trial(self, x: Array, step: float) -> float:
        self._step = step
        return float(self.alpha @ [part.trial(x, step) for part in self.parts])

    def accept(self) -> None:
        assert self.slacks is not None
        for part in self.parts:
            part.accept()
        self.alpha = self.alpha + self._step * self._d_alpha
        self.alpha /= self.alpha.sum()
        self.slacks = self.slacks + self._step * self._d_slacks
        self._centring = max((1.0 - self._step) ** 2, 0.1)
        self._gather()
