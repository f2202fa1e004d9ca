"""The paper's outer loop: tune the scaling by solving the relaxation again and again.

The bound z(psi) has the objective's partial gradient in psi as its gradient, so each solve
yields a value and a slope. Ordinary scaling takes Newton steps along e, with the second
derivative from successive slopes. Generalized scaling goes on from there with BFGS.
"""

from dataclasses import replace
from typing import Protocol

import numpy as np

from pyomo_mesp.problem.certificate import Certificate, Report
from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.errors import DomainError
from pyomo_mesp.support.limits import Limits

# The largest move of any entry of psi in one step.
_REACH = 2.0


class Subproblem(Protocol):
    """A relaxation over a region, which warm-starts each solve from the one before."""

    def solve(self, psi: Array, limits: Limits) -> tuple[Certificate, Array]:
        """Maximise at a fixed scaling. Also returns the objective's gradient in psi."""


class _Stop(Exception):
    """A limit was reached."""


class _Run:
    """Counts the solves and keeps the best bound."""

    def __init__(self, subproblem: Subproblem, psi: Array, limits: Limits, report: Report) -> None:
        self.subproblem = subproblem
        self.limits = limits
        self.report = report
        self.inner = replace(limits, tol=limits.tol / 10)
        self.left = limits.iterations(1000)
        self.best, slope = subproblem.solve(psi, self.inner)
        self.psi = psi
        self.value = self.best.value
        self.slope = slope
        report(self.best)

    def solve(self, psi: Array) -> tuple[float, Array]:
        if self.left <= 0 or self.limits.expired:
            raise _Stop
        self.left -= 1
        try:
            certificate, slope = self.subproblem.solve(psi, self.inner)
        except DomainError:
            return np.inf, self.slope
        if certificate.bound < self.best.bound:
            self.best = certificate
        self.report(self.best)
        return certificate.value, slope


def resolve(
    subproblem: Subproblem,
    scaling: str,
    psi: Array,
    limits: Limits,
    report: Report,
) -> Certificate:
    """The best bound met on the way from ``psi``, so never worse than the bound at ``psi``.

    ``scaling`` is "ordinary", "generalized" or "double"; anything else holds psi fixed.
    """
    if scaling not in ("ordinary", "generalized", "double"):
        certificate, _ = subproblem.solve(psi, limits)
        report(certificate)
        return certificate
    run = _Run(subproblem, psi, limits, report)
    if not np.isfinite(run.value):
        return run.best
    try:
        settled = _newton(run)
        if scaling != "ordinary":
            settled = _bfgs(run)
    except _Stop:
        settled = False
    best = run.best
    return replace(best, converged=settled and abs(best.bound - best.value) <= limits.tol)


def _newton(run: _Run) -> bool:
    """Find the zero of the increasing function z'(t) along psi + t e, keeping a bracket."""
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
        trial = t - float(np.clip(slope / curvature, -_REACH, _REACH))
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


def _bfgs(run: _Run) -> bool:
    """BFGS with a weak Wolfe search, which also copes with kinks (Lewis and Overton)."""
    tol = run.limits.tol
    inverse = np.eye(len(run.psi))
    values = [run.value]
    while np.abs(run.slope).max() > tol / 10:
        direction = -inverse @ run.slope
        direction *= min(1.0, _REACH / np.abs(direction).max())
        found = _wolfe(run, direction)
        if found is None:
            return float(-run.slope @ direction) <= 10 * tol
        move, value, slope = found
        change = slope - run.slope
        run.psi = run.psi + move
        run.value = value
        run.slope = slope
        if (bend := float(move @ change)) > 0:
            pushed = inverse @ change
            inverse += (bend + change @ pushed) / bend**2 * np.outer(move, move)
            inverse -= (np.outer(pushed, move) + np.outer(move, pushed)) / bend
        values.append(value)
        # The infimum is often at infinity, where only the lack of progress shows it.
        if len(values) > 10 and values[-11] - value <= tol:
            break
    return True


def _wolfe(run: _Run, direction: Array) -> tuple[Array, float, Array] | None:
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
            if slope @ direction >= 0.9 * descent or step * np.abs(direction).max() >= _REACH / 2:
                break
        step = 2 * step if high == np.inf else (low + high) / 2
    return found
