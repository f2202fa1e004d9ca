"""The linx bound (Anstreicher), under ordinary, generalized and double scaling.

With V = [C, I], w = (x, 1 - x) and M = V Diag(w e^theta) V',

    2 f = ldet M - w . theta,       theta = -2 psi.

A psi of length n is the paper's log(Upsilon), and scales the columns of I. A psi of length 2n
scales those of C first: that is double scaling (Shen and Kilinc-Karzan).
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy.linalg import blas, lapack, qr

from pyomo_mesp.relaxations.base import MatrixRelaxation, Point, Probe
from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.errors import DomainError
from pyomo_mesp.support.limits import afford
from pyomo_mesp.support.results import Cut
from pyomo_mesp.support.rounding import EPS
from pyomo_mesp.support.work import charge

# A tangent steeper than this would lose the cut's digits to cancellation.
_STEEP = 1e4
# The unit roundoff of single precision.
_SINGLE = 2.0**-24


class Linx(MatrixRelaxation):
    rows = 2

    def at(self, x: Array, psi: Array) -> LinxPoint:
        return LinxPoint(self, x, psi)

    def initial_scale(self) -> Array:
        """Upsilon^-2 = lambda_s lambda_(s+1), which is optimal for a diagonal C."""
        pivots = _greedy_pivots(self.C, self.s + 1)
        return np.full(self.n, -0.5 * np.log(pivots[-2:]).sum())

    @cached_property
    def magnitudes(self) -> Array:
        return np.abs(self.C)


class DoubleLinx(Linx):
    """For when all 2n scalings are free, so that each cut may as well take the best ones."""

    def at(self, x: Array, psi: Array) -> LinxPoint:
        return _HadamardPoint(self, x, psi)

    def initial_scale(self) -> Array:
        """The ordinary start for the correlation matrix, which double scaling reaches freely."""
        root = np.sqrt(self.C.diagonal())
        shift = Linx(self.C / root / root[:, None], self.s).initial_scale()
        return np.concatenate((np.log(root), shift - np.log(root)))


class LinxPoint(Point):
    """With T'T = M^-1 and U = T V Diag(e^(theta/2)): K = U'U, d = diag K and Q = K o K."""

    def __init__(self, linx: Linx, x: Array, psi: Array) -> None:
        n = self.n = linx.n
        self.linx = linx
        self.double = len(psi) > n
        w = self.w = np.concatenate((x, 1.0 - x))
        theta = self.theta = -2.0 * (psi if self.double else np.concatenate((np.zeros(n), psi)))
        scale = self.scale = np.exp(theta)
        y = w * scale
        if y.min() < 0:
            raise DomainError("linx needs 0 <= x <= 1")
        B = linx.C.T * np.sqrt(y[:n])
        M = blas.dsyrk(1.0, B, lower=1)
        M.flat[:: n + 1] += y[n:]
        charge(1e-4 + n * n * (2e-8 + 2e-10 * n))
        afford(6 * len(M) ** 3)
        L, failed = lapack.dpotrf(M, lower=1, overwrite_a=1)
        # The leverages w o d sum to n. If they don't, forming M lost too many digits.
        if failed or not self._invert(L) or abs(w @ self.d - n) > 1e-9:
            stacked = np.vstack((B.T, np.diag(np.sqrt(y[n:]))))
            stacked = stacked[np.argsort(-np.abs(stacked).max(axis=1))]
            if not self._invert(qr(stacked, mode="r", check_finite=False)[0][:n].T):
                raise DomainError("the linx matrix is singular")
        self.value = 0.5 * (self.ldet - float(w @ theta))
        slope = self.d - theta
        self.gradient = 0.5 * (slope[:n] - slope[n:])

    def _invert(self, L: Array) -> bool:
        T, failed = lapack.dtrtri(L, lower=1, overwrite_c=1)
        if failed:
            return False
        self.T, self.TC = T, blas.dtrmm(1.0, T, self.linx.C.T, lower=1)
        self.squares = np.concatenate((np.vecdot(self.TC.T, self.TC.T), np.vecdot(T.T, T.T)))
        self.d = self.squares * self.scale
        self.ldet = -2.0 * float(np.log(np.abs(T.diagonal())).sum())
        return bool(np.isfinite(self.ldet + self.d.sum()))

    def _cosines(self, precision: type[np.floating]) -> Array:
        """K_jl / sqrt(d_j d_l): the cosines between the columns of U."""
        n = self.n
        shrink = self.squares**-0.5
        U = np.empty((n, 2 * n), precision, order="F")
        np.multiply(self.TC, shrink[:n], out=U[:, :n], casting="same_kind")
        np.multiply(self.T, shrink[n:], out=U[:, n:], casting="same_kind")
        return U.T @ U

    @cached_property
    def _squared(self) -> Array:
        K = self._cosines(np.float64)
        K *= K
        return K

    @cached_property
    def rough_cosines(self) -> Array:
        """The cosines in single precision, which is twice as fast and enough for a tree."""
        return self._cosines(np.float32)

    @cached_property
    def _QJ(self) -> Array:
        """Q [I; -I], as w moves along [I; -I] with x."""
        n = self.n
        d = self.d
        QJ = self._squared[:, :n] * d[:n]
        QJ -= self._squared[:, n:] * d[n:]
        QJ *= d[:, None]
        return QJ

    def curvature(self) -> Array:
        H = self._QJ[: self.n] - self._QJ[self.n :]
        H *= 0.5
        return H

    def hessian(self) -> Array:
        return -self.curvature()

    def scale_gradient(self) -> Array:
        return (self.w * (1.0 - self.d))[0 if self.double else self.n :]

    def scale_hessians(self) -> tuple[Array, Array]:
        """From d2(2f)/dtheta2 = Diag(w o d) - W Q W and d2(2f)/dtheta dw = Diag(d - 1) - W Q."""
        n = self.n
        free = slice(0 if self.double else n, None)
        leverage = (self.w * self.d)[free]
        H = self._squared[free, free] * leverage
        H *= -2.0 * leverage[:, None]
        H.flat[:: len(H) + 1] += 2.0 * leverage
        cross = self._QJ[free] * self.w[free, None]
        cross[-n:].flat[:: n + 1] += self.d[n:] - 1.0
        if self.double:
            cross[:n].flat[:: n + 1] -= self.d[:n] - 1.0
        return H, cross

    @cached_property
    def _errors(self) -> Array:
        """Bounds on the relative rounding error of each column norm of T V."""
        n = self.n
        norms = np.sqrt(self.squares)
        errors = np.full(2 * n, (n + 4) * EPS / 2)
        errors[:n] *= 1.0 + (norms[n:] @ self.linx.magnitudes) / norms[:n]
        return errors

    @cached_property
    def logs(self) -> Array:
        """a_j = log(v_j' M^-1 v_j), rounded up."""
        return np.log(self.squares) + 2.0 * self._errors

    def _as_cut(self, a: Array) -> Cut:
        n = self.n
        rounding = 8 * EPS * (float(np.abs(a).sum()) + abs(self.ldet) + n)
        return Cut(0.5 * (self.ldet + float(a[n:].sum())) + rounding, 0.5 * (a[:n] - a[n:]))

    def cut(self) -> Cut:
        """Hadamard's inequality holds for any nonsingular T, and log d <= d - 1 weakens it."""
        log_d = self.logs + self.theta
        gentle = np.minimum(log_d, np.log(_STEEP))
        return self._as_cut(np.expm1(gentle) + (log_d - gentle) - self.theta)

    def strongest(self) -> Cut:
        """Hadamard: 2 ldet C[S,S] <= ldet M + (sum of a_i over S) + (a_(n+i) over the rest)."""
        return self._as_cut(self.logs)

    def probe(self) -> Probe:
        """Each child's own M, by two rank-one changes, in Hadamard's inequality.

        A child must use column j, so that is projected out, and cannot use its partner k, so
        that is taken out of M. With c the cosines and l = w_k d_k, every other a_i changes by

            log(1 - c_ji^2 + l (c_ki - c_jk c_ji)^2 / r),    r = 1 - l (1 - c_jk^2),

        and ldet M by log r. Any other l with r > 0 is valid too.
        """
        n = self.n
        cut = self.strongest()
        c = self.rough_cosines.reshape(2, n, 2 * n)
        between = c[0].diagonal(n).astype(float)
        leverage = np.minimum((self.w * self.d).reshape(2, n)[::-1], 0.95)
        left = 1.0 - leverage * (1.0 - between**2)
        weight = leverage / left
        error = (n + 8) * _SINGLE + 2.0 * self._errors.max()
        ratios = c * between.astype(np.float32)[:, None]
        ratios -= c[::-1]
        ratios *= ratios
        ratios *= weight.astype(np.float32)[:, :, None]
        ratios -= c * c
        ratios += (1.0 + error * (3.0 + 8.0 * weight + 2.0 * weight**2)).astype(np.float32)[
            :, :, None
        ]
        ratios = ratios.reshape(2 * n, 2 * n)
        ratios.flat[:: 2 * n + 1] = 1.0
        changes = np.log(ratios, out=ratios).astype(float)
        slopes = changes[:, :n] - changes[:, n:]
        slopes *= 0.5
        slopes += cut.slope
        shift = changes[:, n:].sum(axis=1) + np.log(left).ravel() + 128 * n * _SINGLE
        constants = cut.constant + 0.5 * shift
        return Probe(cut, (constants[:n], slopes[:n]), (constants[n:], slopes[n:]))


class _HadamardPoint(LinxPoint):
    def cut(self) -> Cut:
        return self.strongest()

    def rescaled(self, psi: Array) -> Array:
        """At the best scaling every d is 1, and this is Tyler's step towards that."""
        return psi + 0.5 * np.log(self.d)


def _greedy_pivots(C: Array, count: int) -> Array:
    """The first pivots of pivoted Cholesky: a cheap stand-in for the top eigenvalues."""
    factor, _, rank, _ = lapack.dpstrf(C.T, tol=0.0, lower=1)
    return factor.diagonal()[: max(min(count, rank), 1)] ** 2
