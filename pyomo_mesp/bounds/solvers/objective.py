"""What the interior-point method maximises: a concave function that may tune itself on the way."""

from typing import NamedTuple

from pyomo_mesp.relaxations.base import Point, Relaxation
from pyomo_mesp.support.arrays import Array


class Model(NamedTuple):
    """A quadratic model in x, with the scaling eliminated.

    Attributes:
        gradient: Its gradient.
        curvature: Minus its Hessian. The receiver may overwrite it.
        slack: An estimate of how far the scaling is from its best, in the objective's units.
    """

    gradient: Array
    curvature: Array
    slack: float


class RelaxedObjective:
    """A relaxation at a fixed scaling. Subclasses move the scaling along with x.

    An iteration calls ``model``, then ``aim`` with the step in x, then ``trial`` until one is
    good enough, then ``accept``.
    """

    point: Point
    weights: tuple[float, ...] = (1.0,)

    def __init__(self, relaxation: Relaxation, psi: Array) -> None:
        self.relaxation = relaxation
        self.psi = psi

    def start(self, x: Array) -> None:
        self.point = self.relaxation.at(x, self.psi)

    def model(self, gap: float) -> Model:
        """``gap`` is how far x is from optimal, for an objective that has a barrier to pace."""
        return Model(self.point.gradient, self.point.curvature(), 0.0)

    def aim(self, dx: Array) -> float:
        """Prepare to move along dx, and return the longest step that the scaling allows."""
        self._rate = float(self.point.gradient @ dx)
        return 1.0

    def trial(self, x: Array, step: float) -> float:
        """Evaluate a step, and return how far the value departs from its linear prediction."""
        self._next = self.relaxation.at(x, self.psi)
        return abs(self._next.value - self.point.value - step * self._rate)

    def accept(self) -> None:
        self.point = self._next
