"""Tune the scaling by solving the relaxation again and again, as Chen, Fampa and Lee do.

psi is the logarithm of the *scaling*, a vector of parameters of the relaxation. Every scaling gives
a valid bound, so it is tuned to make the bound low. The bound z(psi) is the relaxation's maximum at
psi. Its gradient is the objective's partial gradient in psi at the solution, so each solve gives a
value and a gradient. A solve also gives a *certificate*, which is a proven bound.

*Ordinary* scaling moves psi only along the all-ones vector e. It takes Newton steps, with the
second derivative estimated from successive slopes. *Generalized* scaling continues from there with
BFGS on all the entries.
"""

from dataclasses import replace
from typing import Protocol

import numpy as np

from pyomo_mesp.problem.certificate import Certificate, Report
from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.errors import DomainError
from pyomo_mesp.support.limits import Limits


class ResolveParams:
    """The limit on a step.

    Attributes:
        longest_move: The limit on the move of any entry of psi in a Newton step, or in the first
            trial of a line search.
    """

    longest_move = 2.0


class ScalingSubproblem(Protocol):
    """A relaxation with its constraints, which starts each solve from the last solution."""

    def solve(self, psi: Array, limits: Limits) -> tuple[Certificate, Array]:
        """Maximise at a fixed psi, and return the certificate and the gradient in psi."""


class _LimitReached(Exception):
    """Raised when the time or the allowed number of solves has run out."""


class _ScalingRun:
    """The state of one tuning run. It solves at the initial psi when it is created.

    Attributes:
        best: The certificate with the lowest bound so far.
        psi, value, slope: The current psi, and the relaxation's maximum and its gradient there.
        inner: The limits for each solve, which have a finer tolerance.
    """

    def __init__(
        self, subproblem: ScalingSubproblem, psi: Array, limits: Limits, report: Report
    ) -> None:
        self.subproblem = subproblem
        self.limits = limits
        self.report = report
        self.inner = replace(limits, tol=limits.tol / 10)
        self.solves_left = limits.iterations(1000)
        self.best, slope = subproblem.solve(psi, self.inner)
        self.psi = psi
        self.value = self.best.value
        self.slope = slope
        report(self.best)

    def solve(self, psi: Array) -> tuple[float, Array]:
        """Solve at psi, update ``best``, and return the value and its gradient in psi.

        The value is inf if the relaxation is undefined at psi.
        """
        if self.solves_left <= 0 or self.limits.expired:
            raise _LimitReached
        self.solves_left -= 1
        try:
            certificate, slope = self.subproblem.solve(psi, self.inner)
        except DomainError:
            return np.inf, self.slope
        if certificate.bound < self.best.bound:
            self.best = certificate
        self.report(self.best)
        return certificate.value, slope


def resolve(
    subproblem: ScalingSubproblem,
    scaling: str,
    psi: Array,
    limits: Limits,
    report: Report,
) -> Certificate:
    """Tune the scaling from ``psi``, and return the certificate with the lowest bound found.

    That bound is never worse than the one at ``psi``. ``scaling`` is "ordinary", "generalized" or
    "double", and the last two are treated alike. Anything else holds psi fixed.
    """
    if scaling not in ("ordinary", "generalized", "double"):
        certificate, _ = subproblem.solve(psi, limits)
        report(certificate)
        return certificate
    run = _ScalingRun(subproblem, psi, limits, report)
    if not np.isfinite(run.value):
        return run.best
    try:
        settled = _newton(run)
        if scaling != "ordinary":
            settled = _bfgs(run)
    except _LimitReached:
        settled = False
    best = run.best
    return replace(best, converged=settled and abs(best.bound - best.value) <= limits.tol)


def _newton(run: _ScalingRun) -> bool:
    """Minimise z(psi + t e) over t, and return whether that converged.

    The derivative increases with t. Its zero is found by secant steps within a bracket.
    """
    origin = run.psi
    t = 0.0
    slope = float(run.slope.sum())
    low = -np.inf
    high = np.inf
    curvature = max(len(origin) / 8, abs(slope))
    for count in range(100):
        # The first curvature is a guess, which says nothing about how near the minimum is.
        small = slope**2 / curvature if count else abs(slope)
        if small <= run.limits.tol / 100 or high - low < 1e-9:
            return True
        low, high = (t, high) if slope < 0 else (low, t)
        trial = t - float(
            np.clip(slope / curvature, -ResolveParams.longest_move, ResolveParams.longest_move)
        )
        if not low < trial < high:
            trial = (low + high) / 2
        value, gradient = run.solve(origin + trial)
        if not np.isfinite(value):
            return False
        curvature = max((float(gradient.sum()) - slope) / (trial - t), 1e-12)
        t = trial
        slope = float(gradient.sum())
        run.psi = origin + t
        run.value = value
        run.slope = gradient
    return False


def _bfgs(run: _ScalingRun) -> bool:
    """Minimise z(psi) by BFGS, and return whether that converged.

    The weak Wolfe line search also copes with points where z is not smooth (Lewis and Overton). Ten
    steps that together gain no more than the tolerance count as convergence.
    """
    tol = run.limits.tol
    inverse = np.eye(len(run.psi))
    values = [run.value]
    while np.abs(run.slope).max() > tol / 10:
        direction = -inverse @ run.slope
        direction *= min(1.0, ResolveParams.longest_move / np.abs(direction).max())
        found = _wolfe(run, direction)
        if found is None:
            return float(-run.slope @ direction) <= 10 * tol
        move, value, slope = found
        change = slope - run.slope
        run.psi = run.psi + move
        run.value = value
        run.slope = slope
        if (curvature := float(move @ change)) > 0:
            inverse_change = inverse @ change
            inverse += (curvature + change @ inverse_change) / curvature**2 * np.outer(move, move)
            inverse -= (np.outer(inverse_change, move) + np.outer(move, inverse_change)) / curvature
        values.append(value)
        # The infimum is often at infinity, so also stop when ten steps have made no progress.
        if len(values) > 10 and values[-11] - value <= tol:
            break
    return True


def _wolfe(run: _ScalingRun, direction: Array) -> tuple[Array, float, Array] | None:
    """Search along the direction for a step that meets the weak Wolfe conditions.

    Returns the move in psi, the value and the gradient for the last step that gave a sufficient
    decrease, or None if no step did.
    """
    descent = float(run.slope @ direction)
    low = 0.0
    high = np.inf
    step = 1.0
    found = None
    for _ in range(12):
        value, slope = run.solve(run.psi + step * direction)
        if not value <= run.value + 1e-4 * step * descent + run.inner.tol / 100:
            high = step
        else:
            low = step
            found = (step * direction, value, slope)
            if (
                slope @ direction >= 0.9 * descent
                or step * np.abs(direction).max() >= ResolveParams.longest_move / 2
            ):
                break
        step = 2 * step if high == np.inf else (low + high) / 2
    return found
