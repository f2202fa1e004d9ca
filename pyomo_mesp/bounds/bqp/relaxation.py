"""The g-scaled BQP bound: its objective, derivatives and certificate.

    f(x, X; psi) = ldet(Diag(Upsilon) C Diag(Upsilon) o X + Diag(e - x)) - 2 psi . x

is maximised over X >= x x', diag X = x, e . x = s and X e = s x. With the variances c, the
correlations R and tau = 1 / (c Upsilon^2), the same function is free of C's units:

    f = ldet F - (e - x) . log tau + x . log c,      F = R o X + Diag((e - x) tau).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from pyomo_mesp.constraints.linear import top_sum
from pyomo_mesp.problem.region import Region
from pyomo_mesp.support.arrays import Array, Mask
from pyomo_mesp.support.errors import DomainError
from pyomo_mesp.support.results import Cut
from pyomo_mesp.support.rounding import EPS

# Any tau gives a bound, and beyond this its powers would overflow.
_LOG_TAU = 120.0


class BQPDual(NamedTuple):
    """A solver's proposal for a certificate. Any values give a valid cut.

    Attributes:
        Phi: An estimate of F's inverse at the optimum.
        u: Multipliers of diag X = x, which should make x'(Phi o R)x concave (see `BQP.cut`).
        x: Where to take the tangent.
        width: The scale of each x, in which any remaining convexity is paid for.
    """

    Phi: Array
    u: Array
    x: Array
    width: Array


class Iterate(NamedTuple):
    """What a BQP solver reports: a point, its scaling, its duals and its largest residual."""

    z: Array
    X: Array
    psi: Array
    dual: BQPDual
    residual: float


class BQP:
    """The bound for a positive definite C and subsets of size s."""

    def __init__(self, C: Array, s: int) -> None:
        self.n = len(C)
        self.s = s
        root = np.sqrt(C.diagonal())
        self.R: Array = C / root / root[:, None]
        np.fill_diagonal(self.R, 1.0)
        self.log_c: Array = np.log(C.diagonal())
        self._log_c_above = self.log_c + 2 * (self.n + 8) * EPS * (1 + np.abs(self.log_c))

    def log_tau(self, psi: Array) -> Array:
        return np.clip(-2 * psi - self.log_c, -_LOG_TAU, _LOG_TAU)

    def psi(self, log_tau: Array) -> Array:
        return -(log_tau + self.log_c) / 2

    def at(self, x: Array, X: Array, psi: Array) -> BQPPoint:
        """Evaluate where F is positive definite, or raise ``DomainError``."""
        return BQPPoint(self, x, X, psi)

    def initial_scale(self) -> Array:
        """Equal entries that bring the s-th largest conditional variance to one."""
        everything = np.ones(self.n, bool)
        x, X = mean_subset(self.s, ~everything, everything)
        psi = self.psi(np.zeros(self.n))
        for _ in range(3):
            psi = self.at(x, X, psi).balanced_scale()
        return np.full(self.n, np.sort(psi)[self.s - 1 : self.s + 1].mean())

    def plain_dual(self, psi: Array, ones: Mask, free: Mask) -> BQPDual:
        """A diagonal certificate, for when a solver offers nothing usable."""
        x = mean_subset(self.s, ones, free)[0]
        Phi = np.diag(1 / (x + (1 - x) * np.exp(self.log_tau(psi))))
        return BQPDual(Phi, np.zeros(self.n), x, np.ones(self.n))

    def cut(self, dual: BQPDual, psi: Array, ones: Mask, free: Mask) -> Cut:
        """A cut for every subset of size s, tight only on those that respect the fixed x.

        For any Phi > 0, ldet F <= <Phi, F> - ldet Phi - n. At a subset, X = x x', so the right
        side is linear in x but for x'Qx, where Q is Phi o R without its diagonal.
        """
        psi = psi if np.isfinite(psi).all() else np.nan_to_num(psi, posinf=1e3, neginf=-1e3)
        Phi = np.tril(dual.Phi) + np.tril(dual.Phi, -1).T
        factor, info = lapack.dpotrf(Phi, lower=1)
        if info or not all(np.abs(part).max() < 1e100 for part in dual):
            return self.cut(self.plain_dual(psi, ones, free), psi, ones, free)
        unit = 2 * (self.n + 8) * EPS
        log_tau = self.log_tau(psi)
        pivots = 2 * np.log(factor.diagonal())
        diagonal = Phi.diagonal()
        # The factor is exact for a matrix within unit * sqrt(Phi_ii Phi_jj) of Phi.
        inside = diagonal * (1 + unit * (self.s + 2)) + self._log_c_above
        outside = diagonal * np.exp(log_tau) * (1 + 2 * unit) - log_tau + unit * np.abs(log_tau)
        Q = Phi * self.R
        np.fill_diagonal(Q, 0.0)

        m = np.where(free, np.clip(dual.x, 0.0, 1.0), ones)
        pull = Q @ m
        size = np.abs(Q) @ m
        terms = np.concatenate((-pivots, inside[ones], outside[~ones], (m * pull)[ones]))
        constant = terms.sum() - self.n - (m * pull)[free].sum()
        constant += unit * (np.abs(terms).sum() + self.n + 4 * m @ size)
        slope = np.zeros(self.n)
        slope[free] = (inside - outside + 2 * pull + unit * (np.abs(inside) + 4 * size))[free]
        if free.any():
            width = np.maximum(dual.width[free], 1e-8)
            left = self.s - int(ones.sum())
            bend = _curvature_cut(Q[np.ix_(free, free)], dual.u[free], m[free], width, left)
            constant += bend.constant
            slope[free] += bend.slope
        return self._extend(Cut(float(constant), slope), ones, free)

    def _extend(self, cut: Cut, ones: Mask, free: Mask) -> Cut:
        """Raise the cut above Hadamard's bound on the subsets that break a fixing."""
        if free.all():
            return cut
        ceiling = top_sum(self._log_c_above, self.s)
        floor = cut.constant + np.minimum(cut.slope, 0.0).sum()
        jump = max(ceiling - floor, 0.0) + 1e-6 * (1 + abs(ceiling) + abs(floor))
        constant = cut.constant + jump * ones.sum() * (1 + 2 * (self.n + 8) * EPS)
        return Cut(float(constant), np.where(free, cut.slope, np.where(ones, -jump, jump)))


def _curvature_cut(Q: Array, u: Array, m: Array, width: Array, count: int) -> Cut:
    """A linear over-estimate of d'Qd, where d = x - m, on the 0/1 vectors with ``count`` ones.

    Each d_i^2 is linear in a binary x_i, so it is enough that Q - Diag(u) be negative
    semidefinite where e . d is constant. Its largest eigenvalue there is added to u.
    """
    unit = 8 * (len(m) + 8) * EPS
    M = (Q - np.diag(u)) * width * width[:, None]
    length = np.linalg.norm(width)
    normal = width / length
    a = M @ normal - (normal @ M @ normal) / 2 * normal
    excess = np.linalg.eigvalsh(M - np.outer(a, normal) - np.outer(normal, a))[-1]
    raised = u + (max(excess, 0.0) + unit * np.linalg.norm(M)) / width**2
    tilt = 2 * math.fsum([count, *-m]) / length * a / width
    size = unit * (np.abs(u) + np.abs(raised) + np.abs(tilt))
    constant = raised @ m**2 - tilt @ m + size @ m
    return Cut(float(constant), raised * (1 - 2 * m) + tilt + size)


def mean_subset(s: int, ones: Mask, free: Mask) -> tuple[Array, Array]:
    """The mean of (x, x x') over the subsets that hold ``ones`` and otherwise only ``free``."""
    k = int(free.sum())
    left = s - int(ones.sum())
    x = np.where(free, left / max(k, 1), ones)
    X = np.outer(x, x)
    X[np.ix_(free, free)] = left * (left - 1) / max(k * (k - 1), 1)
    np.fill_diagonal(X, x)
    return x, X


def fixed_and_free(region: Region) -> tuple[Mask, Mask]:
    """The x that are one, and those still open, given the bounds and the cardinality."""
    ones = region.lower[: region.n] > 0
    free = ~ones & (region.upper[: region.n] > 0)
    left = region.s - ones.sum()
    if 0 < left < free.sum():
        return ones, free
    return (ones | free if left > 0 else ones), np.zeros(region.n, bool)


class BQPPoint:
    """f at one (x, X, psi). ``Phi`` is the inverse of F, and Theta = Phi o sqrt(tau tau')."""

    def __init__(self, bqp: BQP, x: Array, X: Array, psi: Array) -> None:
        self._bqp = bqp
        self._x = x
        self._log_tau = bqp.log_tau(psi)
        self._tau = np.exp(self._log_tau)
        F = bqp.R * X
        F.flat[:: bqp.n + 1] += (1 - x) * self._tau
        factor, info = lapack.dpotrf(F, lower=1)
        if info or not np.isfinite(factor.diagonal()).all():
            raise DomainError("The BQP objective is undefined: its matrix is not definite.")
        ldet = 2 * np.log(factor.diagonal()).sum()
        self.value = float(ldet - (1 - x) @ self._log_tau + x @ bqp.log_c)
        lower = lapack.dpotri(factor, lower=1)[0]
        self.Phi: Array = lower + lower.T
        self.Phi.flat[:: bqp.n + 1] /= 2
        self._theta = self.Phi.diagonal() * self._tau

    def gradient(self) -> Array:
        """In x, with X held: -diag Theta - 2 psi."""
        return self._log_tau + self._bqp.log_c - self._theta

    def matrix_gradient(self) -> Array:
        """In X, entry by entry: Phi o R."""
        return self.Phi * self._bqp.R

    def scale_gradient(self) -> Array:
        """In psi: 2 (e - x) (e - diag Theta)."""
        return 2 * (1 - self._x) * (1 - self._theta)

    def hessian(self) -> Array:
        """In x followed by the lower triangle of X, row by row.

        Input p moves F by k_p (e_i e_j' + e_j e_i') / 2, so the entry for p = (i, j) and
        q = (k, l) is -k_p k_q (Phi_ik Phi_jl + Phi_il Phi_jk) / 2.
        """
        n = self._bqp.n
        Phi = self.Phi
        rows, columns = np.tril_indices(n)
        k = np.concatenate(
            (-self._tau, (2 - np.eye(n))[rows, columns] * self._bqp.R[rows, columns])
        )
        i = np.concatenate((np.arange(n), rows))
        j = np.concatenate((np.arange(n), columns))
        H = Phi[np.ix_(i, i)] * Phi[np.ix_(j, j)]
        H += Phi[np.ix_(i, j)] * Phi[np.ix_(j, i)]
        H *= k
        H *= -k[:, None] / 2
        return H

    def balanced_scale(self) -> Array:
        """For each i, the psi_i that minimises f with the other entries held.

        F's i-th Schur complement is r_i + (1 - x_i) tau_i, and the best tau_i is r_i / x_i.
        """
        r = 1 / self.Phi.diagonal() - (1 - self._x) * self._tau
        # Where x_i vanishes the ratio is noise, and tau_i does not matter.
        damping = 1e-7
        tau = (np.maximum(r, 0.0) + damping * self._tau) / (np.maximum(self._x, 0.0) + damping)
        return self._bqp.psi(np.log(np.clip(tau, EPS, 1.0)))
