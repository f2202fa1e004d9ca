"""I- and A-optimal design: the mean of a' M^-1 a over some rows a, with M the information.

That is |M^-1/2 L|^2 for a matrix L of at most m columns. The rows, their basis, repeats and slacks
are those of the D-optimal design.
"""

from __future__ import annotations

from typing import Any, Self, cast

import numpy as np
from scipy.linalg import cho_solve, lapack, qr, solve_triangular

from pyomo_mesp.covariances.factorization import cholesky
from pyomo_mesp.criteria.design.basis import in_basis, whitened
from pyomo_mesp.criteria.design.criterion import SHARE, DOptimality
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

# A design whose value is below this counts as singular.
_LEAST = -1e12


def i_optimal(
    candidates: Any, targets: Any = None, prior: Any = None, repeats: Any = 1, formula: Any = None
) -> Criterion:
    """The arguments are those of ``VarianceBlock``."""
    table = candidates if formula is None else model_rows(candidates, formula)
    A, labels = checked_rows(table)
    P = checked_prior(prior, m := A.shape[1], getattr(table, "columns", None))
    copies = checked_repeats(1 if repeats is None else repeats, labels, m)
    aimed = target_rows(targets, A, labels, table, candidates, formula)
    design = IOptimality(whitened(A, P), labels, [A, P, aimed])
    L = narrowed(in_basis(A, P, aimed).T) / np.sqrt(len(aimed))
    # The unit is set by one more run, after twice the fewest that are spread evenly.
    rows = design.rows[:, 0]
    root = design.basis.root
    H = np.linalg.solve(root.T @ root + min(2 * m / len(A), 1.0) * rows.T @ rows, L)
    unit = unit_of(((rows @ H) ** 2).sum(axis=1), float(np.vdot(L, H)))
    design.L = L / np.sqrt(unit)
    design.unit = -unit
    return design.repeated(copies)


class IOptimality(Variance, DOptimality):
    L: Array

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.A = self.rows[:, 0]
        self.pricer = _TracePricer(self)

    def _with(self, variables: Indices, root: Array | None = None) -> Self:
        own = super()._with(variables, root)
        own.L = self.L
        own.unit = self.unit
        return own

    def _solved(self, subset: Indices) -> tuple[Array, Array] | None:
        """R^-1 and R^-T L, where R'R is the information. None if that is singular."""
        if self._singular_values(subset)[-1] <= self._negligible:
            return None
        T = lapack.dtrtri(qr(self._stacked(subset), mode="raw", check_finite=False)[1][: self.m])[0]
        return T, T.T @ self.L

    def value(self, subset: Indices) -> float:
        if (solved := self._solved(subset)) is None:
            return -np.inf
        return value if (value := -float(np.vdot(solved[1], solved[1]))) >= _LEAST else -np.inf

    def rounding(self, subset: Indices) -> float:
        if (solved := self._solved(subset)) is None:
            return 0.0
        size = float(np.linalg.norm(solved[0]))
        error = self.basis.error + self.m * EPS
        return float(np.vdot(solved[1], solved[1])) * size * (4 * error + self.basis.lost * size)

    def ceiling(self) -> Cut:
        """The tangent where everything is chosen."""
        return self._relaxed(self.A).at(np.ones(self.n), np.zeros(0)).cut()

    def floor(self) -> Cut:
        """Runs only lower the variance, so the prior's own is the most, if it has one."""
        alone = self.value(np.zeros(0, np.intp))
        return Cut(max(1.001 * alone - 1e-3, _LEAST), np.zeros(self.n))

    def scorer(self, state: State, left_out: bool, side: float) -> Scorer:
        left = self.given(state)[0]
        root = left._raised[0] if side > 0 else left.basis.root
        known = root.T @ root
        A = np.vstack((left.A, np.zeros(self.m)))
        whole = known + A.T @ A
        order = self.m + len(root) + min(len(A), 1000)
        margin = side * (rounding_margin(order) * whole.diagonal() + self.basis.lost)
        base = (whole if left_out else known) + np.diag(margin)
        m = self.m

        @np.errstate(all="ignore")
        def score(picks: Small) -> Array:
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
            values = -total * (1.0 - side * 4 * SHARE)
            unknown = 0.0 if side > 0 else -np.inf
            return np.where(np.isnan(values), unknown, np.where(values < _LEAST, -np.inf, values))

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

    def _relaxed(self, A: Array) -> Relaxation:
        return NaturalTrace(A, self._raised[0], self.L)

    def relaxation(self, recipe: Recipe, size: int | None) -> Relaxation:
        return self._relaxed(self.A)

    def fingerprint(self) -> list[np.ndarray]:
        return [*super().fingerprint(), np.array([self.unit])]


class NaturalTrace(Relaxation):
    """f = -trace L'M^-1 L, with M = P'P + the sum of x_i a_i a_i'. ``prior`` is P.

    For any H, f <= trace H'MH - 2 trace H'L. So the tangent is a valid cut however inaccurately
    H = M^-1 L was computed, and it prices a candidate that was never in x by |H'a|^2.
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
    def __init__(self, own: NaturalTrace, x: Array) -> None:
        self.own = own
        self.factor = cholesky(own.known + (own.A.T * x) @ own.A)
        self.H = cho_solve((self.factor, True), own.L, check_finite=False)
        self.Y = own.A @ self.H
        self.value = -float(np.vdot(own.L, self.H))
        self.gradient = np.vecdot(self.Y, self.Y)

    def hessian(self) -> Array:
        Z = solve_triangular(self.factor, self.own.A.T, lower=True, check_finite=False)
        return -2.0 * (Z.T @ Z) * (self.Y @ self.Y.T)

    def scale_gradient(self) -> Array:
        return np.zeros(self.own.n)

    def prices(self, A: Array) -> Array:
        """|H'a|^2 for each row a, rounded up by more than the change of basis has cost."""
        margin = rounding_margin(len(self.H))
        Y = A @ self.H
        error = margin * np.sqrt(np.vecdot(A, A) * np.vdot(self.H, self.H))
        return (np.sqrt(np.vecdot(Y, Y)) + error) ** 2 * (1.0 + margin + 2 * SHARE)

    def cut(self) -> Cut:
        own = self.own
        size = float(np.linalg.norm(own.L) * np.linalg.norm(self.H))
        rounding = (rounding_margin(self.H.size) + SHARE) * size
        known = float(self.prices(own.prior).sum())
        return Cut(2.0 * self.value + known + rounding, self.prices(own.A))


class _TracePricer(Pricer):
    def __init__(self, design: IOptimality) -> None:
        self.design = design

    def relaxation(self, inside: Indices, s: int) -> Relaxation:
        return self.design._relaxed(self.design.A[inside])

    def extend(
        self, relaxation: Relaxation, x: Array, psi: Array, inside: Indices, held: Array | None
    ) -> tuple[Cut, Array]:
        point = cast(_TracePoint, relaxation.at(x, psi))
        A = self.design.A
        return Cut(point.cut().constant, point.prices(A)), np.zeros(len(A))


class _RunSteps(RowSteps):
    """The columns of L are whitened with the rows. While M is singular, it steers by ldet M."""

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
    """With d = A M^-1 A' and Y = A M^-1 L, the tableau has B = 1 - d_pp, r = 1 + d_jj and W = d."""

    def __init__(self, A: Array, known: Array, L: Array, members: Indices) -> None:
        self.A = A
        self.known = known
        self.L = L
        self.members = members.copy()
        self.refresh()

    def refresh(self) -> None:
        chosen = self.A[self.members]
        T = lapack.dtrtri(cholesky(self.known + chosen.T @ chosen), lower=1)[0]
        self.Z, self.aims = T @ self.A.T, T @ self.L
        self.value = -float(np.vdot(self.aims, self.aims))

    def _tableau(self) -> Tableau:
        Z = self.Z
        Y = self.aims.T @ self.Z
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
        data = self.Z.copy(), np.ascontiguousarray(self.aims)
        return walk((True, *data, np.diag(B), np.diag(E), *rest), self.members, *arguments)
