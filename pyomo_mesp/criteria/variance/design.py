"""I- and A-optimal design: minimise the mean of t' M^-1 t over some target rows t.

The linear model has m parameters, and A has a row a for each candidate run. M is the information
matrix, which is the prior plus a a' for each chosen run. The mean equals trace L'M^-1 L for a
matrix L of at most m columns. The criterion's value is minus that trace, so it is maximised.

The handling of the rows, their well-conditioned basis and their repeats is inherited from the
D-optimal design. x is a subset's 0-1 vector, and a *cut* is a linear function of x that bounds the
value from above. A candidate's *price* is its coefficient in a cut. The base classes document the
methods. A *working set* is a small part of the variables, on which a large problem's relaxation is
solved.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any, Self, cast

import numpy as np
from scipy.linalg import lapack, qr

from pyomo_mesp.criteria.design.basis import in_basis
from pyomo_mesp.criteria.design.counted import with_repeats
from pyomo_mesp.criteria.design.criterion import DOptimality, DOptimalityParams, basis_of
from pyomo_mesp.criteria.design.data import DesignData
from pyomo_mesp.criteria.design.dual import DualForm
from pyomo_mesp.criteria.design.gains import Matrices, MatrixSwaps
from pyomo_mesp.criteria.design.inputs import dense
from pyomo_mesp.criteria.variance.design_gains import RunSteps, RunSwaps, TraceMatrices
from pyomo_mesp.criteria.variance.dual import DualVariance
from pyomo_mesp.criteria.variance.loadings import narrowed
from pyomo_mesp.criteria.variance.stored import Variance, unit_of
from pyomo_mesp.criteria.variance.targets import weighted_rows
from pyomo_mesp.problem.capabilities import (
    Scorer,
)
from pyomo_mesp.problem.criterion import Criterion, State
from pyomo_mesp.problem.gains import Steps, Swaps
from pyomo_mesp.problem.pricer import Pricer
from pyomo_mesp.problem.structures import DesignRows, RowInformation
from pyomo_mesp.relaxations.base import Recipe, Relaxation
from pyomo_mesp.relaxations.trace import NaturalTrace, TracePoint
from pyomo_mesp.support.arrays import Array, Indices, Small
from pyomo_mesp.support.results import Cut
from pyomo_mesp.support.rounding import EPS, rounding_margin


class IOptimalityParams:
    """The threshold for a singular design.

    Attributes:
        least_value: A design whose value is below this counts as singular, and gets the value -inf.
    """

    least_value = -1e12


def i_optimal(
    candidates: Any,
    targets: Any = None,
    prior: Any = None,
    repeats: Any = 1,
    formula: Any = None,
    matrices: Any = None,
    done: Any = None,
    weights: Any = None,
) -> Criterion:
    """Check the user's data and build the criterion. ``VarianceBlock`` describes the arguments."""
    data = DesignData.of(candidates, prior, repeats, formula, matrices, done)
    target_matrix = weighted_rows(targets, weights, data)
    readings = DualForm.of(data)
    if readings and (dual := DualVariance.from_readings(readings, target_matrix)) is not None:
        return dual
    data = data.densified()
    target_matrix = dense(target_matrix)
    basis = basis_of(data)
    kind = IOptimality if basis.rows.shape[1] == 1 else MatrixIOptimality
    design = kind.from_data(data, basis, target_matrix)
    runs = np.concatenate((data.candidates, data.done))
    L = narrowed(in_basis(runs, data.prior, target_matrix).T) / np.sqrt(len(target_matrix))
    # Choose the unit of the value from what one more run would gain, in a reference design that
    # spreads 2 m runs evenly over the candidates.
    rows = basis.rows.reshape(-1, data.m)
    reference = basis.root.T @ basis.root + min(2 * data.m / design.n, 1.0) * rows.T @ rows
    H = np.linalg.solve(reference, L)
    unit = unit_of(((basis.rows @ H) ** 2).sum(axis=(1, 2)), float(np.vdot(L, H)))
    design.L = L / np.sqrt(unit)
    design.unit = -unit
    return with_repeats(design, data.copies)


class MatrixIOptimality(Variance, DOptimality):
    """The criterion -trace L'M^-1 L, for candidates that may each bring several rows.

    Attributes:
        L: The factor of the targets in the well-conditioned basis. It is scaled so that ``unit``
            times the value is the mean variance.
    """

    L: Array
    compiled_swaps = False

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.pricer = _TracePricer(self)

    def _on_variables(self, variables: Indices, root: Array | None = None) -> Self:
        design = super()._on_variables(variables, root)
        design.L = self.L
        design.unit = self.unit
        return design

    def _solved(self, subset: Indices) -> tuple[Array, Array] | None:
        """Return R^-1 and R^-T L, where R'R = M for this subset, or None if M is singular."""
        if self._singular_values(subset)[-1] <= self._negligible:
            return None
        T = lapack.dtrtri(qr(self._stacked(subset), mode="raw", check_finite=False)[1][: self.m])[0]
        return T, T.T @ self.L

    def value(self, subset: Indices) -> float:
        if (solved := self._solved(subset)) is None:
            return -np.inf
        return (
            value
            if (value := -float(np.vdot(solved[1], solved[1]))) >= IOptimalityParams.least_value
            else -np.inf
        )

    def rounding(self, subset: Indices) -> float:
        if (solved := self._solved(subset)) is None:
            return 0.0
        size = float(np.linalg.norm(solved[0]))
        error = self.basis.error + self.m * EPS
        return float(np.vdot(solved[1], solved[1])) * size * (4 * error + self.basis.lost * size)

    def ceiling(self) -> Cut:
        """The tangent of the continuous relaxation at the point where every x is 1."""
        return self._relaxation_on(self.rows).at(np.ones(self.n), np.zeros(0)).cut()

    def floor(self) -> Cut:
        """A constant lower bound, a little below the value of the prior with no runs.

        Runs can only lower the variance. If the prior is singular, the bound is the least value
        that counts as finite.
        """
        alone = self.value(np.zeros(0, np.intp))
        return Cut(max(1.001 * alone - 1e-3, IOptimalityParams.least_value), np.zeros(self.n))

    def scorer(self, state: State, left_out: bool, side: float) -> Scorer:
        remaining = self.given(state)[0]
        root = remaining._raised[0] if side > 0 else remaining.basis.root
        known = root.T @ root
        # The last candidate has no information, and serves for the padding in a list of picks.
        A = np.pad(remaining.rows, ((0, 1), (0, 0), (0, 0)))
        stacked = A.reshape(-1, self.m)
        whole = known + stacked.T @ stacked
        order = self.m + len(root) + min(len(stacked), 1000)
        margin = side * (rounding_margin(order) * whole.diagonal() + self.basis.lost)
        base = (whole if left_out else known) + np.diag(margin)
        m = self.m

        @np.errstate(all="ignore")
        def score(picks: Small) -> Array:
            """Bound each subset's value, by Gaussian elimination on all their M at once."""
            rows = A[picks].reshape(len(picks), picks.shape[1] * A.shape[1], m)
            M = (base + (-1.0 if left_out else 1.0) * (rows.mT @ rows)).transpose(1, 2, 0).copy()
            L = self.L[:, :, None].repeat(len(picks), axis=2)
            total = np.zeros(len(picks))
            for p in range(m):
                pivot = np.where(M[p, p] > 0, M[p, p], np.nan)
                total = total + (L[p] ** 2).sum(axis=0) / pivot
                t = M[p, p + 1 :, None] / pivot
                M[p + 1 :, p + 1 :] -= t * M[p, p + 1 :]
                L[p + 1 :] -= t * L[p]
            values = -total * (1.0 - side * 4 * DOptimalityParams.inflation)
            unknown = 0.0 if side > 0 else -np.inf
            return np.where(
                np.isnan(values),
                unknown,
                np.where(values < IOptimalityParams.least_value, -np.inf, values),
            )

        return score

    @cached_property
    def _matrices(self) -> Matrices:
        return TraceMatrices(self.rows, self.L)

    def swapping(self, members: Indices) -> Swaps:
        return MatrixSwaps(self._matrices, self._steadied, 0.0, members)

    def _relaxation_on(self, A: Array) -> Relaxation:
        """The continuous relaxation on the rows A, with the prior raised to cover rounding."""
        return NaturalTrace(A, self._raised[0], self.L, DOptimalityParams.inflation)

    def relaxation(self, recipe: Recipe, size: int | None) -> Relaxation:
        return self._relaxation_on(self.rows)

    def fingerprint(self) -> list[np.ndarray]:
        return [*super().fingerprint(), np.array([self.unit])]


class IOptimality(RowInformation, MatrixIOptimality):
    """The same criterion if each candidate is one row. ``A`` has those rows, in the basis."""

    compiled_swaps = True

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.A = self.rows[:, 0]

    def adding(self, most: int) -> Steps:
        return RunSteps(self.A, self._steadied, self.L, 1.0)

    def dropping(self, most: int) -> Steps:
        return RunSteps(self.A, self._steadied + self.A.T @ self.A, self.L, -1.0)

    def swapping(self, members: Indices) -> Swaps:
        return RunSwaps(self.A, self._steadied, self.L, members)

    def replacements(self, members: Indices, others: Indices) -> Array:
        A = self.A[np.append(members, others)]
        swaps = RunSwaps(A, self._steadied, self.L, np.arange(len(members)))
        return swaps.ratios()[:, len(members) :]

    def design_rows(self) -> DesignRows:
        ridge = self._rounding_allowance[0]
        doubt = rounding_margin(self.L.size) + 2 * DOptimalityParams.inflation
        return DesignRows(self.A, self.basis.root, ridge, 0.0, self.L, doubt)


class _TracePricer(Pricer):
    """Solves the relaxation on a working set of candidates, and extends its cut to all of them."""

    def __init__(self, design: MatrixIOptimality) -> None:
        self.design = design

    def relaxation(self, inside: Indices, s: int) -> Relaxation:
        return self.design._relaxation_on(self.design.rows[inside])

    def extend(
        self, relaxation: Relaxation, x: Array, psi: Array, inside: Indices, held: Array | None
    ) -> tuple[Cut, Array]:
        point = cast(TracePoint, relaxation.at(x, psi))
        A = self.design.rows
        return Cut(point.cut().constant, point.prices(A)), np.zeros(len(A))
