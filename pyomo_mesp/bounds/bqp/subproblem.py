"""Solve the BQP relaxation with any of its solvers, and prove a bound from each iterate.

x is the relaxed choice of s of the n variables, and the matrix X stands for x x'. A *region* holds
the linear constraints (*rows*), the bounds and the linear objective ``gain`` on z = (x, y), where y
is the model's other variables. psi is the logarithm of the *scaling*, a vector of parameters of the
relaxation. Every scaling gives a valid bound, so it is tuned to make the bound low. A *cut* is a
linear function of x that bounds the criterion from above at every subset. A *certificate* holds a
cut, the bound that it proves, and the relaxed solution.

The *complement* applies the relaxation to the inverse of the covariance C and to 1 - x.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, islice
from typing import Protocol

import numpy as np

from pyomo_mesp.bounds.bqp.admm import ADMM
from pyomo_mesp.bounds.bqp.relaxation import BQP, BQPDual, Iterate, fixed_and_free, mean_subset
from pyomo_mesp.constraints.highs import Highs
from pyomo_mesp.constraints.linear import dense_entries, maximise
from pyomo_mesp.covariances.factorization import invert
from pyomo_mesp.problem.certificate import Certificate, Report
from pyomo_mesp.problem.region import Region
from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.errors import DomainError
from pyomo_mesp.support.limits import Limits
from pyomo_mesp.support.results import Cut
from pyomo_mesp.support.rounding import EPS


class BQPSubproblemParams:
    """The test for a stalled solve.

    Attributes:
        stall_iterations: After this many iterations without progress, the tolerance is taken to be
            out of reach.
    """

    stall_iterations = 30


class Engine(Protocol):
    """A solver of the BQP relaxation. Its iterates are trusted only through the cuts they give."""

    def __init__(self, bqp: BQP, region: Region) -> None: ...

    def iterates(self, psi: Array, gain: Array, limits: Limits) -> Iterator[Iterate]:
        """Yield ever better iterates, starting from where the last solve ended."""


class BQPSubproblem:
    """The BQP relaxation over a region, for solving at one scaling after another.

    Assign to ``gain`` to change the linear objective between solves. Certificates are in terms of
    the original x, even for the complement. The complement's psi scales the inverse of C.
    """

    def __init__(
        self, C: Array, region: Region, complement: bool, engine: type[Engine], limits: Limits
    ) -> None:
        self.region = region
        self.gain = region.gain
        self._complement = complement
        C, self._constant = invert(C) if complement else (C, 0.0)
        inner = _fix_forced(_complemented(region) if complement else region, limits)
        self._sign = np.where(np.arange(region.size) < region.n, -1.0 if complement else 1.0, 1.0)
        self._bqp = BQP(C, inner.s)
        self._masks = fixed_and_free(inner)
        self._engine = engine(self._bqp, inner) if self._masks[1].any() else None
        self._last: Iterate | None = None

    @property
    def adapts(self) -> bool:
        """Whether the solver can tune psi within its iteration, as ``solve_saddle`` requires."""
        return isinstance(self._engine, ADMM)

    def initial_scale(self) -> Array:
        """A good psi to start from, with equal entries."""
        return self._bqp.initial_scale()

    def solve(self, psi: Array, limits: Limits) -> tuple[Certificate, Array]:
        """Maximise at a fixed psi, and return the certificate and the gradient in psi."""
        gain = self._sign * self.gain
        iterates = self._engine.iterates(psi, gain, limits) if self._engine else iter(())
        certificate, slope = self._certify(iterates, psi, limits, None)
        return replace(certificate, psi=psi), slope

    def solve_saddle(self, psi: Array, limits: Limits, report: Report) -> Certificate:
        """Maximise in (z, X) and minimise in psi together, starting from ``psi``."""
        assert isinstance(self._engine, ADMM)
        iterates = self._engine.iterates(psi, self._sign * self.gain, limits, adapt=True)
        return self._certify(iterates, psi, limits, report)[0]

    def floor(self, psi: Array) -> float:
        """A lower bound on the relaxation's maximum at this psi, or -inf if none is known.

        It is the objective at the last solution, so it is only as reliable as that point is
        feasible.
        """
        return -np.inf if self._last is None else self._evaluate(self._last, psi)[0]

    def _certify(
        self, iterates: Iterator[Iterate], psi: Array, limits: Limits, saddle_report: Report | None
    ) -> tuple[Certificate, Array]:
        """Follow the iterates until the best bound meets the objective, or a limit is reached.

        Returns the certificate, and the objective's gradient in psi. ``saddle_report`` is given
        only when the solver tunes psi too. It then receives each certificate, and the error in psi
        counts against convergence.
        """
        region = replace(self.region, gain=self.gain)
        count = None if limits.max_iter is None else max(limits.max_iter, 1)
        points = islice(iterates, count)
        first = next(points, None) or self._average_iterate(psi)
        bound = np.inf
        error = np.inf
        steps_without_progress = 0
        for point in chain([first], points):
            cut = self._in_original_x(self._bqp.cut(point.dual, point.psi, *self._masks))
            top = maximise(region, cut, limits)
            if self._engine is None and top.z is not None:
                point = point._replace(z=self._flip(top.z))
            value, slope, scaling_error = self._evaluate(point, point.psi)
            steps_without_progress = (
                0 if top.bound < bound - limits.tol / 10 else steps_without_progress + 1
            )
            if point is first or top.bound < bound or self._engine is None:
                bound = top.bound
                proof = (cut, point.psi)
            # A point that is not yet feasible can reach the bound by chance.
            point_error = (
                abs(bound - value) + (scaling_error if saddle_report else 0.0)
                if value > -np.inf
                else np.inf
            )
            point_error = max(point_error, point.residual / 10)
            if point is first or point_error <= error or steps_without_progress == 0:
                steps_without_progress = 0 if point_error < error / 2 else steps_without_progress
                error = point_error
                self._last = point
                reached = (value, slope)
            if saddle_report:
                saddle_report(
                    Certificate(bound, value, proof[0], self._flip(point.z), proof[1], False)
                )
            if (
                error <= limits.tol
                or limits.expired
                or bound == -np.inf
                or steps_without_progress >= BQPSubproblemParams.stall_iterations
            ):
                break
        assert self._last is not None
        z = np.clip(self._flip(self._last.z), region.lower, region.upper)
        converged = bool(error <= limits.tol)
        return Certificate(bound, reached[0], proof[0], z, proof[1], converged), reached[1]

    def _average_iterate(self, psi: Array) -> Iterate:
        """The average of all the subsets that respect the fixed x, as an iterate.

        It is the solution if every x is fixed. Otherwise it is used when the solver gives no
        iterate.
        """
        n = self._bqp.n
        x, X = mean_subset(self._bqp.s, *self._masks)
        try:
            Phi = self._bqp.at(x, X, psi).Phi
        except DomainError:
            Phi = np.zeros((n, n))
        z = np.append(x, np.zeros(self.region.extras))
        residual = np.inf if self._engine else 0.0
        return Iterate(z, X, psi, BQPDual(Phi, np.zeros(n), x, np.ones(n)), residual)

    def _evaluate(self, point: Iterate, psi: Array) -> tuple[float, Array, float]:
        """The objective, its gradient in psi, and about how much a better psi would lower it.

        Where the objective is undefined, they are -inf, zeros and inf.
        """
        try:
            at = self._bqp.at(point.z[: self._bqp.n], point.X, psi)
        except DomainError:
            return -np.inf, np.zeros(len(psi)), np.inf
        value = at.value + self._constant + self.gain @ self._flip(point.z) + self.region.offset
        slope = at.scale_gradient()
        return float(value), slope, abs(float(slope @ (at.balanced_scale() - psi)))

    def _flip(self, z: Array) -> Array:
        """For the complement, z with x replaced by 1 - x. Otherwise z as it is."""
        return np.where(self._sign < 0, 1 - z, z)

    def _in_original_x(self, cut: Cut) -> Cut:
        """Convert the relaxation's cut to the original x, which changes only a complement's cut."""
        if not self._complement:
            return cut
        terms = np.append(cut.slope, (cut.constant, self._constant))
        return Cut(float(terms.sum() + len(terms) * EPS * np.abs(terms).sum()), -cut.slope)


def _complemented(region: Region) -> Region:
    """The same constraints, written on (1 - x, y). The linear objective is not converted."""
    n = region.n
    sign = np.where(np.arange(region.size) < n, -1.0, 1.0)
    return replace(
        region,
        s=n - region.s,
        A=region.A * sign,
        b=region.b - region.A[:, :n].sum(axis=1),
        A_eq=region.A_eq * sign,
        b_eq=region.b_eq - region.A_eq[:, :n].sum(axis=1),
        lower=np.append(region.upper[:n] <= 0, region.lower[n:]),
        upper=np.append(region.lower[:n] <= 0, region.upper[n:]),
    )


def _fix_forced(region: Region, limits: Limits) -> Region:
    """The region with each x fixed that its rows force to 0 or 1.

    The solvers are very slow without an interior. One linear program keeps as many x as it can away
    from both 0 and 1, and the others are fixed. A wrong guess can only make the cut weaker.
    """
    if not region.rows:
        return region
    n = region.n
    E, e = region.equalities()
    x = np.eye(n, region.size)
    t = np.eye(n)
    rows = np.vstack(
        (np.pad(np.vstack((E, region.A)), ((0, 0), (0, n))), np.block([[-x, t], [x, t]]))
    )
    high = np.concatenate((e, region.b, np.zeros(n), np.ones(n)))
    sides = np.where(np.arange(len(high)) < len(e), high, -np.inf), high
    bounds = np.append(region.lower, np.zeros(n)), np.append(region.upper, np.full(n, 1e-6))
    gain = np.append(np.zeros(region.size), np.ones(n))
    highs = Highs(gain, dense_entries(rows), sides, bounds, primal_feasibility_tolerance=1e-10)
    if (z := highs.run(limits.remaining).z) is None:
        return region
    held = (z[region.size :] < 1e-10).nonzero()[0]
    lower = region.lower.copy()
    upper = region.upper.copy()
    lower[held] = upper[held] = z[held].round()
    return replace(region, lower=lower, upper=upper)
