"""What each swap would do to a criterion, kept current by low-rank updates."""

import numpy as np
from scipy.linalg import blas, lapack

from pyomo_mesp.covariances.dense import Covariance
from pyomo_mesp.criteria.sums import Criterion, EntropySum
from pyomo_mesp.errors import DomainError
from pyomo_mesp.relaxations.ddfact import cholesky
from pyomo_mesp.results import Array, Indices


class Tableau:
    """For a subset S: B = C[S,S]^-1, W = B C[S,:], and r, each variable's variance given S.

    Swapping the member at position p for j multiplies the determinant by B_pp r_j + W_pj^2.
    """

    def __init__(self, covariance: Covariance, members: Indices) -> None:
        self.covariance, self.members = covariance, members.copy()
        self.refresh()

    def refresh(self) -> None:
        covariance, members = self.covariance, self.members
        L, failed = lapack.dpotrf(covariance.dominant(members), lower=1)
        if failed:
            raise DomainError("the subset's covariance is not positive definite")
        T = lapack.dtrtri(L, lower=1)[0]
        rows = covariance.matrix[members]
        rows[np.arange(len(members)), members] += covariance.ridge[members]
        half = T @ rows
        self.B, self.W = T.T @ T, T.T @ half
        self.r = covariance.variances + covariance.ridge - np.einsum("ij,ij->j", half, half)
        self.entropy = 2.0 * float(np.log(L.diagonal()).sum())

    def ratios(self) -> Array:
        ratios = self.W * self.W
        blas.dger(1.0, np.maximum(self.r, 0.0), self.B.diagonal(), a=ratios.T, overwrite_a=1)
        ratios[:, self.members] = 0.0
        return ratios

    def swap(self, p: int, j: int) -> None:
        B, W, covariance = self.B, self.W, self.covariance
        down, row, pivot = B[p] / B[p, p], W[p].copy(), B[p, p]
        up = W[:, j] - down * row[j]
        # The covariances with j, given S without its member at p.
        given = (
            covariance.matrix[j] - covariance.matrix[j, self.members] @ W + row * (row[j] / pivot)
        )
        given[j] += covariance.ridge[j]
        if not given[j] > 0:
            raise DomainError("the swap makes the subset singular")
        up[p] = -1.0
        left = np.column_stack((down, up))
        right = np.array((row, given / given[j]))
        blas.dgemm(-1.0, right.T, left.T, 1.0, W.T, overwrite_c=1)
        B += (left * (-pivot, 1.0 / given[j])) @ left.T
        self.r += row * row / pivot - given * right[1]
        self.entropy += float(np.log(pivot * given[j]))
        self.members[p] = j

    def pivots(self, places: Indices, entering: Indices) -> list[tuple[Array, float]]:
        """Matrices G on these members and outsiders, with weights. Flipping any set U of them adds
        the weighted ldet G[U,U] to the entropy."""
        covariance, W = self.covariance, self.W[:, entering]
        given = (
            covariance.dominant(entering) - covariance.matrix[np.ix_(entering, self.members)] @ W
        )
        return [
            (np.block([[self.B[np.ix_(places, places)], W[places]], [-W[places].T, given]]), 1.0)
        ]


class SumTableau:
    """The same for a sum, by each matrix's principal pivot transform G on its picks.

    A variable that is not in a term has a unit row in its G. The entropy is right to about 1e-7.
    """

    def __init__(self, criterion: EntropySum, members: Indices) -> None:
        self.criterion, self.members = criterion, members.copy()
        self._parts = [(k, M, sign * k.weight) for k in criterion.live for M, sign in k.matrices()]
        self.weights = np.array([weight for _, _, weight in self._parts])
        self.refresh()

    def refresh(self) -> None:
        n, self.entropy = self.criterion.n, self.criterion.constant
        chosen, self.G = (
            np.isin(np.arange(n), self.members),
            np.tile(np.eye(n), (len(self._parts), 1, 1)),
        )
        for G, (term, M, weight) in zip(self.G, self._parts, strict=True):
            own, picks = M.copy(), term.picks(chosen)
            if len(picks):
                L = cholesky(M[np.ix_(picks, picks)])
                T = lapack.dtrtri(L, lower=1)[0]
                half = T @ M[picks]
                own -= half.T @ half
                own[:, picks] = half.T @ T
                own[picks] = -T.T @ half
                own[np.ix_(picks, picks)] = T.T @ T
                self.entropy += weight * 2.0 * float(np.log(L.diagonal()).sum())
            G[np.ix_(term.variables, term.variables)] = own

    def rises(self) -> Array:
        """What flipping each variable alone would add."""
        return self.weights @ np.log(np.maximum(self.G.diagonal(0, 1, 2), 1e-300))

    def ratios(self) -> Array:
        G, members, d = self.G, self.members, self.G.diagonal(0, 1, 2)
        each = d[:, members, None] * d[:, None] - G[:, members] * G[:, :, members].swapaxes(1, 2)
        logs = np.tensordot(self.weights, np.log(np.maximum(each, 1e-30)), 1)
        ratios, idle = np.exp(np.clip(logs, -200, 200)), self.criterion.idle
        # Exchanging two slacks changes nothing, and a walk would do it for ever.
        ratios[:, members] = ratios[np.ix_(idle[members], idle)] = 0.0
        return ratios

    def flip(self, U: list[int]) -> None:
        for G, weight in zip(self.G, self.weights, strict=True):
            block = G[np.ix_(U, U)]
            if not (determinant := np.linalg.det(block)) > 0:
                raise DomainError("the swap makes the subset singular")
            inverse = np.linalg.inv(block)
            left, right = G[:, U] @ inverse, inverse @ G[U]
            G -= left @ G[U]
            G[:, U], G[U] = left, -right
            G[np.ix_(U, U)] = inverse
            self.entropy += weight * float(np.log(determinant))

    def swap(self, p: int, j: int) -> None:
        self.flip([self.members[p], j])
        self.members[p] = j

    def pivots(self, places: Indices, entering: Indices) -> list[tuple[Array, float]]:
        U = np.append(self.members[places], entering)
        return [(G[np.ix_(U, U)], w) for G, w in zip(self.G, self.weights.tolist(), strict=True)]


def tableau_of(criterion: Criterion, members: Indices) -> Tableau | SumTableau:
    if isinstance(criterion, EntropySum):
        return SumTableau(criterion, members)
    return Tableau(criterion, members)


class Changing(SumTableau):
    """``Growing`` for a sum, whose variables may also be taken out."""

    def add(self, i: int) -> None:
        """Or remove it, if it is a member. A pivot that was nearly singular spoils the rest."""
        steep = np.abs(np.log(np.abs(self.G[:, i, i]) + 1e-300)).max(initial=0.0) > 12
        self.members = np.setxor1d(self.members, [i])
        self.refresh() if steep or (self.G[:, i, i] <= 0).any() else self.flip([i])
