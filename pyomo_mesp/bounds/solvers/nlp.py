"""A relaxation as a minimisation problem, in the form that general-purpose solvers take.

The relaxation is a concave function of the choices x, here with its parameters psi held fixed. A
*region* holds the linear constraints (*rows*), the bounds and the linear objective ``gain`` on z =
(x, y), where y is the model's other variables. v is the entries of z that are not fixed by their
bounds.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import qr

from pyomo_mesp.constraints import linear
from pyomo_mesp.problem.region import Region
from pyomo_mesp.relaxations.base import Point, Relaxation
from pyomo_mesp.support.arrays import Array, Indices
from pyomo_mesp.support.errors import DomainError


class SolverProblemParams:
    """How an undefined objective is shown to a solver.

    Attributes:
        undefined_value: The objective's value outside its domain, for solvers that cannot be told
            of an error.
    """

    undefined_value = 1e10


def independent(E: Array) -> Indices:
    """The numbers of a largest set of linearly independent rows of E, in increasing order."""
    if not E.size:
        return np.zeros(0, np.intp)
    R, order = qr(E.T, mode="r", pivoting=True)
    return np.sort(order[: np.count_nonzero(np.abs(R.diagonal()) > 1e-11)])


class NLP:
    """The problem of minimising minus the objective over v, the entries of z that are not fixed.

    The constraints are ``A v <= b``, ``E v = e`` with E of full row rank, and
    ``lower <= v <= upper``.

    Attributes:
        z: The last point accepted, at which the relaxation is always defined.
        free: A mask of the entries of z that are in v.
        free_x: The indices of the entries of x that are in v.
        on_iterate: If not None, it is called with each new z.
    """

    def __init__(
        self,
        relaxation: Relaxation,
        psi: Array,
        region: Region,
        start: Array,
        on_iterate: Callable[[Array], None] | None = None,
    ) -> None:
        self.relaxation = relaxation
        self.psi = psi
        self.on_iterate = on_iterate
        self.region = region
        self.z = np.clip(start, region.lower, region.upper)
        free = self.free = region.lower < region.upper
        self.lower = region.lower[free]
        self.upper = region.upper[free]
        self.gain = region.gain[free]
        self.free_x = free[: region.n].nonzero()[0]
        fixed_values = np.where(free, 0.0, self.z)
        used = region.A[:, free].any(axis=1)
        self.A = region.A[used][:, free]
        self.b = (region.b - region.A @ fixed_values)[used]
        E, e = region.equalities()
        kept = independent(E[:, free])
        self.E = E[kept][:, free]
        self.e = (e - E @ fixed_values)[kept]
        self._last: tuple[Array, Point] | None = None
        self._anchor: tuple[Array, Array] | None = None

    @property
    def v(self) -> Array:
        return self.z[self.free]

    def solve_if_determined(self) -> bool:
        """If the equalities determine v, move to their solution and return True."""
        if len(self.e) < len(self.lower):
            return False
        if len(self.e):
            self.accept(np.linalg.solve(self.E, self.e).astype(float))
        return True

    def expand(self, v: Array) -> Array:
        """Convert v to z, by clipping it to its bounds and adding the fixed entries."""
        z = self.z.copy()
        # Solvers step a little outside their bounds, and square roots need x >= 0.
        z[self.free] = np.clip(v, self.lower, self.upper)
        return z

    def point(self, v: Array) -> Point:
        """The relaxation evaluated at v. Raises ``DomainError`` if it is undefined there."""
        if not np.isfinite(v).all():
            raise DomainError("the solver's point is not finite")
        x = self.expand(v)[: self.relaxation.n]
        if self._last is None or not np.array_equal(self._last[0], x):
            self._last = x, self.relaxation.at(x, self.psi)
        return self._last[1]

    def value(self, v: Array) -> float:
        """The function to minimise, at v, up to a constant."""
        if self._anchor is not None:
            origin, slope = self._anchor
            return float((slope + self.gradient(v)) @ (v - origin)) / 2
        # Outside the bounds the objective is extended linearly, so that it agrees with its
        # gradient.
        inside = np.clip(v, self.lower, self.upper)
        beyond = self.gradient(v) @ (v - inside)
        return float(beyond - self.point(v).value - self.gain @ inside)

    def gradient(self, v: Array) -> Array:
        gradient = -self.gain
        gradient[: len(self.free_x)] -= self.point(v).gradient[self.free_x]
        return gradient

    def hessian(self, v: Array) -> Array:
        """The Hessian's block for the free x, which come first in v.

        All its other entries are zero.
        """
        return -self.point(v).hessian()[np.ix_(self.free_x, self.free_x)]

    def value_and_gradient(self, v: Array) -> tuple[float, Array]:
        """The value and the gradient at v. Outside the domain they are a huge value and zeros."""
        try:
            return self.value(v), self.gradient(v)
        except DomainError:
            return SolverProblemParams.undefined_value, np.zeros(len(v))

    def integrate_values_from_here(self) -> None:
        """Make ``value`` integrate the gradient from the current point, by the trapezoid rule.

        Near the optimum, changes in the value are lost to rounding while the gradient is still
        accurate. A line search can continue with the integrated value. That matters because the
        bound from the tangent at x is tight only if x is very accurate.
        """
        self._anchor = self.v, self.gradient(self.v)

    def gap(self) -> float:
        """The distance between the objective at z and the upper bound from its tangent there."""
        point = self.point(self.v)
        region = self.region
        value = point.value + float(region.gain @ self.z) + region.offset
        return abs(linear.maximise(region, point.cut()).bound - value)

    def accept(self, v: Array) -> None:
        """Take v as the next iterate, if the relaxation is defined there."""
        try:
            self.point(v)
        except DomainError:
            return
        z = self.expand(v)
        previous = self.z
        self.z = z
        if self.on_iterate and not np.array_equal(z, previous):
            self.on_iterate(z.copy())
