"""The D-optimality criterion: the log-determinant (ldet) of a design's information matrix.

A design has m parameters. Its m by m information is the prior plus a matrix for each chosen
candidate run, and it is *singular* if that sum is. The computations use a ``Basis``: parameters in
which all the candidates and the prior together have information I. There candidate i brings
rows[i]' rows[i], and the prior is root' root.

A candidate that may be repeated has a variable for each repeat. A *slack* is a variable with no
information, which pads a subset to a fixed size. The *natural* relaxation weights each variable's
information by its x in [0, 1]. The base classes in ``problem/`` document the methods.
"""

from __future__ import annotations

from collections.abc import Hashable
from functools import cached_property
from typing import Self, cast

import numpy as np
from scipy.linalg import svdvals

from pyomo_mesp.covariances.twins import equal_rows
from pyomo_mesp.criteria.design.basis import Basis, whitened, whitened_matrices
from pyomo_mesp.criteria.design.data import DesignData
from pyomo_mesp.criteria.design.dependence import advice_on_dependence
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


class DOptimalityParams:
    """The tolerances on the rounding in the basis.

    Attributes:
        inflation: If the rows B have an error of norm e, the true information is at most (1 + h)
            B'B + (e^2 / h) I for any small h. Bounds are computed on that matrix, with this h.
        most_basis_error: A basis with a larger error is refused, because it does not give a value
            to six digits. Only a pickle of release 0.1.0 has such a basis.
        value_accuracy: If the basis may miss a value by more than this, the value is computed from
            the user's data instead.
    """

    inflation = 1e-11
    most_basis_error = 1e-7
    value_accuracy = 1e-8


def basis_of(data: DesignData) -> Basis:
    """The basis of a design with dense data. The runs that are done join the prior's root."""
    n = len(data.labels)
    runs = np.concatenate((data.candidates, data.done))
    try:
        basis = (whitened if data.has_rows else whitened_matrices)(runs, data.prior)
    except InvalidInputError as error:
        if data.formula is None or len(runs) < data.m:
            raise
        advice = advice_on_dependence(runs, data.parameters)
        raise InvalidInputError(f"{error} {advice}") from None
    root = np.vstack((basis.root, basis.rows[n:].reshape(-1, data.m)))
    return basis._replace(rows=basis.rows[:n], root=root)


class DOptimality(Conditioning, Screening, Gains, BoundAdvice, Reporting, Repeats):
    """The D-optimality criterion, for candidates that may each bring several rows.

    Attributes:
        data: The user's candidates and prior, from which the basis was made, without repeats and
            slacks.
        original: Computes from the user's data the values that the basis cannot resolve. It is None
            in a pickle of release 0.1.0.
        origins: For each variable, the index of its candidate in ``original``, or -1 for a slack.
        joined: The runs in ``original`` that are done or fixed as chosen, and whose information
            has been added to the prior.
        source: The user's data with their names. It is None in the pickles of earlier releases.
    """

    original: Original | None = None
    source: DesignData | None = None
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

    @classmethod
    def from_data(cls, data: DesignData, basis: Basis, *fingerprint: Array) -> Self:
        """The design without repeats, from dense data. Further arrays may join its fingerprint."""
        n = len(data.labels)
        design = cls(basis, data.labels, [*data.fingerprint(), *fingerprint])
        design.source = data
        runs = np.concatenate((data.candidates, data.done)) if len(data.done) else data.candidates
        design.original = Original(runs, data.prior)
        design.origins = np.arange(n)
        design.joined = np.arange(n, len(runs))
        return design

    def _on_variables(self, variables: Indices, root: Array | None = None) -> Self:
        """Return the design on these variables, where an index of -1 makes a new slack.

        If ``root`` is given, it replaces the prior's root.
        """
        rows = self.rows[variables]
        slacks = variables < 0
        rows[slacks] = 0.0
        basis = self.basis._replace(rows=rows, root=self.basis.root if root is None else root)
        design = type(self)(basis, list(range(len(rows))), self.data)
        design.source = self.source
        if self.original is not None:
            design.original = self.original
            design.joined = self.joined
            design.origins = np.where(slacks, -1, self.origins[variables])
        return design

    def around(self, base: Indices, widths: Indices, slacks: int, runs: float = 1.0) -> Self:
        """As ``Counts.around``. This design must have one variable for each candidate."""
        variables = np.repeat(np.arange(self.n), widths)
        fixed = np.repeat(np.arange(self.n), base)
        root = self._stacked(fixed) if len(fixed) else None
        design = self._on_variables(np.append(variables, np.full(slacks, -1)), root)
        design.rows *= np.sqrt(runs)
        design.labels = [self.labels[i] for i in variables.tolist()]
        design.copies = widths
        design._once = self
        if self.original is not None:
            design.joined = self._runs(fixed)
        return design

    @property
    def once(self) -> Criterion:
        return self._once

    def padded(self, slacks: int) -> Criterion:
        """Return the design with this many slacks appended, as runs whose rows are zero."""
        design = self._on_variables(np.append(np.arange(self.n), np.full(slacks, -1)))
        design.labels = self.labels
        design.copies = self.copies
        design._once = self._once
        return design

    def among(self, variables: Indices) -> Criterion:
        return self._on_variables(variables)

    def value(self, subset: Indices) -> float:
        sigma = self._singular_values(subset)
        nonsingular = sigma[-1] > self._negligible
        if self.original is None or (nonsingular and self._is_accurate(sigma)):
            return (
                self.basis.constant + 2.0 * float(np.log(sigma).sum()) if nonsingular else -np.inf
            )
        runs = self._runs(subset)
        if not (nonsingular or self.original.has_full_rank(runs)):
            return -np.inf
        return value if (value := self.original.value(runs)) >= self._least_value else -np.inf

    def rounding(self, subset: Indices) -> float:
        sigma = self._singular_values(subset)
        if sigma[-1] <= self._negligible or not self._is_accurate(sigma):
            return 0.0
        error = 2 * (self.basis.error + self.m * EPS) * sigma[0]
        return float((error / sigma + self.basis.lost / sigma**2).sum())

    def _singular_values(self, subset: Indices) -> Array:
        """The singular values of the prior's and subset's rows, or [0] with fewer than m rows."""
        rows = self._stacked(subset)
        return svdvals(rows, check_finite=False) if len(rows) >= self.m else np.zeros(1)

    def _is_accurate(self, sigma: Array) -> bool:
        """Whether a subset's singular values, ``sigma``, give its value accurately enough.

        Each row's rounding error is proportional to that row, so the error scales with the largest
        singular value.
        """
        error = (4 * EPS + self.basis.error / self.m) * sigma[0]
        return bool(
            error / sigma[-1] + self.basis.lost / sigma[-1] ** 2 <= DOptimalityParams.value_accuracy
        )

    def _runs(self, subset: np.ndarray) -> Indices:
        """The indices in ``original`` of the subset's candidates and of the runs in ``joined``."""
        runs = self.origins[subset]
        return np.append(self.joined, runs[runs >= 0])

    def _stacked(self, subset: np.ndarray) -> Array:
        """Stack the prior's root and the subset's nonzero rows into B. The information is B'B."""
        rows = self.rows[subset] if len(subset) <= self.n else self._merged(subset)
        rows = rows.reshape(-1, self.m)
        return np.vstack((self.basis.root, rows[rows.any(axis=1)]))

    def _merged(self, subset: Indices) -> Array:
        """Each candidate's rows, scaled to bring the information of all its runs in the subset."""
        return np.sqrt(np.bincount(subset, minlength=self.n))[:, None, None] * self.rows

    @property
    def _negligible(self) -> float:
        """The size up to which a singular value may be rounding error, and so counts as zero."""
        return 4 * (self.basis.error + self.basis.doubt + self.m * EPS)

    @property
    def _rounding_allowance(self) -> tuple[float, float]:
        """Return (ridge, constant) for upper bounds that hold despite the rounding in the basis.

        A subset's true value is at most constant + ldet(its information in the basis + ridge I).
        """
        _, _, constant, error, _, lost = self.basis
        ridge = (
            rounding_margin(self.m)
            + lost
            + (error + self.m * EPS) ** 2 / DOptimalityParams.inflation
        )
        return ridge, constant + self.m * DOptimalityParams.inflation + 8 * EPS * abs(constant)

    @cached_property
    def _raised(self) -> tuple[Array, float]:
        """Return the prior's root and the value's constant, both raised for use in upper bounds.

        They include the ridge and the constant of ``_rounding_allowance``.
        """
        ridge, constant = self._rounding_allowance
        return np.vstack((self.basis.root, np.sqrt(ridge) * np.eye(self.m))), constant

    def ceiling(self) -> Cut:
        """The tangent of the natural relaxation at the point where every x is 1."""
        return NaturalDesign(self.rows, *self._raised).at(np.ones(self.n), np.zeros(0)).cut()

    def floor(self) -> Cut:
        return Cut(self._least_value, np.zeros(self.n))

    @property
    def _least_value(self) -> float:
        """A lower bound on the value of every design that is not singular."""
        least = self.basis.constant + 2 * self.m * float(np.log(self._negligible))
        return least if self.original is None else min(least, self.original.floor)

    def given(self, state: State) -> tuple[Self, float]:
        """Return the design on the free variables, with the chosen runs added to its prior.

        The second result is a constant to add. It is zero unless no variable is free, and then it
        is an upper bound on the value of the chosen runs.
        """
        remaining = self._on_variables((state == FREE).nonzero()[0], self._stacked(state == 1))
        if self.original is not None:
            remaining.joined = self._runs(state == 1)
        return remaining, 0.0 if remaining.n else remaining.ceiling().constant

    def scorer(self, state: State, left_out: bool, side: float) -> Scorer:
        remaining = self.given(state)[0]
        root, constant = (
            remaining._raised if side > 0 else (remaining.basis.root, self.basis.constant)
        )
        rows = remaining.rows.reshape(-1, self.m)
        known = root.T @ root
        whole = known + rows.T @ rows
        order = self.m + len(root) + min(len(rows), 1000)
        margin = side * (rounding_margin(order) * whole.diagonal() + self.basis.lost)
        base = (whole if left_out else known) + np.diag(margin)
        return gram_scorer(base, remaining.rows, -1.0 if left_out else 1.0, side, constant)

    def is_singular(self, state: State) -> bool:
        return self.value((state != 0).nonzero()[0]) == -np.inf

    @cached_property
    def _steadied(self) -> Array:
        """The prior information plus a tiny multiple of I, for the heuristics.

        With it a singular design has a finite value, so gains show which moves raise the rank.
        """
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
        """The number of distinct entries in the symmetric information matrix."""
        return self.m * (self.m + 1) // 2

    def efficiency(self, gap: float, size: int | None, value: float) -> float:
        """A lower bound on the D-efficiency, which is (determinant / best determinant)^(1 / m)."""
        return float(np.exp(-gap / self.m))

    def experiment(self) -> DesignData:
        if self.source is not None:
            return self.source
        A, P = self.data[:2]
        labels = self._once.labels
        return DesignData(A, labels, P, A[:0], np.ones(len(A), np.intp), list(range(self.m)))

    def fingerprint(self) -> list[np.ndarray]:
        repeats = np.zeros(0) if self.copies is None else self.copies
        return [*(array.reshape(len(array), -1) for array in self.data), repeats]

    def twins(self, eligible: Mask) -> Indices:
        """Number the variables so that interchangeable ones have equal numbers.

        Those are candidates that are equal up to their sign, the repeats of a candidate, and all
        the slacks.
        """
        A = self.data[0].reshape(len(self.data[0]), -1)
        signs = np.sign(A[np.arange(len(A)), (A != 0).argmax(axis=1)])
        keys = equal_rows(A * signs[:, None]).repeat(1 if self.copies is None else self.copies)
        return np.append(keys, np.full(self.n - len(keys), -1))

    def largest_size(self, least: int, most: int) -> int:
        if self.basis.error > DOptimalityParams.most_basis_error:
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
    """Column generation for the natural relaxation.

    The relaxation is solved on a working set of candidates. With M the information at that
    solution, any candidate's coefficient in the linear upper bound is the trace of M^-1 times the
    candidate's information.
    """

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
