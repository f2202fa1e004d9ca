"""Solving the BQP (Boolean quadratic polytope) relaxation with Ipopt, for small n.

z holds the n relaxed choices x, whose sum is s, and then the problem's other variables. X is a
matrix that relaxes x x', with diag X = x and row sums s x. An x is *free* unless it is fixed at 0
or 1. On the free x, X is written as L L' with L lower triangular.

Ipopt's unknowns are v = (z, L). They determine w = (z, X on the free x), in which the constraints
are linear. Matrices are listed by their lower triangles. psi is the log of the bound's scaling.

A *region* holds the linear constraints, the variables' bounds and the linear part of the objective.
A *grey box* is Pyomo's wrapper for a function that is evaluated in Python. Here that function is a
relaxation.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pyomo_mesp.bounds.bqp.relaxation import BQP, BQPDual, Iterate, fixed_and_free, mean_subset
from pyomo_mesp.bounds.solvers import ipopt
from pyomo_mesp.bounds.solvers.nlp import independent
from pyomo_mesp.modeling.bqp import BQPGreyBox, Gram, symmetric
from pyomo_mesp.problem.region import Region
from pyomo_mesp.support.arrays import Array, Mask
from pyomo_mesp.support.errors import DomainError
from pyomo_mesp.support.limits import Limits


class Ipopt:
    """The BQP relaxation over a region, as a problem object for cyipopt.

    Every L gives a semidefinite X, so no semidefinite constraint is needed. Two grey boxes do the
    evaluation: ``_gram`` maps L to X, and ``_box`` gives the objective at the inputs ``_lift @ w +
    _shift``. The constraints are ``_low <= _rows @ w <= _high``.
    """

    def __init__(self, bqp: BQP, region: Region) -> None:
        self._box = BQPGreyBox.wrap(bqp)
        self._region = region
        n = bqp.n
        ones, free = fixed_and_free(region)
        self._ones = ones
        self._free = free
        x, X = mean_subset(region.s, ones, free)
        self._centre = np.append(x, np.zeros(region.extras)), X[np.ix_(free, free)]
        self._last = self._centre

        # The grey box's inputs, and the constraints, are affine in w = (z, X on the free x).
        i, j = np.tril_indices(n)
        identity = np.eye(region.size + free.sum() * (free.sum() + 1) // 2)
        rows = ones[i, None] * identity[j] + ones[j, None] * identity[i]
        rows[free[i] & free[j]] = identity[region.size :]
        self._lift = np.vstack((identity[:n], rows))
        self._shift = np.append(np.zeros(n), -1.0 * (ones[i] & ones[j]))
        block = rows[symmetric(np.arange(len(i)), n)[np.ix_(free, free)]]
        diagonal = block.diagonal().T - identity[:n][free]
        face = block.sum(axis=1) - (region.s - ones.sum()) * identity[:n][free]
        # With two free x, both row sums say that their product is zero, so only one is kept.
        face = face[:1] if len(face) == 2 else face
        E, e = _independent_equalities(region, free)
        self._rows = np.vstack((diagonal, face, np.vstack((E, region.A)) @ identity[: region.size]))
        self._high = np.concatenate((np.zeros(len(diagonal) + len(face)), e, region.b))
        self._low = np.append(self._high[: len(self._rows) - len(region.b)], -np.inf + region.b)

    def iterates(self, psi: Array, gain: Array, limits: Limits) -> Iterator[Iterate]:
        """Yield the results of up to three solves, for as long as the caller asks for more.

        The first starts near the last solution, and the others start nearer the region's centre.
        ``gain`` holds the objective's linear coefficients on z.
        """
        cyipopt = ipopt.require()
        region = self._region
        n = self._region.n
        free = self._free
        self._box._set_log_scale(psi)
        self._gain = gain
        self._limits = limits
        # Each attempt is the weight of the last solution in the start, and a margin by which the
        # bounds [0, 1] on a free x are widened. X = L L' implies those bounds already. Stating them
        # makes Ipopt slower but more reliable.
        attempts = (0.95, np.inf), (0.0, 0.0), (0.5, 1.0)
        for weight, margin in attempts:
            z, X = (
                weight * a + (1 - weight) * b for a, b in zip(self._last, self._centre, strict=True)
            )
            self._gram = Gram(X)
            unbounded = np.full(len(self._gram.inputs), np.inf)
            lower = np.concatenate(
                (np.where(free, -margin, self._ones), region.lower[n:], -unbounded)
            )
            upper = np.concatenate(
                (np.where(free, 1 + margin, self._ones), region.upper[n:], unbounded)
            )
            problem = cyipopt.Problem(
                len(lower), len(self._rows), self, lower, upper, self._low, self._high
            )
            options = {"print_level": 0, "sb": "yes", "max_iter": 300, "bound_relax_factor": 0.0}
            options |= {"tol": max(limits.tol / 1000, 1e-12), "acceptable_iter": 0}
            for option in options.items():
                problem.add_option(*option)
            v, info = problem.solve(np.append(z, self._gram.inputs))
            try:
                w = self._load(v)
                Phi = self._box.point().Phi
            except DomainError:
                continue
            z = w[: region.size]
            k = int(free.sum())
            self._last = z, symmetric(w[region.size :], k)
            u = np.zeros(n)
            u[free] = info["mult_g"][:k] - Phi.diagonal()[free]
            X = symmetric((self._lift @ w + self._shift)[n:], n)
            residual = np.abs(info["g"] - np.clip(info["g"], self._low, self._high)).max()
            yield Iterate(z, X, psi, BQPDual(Phi, u, z[:n], np.ones(n)), float(residual))

    def _load(self, v: Array) -> Array:
        """Set both grey boxes to v = (z, L), and return w."""
        self._gram.set_input_values(v[self._region.size :])
        w = np.append(v[: self._region.size], self._gram.evaluate_outputs())
        self._box.set_input_values(self._lift @ w + self._shift)
        return w

    def _jacobian_of_w(self, v: Array) -> Array:
        """The Jacobian of w in v."""
        self._load(v)
        J = np.eye(len(v))
        size = self._region.size
        J[size:, size:] = self._gram.evaluate_jacobian_outputs().toarray()
        return J

    def _gradient_in_w(self) -> Array:
        """The gradient in w of the objective that is maximised, at the point last loaded."""
        gradient = self._box.evaluate_jacobian_outputs().data @ self._lift
        gradient[: self._region.size] += self._gain
        return gradient

    # What follows is cyipopt's callback interface, which minimises.

    def objective(self, v: Array) -> float:
        z = self._load(v)[: self._region.size]
        try:
            return -float(self._box.evaluate_outputs()[0] + self._gain @ z)
        except DomainError:
            return np.inf

    def gradient(self, v: Array) -> Array:
        J = self._jacobian_of_w(v)
        try:
            return -self._gradient_in_w() @ J
        except DomainError:
            return np.full(len(v), np.nan)

    def constraints(self, v: Array) -> Array:
        return self._rows @ self._load(v)

    def jacobian(self, v: Array) -> Array:
        return (self._rows @ self._jacobian_of_w(v)).ravel()

    def hessian(self, v: Array, multipliers: Array, factor: float) -> Array:
        J = self._lift @ self._jacobian_of_w(v)
        size = self._region.size
        self._box.set_output_constraint_multipliers([-factor])
        lower = self._box.evaluate_hessian_outputs().toarray()
        H = J.T @ (lower + np.tril(lower, -1).T) @ J
        lagrangian_gradient = multipliers @ self._rows - factor * self._gradient_in_w()
        self._gram.set_output_constraint_multipliers(lagrangian_gradient[size:])
        H[size:, size:] += self._gram.evaluate_hessian_outputs().toarray()
        return H[np.tril_indices(len(v))]

    def intermediate(self, *_: Any) -> bool:
        return not self._limits.expired


def _independent_equalities(region: Region, free: Mask) -> tuple[Array, Array]:
    """The region's equalities E z = e, without dependent rows, on which Ipopt would fail."""
    E, e = region.equalities()
    keep = independent(E[:, np.append(free, np.ones(region.extras, bool))])
    return E[keep], e[keep]
