"""The built-in solver: a primal-dual interior-point Newton method with Mehrotra's corrector."""

import numpy as np
from scipy.linalg import lapack

from pyomo_mesp.bounds.solvers.nlp import NLP
from pyomo_mesp.bounds.solvers.objective import Model, RelaxedObjective
from pyomo_mesp.constraints.linear import lagrangian
from pyomo_mesp.problem.certificate import MAX_DENSE_ORDER
from pyomo_mesp.problem.region import Region
from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.errors import DomainError
from pyomo_mesp.support.limits import Limits, afford
from pyomo_mesp.support.work import charge

_TO_BOUNDARY = 0.995
# A cut that pays more than this for rounding does not count as converged.
_MOST_ROUNDING = 1e-4
# The most that a row may outweigh the rest of the Newton matrix by.
_STIFFEST = 1e10


def factorise(H: Array) -> Array:
    """Cholesky of a symmetric matrix, with as little added to its diagonal as it takes."""
    afford(len(H) ** 3)
    potrf = lapack.spotrf if H.dtype == np.float32 else lapack.dpotrf
    L, failed = potrf(H.T, lower=1)
    if failed:
        diagonal = np.abs(H.diagonal())
        floor = diagonal + 1e-8 * np.median(diagonal) + 1e-30
        for shift in (1e-14, 1e-11, 1e-8, 1e-5, 1e-3, 1e-2, 1e-1, 1.0, 1e2, 1e4):
            L, failed = potrf((H + np.diag(shift * floor)).T, lower=1)
            if not failed:
                return L
        raise DomainError("the Newton system is not positive definite")
    return L


class Newton:
    """The state of one solve. The rows need not hold at the start; x stays inside its bounds.

    The unknowns are the k free entries of x and all of y. Every inequality has a slack and a
    dual, in the order: x >= 0, x <= 1, the region's rows, the finite bounds of y.

    Args:
        gap: A guess at how far the start is from optimal, which sets the first barrier.
    """

    def __init__(
        self, objective: RelaxedObjective, region: Region, start: Array, gap: float
    ) -> None:
        self.objective = objective
        self.region = region
        n = region.n
        ones = region.lower[:n] > 0
        zeros = region.upper[:n] < 1
        self.free = (~(ones | zeros)).nonzero()[0]
        k = self.k = len(self.free)
        reduced = region if k == n else region.fix(ones, zeros)
        self.gain = reduced.gain
        self.G, self.h, self.E, self.e = _rows(reduced)
        self.x = ones.astype(float)
        self.z = np.concatenate((start[self.free], start[n:]))
        mu = gap / max(2 * k + len(self.h), 1)
        if 0 < reduced.s < k:
            pull = min(max(mu * k / 4, 1e-9), 0.5)
            self.z[:k] += pull * (reduced.s / k - self.z[:k])
            self.x[self.free] = self.z[:k]
        else:
            self.x[self.free] = self.z[:k] = reduced.s > 0
        room = np.maximum(np.abs(self.h - self.G @ self.z), min(np.sqrt(mu), 1.0))
        self.slacks = np.concatenate((self.z[:k], 1.0 - self.z[:k], room))
        self.movable = 0 < reduced.s < k
        self.duals = mu / np.maximum(self.slacks, 1e-300)
        self.nu = np.zeros(len(self.e))
        self.slack = np.inf
        objective.start(self.x)
        self._measure()

    @property
    def solution(self) -> Array:
        return np.concatenate((self.x, self.z[self.k :]))

    @property
    def multipliers(self) -> Array:
        """Those of the region's rows, as ``constraints.linear`` takes them."""
        rows = self.duals[2 * self.k :][: len(self.region.b)]
        return np.concatenate((rows, self.nu[1 : 1 + len(self.region.b_eq)]))

    def _measure(self) -> None:
        region = self.region
        k = self.k
        self.cut = self.objective.point.cut()
        # The cut lies above the function by its allowance for rounding, which no step can remove.
        value = self.objective.point.value
        raised = self.cut.constant + self.cut.slope @ self.x
        self.value = float(min(max(raised, value), value + _MOST_ROUNDING))
        self.value += float(region.gain @ self.solution) + region.offset
        self.bound = lagrangian(region, self.cut, self.multipliers)
        self.row_residual = self.h - self.G @ self.z - self.slacks[2 * k :]
        self.residual = self.e - self.E @ self.z
        # What the rows' violation may be worth, so that an infeasible z doesn't look converged.
        self.gap = abs(self.bound - self.value)
        if region.extras:
            self.gap = min(self.gap, self._error())
        self.gap += float(np.abs(self.row_residual) @ (self.duals[2 * k :] + 1.0))
        self.gap += float(np.abs(self.residual) @ (np.abs(self.nu) + 1.0))

    def _error(self) -> float:
        """The gap from the optimality conditions, as an unbounded y can make the bound inf."""
        k = self.k
        left = self._pull(self.objective.point.gradient, self.duals)
        reach = np.concatenate((np.ones(k), np.abs(self.z[k:]) + 1.0))
        return float(self.slacks @ self.duals + np.abs(left) @ reach)

    def _pull(self, gradient: Array, duals: Array) -> Array:
        """The gradient of the Lagrangian."""
        k = self.k
        pull = self.gain - self.nu @ self.E
        if len(self.h):
            pull -= duals[2 * k :] @ self.G
        pull[:k] += gradient[self.free] + duals[:k] - duals[k : 2 * k]
        return pull

    def _regularisation(self) -> Array:
        """For each row, the violation that a step may leave per unit of change in its dual.

        If the region has no interior, some slacks vanish with the rows' violation however large
        the barrier is, and their duals grow without bound. Their weights would then round the
        curvature out of the Newton matrix. This proximal term on the duals caps the weights, and
        leaves the solution where it is.
        """
        k = self.k
        box = self.duals[: 2 * k] / self.slacks[: 2 * k]
        # An entropy's curvature is of order 1. The model's diagonal would overstate what must be
        # kept, as a mix adds huge terms of low rank to it.
        return self.G[:, :k] ** 2 @ (1.0 / (1.0 + box[:k] + box[k:])) / _STIFFEST

    def _matrix(self, curvature: Array, weights: Array) -> Array:
        k = self.k
        size = len(self.z)
        H = curvature if k == len(curvature) else curvature[np.ix_(self.free, self.free)]
        if size > k:
            H = np.pad(H, (0, size - k))
        H.flat[: k * (size + 1) : size + 1] += weights[:k] + weights[k : 2 * k]
        if len(self.h):
            H += (self.G.T * weights[2 * k :]) @ self.G
        if size > k:
            # The residual is fixed by the step, so this only lends curvature to a free y.
            H += self.E.T @ self.E
            H.flat[k * (size + 1) :: size + 1] += 1e-12 / (1.0 + self.z[k:] ** 2)
        return H

    def step(self, tol: float = 0.0) -> bool:
        """Take one step. False if the tolerance is already met, or no progress is possible."""
        if not self.movable:
            self.slack = 0.0
            return False
        if len(self.x) > MAX_DENSE_ORDER:
            raise DomainError("the Newton system is too large to store")
        afford(len(self.z) ** 3)
        model = self.objective.model(self.gap)
        self.slack = model.slack
        size = len(self.z)
        charge(7e-4 + size**2 * (1e-8 + 2e-11 * size + 1e-10 * len(self.h)))
        if self.gap + self.slack <= tol:
            return False
        dz, d_slacks, d_duals, d_nu, energy = self._direction(model, tol)
        dx = np.zeros(len(self.x))
        dx[self.free] = dz[: self.k]
        step = min(_longest(self.slacks, d_slacks, _TO_BOUNDARY), self.objective.aim(dx))
        noise = 1e-11 * (1.0 + abs(self.value))
        for _ in range(12):
            x = np.minimum(np.maximum(self.x + step * dx, 0.0), 1.0)
            try:
                # Armijo's test on the barrier Lagrangian, whose slope along the step is energy.
                if self.objective.trial(x, step) <= 0.9 * step * (energy + 2 * self.slack) + noise:
                    break
            except DomainError:
                pass
            step *= 0.5
        else:
            return False
        self.objective.accept()
        dual_step = _longest(self.duals, d_duals, _TO_BOUNDARY)
        self.x, self.z = x, self.z + step * dz
        self.slacks = self.slacks + step * d_slacks
        self.duals = self.duals + dual_step * d_duals
        self.nu = self.nu + dual_step * d_nu
        self._measure()
        return True

    def _direction(self, model: Model, tol: float) -> tuple[Array, Array, Array, Array, float]:
        k = self.k
        slacks = self.slacks
        duals = self.duals
        E = self.E
        delta = self._regularisation()
        eased = slacks.copy()
        eased[2 * k :] += delta * duals[2 * k :]
        # A row's step obeys G dz + d_slack - delta d_dual = residual.
        weights = duals / eased
        H = self._matrix(model.curvature, weights)
        L = factorise(H)
        HE = lapack.dpotrs(L, E.T, lower=1)[0]
        schur = E @ HE
        schur.flat[:: len(E) + 1] = schur.diagonal() * (1.0 + 1e-13) + 1e-300
        S = factorise(schur)

        def solve(target: Array) -> tuple[Array, Array, Array, Array]:
            """The Newton step towards slacks o duals = target."""
            pushed = (target + duals * (eased - slacks)) / eased
            shifted = pushed.copy()
            shifted[2 * k :] -= weights[2 * k :] * self.row_residual
            right = self._pull(model.gradient, shifted)
            if len(right) > k:
                right += self.residual @ E
            dz = lapack.dpotrs(L, right, lower=1)[0]
            d_nu = lapack.dpotrs(S, E @ dz - self.residual, lower=1)[0]
            dz -= HE @ d_nu
            d_slacks = np.concatenate((dz[:k], -dz[:k], self.row_residual - self.G @ dz))
            d_duals = pushed - duals - weights * d_slacks
            d_slacks[2 * k :] += delta * d_duals[2 * k :]
            return dz, d_slacks, d_duals, d_nu

        total = float(slacks @ duals)
        _, d_slacks, d_duals, _ = solve(np.zeros(len(slacks)))
        primal = _longest(slacks, d_slacks, 1.0)
        dual = _longest(duals, d_duals, 1.0)
        left = float((slacks + primal * d_slacks) @ (duals + dual * d_duals))
        # The barrier must not run ahead of the errors that Newton's method has yet to remove.
        behind = min(0.02 * self.gap + 0.1 * model.slack, total)
        mu = max(total * (left / total) ** 3, behind, tol / 20) / len(slacks)
        dz, d_slacks, d_duals, d_nu = solve(mu - primal * dual * d_slacks * d_duals)
        return dz, d_slacks, d_duals, d_nu, float(dz @ H @ dz)


def _longest(values: Array, change: Array, fraction: float) -> float:
    """The step, at most 1, that goes this fraction of the way to the first zero."""
    return fraction / max(-float((change / values).min()), fraction)


def _rows(region: Region) -> tuple[Array, Array, Array, Array]:
    """G z <= h and E z = e, with the bounds of y among them."""
    E, e = region.equalities()
    if not region.extras:
        return region.A, region.b, E, e
    unit = np.eye(region.extras, region.size, region.n)
    lower = region.lower[region.n :]
    upper = region.upper[region.n :]
    fixed = lower == upper
    below = np.isfinite(lower) & ~fixed
    above = np.isfinite(upper) & ~fixed
    return (
        np.vstack((region.A, -unit[below], unit[above])),
        np.concatenate((region.b, -lower[below], upper[above])),
        np.vstack((E, unit[fixed])),
        np.concatenate((e, lower[fixed])),
    )


def maximise(nlp: NLP, limits: Limits) -> Array:
    newton = Newton(RelaxedObjective(nlp.relaxation, nlp.psi), nlp.region, nlp.z, gap=0.1)
    for _ in range(limits.iterations(100)):
        try:
            if limits.expired or not newton.step(limits.tol):
                break
        except DomainError:
            break
        if nlp.on_iterate:
            nlp.on_iterate(newton.solution)
    return newton.solution
