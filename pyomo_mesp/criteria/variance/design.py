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

from typing import Any, Self, cast

import numpy as np
from scipy.linalg import cho_solve, lapack, qr, solve_triangular

from pyomo_mesp.covariances.factorization import cholesky
from pyomo_mesp.criteria.design.basis import in_basis, whitened
from pyomo_mesp.criteria.design.criterion import DOptimality, DOptimalityParams
from pyomo_mesp.criteria.design.formula import model_rows
from pyomo_mesp.criteria.design.gains import RowSteps
from pyomo_mesp.criteria.design.inputs import checked_prior, checked_repeats, checked_rows
from pyomo_mesp.criteria.variance.gains import Tableau, factors
from pyomo_mesp.criteria.variance.loadings import narrowed
from pyomo_mesp.criteria.variance.stored import Variance, unit_of
from pyomo_mesp.criteria.variance.targets import target_rows
from pyomo_mesp.problem.capabilities import (
    Scorer,
)
from pyomo_mesp.problem.criterion import Criterion, State
from pyomo_mesp.problem.gains import Steps, Swaps
from pyomo_mesp.problem.pricer import Pricer
from pyomo_mesp.relaxations.base import Point, Recipe, Relaxation
from pyomo_mesp.support.arrays import Array, Indices, Small
from pyomo_mesp.support.errors import DomainError
from pyomo_mesp.support.results import Cut
from pyomo_mesp.support.rounding import EPS, rounding_margin


class IOptimalityParams:
    """The threshold for a singular design.

    Attributes:
        least_value: A design whose value is below this counts as singular, and gets the value -inf.
    """

    least_value = -1e12


def i_optimal(
    candidates: Any, targets: Any = None, prior: Any = None, repeats: Any = 1, formula: Any = None
) -> Criterion:
    """Check the user's data and build the I-optimality criterion, as ``VarianceBlock`` asks.

    Args:
        candidates: A row for each candidate run or, with a formula, a table of their factors.
        targets: The rows at which to predict. None means the candidates, and "parameters" gives
            A-optimality.
        prior: The prior information, as a matrix or a multiple of I.
        repeats: How often each candidate may be chosen.
        formula: A model formula that turns the factors into rows.
    """
    table = candidates if formula is None else model_rows(candidates, formula)
    A, labels = checked_rows(table)
    P = checked_prior(prior, m := A.shape[1], getattr(table, "columns", None))
    copies = checked_repeats(1 if repeats is None else repeats, labels, m)
    target_matrix = target_rows(targets, A, labels, table, candidates, formula)
    design = IOptimality(whitened(A, P), labels, [A, P, target_matrix])
    L = narrowed(in_basis(A, P, target_matrix).T) / np.sqrt(len(target_matrix))
    # Choose the unit of the value from what one more run would gain, in a reference design that
    # spreads 2 m runs evenly over the candidates.
    rows = design.rows[:, 0]
    root = design.basis.root
    H = np.linalg.solve(root.T @ root + min(2 * m / len(A), 1.0) * rows.T @ rows, L)
    unit = unit_of(((rows @ H) ** 2).sum(axis=1), float(np.vdot(L, H)))
    design.L = L / np.sqrt(unit)
    design.unit = -unit
    return design.repeated(copies)


class IOptimality(Variance, DOptimality):
    """The criterion -trace L'M^-1 L.

    Attributes:
        A: The candidates' rows, in the well-conditioned basis.
        L: The factor of the targets in that basis. It is scaled so that ``unit`` times the value is
            the mean variance.
    """

    L: Array

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.A = self.rows[:, 0]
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
        return self._relaxation_on(self.A).at(np.ones(self.n), np.zeros(0)).cut()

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
        A = np.vstack((remaining.A, np.zeros(self.m)))
        whole = known + A.T @ A
        order = self.m + len(root) + min(len(A), 1000)
        margin = side * (rounding_margin(order) * whole.diagonal() + self.basis.lost)
        base = (whole if left_out else known) + np.diag(margin)
        m = self.m

        @np.errstate(all="ignore")
        def score(picks: Small) -> Array:
            """Bound each subset's value, by Gaussian elimination on all their M at once."""
            rows = A[picks]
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

    def adding(self, most: int) -> Steps:
        return _RunSteps(self.A, self._steadied, self.L, 1.0)

    def dropping(self, most: int) -> Steps:
        return _RunSteps(self.A, self._steadied + self.A.T @ self.A, self.L, -1.0)

    def swapping(self, members: Indices) -> Swaps:
        return _RunSwaps(self.A, self._steadied, self.L, members)

    def replacements(self, members: Indices, others: Indices) -> Array:
        A = self.A[np.append(members, others)]
        swaps = _RunSwaps(A, self._steadied, self.L, np.arange(len(members)))
        return swaps.ratios()[:, len(members) :]

    def _relaxation_on(self, A: Array) -> Relaxation:
        """The continuous relaxation on the rows A, with the prior raised to cover rounding."""
        return NaturalTrace(A, self._raised[0], self.L)

    def relaxation(self, recipe: Recipe, size: int | None) -> Relaxation:
        return self._relaxation_on(self.A)

    def fingerprint(self) -> list[np.ndarray]:
        return [*super().fingerprint(), np.array([self.unit])]


class NaturalTrace(Relaxation):
    """The continuous relaxation f(x) = -trace L'M^-1 L, with M = P'P + the sum of x_i a_i a_i'.

    ``prior`` is P. For any matrix H, f <= trace H'MH - 2 trace H'L, which is linear in x and is the
    tangent if H = M^-1 L. So the cut is valid however inaccurately H was computed. It gives any
    candidate a the price |H'a|^2, even one that is not among the rows A.
    """

    invariant = True
    saddles = False

    def __init__(self, A: Array, prior: Array, L: Array) -> None:
        self.A = A
        self.prior = prior
        self.L = L
        self.n = len(A)
        self.known = prior.T @ prior

    def at(self, x: Array, psi: Array) -> _TracePoint:
        if x.min(initial=0.0) < 0:
            raise DomainError("the natural bound needs x >= 0")
        return _TracePoint(self, x)


class _TracePoint(Point):
    """The value and derivatives of ``NaturalTrace`` at one x, with H = M^-1 L and Y = A H."""

    def __init__(self, relaxation: NaturalTrace, x: Array) -> None:
        self.relaxation = relaxation
        self.factor = cholesky(relaxation.known + (relaxation.A.T * x) @ relaxation.A)
        self.H = cho_solve((self.factor, True), relaxation.L, check_finite=False)
        self.Y = relaxation.A @ self.H
        self.value = -float(np.vdot(relaxation.L, self.H))
        self.gradient = np.vecdot(self.Y, self.Y)

    def hessian(self) -> Array:
        Z = solve_triangular(self.factor, self.relaxation.A.T, lower=True, check_finite=False)
        return -2.0 * (Z.T @ Z) * (self.Y @ self.Y.T)

    def scale_gradient(self) -> Array:
        return np.zeros(self.relaxation.n)

    def prices(self, A: Array) -> Array:
        """The price |H'a|^2 of each row a, raised to cover rounding here and in the basis."""
        margin = rounding_margin(len(self.H))
        Y = A @ self.H
        error = margin * np.sqrt(np.vecdot(A, A) * np.vdot(self.H, self.H))
        return (np.sqrt(np.vecdot(Y, Y)) + error) ** 2 * (
            1.0 + margin + 2 * DOptimalityParams.inflation
        )

    def cut(self) -> Cut:
        relaxation = self.relaxation
        size = float(np.linalg.norm(relaxation.L) * np.linalg.norm(self.H))
        rounding = (rounding_margin(self.H.size) + DOptimalityParams.inflation) * size
        known = float(self.prices(relaxation.prior).sum())
        return Cut(2.0 * self.value + known + rounding, self.prices(relaxation.A))


class _TracePricer(Pricer):
    """Solves the relaxation on a working set of candidates, and extends its cut to all of them."""

    def __init__(self, design: IOptimality) -> None:
        self.design = design

    def relaxation(self, inside: Indices, s: int) -> Relaxation:
        return self.design._relaxation_on(self.design.A[inside])

    def extend(
        self, relaxation: Relaxation, x: Array, psi: Array, inside: Indices, held: Array | None
    ) -> tuple[Cut, Array]:
        point = cast(_TracePoint, relaxation.at(x, psi))
        A = self.design.A
        return Cut(point.cut().constant, point.prices(A)), np.zeros(len(A))


class _RunSteps(RowSteps):
    """The gains in value from adding runs (``sign`` 1) or dropping them (``sign`` -1).

    The base class keeps its rows whitened, that is, multiplied by M^-1/2. The columns of L are
    appended to the n candidates' rows so that they are whitened too. While M is nearly singular,
    the gains are those in log det M instead, which lead to a design of full rank.
    """

    def __init__(self, A: Array, M: Array, L: Array, sign: float) -> None:
        super().__init__(np.vstack((A, L.T)), M, sign)
        self.n = len(A)

    def gains(self) -> Array:
        Z = self.Z[: self.n]
        L = self.Z[self.n :]
        rises = self._factors(Z)
        if rises.max() > 1e6:
            return np.log(rises)
        return self.sign * np.vecdot(Y := Z @ L.T, Y) / rises


class _RunSwaps(Swaps):
    """The gains in value from swapping a run of the design for another candidate.

    ``known`` is the prior information. Z is M^-1/2 A', and ``whitened_L`` is M^-1/2 L.
    """

    def __init__(self, A: Array, known: Array, L: Array, members: Indices) -> None:
        self.A = A
        self.known = known
        self.L = L
        self.members = members.copy()
        self.refresh()

    def refresh(self) -> None:
        chosen = self.A[self.members]
        T = lapack.dtrtri(cholesky(self.known + chosen.T @ chosen), lower=1)[0]
        self.Z = T @ self.A.T
        self.whitened_L = T @ self.L
        self.value = -float(np.vdot(self.whitened_L, self.whitened_L))

    def _tableau(self) -> Tableau:
        """Return the arrays from which ``Tableau`` computes the gain of every swap.

        With D = A M^-1 A', G = A M^-1 L L' M^-1 A' and S the design's runs, they are B = 1 - diag
        D[S,S], E = diag G[S,S], W = D[S], V = G[S], r = 1 + diag D and g = diag G.
        """
        Z = self.Z
        Y = self.whitened_L.T @ self.Z
        S = self.members
        d = np.einsum("ij,ij->j", Z, Z)
        g = np.einsum("ij,ij->j", Y, Y)
        left = np.maximum(1.0 - d[S], 1e-15)
        return Tableau(left, g[S], Z[:, S].T @ Z, Y[:, S].T @ Y, 1.0 + d, g)

    def ratios(self) -> Array:
        return factors(self._tableau().swaps())

    def flips(self) -> Array:
        return factors(self._tableau().flips(self.members))

    def walk(self, *arguments: Any) -> bool:
        from pyomo_mesp.criteria.compiled.variance_swaps import walk

        B, E, *rest = self._tableau()
        data = self.Z.copy(), np.ascontiguousarray(self.whitened_L)
        return walk((True, *data, np.diag(B), np.diag(E), *rest), self.members, *arguments)
