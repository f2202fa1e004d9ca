"""A relaxation in the form that general-purpose solvers want."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import qr

from pyomo_mesp.constraints import linear
from pyomo_mesp.problem.region import Region
from pyomo_mesp.relaxations.base import Point, Relaxation
from pyomo_mesp.support.arrays import Array, Indices
from pyomo_mesp.support.errors import DomainError

# Stands for the objective outside its domain, for solvers that cannot be told of an error.
_WALL = 1e10


def independent(E: Array) -> Indices:
    """A largest set of linearly independent rows, in order."""
    if not E.size:
        return np.zeros(0, np.intp)
    R, order = qr(E.T, mode="r", pivoting=True)
    return np.sort(order[: np.count_nonzero(np.abs(R.diagonal()) > 1e-11)])


class NLP:
    """Minimise minus the objective over v, the entries of z that are not fixed.

    The constraints are ``A v <= b``, ``E v = e`` with E of full row rank, and ``lower <= v <=
    upper``. ``z`` is the last point accepted, at which the relaxation is always defined.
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
        self.chosen = free[: region.n].nonzero()[0]
        settled = np.where(free, 0.0, self.z)
        used = region.A[:, free].any(axis=1)
        self.A, self.b = region.A[used][:, free], (region.b - region.A @ settled)[used]
        E, e = region.equalities()
        kept = independent(E[:, free])
        self.E = E[kept][:, free]
        self.e = (e - E @ settled)[kept]
        self._last: tuple[Array, Point] | None = None
        self._anchor: tuple[Array, Array] | None = None

    @property
    def v(self) -> Array:
        return self.z[self.free]

    def settle(self) -> bool:
        """If the equalities leave no freedom, go to their one solution and say so."""
        if len(self.e) < len(self.lower):
            return False
        if len(self.e):
            self.accept(np.linalg.solve(self.E, self.e).astype(float))
        return True

    def expand(self, v: Array) -> Array:
        z = self.z.copy()
        # Solvers step a little outside their bounds, and square roots need x >= 0.
        z[self.free] = np.clip(v, self.lower, self.upper)
        return z

    def point(self, v: Array) -> Point:
        """The relaxation at v, or ``DomainError``."""
        if not np.isfinite(v).all():
            raise DomainError("the solver's point is not finite")
        x = self.expand(v)[: self.relaxation.n]
        if self._last is None or not np.array_equal(self._last[0], x):
            self._last = x, self.relaxation.at(x, self.psi)
        return self._last[1]

    def value(self, v: Array) -> float:
        if self._anchor is not None:
            origin, slope = self._anchor
            return float((slope + self.gradient(v)) @ (v - origin)) / 2
        # Beyond the bounds it goes on linearly, so that it agrees with its gradient.
        inside = np.clip(v, self.lower, self.upper)
        beyond = self.gradient(v) @ (v - inside)
        return float(beyond - self.point(v).value - self.gain @ inside)

    def gradient(self, v: Array) -> Array:
        gradient = -self.gain
        gradient[: len(self.chosen)] -= self.point(v).gradient[self.chosen]
        return gradient

    def hessian(self, v: Array) -> Array:
        """The Hessian in the free x, which come first in v. The rest is zero."""
        return -self.point(v).hessian()[np.ix_(self.chosen, self.chosen)]

    def walled(self, v: Array) -> tuple[float, Array]:
        """Value and gradient, with a wall in place of ``DomainError``."""
        try:
            return self.value(v), self.gradient(v)
        except DomainError:
            return _WALL, np.zeros(len(v))

    def anchor(self) -> None:
        """From now on, measure the value from the current point by the trapezoid rule.

        Near the optimum, changes in the value drown in its rounding while the gradient is still
        accurate. A line search can go on with this, and the cut needs those last digits of x.
        """
        self._anchor = self.v, self.gradient(self.v)

    def gap(self) -> float:
        """How far the value at z is from the bound that its tangent gives."""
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
