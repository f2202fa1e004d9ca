"""The linx bound (Anstreicher), under ordinary, generalized and double scaling.

C is the covariance, x in [0, 1]^n is the relaxed choice of a subset S of s variables, ldet is the
log-determinant, and ``o`` is the entrywise product. V = [C, I] has the 2n columns v_j. Variable i
*uses* column i if it is chosen, and otherwise column n + i. Those two columns are *partners*. With
w = (x, 1 - x) and M = V Diag(w e^theta) V', the relaxation f is given by

    2 f = ldet M - w . theta,       theta = -2 psi.

psi is the scaling. A psi of length n is the paper's log(Upsilon), and scales only the columns of I.
A psi of length 2n scales the columns of C and then those of I, which is double scaling (Shen and
Kilinc-Karzan).

Let d_j = e^theta_j v_j' M^-1 v_j. The *leverage* of column j is w_j d_j. The gradient of 2 f
is d - theta in w, and w o (d - 1) in theta. A *cut* is a linear
function of x that is at least ldet C[S,S] at every subset.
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


class LinxParams:
    """The limit on the slope of a tangent cut.

    Attributes:
        steepest: A tangent cut grows only logarithmically in any d_j above this. A steeper cut
            would lose its digits to cancellation.
    """

    steepest = 1e4


# The unit roundoff of single precision.
_SINGLE_ROUNDOFF = 2.0**-24


class Linx(MatrixRelaxation):
    """The linx bound for choosing s variables of C. It accepts a psi of length n or 2n."""

    rows = 2

    def at(self, x: Array, psi: Array) -> LinxPoint:
        return LinxPoint(self, x, psi)

    def initial_scale(self) -> Array:
        """The ordinary scaling Upsilon^-2 = lambda_s lambda_(s+1), as a psi to start from.

        lambda_k is the k-th largest eigenvalue of C, estimated by a Cholesky pivot. This scaling is
        optimal if C is diagonal.
        """
        pivots = _greedy_pivots(self.C, self.s + 1)
        return np.full(self.n, -0.5 * np.log(pivots[-2:]).sum())

    @cached_property
    def magnitudes(self) -> Array:
        """The absolute values of C's entries, for the bounds on rounding errors."""
        return np.abs(self.C)


class DoubleLinx(Linx):
    """The linx bound when all 2n entries of psi are tuned.

    Any scaling is then allowed, so ``cut`` returns the strongest cut, in place of the tangent.
    """

    def at(self, x: Array, psi: Array) -> LinxPoint:
        return _DoubleLinxPoint(self, x, psi)

    def initial_scale(self) -> Array:
        """A psi that turns C into its correlation matrix, and applies that matrix's usual start.

        Double scaling can express a change in the variables' units, so this is a valid psi for C.
        """
        root = np.sqrt(self.C.diagonal())
        shift = Linx(self.C / root / root[:, None], self.s).initial_scale()
        return np.concatenate((np.log(root), shift - np.log(root)))


class LinxPoint(Point):
    """The linx bound at one x and psi.

    Let U = T V Diag(e^(theta/2)) and K = U'U, so that d = diag K. The second derivatives are built
    from Q = K o K.

    Attributes:
        double: Whether psi has length 2n.
        scale: e^theta.
        T: A triangular matrix with T'T = M^-1.
        TC: The product T C.
        squares: The squared norms of the columns of T V, which are v_j' M^-1 v_j.
        ldet: ldet M.
    """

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
        # The leverages must sum to n. If they do not, forming M lost too many digits, so M's factor
        # is computed instead by a QR factorization, which never forms M.
        if failed or not self._invert(L) or abs(w @ self.d - n) > 1e-9:
            stacked = np.vstack((B.T, np.diag(np.sqrt(y[n:]))))
            stacked = stacked[np.argsort(-np.abs(stacked).max(axis=1))]
            if not self._invert(qr(stacked, mode="r", check_finite=False)[0][:n].T):
                raise DomainError("the linx matrix is singular")
        self.value = 0.5 * (self.ldet - float(w @ theta))
        slope = self.d - theta
        self.gradient = 0.5 * (slope[:n] - slope[n:])

    def _invert(self, L: Array) -> bool:
        """Set T, TC, squares, d and ldet from a factor L L' = M. Return False if L is singular."""
        T, failed = lapack.dtrtri(L, lower=1, overwrite_c=1)
        if failed:
            return False
        self.T = T
        self.TC = blas.dtrmm(1.0, T, self.linx.C.T, lower=1)
        self.squares = np.concatenate((np.vecdot(self.TC.T, self.TC.T), np.vecdot(T.T, T.T)))
        self.d = self.squares * self.scale
        self.ldet = -2.0 * float(np.log(np.abs(T.diagonal())).sum())
        return bool(np.isfinite(self.ldet + self.d.sum()))

    def _cosines(self, precision: type[np.floating]) -> Array:
        """The cosines K_jl / sqrt(d_j d_l) between the 2n columns of U, in this precision."""
        n = self.n
        shrink = self.squares**-0.5
        U = np.empty((n, 2 * n), precision, order="F")
        np.multiply(self.TC, shrink[:n], out=U[:, :n], casting="same_kind")
        np.multiply(self.T, shrink[n:], out=U[:, n:], casting="same_kind")
        return U.T @ U

    @cached_property
    def _squared_cosines(self) -> Array:
        """The squares of the cosines, in double precision."""
        K = self._cosines(np.float64)
        K *= K
        return K

    @cached_property
    def rough_cosines(self) -> Array:
        """The cosines in single precision: twice as fast, and enough for branch and bound."""
        return self._cosines(np.float32)

    @cached_property
    def _QJ(self) -> Array:
        """The product Q J, where J = [I; -I] is the Jacobian of w with respect to x."""
        n = self.n
        d = self.d
        QJ = self._squared_cosines[:, :n] * d[:n]
        QJ -= self._squared_cosines[:, n:] * d[n:]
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
        """The second derivatives of f in (psi, psi) and (psi, x).

        With W = Diag(w), the Hessian of 2 f in theta is Diag(w o d) - W Q W, and its mixed
        derivative in theta and w is Diag(d - 1) - W Q.
        """
        n = self.n
        free = slice(0 if self.double else n, None)
        leverage = (self.w * self.d)[free]
        H = self._squared_cosines[free, free] * leverage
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
        """For each column j, a_j = log(v_j' M^-1 v_j), rounded up."""
        return np.log(self.squares) + 2.0 * self._errors

    def _as_cut(self, a: Array) -> Cut:
        """The cut (ldet M + the sum of a_j over the columns that a subset uses) / 2, rounded up."""
        n = self.n
        rounding = 8 * EPS * (float(np.abs(a).sum()) + abs(self.ldet) + n)
        return Cut(0.5 * (self.ldet + float(a[n:].sum())) + rounding, 0.5 * (a[:n] - a[n:]))

    def cut(self) -> Cut:
        """The tangent plane at x, as a cut that is valid despite rounding.

        It is derived from ``strongest``, which holds however inaccurate T is, by replacing each log
        d_j with the larger d_j - 1. Above ``LinxParams.steepest`` the logarithm is kept.
        """
        log_d = self.logs + self.theta
        capped = np.minimum(log_d, np.log(LinxParams.steepest))
        return self._as_cut(np.expm1(capped) + (log_d - capped) - self.theta)

    def strongest(self) -> Cut:
        """The cut from Hadamard's inequality, which holds for any nonsingular T.

        With a = ``logs``, 2 ldet C[S,S] <= ldet M + the sum of a_j over the columns that S uses.
        """
        return self._as_cut(self.logs)

    def probe(self) -> Probe:
        """The strongest cut, and cuts for the 2n subproblems that fix one variable to 1 or to 0.

        Each subproblem gets the cut of ``strongest`` for a matrix M of its own, which differs from
        this one by two rank-one changes. Its subsets must use some column j, so that column is
        projected out. They cannot use its partner k, so that column is removed from M. With c the
        cosines and l = w_k d_k, every other a_i changes by

            log(1 - c_ji^2 + l (c_ki - c_jk c_ji)^2 / r),    r = 1 - l (1 - c_jk^2),

        and ldet M changes by log r. Any other l with r > 0 is valid too, so l is capped below 1.
        """
        n = self.n
        cut = self.strongest()
        c = self.rough_cosines.reshape(2, n, 2 * n)
        partner_cosines = c[0].diagonal(n).astype(float)
        leverage = np.minimum((self.w * self.d).reshape(2, n)[::-1], 0.95)
        r = 1.0 - leverage * (1.0 - partner_cosines**2)
        weight = leverage / r
        error = (n + 8) * _SINGLE_ROUNDOFF + 2.0 * self._errors.max()
        ratios = c * partner_cosines.astype(np.float32)[:, None]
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
        shift = changes[:, n:].sum(axis=1) + np.log(r).ravel() + 128 * n * _SINGLE_ROUNDOFF
        constants = cut.constant + 0.5 * shift
        return Probe(cut, (constants[:n], slopes[:n]), (constants[n:], slopes[n:]))


class _DoubleLinxPoint(LinxPoint):
    """A point of ``DoubleLinx``, whose cut is always the one from Hadamard's inequality."""

    def cut(self) -> Cut:
        return self.strongest()

    def rescaled(self, psi: Array) -> Array:
        """One step of Tyler's fixed-point iteration towards the best psi, where every d_j is 1."""
        return psi + 0.5 * np.log(self.d)


def _greedy_pivots(C: Array, count: int) -> Array:
    """The first ``count`` pivots of pivoted Cholesky, as estimates of C's largest eigenvalues."""
    factor, _, rank, _ = lapack.dpstrf(C.T, tol=0.0, lower=1)
    return factor.diagonal()[: max(min(count, rank), 1)] ** 2
