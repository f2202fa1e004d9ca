"""Double-scaled linx at a node, by Newton's method in the column weights alone.

With weights e^eta on the columns of [C, I], let l1 and l2 be the leverages of the two columns
of each variable. At the saddle point l1 + l2 = 1 and x = l1, and the Hadamard cut's slope lies
in the span of the active rows. The solution is interior, so there is no barrier. Writing
eta = (m + D, m), the system is convex in m and, with m eliminated, concave in D: a step takes
two Cholesky factorisations of order n.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import blas, lapack

from pyomo_mesp.problem.region import Region
from pyomo_mesp.relaxations.linx import Linx, LinxPoint
from pyomo_mesp.results import Array, Mask
from pyomo_mesp.search.nodes.base import Relaxed, Warm, all_rows, free_bound, is_settled
from pyomo_mesp.solvers.newton import factorise

_STEPS = 8
# About the largest move of a log-weight in one step.
_REACH = 3.0
_EDGE = 1e-9


def solve(C: Array, region: Region, warm: Warm, target: float) -> Relaxed | float | None:
    """A bound at or below the target, or what branching needs. None if the steps don't settle."""
    n, linx = region.n, Linx(C, region.s)
    x = np.minimum(np.maximum(warm.x, _EDGE), 1.0 - _EDGE)
    eta = np.log((x, 1.0 - x)) - 2.0 * warm.psi
    half, multipliers, best = np.full(n, 0.5), warm.multipliers, np.inf
    rows, sides = all_rows(region)
    for _ in range(_STEPS):
        point = linx.at(half, -0.5 * eta.ravel())
        cut = point.strongest()
        bound = free_bound(region, cut, multipliers)
        if bound <= target:
            return bound
        if bound > best + 1.0:
            return None
        step = _Step(
            point, 2.0 * (cut.slope + region.gain), rows, sides, len(region.b), multipliers
        )
        multipliers = step.multipliers
        if region.rows and (bound := free_bound(region, cut, multipliers)) <= target:
            return bound
        best, eta = min(best, bound), eta + step.move
        estimate = cut.constant + region.offset + step.estimate
        if is_settled(bound, estimate, target):
            return step.relaxed(best, estimate, eta)
    return None


class _Step:
    """One Newton step. All is in units of twice the objective, as g is."""

    def __init__(
        self, point: LinxPoint, g: Array, rows: Array, sides: Array, m: int, multipliers: Array
    ) -> None:
        n, self.point = len(g), point
        diagonal = slice(None, None, n + 1)
        leverage = 0.5 * point.d
        l1, l2 = leverage[:n], leverage[n:]
        total = l1 + l2
        x = l1 / total
        v, w, log_total = x * l2, x * (l2 / total), np.log(total)
        misfit = -total * log_total
        # R = P o P for the projection P whose diagonal is the leverages.
        root = np.sqrt(leverage, dtype=np.float32)
        R = point.rough_cosines * root
        R *= root[:, None]
        R *= R
        cross = R[:n, :n] + R[:n, n:]
        H = R[n:, n:] + R[n:, :n]
        H += cross
        np.negative(H, out=H)
        H.flat[diagonal] += total * (1.0 + 1e-4) + np.abs(misfit) / _REACH
        cross.flat[diagonal] -= l1
        L = self.L = factorise(H)
        # W' = -H_Dm L^-T, so that eliminating m adds W'W.
        W = self.W = blas.strsm(1.0, L, cross, side=1, lower=1, trans_a=1).T
        q = blas.strsv(L, misfit, lower=1)
        known = 2.0 * multipliers @ rows[:-1]
        level = float(w @ (g - known)) / float(w.sum())
        rest = g - known - level
        N = W.T @ W
        N += R[:n, :n]
        N.flat[diagonal] += v * (1.01 + np.abs(rest) / _REACH) - l1
        self.N = factorise(N)
        # A tilt t of the slope moves D by N^-1 (v t), and x by w (that - t).
        drift = lapack.spotrs(self.N, v * rest - x * misfit - q @ W, lower=1)[0]
        free_x = x + w * (drift - rest)
        duals = np.append(2.0 * multipliers, 0.0)
        change, self.pushes, self.responses, self.active = _balance(
            self.N, v, w, rows, rows @ free_x - sides, duals, m
        )
        dD = drift - self.pushes @ change[self.active]
        rest -= change @ rows
        duals += change
        duals[-1] += level
        dm = blas.strsv(L, q + blas.sgemv(1.0, W.T, dD, trans=1), lower=1, trans=1)
        dx = w * (dD - rest)
        self.move = np.minimum(np.maximum((dm + dD, dm), -3.0), 3.0)
        self.x = np.minimum(np.maximum(x + dx, x / 4), 0.75 + x / 4)
        self.multipliers, self.v, self.w, self.rows = duals[:-1] / 2, v, w, rows
        second = float(rest @ dx + (total - 1.0) @ (dm + x * dD + log_total))
        self.estimate = 0.5 * (float(rest @ x + duals @ sides) + 0.5 * second)

    def relaxed(self, bound: float, estimate: float, eta: Array) -> Relaxed:
        """Forcing x_i to a value costs about its log-likelihood, over how freely x_i moves."""
        x, v, w = np.minimum(np.maximum(self.x, _EDGE), 1.0 - _EDGE), self.v, self.w
        T = lapack.strtri(self.N, lower=1)[0]
        freedom = np.maximum(np.vecdot(T.T, T.T) * v, 1.2)
        logs = np.log((x, 1.0 - x))
        psi, rows = 0.5 * (logs - eta), self.rows[self.active]

        def towards(change: Array) -> Warm:
            # The tilt that would bring this change about, were each variable moved on its own.
            tilt = change / ((freedom - 1.0) * w)
            dD = lapack.spotrs(self.N, tilt * v, lower=1)[0]
            shift = _small_solve(rows @ self.responses, rows @ (w * (dD - tilt)))
            dD = dD - self.pushes @ shift
            dm = blas.strsv(self.L, blas.sgemv(1.0, self.W.T, dD, trans=1), lower=1, trans=1)
            multipliers = self.multipliers
            if len(shift) > 1:
                moved = np.append(multipliers, 0.0)
                moved[self.active] += np.minimum(np.maximum(0.5 * shift, -0.2), 0.2)
                multipliers = np.where(moved[:-1] * multipliers > 0, moved[:-1], 0.0)
            move = np.minimum(np.maximum((dm + dD, dm), -2.0), 2.0)
            return Warm("linx", x, psi - 0.5 * move, multipliers)

        scores = logs[0] * logs[1] / freedom**2
        warm = Warm("linx", x, psi, self.multipliers)
        return Relaxed(bound, estimate, self.point, warm, scores, scores.max() ** 0.5, towards)


def _small_solve(A: Array, b: Array) -> Array:
    if len(b) == 1:
        return b / max(A[0, 0], 1e-12)
    A.flat[:: len(b) + 1] = A.diagonal() * (1.0 + 1e-8) + 1e-9
    return lapack.dgesv(A, b)[2]


def _balance(
    N: Array, v: Array, w: Array, rows: Array, excess: Array, duals: Array, m: int
) -> tuple[Array, Array, Array, Mask]:
    """The change of multipliers that makes the linearised x meet the rows, by active sets.

    Also returns, for the active rows, the response of D and of x to each, and which they are.
    """
    pushes = lapack.spotrs(N, (rows * v).T, lower=1)[0]
    responses = (pushes - rows.T) * w[:, None]
    active = (duals > 0) | (excess > 0)
    active[m:] = True
    if not m:
        return _small_solve(rows @ responses, excess), pushes, responses, active
    for attempt in range(12):
        change = np.where(active, 0.0, -duals)
        left = excess - rows @ (responses @ change)
        change[active] = _small_solve(rows[active] @ responses[:, active], left[active])
        negative = (duals + change)[:m] < 0
        violated = (excess - rows @ (responses @ change) > 1e-9) & ~active
        if attempt == 11 or not (negative.any() or violated.any()):
            break
        if negative.any():
            active[:m] &= ~negative
        else:
            active |= violated
    change[:m] = np.maximum(change[:m], -duals[:m])
    # Rows that the linearised x can hardly meet ask for more than one step can use.
    change *= min(1.0, 3.0 * _REACH / max(float(np.abs(change @ rows).max()), 1e-300))
    return change, pushes[:, active], responses[:, active], active
