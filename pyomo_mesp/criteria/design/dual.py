"""The dual form of a design, which is the cheaper one if it has more parameters than candidates.

There are n candidate runs, the rows of A, and m parameters with the prior information P. If P is
positive definite, the *readings* that the runs would give have the covariance C = I + A P^-1 A'.
For any subset S of the runs,

    ldet(P + A[S]' A[S]) = ldet P + ldet C[S,S],

where ldet is the log-determinant. So a D-optimal design is an entropy under C. That takes one
factorisation of P, which may be sparse, and no other m by m matrix. ``criteria/variance/dual.py``
does the same for the variance of prediction.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve, lapack
from scipy.sparse.linalg import splu

from pyomo_mesp.covariances.dense import Covariance, DenseCovarianceParams
from pyomo_mesp.criteria.design.data import DesignData
from pyomo_mesp.criteria.design.inputs import DesignInputParams, dense
from pyomo_mesp.criteria.entropy.criterion import Entropy, relax_matrix
from pyomo_mesp.criteria.sums.criterion import WeightedSum
from pyomo_mesp.problem.criterion import Criterion, State, Term
from pyomo_mesp.relaxations.base import Recipe, Relaxation
from pyomo_mesp.relaxations.complement import Mirror
from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.rounding import EPS


class DualFormParams:
    """When a design takes its dual form.

    Attributes:
        least_parameters: With fewer parameters, the m by m form is cheap too.
        sparse_share: A dense prior, or matrix of candidates, with at most this share of nonzero
            entries is converted to a sparse one.
        least_pivot: Every pivot of the prior must be at least this share of its diagonal entry.
        most_error: The limit on the estimated relative error in a reading's variance.
        most_variance: The limit on a reading's variance. A weaker prior would hide the runs' own
            noise, which is 1, in the rounding of C.
        batch_entries: About the most numbers that one solve with the prior returns.
    """

    least_parameters = 40
    sparse_share = 0.05
    least_pivot = 1e-8
    most_error = 1e-8
    most_variance = 1e6
    batch_entries = 2**18


@dataclass(frozen=True, eq=False)
class DualForm:
    """The covariance C of a design's readings, and the factorised prior from which it came.

    Attributes:
        data: The design. The runs that are done count as part of P.
        solve: Multiplies a dense matrix by P^-1.
        ldet: ldet P.
    """

    data: DesignData
    solve: Callable[[Array], Array]
    ldet: float
    C: Array

    @classmethod
    def of(cls, data: DesignData) -> DualForm | None:
        """The design's readings, or None unless the dual form is both cheaper and accurate.

        The candidates must be rows without repeats, and n must be at most m and small enough for a
        dense C. P must be positive definite, and the limits in ``DualFormParams`` must hold.
        """
        n = len(data.labels)
        suits = data.has_rows and data.copies.max() == 1 and n <= DenseCovarianceParams.max_order
        if not suits or data.m < max(n, DualFormParams.least_parameters):
            return None
        # The criterion holds on to the data, so keep only their sparse forms.
        data = replace(data, candidates=_thinned(data.candidates), prior=_thinned(data.prior))
        P = data.prior
        if not abs(P - P.T).max() <= 4 * EPS * abs(P).max() < np.inf:
            return None
        if len(data.done):
            done = sparse.csr_array(data.done)
            P = _thinned(P + done.T @ done)
        if (factored := _factorised(P)) is None:
            return None
        solve, pivots = factored
        if not (pivots > DualFormParams.least_pivot * np.abs(P.diagonal())).all():
            return None
        A = data.candidates
        C = np.eye(n)
        errors = np.empty(n)
        for part in batches(n, data.m):
            X = solve(dense(A[part]).T)
            C[:, part] += A @ X
            # An error of eps in each diagonal entry of P would change x'Px by this much.
            errors[part] = EPS * (P.diagonal() @ (X * X))
        variances = C.diagonal()
        accurate = (errors <= DualFormParams.most_error * variances).all()
        if not (accurate and variances.max() <= DualFormParams.most_variance):
            return None
        return cls(data, solve, float(np.log(pivots).sum()), (C + C.T) / 2)


def batches(count: int, length: int) -> list[slice]:
    """Split so many vectors of this length into batches for ``DualForm.solve``."""
    step = max(DualFormParams.batch_entries // length, 1)
    return [slice(first, first + step) for first in range(0, count, step)]


def _thinned(matrix: Any) -> Any:
    """The matrix as a sparse one if it is that already, or if it has few nonzero entries."""
    if sparse.issparse(matrix):
        return sparse.csr_array(matrix)
    places = np.flatnonzero(matrix != 0)
    if len(places) > DualFormParams.sparse_share * matrix.size:
        return matrix
    return sparse.csr_array((matrix.flat[places], np.divmod(places, matrix.shape[1])), matrix.shape)


def _factorised(P: Any) -> tuple[Callable[[Array], Array], Array] | None:
    """A function that multiplies by P^-1, and each parameter's pivot. None if that fails."""
    if not sparse.issparse(P):
        U, failed = lapack.dpotrf(P)
        solve = partial(cho_solve, (U, False), check_finite=False)
        return None if failed else (solve, U.diagonal() ** 2)
    try:
        # Pivoting on the diagonal alone makes this the symmetric factorisation L D L'.
        lu = splu(P.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    except RuntimeError:
        return None
    return (lu.solve, lu.U.diagonal()[lu.perm_c]) if (lu.perm_r == lu.perm_c).all() else None


def fingerprint_of(data: DesignData, *further: Any) -> list[np.ndarray]:
    """The arrays by which a checkpoint recognises the design, as its m by m form would give them.

    A design that is too large for that form gives the entries of its sparse matrices.
    """
    arrays = []
    for matrix in (*data.fingerprint(), *further):
        if data.m <= DesignInputParams.most_parameters:
            arrays.append(dense(matrix))
        else:
            entries = sparse.coo_array(sparse.csr_array(matrix).sorted_indices())
            arrays.append(np.array([entries.row, entries.col, entries.data]))
    return [*arrays, np.zeros(0)]


class ReadingsEntropy(Entropy):
    """The entropy of a design's readings, whose natural bound is that of the design."""

    def given(self, state: State) -> tuple[Entropy, float]:
        remaining, constant = super().given(state)
        return ReadingsEntropy(remaining.covariance), constant

    def relaxation(self, recipe: Recipe, size: int | None) -> Relaxation:
        if recipe.name != "natural":
            return super().relaxation(recipe, size)
        # The design's hat matrix H has I - H = C^-1, on the runs that are left out.
        inverse, constant = self.inverse()
        left_out = None if size is None else self.n - size
        return Mirror(relax_matrix(inverse.dominant(), recipe, left_out), constant)


class DualDesign(WeightedSum):
    """The D-optimality criterion as ldet P plus the entropy of the readings.

    Any variables after the candidates are slacks, which pad a subset to a fixed size.
    """

    def __init__(self, data: DesignData, entropy: Criterion, ldet: float, slacks: int = 0) -> None:
        term = Term(entropy, np.arange(entropy.n))
        super().__init__(entropy.n + slacks, data.labels, [term], ldet)
        self.source = data
        self.default_bound = "natural"
        self.constant_rounding = 8 * EPS * (abs(ldet) + data.m)

    @classmethod
    def from_readings(cls, readings: DualForm) -> DualDesign:
        covariance = Covariance(readings.C)
        covariance.labels = readings.data.labels
        return cls(readings.data, ReadingsEntropy(covariance), readings.ldet)

    @property
    def once(self) -> Criterion:
        return self if self.n == len(self.labels) else self.padded(0)

    def padded(self, slacks: int) -> Criterion:
        return DualDesign(self.source, self.terms[0].criterion, self.constant, slacks)

    @property
    def gain_per_log_scale(self) -> float:
        return 0.0

    def sites(self) -> None:
        return None

    def experiment(self) -> DesignData:
        return self.source

    def efficiency(self, gap: float, size: int | None, value: float) -> float:
        return float(np.exp(-gap / self.source.m))

    def fingerprint(self) -> list[np.ndarray]:
        return fingerprint_of(self.source)
