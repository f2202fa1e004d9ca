"""The best convex combination of several relaxations, each with its own scaling.

Minimising over the weights turns the problem into max t subject to t <= f_k(x). The weights
are that problem's multipliers, and move with the rest of the primal-dual iteration.
"""

from collections.abc import Sequence

import numpy as np

from pyomo_mesp.bounds.solvers.objective import Model, RelaxedObjective
from pyomo_mesp.relaxations.base import Point
from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.results import Cut


def mix_cuts(cuts: Sequence[Cut], weights: Array) -> Cut:
    return Cut(
        float(weights @ [cut.constant for cut in cuts]), weights @ [cut.slope for cut in cuts]
    )


class MixedPoint(Point):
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
    def __init__(self, parts: Sequence[RelaxedObjective]) -> None:
        self.parts = parts
        self.alpha = np.full(len(parts), 1.0 / len(parts))
        self.room: Array | None = None
        self._centring = 0.3

    def _gather(self) -> None:
        self.point = MixedPoint([part.point for part in self.parts], self.alpha)
        self.psi = np.concatenate([part.psi for part in self.parts])
        self.weights = tuple(self.alpha.tolist())

    def start(self, x: Array) -> None:
        for part in self.parts:
            part.start(x)
        self._gather()

    def model(self, gap: float) -> Model:
        alpha = self.alpha
        models = [part.model(gap) for part in self.parts]
        slack = float(alpha @ [model.slack for model in models])
        values = np.array([part.point.value for part in self.parts])
        values -= values.min()
        spread = float(alpha @ values)
        if self.room is None:
            self.room = values + max(gap, spread) / len(alpha)
        duality = float(alpha @ self.room)
        self._mu = max(self._centring * duality, min(0.1 * (gap + slack), duality)) / len(alpha)
        omega = alpha / self.room
        gradients = np.array([model.gradient for model in models])
        self._lean = gradients - omega @ gradients / omega.sum()
        # The change in the weights if x stays put, with t chosen so that they still sum to 1.
        change = self._mu / self.room - omega * values
        self._change = change - omega * (change.sum() / omega.sum())
        curvature = (self._lean.T * omega) @ self._lean
        for weight, model in zip(alpha, models, strict=True):
            curvature += weight * model.curvature
        return Model((alpha + self._change) @ gradients, curvature, slack + max(spread, duality))

    def aim(self, dx: Array) -> float:
        assert self.room is not None
        self._d_alpha = self._change - self.alpha / self.room * (self._lean @ dx)
        self._d_room = (self._mu - self.room * (self.alpha + self._d_alpha)) / self.alpha
        shrink = -min((self._d_alpha / self.alpha).min(), (self._d_room / self.room).min())
        return min(0.95 / max(shrink, 0.95), *(part.aim(dx) for part in self.parts))

    def trial(self, x: Array, step: float) -> float:
        self._step = step
        return float(self.alpha @ [part.trial(x, step) for part in self.parts])

    def accept(self) -> None:
        assert self.room is not None
        for part in self.parts:
            part.accept()
        self.alpha = self.alpha + self._step * self._d_alpha
        self.alpha /= self.alpha.sum()
        self.room = self.room + self._step * self._d_room
        self._centring = max((1.0 - self._step) ** 2, 0.1)
        self._gather()
