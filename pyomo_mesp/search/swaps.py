"""Tabu search over swaps, with every neighbour's entropy kept current by low-rank updates."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.linalg import blas, lapack

from pyomo_mesp.errors import DomainError
from pyomo_mesp.problem.covariance import Covariance
from pyomo_mesp.results import Array, Indices, Mask
from pyomo_mesp.runtime import Limits

# Updates drift, so the tableau is recomputed this often.
_REFRESH = 100
# Moves whose row violations are computed exactly at each step.
_SHORTLIST = 64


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


class Walk:
    """Maximises entropy + gain @ x over A x <= b, crossing infeasible ground at a price.

    Args:
        movable: The variables that may enter or leave.
        visit: Told each subset that meets the rows and beats ``above``; returns the new
            ``above``, so that it can reject one for reasons of its own.
    """

    def __init__(
        self,
        covariance: Covariance,
        gain: Array,
        rows: tuple[Array, Array],
        movable: Mask,
        visit: Callable[[Indices, float], float],
        rng: np.random.Generator,
    ) -> None:
        self.covariance, self.gain, (self.A, self.b) = covariance, gain, rows
        self.movable, self.visit, self.rng = movable, visit, rng

    def run(self, members: Indices, above: float, patience: int, limits: Limits) -> None:
        """Walk until ``patience`` steps in a row bring nothing better than this walk has seen."""
        tableau, n = Tableau(self.covariance, members), self.covariance.n
        inside = int(self.movable[members].sum())
        outside = int(self.movable.sum()) - inside
        # The step until which each variable must stay where it is.
        frozen = np.where(self.movable, 0, np.iinfo(int).max)
        best, idle, penalty = -np.inf, 0, 1.0
        for step in range(1, 50 * (patience + len(members))):
            members = tableau.members
            value = tableau.entropy + float(self.gain[members].sum())
            excess = self.A[:, members].sum(axis=1) - self.b
            feasible = not (excess > 1e-9).any()
            if feasible and value > best + 1e-10:
                best, idle = value, 0
            if feasible and value > above + 1e-10:
                above = self.visit(members, value)
            idle += 1
            if idle > patience or not (inside and outside) or limits.expired:
                return
            penalty = max(penalty / 1.2, 1e-3) if feasible else min(penalty * 1.3, 1e6)
            move = self._choose(tableau, frozen > step, excess, penalty)
            if move is None:
                continue
            p, j = divmod(move, n)
            stay, away = self.rng.random(2)
            frozen[j] = step + 1 + int(stay * min(inside / 2, 5))
            frozen[members[p]] = step + 2 + int(away * min(outside / 2, 12))
            tableau.swap(p, j)
            if step % _REFRESH == 0:
                tableau.refresh()

    def _choose(self, tableau: Tableau, frozen: Mask, excess: Array, penalty: float) -> int | None:
        members, scores = tableau.members, tableau.ratios()
        scores[frozen[members]] = 0.0
        scores[:, frozen] = 0.0
        if not (len(excess) or self.gain.any()):
            move = int(scores.argmax())
            return move if scores.flat[move] > 1e-6 else None
        # Steer by the violated rows' slope, then price the best few moves exactly.
        tilt = self.gain - penalty * ((excess > 1e-9) @ self.A)
        steer = np.exp(np.clip(tilt - np.median(tilt), -150, 150))
        rough = (scores * steer / steer[members, None]).ravel()
        moves = np.argpartition(rough, -min(_SHORTLIST, len(rough)))[-_SHORTLIST:]
        moves = moves[scores.flat[moves] > 1e-6]
        if not len(moves):
            return None
        p, j = np.divmod(moves, scores.shape[1])
        after = np.maximum(excess[:, None] + self.A[:, j] - self.A[:, members[p]], 0.0).sum(axis=0)
        exact = np.log(scores.flat[moves]) + self.gain[j] - self.gain[members[p]] - penalty * after
        return int(moves[exact.argmax()])
