"""D-optimal design, on the m by m information matrix, to which each candidate adds a matrix."""

from __future__ import annotations

from collections.abc import Hashable
from functools import cached_property
from typing import Self, cast

import numpy as np
from scipy.linalg import svdvals

from pyomo_mesp.covariances.twins import equal_rows
from pyomo_mesp.criteria.design.basis import Basis
from pyomo_mesp.criteria.design.gains import Matrices, MatrixSteps, MatrixSwaps
from pyomo_mesp.criteria.design.original import Original
from pyomo_mesp.criteria.minors import gram_scorer
from pyomo_mesp.problem.capabilities import (
    BoundAdvice,
    Conditioning,
    Gains,
    Repeats,
    Reporting,
    Scorer,
    Screening,
)
from pyomo_mesp.problem.criterion import FREE, Criterion, State
from pyomo_mesp.problem.gains import Steps, Swaps
from pyomo_mesp.problem.pricer import Pricer
from pyomo_mesp.relaxations.base import Recipe, Relaxation
from pyomo_mesp.relaxations.design import DesignPoint, NaturalDesign
from pyomo_mesp.support.arrays import Array, Indices, Mask
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.results import Cut
from pyomo_mesp.support.rounding import EPS, rounding_margin

# If the rows B are off by e in norm, the true information is at most (1 + h) B'B + (e^2 / h) I for
# any small h. Bounds are computed on that, with this h.
SHARE = 1e-11
# Rows that are less accurate than this do not give a value to six digits.
_MOST_ERROR = 1e-7
# A value that the basis may miss by more than this is computed from the data.
_ACCURACY = 1e-8


class DOptimality(Conditioning, Screening, Gains, BoundAdvice, Reporting, Repeats):
    """``data`` are the arrays that the basis was made from, before any repeats and slacks.

    Attributes:
        original: Gives the values that the basis cannot. Release 0.1.0 did not store it.
        origins: Each variable's candidate in ``original``, or -1 for a slack.
        joined: The candidates that have joined the prior.
    """

    original: Original | None = None
    origins = joined = np.zeros(0, np.intp)
    default_bound = rough_bound = own_relaxation = "natural"
    repeatable = True

    def __init__(self, basis: Basis, labels: list[Hashable], data: list[Array]) -> None:
        self.basis = basis
        self.labels = labels
        self.data = data
        self.rows = basis.rows
        self.n, _, self.m = self.rows.shape
        self.pricer = _NaturalPricer(self)
        self._once = self

    def _with(self, variables: Indices, root: Array | None = None) -> Self:
        """The design on these variables, of which -1 is a new slack."""
        rows = self.rows[variables]
        slacks = variables < 0
        rows[slacks] = 0.0
        basis = self.basis._replace(rows=rows, root=self.basis.root if root is None else root)
        own = type(self)(basis, list(range(len(rows))), self.data)
        if self.original is not None:
            own.original = self.original
            own.joined = self.joined
            own.origins = np.where(slacks, -1, self.origins[variables])
        return own

    def repeated(self, copies: Indices) -> Self:
        """The design in which each candidate may be chosen so many times."""
        if (copies == 1).all():
            return self
        own = self._with(variables := np.repeat(np.arange(self.n), copies))
        own.labels = [self.labels[i] for i in variables.tolist()]
        own.copies = copies
        own._once = self
        return own

    @property
    def once(self) -> Criterion:
        return self._once

    def padded(self, slacks: int) -> Criterion:
        """A slack is a run that tells nothing."""
        own = self._with(np.append(np.arange(self.n), np.full(slacks, -1)))
        own.labels = self.labels
        own.copies = self.copies
        own._once = self._once
        return own

    def among(self, variables: Indices) -> Criterion:
        return self._with(variables)

    def value(self, subset: Indices) -> float:
        sigma = self._singular_values(subset)
        plain = sigma[-1] > self._negligible
        if self.original is None or (plain and self._is_accurate(sigma)):
            return self.basis.constant + 2.0 * float(np.log(sigma).sum()) if plain else -np.inf
        runs = self._runs(subset)
        if not (plain or self.original.has_full_rank(runs)):
            return -np.inf
        return value if (value := self.original.value(runs)) >= self._least else -np.inf

    def rounding(self, subset: Indices) -> float:
        sigma = self._singular_values(subset)
        if sigma[-1] <= self._negligible or not self._is_accurate(sigma):
            return 0.0
        error = 2 * (self.basis.error + self.m * EPS) * sigma[0]
        return float((error / sigma + self.basis.lost / sigma**2).sum())

    def _singular_values(self, subset: Indices) -> Array:
        rows = self._stacked(subset)
        return svdvals(rows, check_finite=False) if len(rows) >= self.m else np.zeros(1)

    def _is_accurate(self, sigma: Array) -> bool:
        """Whether these give the value. Each row's rounding is in proportion to that row."""
        error = (4 * EPS + self.basis.error / self.m) * sigma[0]
        return bool(error / sigma[-1] + self.basis.lost / sigma[-1] ** 2 <= _ACCURACY)

    def _runs(self, subset: np.ndarray) -> Indices:
        """A subset's candidates in ``original``, and those that have joined the prior."""
        runs = self.origins[subset]
        return np.append(self.joined, runs[runs >= 0])

    def _stacked(self, subset: np.ndarray) -> Array:
        """The prior's rows and those of a subset."""
        rows = self.rows[subset].reshape(-1, self.m)
        return np.vstack((self.basis.root, rows[rows.any(axis=1)]))

    @property
    def _negligible(self) -> float:
        """A singular value that rounding alone could have made."""
        return 4 * (self.basis.error + self.basis.doubt + self.m * EPS)

    @property
    def _charges(self) -> tuple[float, float]:
        """A ridge for the information, and the constant, that outweigh the basis's rounding."""
        _, _, constant, error, _, lost = self.basis
        ridge = rounding_margin(self.m) + lost + (error + self.m * EPS) ** 2 / SHARE
        return ridge, constant + self.m * SHARE + 8 * EPS * abs(constant)

    @cached_property
    def _raised(self) -> tuple[Array, float]:
        """The prior's root with that ridge, and that constant."""
        ridge, constant = self._charges
        return np.vstack((self.basis.root, np.sqrt(ridge) * np.eye(self.m))), constant

    def ceiling(self) -> Cut:
        """The natural bound's tangent where everything is chosen."""
        return NaturalDesign(self.rows, *self._raised).at(np.ones(self.n), np.zeros(0)).cut()

    def floor(self) -> Cut:
        return Cut(self._least, np.zeros(self.n))

    @property
    def _least(self) -> float:
        least = self.basis.constant + 2 * self.m * float(np.log(self._negligible))
        return least if self.original is None else min(least, self.original.floor)

    def given(self, state: State) -> tuple[Self, float]:
        """The chosen rows join the prior."""
        left = self._with((state == FREE).nonzero()[0], self._stacked(state == 1))
        if self.original is not None:
            left.joined = self._runs(state == 1)
        return left, 0.0 if left.n else left.ceiling().constant

    def scorer(self, state: State, left_out: bool, side: float) -> Scorer:
        left = self.given(state)[0]
        root, constant = left._raised if side > 0 else (left.basis.root, self.basis.constant)
        rows = left.rows.reshape(-1, self.m)
        known = root.T @ root
        whole = known + rows.T @ rows
        order = self.m + len(root) + min(len(rows), 1000)
        margin = side * (rounding_margin(order) * whole.diagonal() + self.basis.lost)
        base = (whole if left_out else known) + np.diag(margin)
        return gram_scorer(base, left.rows, -1.0 if left_out else 1.0, side, constant)

    def is_singular(self, state: State) -> bool:
        return self.value((state != 0).nonzero()[0]) == -np.inf

    @cached_property
    def _steadied(self) -> Array:
        """The prior, with just enough added for a singular design to show the way out."""
        size = max(float(np.vdot(self.rows, self.rows)) / (self.n * self.m), 1e-30)
        return self.basis.root.T @ self.basis.root + 1e-9 * size * np.eye(self.m)

    @cached_property
    def _matrices(self) -> Matrices:
        return Matrices(self.rows)

    def adding(self, most: int) -> Steps:
        return MatrixSteps(self._matrices, self._steadied, 1.0)

    def dropping(self, most: int) -> Steps:
        return MatrixSteps(self._matrices, self._steadied + self._matrices.F.sum(axis=0), -1.0)

    def swapping(self, members: Indices) -> Swaps:
        return MatrixSwaps(self._matrices, self._steadied, self.basis.constant, members)

    def relaxation(self, recipe: Recipe, size: int | None) -> Relaxation:
        return NaturalDesign(self.rows, *self._raised)

    @property
    def dimension(self) -> int:
        """The entries of the information matrix."""
        return self.m * (self.m + 1) // 2

    def efficiency(self, gap: float, size: int | None, value: float) -> float:
        """D-efficiency."""
        return float(np.exp(-gap / self.m))

    def fingerprint(self) -> list[np.ndarray]:
        repeats = np.zeros(0) if self.copies is None else self.copies
        return [*(own.reshape(len(own), -1) for own in self.data), repeats]

    def twins(self, eligible: Mask) -> Indices:
        """Equal candidates, up to their sign, and the slacks."""
        A = self.data[0].reshape(len(self.data[0]), -1)
        signs = np.sign(A[np.arange(len(A)), (A != 0).argmax(axis=1)])
        keys = equal_rows(A * signs[:, None]).repeat(1 if self.copies is None else self.copies)
        return np.append(keys, np.full(self.n - len(keys), -1))

    def largest_size(self, least: int, most: int) -> int:
        if self.basis.error > _MOST_ERROR:
            raise InvalidInputError(
                "This design was stored by release 0.1.0, whose change of basis lost its digits. "
                "Build the block again from its candidates."
            )
        known = max(len(self.basis.root), 0 if self.original is None else self.original.rank)
        if most < (fewest := -((known - self.m) // self.rows.shape[1])):
            raise InvalidInputError(
                f"s = {most} runs cannot determine {self.m} parameters, so every design is "
                f"singular. Choose at least {fewest}, or give a prior."
            )
        return most


class _NaturalPricer(Pricer):
    """The inverse of the information at the working set's x prices every candidate."""

    def __init__(self, design: DOptimality) -> None:
        self.design = design

    def relaxation(self, inside: Indices, s: int) -> Relaxation:
        return NaturalDesign(self.design.rows[inside], *self.design._raised)

    def extend(
        self, relaxation: Relaxation, x: Array, psi: Array, inside: Indices, held: Array | None
    ) -> tuple[Cut, Array]:
        point = cast(DesignPoint, relaxation.at(x, psi))
        rows = self.design.rows
        return Cut(point.cut().constant, point.prices(rows)), np.zeros(len(rows))
