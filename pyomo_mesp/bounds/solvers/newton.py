"""The built-in solver: a primal-dual interior-point Newton method with Mehrotra's corrector.

It maximises a concave relaxation of the choices x in [0, 1]^n, plus a linear objective. A *region*
holds the linear constraints (*rows*), the bounds and the linear objective ``gain`` on z = (x, y),
where y is the model's other variables. The tangent of the relaxation at any iterate is a *cut*,
from which the current multipliers prove an upper bound. The objective may tune its own parameters,
its *scaling*, along with x.
"""

import numpy as np
from scipy.linalg import lapack

from pyomo_mesp.bounds.solvers.nlp import NLP
from pyomo_mesp.bounds.solvers.objective import QuadraticModel, RelaxedObjective
from pyomo_mesp.constraints.linear import lagrangian
from pyomo_mesp.problem.certificate import CertificateParams
from pyomo_mesp.problem.region import Region
from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.errors import DomainError
from pyomo_mesp.support.limits import Limits, afford
from pyomo_mesp.support.work import charge


class NewtonSolverParams:
    """The tuning of the interior-point method.

    Attributes:
        to_boundary: A step goes at most this share of the way to where a slack or a dual is zero.
        most_rounding: Up to this much of the cut's allowance for rounding is left out of the gap.
            Any more counts against convergence.
        most_row_weight: The largest ratio of a row's term in the Newton matrix to the rest of that
            matrix.
    """

    to_boundary = 0.995
    most_rounding = 1e-4
    most_row_weight = 1e10


def factorise(H: Array) -> Array:
    """The lower Cholesky factor of a symmetric H, with its diagonal raised only if necessary.

    Ever larger shifts of the diagonal are tried. ``DomainError`` is raised if they all fail.
    """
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
    """The state of one solve. The rows need not hold at the start, but x stays inside its bounds.

    The unknowns ``z`` are the k free entries of x and all of y. Every inequality has an entry in
    ``slacks`` and in ``duals``, in the order: x >= 0, x <= 1, the region's rows, the finite bounds
    of y. The last two groups are ``G z <= h``. The equalities are ``E z = e``, with multipliers
    ``nu``.

    Args:
        gap: A guess at how far the start is from optimal, which sets the first barrier parameter.

    Attributes:
        value: The objective at the current iterate.
        bound: The upper bound that ``cut`` and the current multipliers prove.
        gap: An estimate of how far the iterate is from optimal at the current scaling.
        scaling_error: An estimate of how much a better scaling could lower the bound.
        movable: Whether the sum of x leaves the free x any choice.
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
            to_centre = min(max(mu * k / 4, 1e-9), 0.5)
            self.z[:k] += to_centre * (reduced.s / k - self.z[:k])
            self.x[self.free] = self.z[:k]
        else:
            self.x[self.free] = self.z[:k] = reduced.s > 0
        row_slacks = np.maximum(np.abs(self.h - self.G @ self.z), min(np.sqrt(mu), 1.0))
        self.slacks = np.concatenate((self.z[:k], 1.0 - self.z[:k], row_slacks))
        self.movable = 0 < reduced.s < k
        self.duals = mu / np.maximum(self.slacks, 1e-300)
        self.nu = np.zeros(len(self.e))
        self.scaling_error = np.inf
        objective.start(self.x)
        self._update_bound_and_gap()

    @property
    def solution(self) -> Array:
        """The current iterate as (x, y), including the fixed entries of x."""
        return np.concatenate((self.x, self.z[self.k :]))

    @property
    def multipliers(self) -> Array:
        """The multipliers of the region's inequalities, followed by those of its equalities."""
        rows = self.duals[2 * self.k :][: len(self.region.b)]
        return np.concatenate((rows, self.nu[1 : 1 + len(self.region.b_eq)]))

    def _update_bound_and_gap(self) -> None:
        """Compute the cut, the value, the bound, the residuals and the gap at the iterate."""
        region = self.region
        k = self.k
        self.cut = self.objective.point.cut()
        # The cut lies above the function by its allowance for rounding, which no step can remove.
        # So count that allowance, up to a limit, as part of the value.
        value = self.objective.point.value
        raised = self.cut.constant + self.cut.slope @ self.x
        self.value = float(min(max(raised, value), value + NewtonSolverParams.most_rounding))
        self.value += float(region.gain @ self.solution) + region.offset
        self.bound = lagrangian(region, self.cut, self.multipliers)
        self.row_residual = self.h - self.G @ self.z - self.slacks[2 * k :]
        self.residual = self.e - self.E @ self.z
        # The gap includes an estimate of what the rows' violation is worth, so that an infeasible z
        # does not look converged.
        self.gap = abs(self.bound - self.value)
        if region.extras:
            self.gap = min(self.gap, self._optimality_error())
        self.gap += float(np.abs(self.row_residual) @ (self.duals[2 * k :] + 1.0))
        self.gap += float(np.abs(self.residual) @ (np.abs(self.nu) + 1.0))

    def _optimality_error(self) -> float:
        """Estimate the gap from the errors in complementarity and stationarity.

        This is needed because an unbounded y can make the proven bound infinite.
        """
        k = self.k
        stationarity = self._lagrangian_gradient(self.objective.point.gradient, self.duals)
        reach = np.concatenate((np.ones(k), np.abs(self.z[k:]) + 1.0))
        return float(self.slacks @ self.duals + np.abs(stationarity) @ reach)

    def _lagrangian_gradient(self, gradient: Array, duals: Array) -> Array:
        """The gradient of the Lagrangian in z, given the relaxation's gradient and these duals."""
        k = self.k
        total = self.gain - self.nu @ self.E
        if len(self.h):
            total -= duals[2 * k :] @ self.G
        total[:k] += gradient[self.free] + duals[:k] - duals[k : 2 * k]
        return total

    def _regularisation(self) -> Array:
        """For each row of G, the violation that a step may leave per unit of change in its dual.

        If the region has no interior, some slacks go to zero along with the rows' violation,
        however large the barrier parameter is, and their duals grow without bound. Their weights
        (dual over slack) would then be so large that the objective's curvature is lost to rounding
        in the Newton matrix. This proximal term on the duals caps the weights, and does not change
        the solution.
        """
        k = self.k
        box = self.duals[: 2 * k] / self.slacks[: 2 * k]
        # Take the objective's curvature to be 1, as an entropy's roughly is. The model's diagonal
        # would overstate it, because a combination of bounds adds huge terms of low rank.
        return (
            self.G[:, :k] ** 2
            @ (1.0 / (1.0 + box[:k] + box[k:]))
            / NewtonSolverParams.most_row_weight
        )

    def _matrix(self, curvature: Array, weights: Array) -> Array:
        """The Newton matrix in z: the objective's curvature plus the inequalities' barrier terms.

        ``weights`` is each inequality's dual over its slack. ``curvature`` may be overwritten.
        """
        k = self.k
        size = len(self.z)
        H = curvature if k == len(curvature) else curvature[np.ix_(self.free, self.free)]
        if size > k:
            H = np.pad(H, (0, size - k))
        H.flat[: k * (size + 1) : size + 1] += weights[:k] + weights[k : 2 * k]
        if len(self.h):
            H += (self.G.T * weights[2 * k :]) @ self.G
        if size > k:
            # The step's E dz is fixed by the equalities, so adding E'E changes no solution. It only
            # gives curvature to a y that has no bounds.
            H += self.E.T @ self.E
            H.flat[k * (size + 1) :: size + 1] += 1e-12 / (1.0 + self.z[k:] ** 2)
        return H

    def step(self, tol: float = 0.0) -> bool:
        """Take one step, and return whether the iterate moved.

        It does not move if x is not ``movable``, if ``gap + scaling_error`` is already at most
        ``tol``, or if the line search fails.
        """
        if not self.movable:
            self.scaling_error = 0.0
            return False
        if len(self.x) > CertificateParams.max_dense_order:
            raise DomainError("the Newton system is too large to store")
        afford(len(self.z) ** 3)
        model = self.objective.model(self.gap)
        self.scaling_error = model.scaling_error
        size = len(self.z)
        charge(7e-4 + size**2 * (1e-8 + 2e-11 * size + 1e-10 * len(self.h)))
        if self.gap + self.scaling_error <= tol:
            return False
        dz, d_slacks, d_duals, d_nu, energy = self._direction(model, tol)
        dx = np.zeros(len(self.x))
        dx[self.free] = dz[: self.k]
        step = min(
            _longest_step(self.slacks, d_slacks, NewtonSolverParams.to_boundary),
            self.objective.prepare_step(dx),
        )
        noise = 1e-11 * (1.0 + abs(self.value))
        for _ in range(12):
            x = np.minimum(np.maximum(self.x + step * dx, 0.0), 1.0)
            try:
                # Armijo's test on the barrier Lagrangian, whose slope along the step is energy.
                if (
                    self.objective.trial(x, step)
                    <= 0.9 * step * (energy + 2 * self.scaling_error) + noise
                ):
                    break
            except DomainError:
                pass
            step *= 0.5
        else:
            return False
        self.objective.accept()
        dual_step = _longest_step(self.duals, d_duals, NewtonSolverParams.to_boundary)
        self.x = x
        self.z = self.z + step * dz
        self.slacks = self.slacks + step * d_slacks
        self.duals = self.duals + dual_step * d_duals
        self.nu = self.nu + dual_step * d_nu
        self._update_bound_and_gap()
        return True

    def _direction(
        self, model: QuadraticModel, tol: float
    ) -> tuple[Array, Array, Array, Array, float]:
        """Mehrotra's predictor-corrector direction.

        Returns the changes in z, the slacks, the duals and ``nu``, and then the *energy* dz' H dz,
        where H is the Newton matrix.
        """
        k = self.k
        slacks = self.slacks
        duals = self.duals
        E = self.E
        delta = self._regularisation()
        regularised = slacks.copy()
        regularised[2 * k :] += delta * duals[2 * k :]
        # A row's step obeys G dz + d_slack - delta d_dual = residual.
        weights = duals / regularised
        H = self._matrix(model.curvature, weights)
        L = factorise(H)
        HE = lapack.dpotrs(L, E.T, lower=1)[0]
        schur = E @ HE
        schur.flat[:: len(E) + 1] = schur.diagonal() * (1.0 + 1e-13) + 1e-300
        S = factorise(schur)

        def solve(target: Array) -> tuple[Array, Array, Array, Array]:
            """The Newton step that aims at ``slacks * duals == target``.

            Returns the changes in z, the slacks, the duals and ``nu``.
            """
            pushed = (target + duals * (regularised - slacks)) / regularised
            shifted = pushed.copy()
            shifted[2 * k :] -= weights[2 * k :] * self.row_residual
            right = self._lagrangian_gradient(model.gradient, shifted)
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
        primal = _longest_step(slacks, d_slacks, 1.0)
        dual = _longest_step(duals, d_duals, 1.0)
        predicted = float((slacks + primal * d_slacks) @ (duals + dual * d_duals))
        # Keep the barrier parameter from falling faster than the remaining errors in x and in the
        # scaling.
        error_floor = min(0.02 * self.gap + 0.1 * model.scaling_error, total)
        mu = max(total * (predicted / total) ** 3, error_floor, tol / 20) / len(slacks)
        dz, d_slacks, d_duals, d_nu = solve(mu - primal * dual * d_slacks * d_duals)
        return dz, d_slacks, d_duals, d_nu, float(dz @ H @ dz)


def _longest_step(values: Array, change: Array, fraction: float) -> float:
    """The step along ``change``, at most 1, that goes this fraction of the way to a zero value."""
    return fraction / max(-float((change / values).min()), fraction)


def _rows(region: Region) -> tuple[Array, Array, Array, Array]:
    """The region as ``G z <= h`` and ``E z = e``, with the bounds of y as rows.

    Returns G, h, E, e.
    """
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
    """Solve at the NLP's fixed scaling, and return the last iterate."""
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
