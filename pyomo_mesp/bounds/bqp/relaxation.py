"""The BQP relaxation: its objective, its derivatives, and the cuts that prove its bound.

x is the relaxed choice of s of the n variables, and X stands for x x'. C is the covariance, o is
the entrywise product, and e is all ones. Upsilon = exp(psi) is the *scaling*, a vector of free
parameters. For any psi, the maximum of

    f(x, X; psi) = ldet(Diag(Upsilon) C Diag(Upsilon) o X + Diag(e - x)) - 2 psi . x

over X >= x x', diag X = x, e . x = s and X e = s x is an upper bound on ldet C[S,S]. With the
variances c, the correlations R and tau = 1 / (c Upsilon^2), the same function can be written
without C's units inside the determinant:

    f = ldet F - (e - x) . log tau + x . log c,      F = R o X + Diag((e - x) tau).

A *cut* is a linear function of x that is at least ldet C[S,S] at every subset S of size s. The
masks ``ones`` and ``free`` mark the x that are fixed to 1 and those that are not fixed. A *region*
holds the linear constraints, the variables' bounds and the linear part of the objective.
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


class BQPScalingParams:
    """The limit on the scaling.

    Attributes:
        most_log_tau: log tau is clipped to plus or minus this. Any tau gives a valid bound, and
            beyond this its powers would overflow.
    """

    most_log_tau = 120.0


class BQPDual(NamedTuple):
    """A solver's dual estimates, from which ``BQP.cut`` makes a cut. Any values give a valid cut.

    Attributes:
        Phi: An estimate of F's inverse at the optimum.
        u: The multipliers of diag X = x. They should make the cut's quadratic form concave.
        x: The point at which to take the tangent.
        width: A scale for each x. Any convexity that u leaves is measured in these units, and the
            cut is raised to cover it.
    """

    Phi: Array
    u: Array
    x: Array
    width: Array


class Iterate(NamedTuple):
    """What a BQP solver reports: a point, its log-scaling, its duals and its largest residual.

    z is x followed by the model's other variables.
    """

    z: Array
    X: Array
    psi: Array
    dual: BQPDual
    residual: float


class BQP:
    """The relaxation for a positive definite C and subsets of size s.

    Attributes:
        R: The correlation matrix.
        log_c: The logarithms of the variances. ``_log_c_above`` is the same, rounded up.
    """

    def __init__(self, C: Array, s: int) -> None:
        self.n = len(C)
        self.s = s
        root = np.sqrt(C.diagonal())
        self.R: Array = C / root / root[:, None]
        np.fill_diagonal(self.R, 1.0)
        self.log_c: Array = np.log(C.diagonal())
        self._log_c_above = self.log_c + 2 * (self.n + 8) * EPS * (1 + np.abs(self.log_c))

    def log_tau(self, psi: Array) -> Array:
        """Convert psi to log tau, clipped to a safe range."""
        return np.clip(
            -2 * psi - self.log_c, -BQPScalingParams.most_log_tau, BQPScalingParams.most_log_tau
        )

    def psi(self, log_tau: Array) -> Array:
        """Convert log tau to psi."""
        return -(log_tau + self.log_c) / 2

    def at(self, x: Array, X: Array, psi: Array) -> BQPPoint:
        """Evaluate f at (x, X, psi). Raises ``DomainError`` unless F is positive definite."""
        return BQPPoint(self, x, X, psi)

    def initial_scale(self) -> Array:
        """A first psi, with equal entries.

        It scales the s-th largest conditional variance to about 1.
        """
        everything = np.ones(self.n, bool)
        x, X = mean_subset(self.s, ~everything, everything)
        psi = self.psi(np.zeros(self.n))
        for _ in range(3):
            psi = self.at(x, X, psi).balanced_scale()
        return np.full(self.n, np.sort(psi)[self.s - 1 : self.s + 1].mean())

    def plain_dual(self, psi: Array, ones: Mask, free: Mask) -> BQPDual:
        """A dual with a diagonal Phi, for when a solver offers nothing usable."""
        x = mean_subset(self.s, ones, free)[0]
        Phi = np.diag(1 / (x + (1 - x) * np.exp(self.log_tau(psi))))
        return BQPDual(Phi, np.zeros(self.n), x, np.ones(self.n))

    def cut(self, dual: BQPDual, psi: Array, ones: Mask, free: Mask) -> Cut:
        """Make a cut from the dual estimates, with an allowance for rounding.

        The cut is valid for every subset of size s, but is useful only on those that respect the
        fixed x.

        For any positive definite Phi, ldet F <= <Phi, F> - ldet Phi - n. At a subset X = x x', so
        the right side is linear in x apart from x'Qx, where Q is Phi o R without its diagonal. That
        quadratic is then replaced by a linear overestimate.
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
        Qm = Q @ m
        size = np.abs(Q) @ m
        terms = np.concatenate((-pivots, inside[ones], outside[~ones], (m * Qm)[ones]))
        constant = terms.sum() - self.n - (m * Qm)[free].sum()
        constant += unit * (np.abs(terms).sum() + self.n + 4 * m @ size)
        slope = np.zeros(self.n)
        slope[free] = (inside - outside + 2 * Qm + unit * (np.abs(inside) + 4 * size))[free]
        if free.any():
            width = np.maximum(dual.width[free], 1e-8)
            count = self.s - int(ones.sum())
            quadratic_cut = _curvature_cut(
                Q[np.ix_(free, free)], dual.u[free], m[free], width, count
            )
            constant += quadratic_cut.constant
            slope[free] += quadratic_cut.slope
        return self._extend(Cut(float(constant), slope), ones, free)

    def _extend(self, cut: Cut, ones: Mask, free: Mask) -> Cut:
        """Make a cut valid for the subsets that violate the fixed x too.

        The fixed variables get slopes so steep that any violation lifts the cut above Hadamard's
        bound, the sum of the s largest log variances.
        """
        if free.all():
            return cut
        ceiling = top_sum(self._log_c_above, self.s)
        floor = cut.constant + np.minimum(cut.slope, 0.0).sum()
        jump = max(ceiling - floor, 0.0) + 1e-6 * (1 + abs(ceiling) + abs(floor))
        constant = cut.constant + jump * ones.sum() * (1 + 2 * (self.n + 8) * EPS)
        return Cut(float(constant), np.where(free, cut.slope, np.where(ones, -jump, jump)))


def _curvature_cut(Q: Array, u: Array, m: Array, width: Array, count: int) -> Cut:
    """A linear overestimate of d'Qd, where d = x - m, on the 0/1 vectors x with ``count`` ones.

    Each d_i^2 is linear in a binary x_i, so d' Diag(u) d is linear. It is then enough that Q -
    Diag(u) be negative semidefinite on the directions that keep e . d constant. If its largest
    eigenvalue there is positive, u is raised to make up for that.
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
    """The means of x and of x x' over all subsets of size s that respect the fixed variables."""
    k = int(free.sum())
    count = s - int(ones.sum())
    x = np.where(free, count / max(k, 1), ones)
    X = np.outer(x, x)
    X[np.ix_(free, free)] = count * (count - 1) / max(k * (k - 1), 1)
    np.fill_diagonal(X, x)
    return x, X


def fixed_and_free(region: Region) -> tuple[Mask, Mask]:
    """The masks ``ones`` and ``free``, from the region's bounds on x.

    If the sum s forces all the remaining x to 0 or all to 1, they count as fixed.
    """
    ones = region.lower[: region.n] > 0
    free = ~ones & (region.upper[: region.n] > 0)
    count = region.s - ones.sum()
    if 0 < count < free.sum():
        return ones, free
    return (ones | free if count > 0 else ones), np.zeros(region.n, bool)


class BQPPoint:
    """f and its derivatives at one (x, X, psi).

    Attributes:
        value: f.
        Phi: The inverse of F.
        _theta: diag(Phi) tau, entry by entry. The docstrings below call it theta.
    """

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
        """The gradient in x with X held fixed, which is -theta - 2 psi."""
        return self._log_tau + self._bqp.log_c - self._theta

    def matrix_gradient(self) -> Array:
        """The gradient in X, entry by entry, which is Phi o R."""
        return self.Phi * self._bqp.R

    def scale_gradient(self) -> Array:
        """The gradient in psi, which is 2 (e - x) o (e - theta)."""
        return 2 * (1 - self._x) * (1 - self._theta)

    def hessian(self) -> Array:
        """The Hessian in the inputs: x, followed by the lower triangle of X, row by row.

        Input p = (i, j) moves F by k_p (e_i e_j' + e_j e_i') / 2, where e_i is a unit vector and
        x_i counts as (i, i). So the entry for p and q = (a, b) is -k_p k_q (Phi_ia Phi_jb + Phi_ib
        Phi_ja) / 2.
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
        """For each i, the psi_i that minimises f while the other entries of psi are held.

        The Schur complement of F on entry i is r_i + (1 - x_i) tau_i, where r_i does not depend on
        tau_i. The best tau_i is then r_i / x_i, which is capped at 1.
        """
        r = 1 / self.Phi.diagonal() - (1 - self._x) * self._tau
        # Where x_i vanishes the ratio is noise, and tau_i does not matter.
        damping = 1e-7
        tau = (np.maximum(r, 0.0) + damping * self._tau) / (np.maximum(self._x, 0.0) + damping)
        return self._bqp.psi(np.log(np.clip(tau, EPS, 1.0)))
