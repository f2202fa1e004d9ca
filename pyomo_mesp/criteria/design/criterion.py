"""D-optimal design, on the m by m information matrix.

It is also an entropy. With G the information of all the rows A, and the hat matrix H = A G^-1 A',
leaving out the rows T gives the determinant det G det (I - H)[T,T]. So every bound on
entropy applies.
"""

from __future__ import annotations

from collections.abc import Hashable
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import qr, svdvals

from pyomo_mesp.criteria.design.basis import Basis, whitened
from pyomo_mesp.criteria.design.gains import DesignSteps, DesignSwaps
from pyomo_mesp.criteria.design.inputs import checked_prior, checked_rows
from pyomo_mesp.criteria.entropy.criterion import relax_matrix
from pyomo_mesp.criteria.minors import gram_scorer, minor_scorer
from pyomo_mesp.errors import InvalidInputError
from pyomo_mesp.problem.criterion import DENSE_ORDER, FREE, Criterion, Minors, Scorer, State
from pyomo_mesp.problem.gains import Steps, Swaps
from pyomo_mesp.relaxations.base import Recipe, Relaxation
from pyomo_mesp.relaxations.complement import Mirror
from pyomo_mesp.relaxations.design import NaturalDesign
from pyomo_mesp.results import Array, Cut, Indices, Mask
from pyomo_mesp.rounding import EPS, rounding_margin

# If the rows B are off by e in norm, the true information is at most (1 + h) B'B + (e^2 / h) I for
# any small h. Bounds are computed on that, with this h.
_SHARE = 1e-11
# Rows that are less accurate than this do not give a value to six digits.
_MOST_ERROR = 1e-7
# The most candidates for which enumeration forms an n by n matrix.
_MOST_MINORS = 2000


def d_optimal(candidates: Any, prior: Any = None) -> Criterion:
    """``candidates`` has a row for each run. ``prior`` is a matrix, or a multiple of I."""
    A, labels = checked_rows(candidates)
    P = checked_prior(prior, A.shape[1], getattr(candidates, "columns", None))
    return DOptimality(whitened(A, P), labels, [A, P])


class DOptimality(Criterion):
    """``data`` are the arrays that the basis was made from."""

    default_bound = rough_bound = "natural"

    def __init__(self, basis: Basis, labels: list[Hashable], data: list[Array]) -> None:
        self.basis, self.labels, self.data, self.rows = basis, labels, data, basis.rows
        self.n, self.m = self.rows.shape

    def value(self, subset: Indices) -> float:
        rows = np.vstack((self.rows[subset], self.basis.root))
        sigma = svdvals(rows, check_finite=False) if len(rows) >= self.m else np.zeros(1)
        if sigma[-1] <= self._negligible:
            return -np.inf
        return self.basis.constant + 2.0 * float(np.log(sigma).sum())

    @property
    def _negligible(self) -> float:
        """A singular value that rounding alone could have made."""
        return 4 * (self.basis.error + self.basis.doubt + self.m * EPS)

    @cached_property
    def _raised(self) -> tuple[Array, float]:
        """The prior's root and the constant, with the rounding of the basis charged to them."""
        _, root, constant, error, _ = self.basis
        ridge = np.sqrt(rounding_margin(self.m) + (error + self.m * EPS) ** 2 / _SHARE)
        constant += self.m * _SHARE + 8 * EPS * abs(constant)
        return np.vstack((root, ridge * np.eye(self.m))), constant

    @cached_property
    def _orthogonal(self) -> tuple[Array, float, float]:
        """Q with H = Q Q', ldet G, and a diagonal for I that outweighs the rounding in H."""
        root, constant = self._raised
        Q, R = qr(np.vstack((self.rows, root)), mode="economic", check_finite=False)
        ldet = constant + 2.0 * float(np.log(np.abs(R.diagonal())).sum())
        return Q[: self.n], ldet, 1.0 + 12 * (len(Q) + self.m) * EPS

    def ceiling(self) -> Cut:
        """Hadamard's inequality on I - H."""
        Q, ldet, one = self._orthogonal
        logs = np.log(one - np.vecdot(Q, Q))
        return Cut(ldet + float(logs.sum() + 8 * EPS * np.abs(logs).sum()), -logs)

    def floor(self) -> Cut:
        return Cut(self.basis.constant + 2 * self.m * np.log(self._negligible), np.zeros(self.n))

    def given(self, state: State) -> tuple[DOptimality, float]:
        """The chosen rows join the prior."""
        rows, root = self.rows[state == FREE], np.vstack((self.basis.root, self.rows[state == 1]))
        left = DOptimality(self.basis._replace(rows=rows, root=root), list(range(len(rows))), [])
        if left.n:
            return left, 0.0
        return left, left._orthogonal[1]

    def scorer(self, state: State, left_out: bool, side: float) -> Scorer:
        left, m = self.given(state)[0], self.m
        root, constant = left._raised if side > 0 else (left.basis.root, self.basis.constant)
        rows, known = left.rows, root.T @ root
        if side > 0 and m > 6 and 0 < left.n <= _MOST_MINORS:
            # The matrix of the picks is then the smaller one.
            if left_out:
                return minor_scorer(left.minors().C, 0, False, side, left.minors().constant)
            U, sigma, Vt = np.linalg.svd(root, full_matrices=False)
            if sigma[-1] > 1e-3:
                Z = rows @ Vt.T / sigma
                M = Z @ Z.T + np.diag(1.0 + 1e-11 * (1.0 + np.vecdot(Z, Z)))
                return minor_scorer(M, 0, False, side, constant + 2 * np.log(sigma).sum() + 1e-9)
        whole = known + rows.T @ rows
        margin = side * rounding_margin(m + len(root) + min(left.n, 1000)) * whole.diagonal()
        base = (whole if left_out else known) + np.diag(margin)
        return gram_scorer(base, rows, -1.0 if left_out else 1.0, side, constant)

    def is_singular(self, state: State) -> bool:
        return self.value((state != 0).nonzero()[0]) == -np.inf

    @cached_property
    def _steadied(self) -> Array:
        """The prior, with just enough added for a singular design to show the way out."""
        return self.basis.root.T @ self.basis.root + 1e-9 / self.n * np.eye(self.m)

    def adding(self, most: int) -> Steps:
        return DesignSteps(self.rows, self._steadied, 1.0)

    def dropping(self, most: int) -> Steps:
        return DesignSteps(self.rows, self._steadied + self.rows.T @ self.rows, -1.0)

    def swapping(self, members: Indices) -> Swaps:
        return DesignSwaps(self.rows, self._steadied, self.basis.constant, members)

    def relaxation(self, recipe: Recipe, size: int | None) -> Relaxation:
        if recipe.name == "natural":
            return NaturalDesign(self.rows, *self._raised)
        C, _, constant = self.minors()
        return Mirror(relax_matrix(C, recipe, None if size is None else self.n - size), constant)

    def competitors(self, free: int) -> list[str]:
        factorization = ["augmented", "augmented-comp"] if free <= DENSE_ORDER else ["ddfact"]
        return ["natural", "linx", *factorization]

    def minors(self) -> Minors:
        Q, ldet, one = self._orthogonal
        return Minors(one * np.eye(self.n) - Q @ Q.T, True, ldet)

    def fingerprint(self) -> list[np.ndarray]:
        return self.data

    def twins(self, eligible: Mask) -> Indices:
        """Equal rows, up to their sign."""
        A = self.data[0]
        signs = np.sign(A[np.arange(self.n), (A != 0).argmax(axis=1)])
        return np.unique(A * signs[:, None] + 0.0, axis=0, return_inverse=True)[1].ravel()

    def largest_size(self, least: int, most: int) -> int:
        if self.basis.error > _MOST_ERROR:
            raise InvalidInputError(
                "This design was stored by release 0.1.0, whose change of basis lost its digits. "
                "Build the block again from its candidates."
            )
        if most < (fewest := self.m - len(self.basis.root)):
            raise InvalidInputError(
                f"s = {most} runs cannot determine {self.m} parameters, so every design is "
                f"singular. Choose at least {fewest}, or give a prior."
            )
        return most
