"""The interface of the objective that the interior-point method maximises.

The objective is a concave relaxation in the choices x. psi is the logarithm of the *scaling*, a
vector of parameters of the relaxation. Every scaling gives a valid bound, so it is tuned to make
the bound low. An objective may do this tuning during the iterations on x.
"""

from typing import NamedTuple

from pyomo_mesp.relaxations.base import Point, Relaxation
from pyomo_mesp.support.arrays import Array


class QuadraticModel(NamedTuple):
    """A quadratic model of the objective in x, after psi is eliminated from Newton's system.

    Attributes:
        gradient: The model's gradient.
        curvature: Minus the model's Hessian. The receiver may overwrite it.
        scaling_error: An estimate of how much a better scaling could lower the objective.
    """

    gradient: Array
    curvature: Array
    scaling_error: float


class RelaxedObjective:
    """A relaxation at a fixed scaling. Subclasses move the scaling along with x.

    Each iteration calls ``model``, then ``prepare_step`` with the direction in x, then ``trial``
    with ever shorter steps until one is good enough, and then ``accept``.

    Attributes:
        point: The relaxation evaluated at the current x and psi.
        weights: If the objective is a convex combination of relaxations, their weights.
    """

    point: Point
    weights: tuple[float, ...] = (1.0,)

    def __init__(self, relaxation: Relaxation, psi: Array) -> None:
        self.relaxation = relaxation
        self.psi = psi

    def start(self, x: Array) -> None:
        """Evaluate the relaxation at the first x."""
        self.point = self.relaxation.at(x, self.psi)

    def model(self, gap: float) -> QuadraticModel:
        """The quadratic model at the current point.

        ``gap`` estimates how far x is from optimal. A subclass that has a barrier of its own uses
        it to set the barrier parameter.
        """
        return QuadraticModel(self.point.gradient, self.point.curvature(), 0.0)

    def prepare_step(self, dx: Array) -> float:
        """Prepare to move along dx, and return the longest step that the scaling allows."""
        self._rate = float(self.point.gradient @ dx)
        return 1.0

    def trial(self, x: Array, step: float) -> float:
        """Evaluate at x, which is ``step`` times dx from the current point.

        Returns the absolute difference between the value there and its linear prediction.
        """
        self._next = self.relaxation.at(x, self.psi)
        return abs(self._next.value - self.point.value - step * self._rate)

    def accept(self) -> None:
        """Make the point of the last ``trial`` the current point."""
        self.point = self._next
