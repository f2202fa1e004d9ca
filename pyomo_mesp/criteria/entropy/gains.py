"""How adding or swapping variables changes the entropy, kept current by low-rank updates.

The entropy of a subset S is ldet C[S,S], the log-determinant of its covariance. The variables in S
are its *members*. C here includes the covariance's ``ridge``, a tiny addition to the diagonal that
keeps it positive definite. ``problem/gains.py`` documents the methods.
"""

from typing import Any

import numpy as np
from scipy.linalg import blas, lapack

from pyomo_mesp.covariances.factorization import cholesky
from pyomo_mesp.covariances.form import CovarianceForm
from pyomo_mesp.problem.gains import Steps, Swaps
from pyomo_mesp.support.arrays import Array, Indices
from pyomo_mesp.support.errors import DomainError


class CholeskySteps(Steps):
    """Grows a subset by up to ``most`` variables, adding a row to a Cholesky factor for each.

    ``variances`` has each variable's conditional variance given those taken so far. Its logarithm
    is the gain of adding that variable.
    """

    def __init__(self, covariance: CovarianceForm, most: int) -> None:
        self.covariance = covariance
        self.factor = np.empty((most, covariance.n))
        self.count = 0
        self.variances = covariance.variances + covariance.ridge
        self._least = np.maximum(covariance.ridge, 1e-16 * self.variances)

    def gains(self) -> Array:
        return np.log(self.variances)

    def take(self, i: int) -> None:
        factor = self.factor
        k = self.count
        factor[k] = (
            self.covariance.between(np.array([i]))[0] - factor[:k, i] @ factor[:k]
        ) / np.sqrt(self.variances[i])
        self.variances = np.maximum(self.variances - factor[k] ** 2, self._least)
        self.count = k + 1


class EntropySwaps(Swaps):
    """The gains of swapping a member of S for another variable.

    It keeps B = C[S,S]^-1, W = B C[S,:], and r, each variable's conditional variance given S.
    Swapping the member at position p for j multiplies the determinant by B_pp r_j + W_pj^2.

    Args:
        constant: Is added to the entropy to give ``value``.
        columns: If given, W and r cover only these non-members, and ``ratios`` is the only method
            that may be used.
    """

    def __init__(
        self,
        covariance: CovarianceForm,
        members: Indices,
        constant: float = 0.0,
        columns: Indices | None = None,
    ) -> None:
        self.columns = slice(None) if columns is None else columns
        self.covariance = covariance
        self.members = members.copy()
        self.constant = constant
        self.refresh()

    def refresh(self) -> None:
        covariance = self.covariance
        members = self.members
        L = cholesky(covariance.dominant(members))
        T = lapack.dtrtri(L, lower=1)[0] if len(members) else L
        rows = covariance.between(members, columns := self.columns)
        if isinstance(columns, slice):
            rows[np.arange(len(members)), members] += covariance.ridge[members]
        half = T @ rows
        self.B = T.T @ T
        self.W = T.T @ half
        self.r = covariance.variances[columns] + covariance.ridge[columns]
        self.r -= np.einsum("ij,ij->j", half, half)
        self.value = self.constant + 2.0 * float(np.log(L.diagonal()).sum())

    def ratios(self) -> Array:
        ratios = self.W * self.W
        if len(ratios):
            blas.dger(1.0, np.maximum(self.r, 0.0), self.B.diagonal(), a=ratios.T, overwrite_a=1)
        return ratios

    def flips(self) -> Array:
        factors = self.r.copy()
        factors[self.members] = self.B.diagonal()
        return factors

    def swap(self, p: int, j: int) -> None:
        """Replace the member at position p by j, with a rank-two update of B, W and r.

        Raises ``DomainError``, and changes nothing, if the new subset would be singular.
        """
        B = self.B
        W = self.W
        covariance = self.covariance
        down = B[p] / B[p, p]
        row = W[p].copy()
        pivot = B[p, p]
        up = W[:, j] - down * row[j]
        # The covariances with j, given S without its member at p.
        covariances = covariance.between(np.array([j]))[0]
        given = covariances - covariances[self.members] @ W + row * (row[j] / pivot)
        given[j] += covariance.ridge[j]
        if not given[j] > 0:
            raise DomainError("the swap makes the subset singular")
        up[p] = -1.0
        left = np.column_stack((down, up))
        right = np.array((row, given / given[j]))
        blas.dgemm(-1.0, right.T, left.T, 1.0, W.T, overwrite_c=1)
        B += (left * (-pivot, 1.0 / given[j])) @ left.T
        self.r += row * row / pivot - given * right[1]
        self.value += float(np.log(pivot * given[j]))
        self.members[p] = j

    def interactions(self, places: Indices, entering: Indices) -> list[tuple[Array, float]]:
        covariance = self.covariance
        W = self.W[:, entering]
        given = covariance.dominant(entering) - covariance.between(entering, self.members) @ W
        return [
            (np.block([[self.B[np.ix_(places, places)], W[places]], [-W[places].T, given]]), 1.0)
        ]

    def walk(self, *arguments: Any) -> bool:
        from pyomo_mesp.criteria.compiled.swaps import walk

        data = self.covariance.matrix, self.covariance.ridge, np.zeros((0, 0))
        return walk((*data, self.B, self.W, self.r), self.members, *arguments)
