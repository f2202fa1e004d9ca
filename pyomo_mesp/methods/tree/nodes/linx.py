"""Double-scaled linx at a node, by Newton's method in the column weights alone.

With weights e^eta on the columns of [C, I], each variable has two columns and their two
leverages. At the saddle point these are x and 1 - x, and the Hadamard cut's slope lies in the
span of the active rows. The solution is interior, so there is no barrier.

Move both columns of a variable by m, and the one with the smaller leverage by D more. The system
is convex in m and, with m eliminated, concave in D, so a step takes two Cholesky factorisations
of order n. They only steer, so they are in single precision.
"""

import numpy as np
from scipy.linalg import blas, lapack

from pyomo_mesp.bounds.solvers.newton import factorise
from pyomo_mesp.methods.tree.nodes.base import NodeSolution, all_rows, free_bound, is_settled
from pyomo_mesp.methods.warm_start import WarmStart
from pyomo_mesp.problem.region import Region
from pyomo_mesp.relaxations.linx import Linx, LinxPoint
from pyomo_mesp.support.arrays import Array, Mask
from pyomo_mesp.support.work import charge

_STEPS = 8
# About the largest move of a log-weight in one step.
_REACH = 3.0
_EDGE = 1e-9


def solve(C: Array, region: Region, warm: WarmStart, target: float) -> NodeSolution | float | None:
    """A bound at or below the target, or what branching needs. None if the steps don't settle."""
    n = region.n
    linx = Linx(C, region.s)
    eta = (_logs(warm.x) - 2.0 * warm.psi).ravel()
    half = np.full(n, 0.5)
    multipliers = warm.multipliers
    best = np.inf
    rows, sides = all_rows(region)
    for _ in range(_STEPS):
        point = linx.at(half, -0.5 * eta)
        charge(4e-4 + 1e-8 * n * n)
        cut = point.strongest()
        bound = free_bound(region, cut, multipliers)
        if bound <= target:
            return bound
        if bound > best + 1.0:
            return None
        g = 2.0 * (cut.slope + region.gain)
        step = _Step(point, g, rows, sides, len(region.b), multipliers)
        multipliers = step.multipliers
        if region.rows and (bound := free_bound(region, cut, multipliers)) <= target:
            return bound
        best = min(best, bound)
        eta = eta + step.move
        estimate = cut.constant + region.offset + step.estimate
        if is_settled(bound, estimate, target):
            return step.relaxed(best, estimate, eta)
    return None


def _clip(values: Array, limit: float) -> Array:
    # np.clip costs several times as much on short vectors.
    return np.minimum(np.maximum(values, -limit), limit)


def _logs(x: Array) -> Array:
    return np.log(np.maximum((x, 1.0 - x), _EDGE))


class _Step:
    """One Newton step, in units of twice the objective, as the slope g is.

    p is the smaller leverage's share, which is x or 1 - x, and ``sign`` is dx/dp.
    """

    def __init__(
        self, point: LinxPoint, g: Array, rows: Array, sides: Array, m: int, multipliers: Array
    ) -> None:
        n = len(g)
        self.point = point
        flip = point.d[:n] > point.d[n:]
        sign = self.sign = 1.0 - 2.0 * flip
        index = np.arange(n)
        self.order = np.concatenate((index + n * flip, index + n * ~flip))
        leverage = 0.5 * point.d[self.order]
        total = leverage[:n] + leverage[n:]
        p = leverage[:n] / total
        log_total = np.log(total)
        x = flip + sign * p
        w = p * (1.0 - p)
        misfit = -total * log_total
        v = w * total
        self.v = v
        self.w = w
        self.rows = rows * sign
        rest = g - 2.0 * multipliers @ rows[:-1]
        duals = np.append(2.0 * multipliers, float(w @ rest) / float(w.sum()))
        rest = sign * (rest - duals[-1])
        self._factorise(leverage, np.abs(misfit) / _REACH, v * (1.01 + np.abs(rest) / _REACH))
        q = blas.strsv(self.L, misfit, lower=1)
        # A tilt t of the slope moves D by N^-1 (v t), and p by w (that - t).
        drift = lapack.spotrs(self.N, v * rest - p * misfit - self.W @ q, lower=1)[0]
        change = self._balance(rows @ (x + sign * w * (drift - rest)) - sides, duals, m)
        dD = drift - self.pushes @ change[self.active]
        rest -= change @ self.rows
        duals += change
        dm = self._follow(dD, q)
        dp = w * (dD - rest)
        self.move = self._spread(dm, dD, 3.0)
        self.x = np.minimum(np.maximum(x + sign * dp, x / 4), 0.75 + x / 4)
        self.multipliers = duals[:-1] / 2
        second = float(rest @ dp + (total - 1.0) @ (dm + p * dD + log_total))
        self.estimate = 0.5 * (float(rest @ (sign * x) + duals @ sides) + 0.5 * second)

    def _factorise(self, leverage: Array, damping: Array, pairs: Array) -> None:
        """H_mm = L L', W = -H_Dm L^-T, and N N' = W W' - H_DD.

        The Hessian of ldet M is the Laplacian of R = P o P, where P is the projection whose
        diagonal is the leverages. Summing its rows avoids the cancellation in l - l^2.
        """
        n = len(pairs)
        diagonal = slice(None, None, len(pairs) + 1)
        root = np.sqrt(leverage, dtype=np.float32)
        R = self.point.rough_cosines.take(self.order, axis=0).take(self.order, axis=1)
        R *= root
        R *= root[:, None]
        R *= R
        cross = R[:n, :n] + R[:n, n:]
        cross.flat[diagonal] = 0.0
        H = R[n:, n:] + R[n:, :n]
        H += cross
        H.flat[diagonal] = 0.0
        degrees = H.sum(axis=1)
        np.negative(H, out=H)
        H.flat[diagonal] = degrees * (1.0 + 1e-4) + (damping + 1e-10)
        cross.flat[diagonal] = -cross.sum(axis=1)
        self.L = factorise(H)
        self.W = blas.strsm(1.0, self.L, cross, side=1, lower=1, trans_a=1)
        N = self.W @ self.W.T
        N += R[:n, :n]
        N.flat[diagonal] += pairs - leverage[:n]
        self.N = factorise(N)

    def _follow(self, dD: Array, offset: Array | float = 0.0) -> Array:
        """The move of m that goes with this move of D."""
        pushed = offset + blas.sgemv(1.0, self.W, dD, trans=1)
        return blas.strsv(self.L, pushed, lower=1, trans=1)

    def _spread(self, dm: Array, dD: Array, limit: float) -> Array:
        """The move of eta."""
        move = np.empty(len(self.order))
        move[self.order] = _clip(np.concatenate((dm + dD, dm)), limit)
        return move

    def _balance(self, excess: Array, duals: Array, m: int) -> Array:
        """The change of multipliers that makes the linearised x meet the rows, by active sets.

        It keeps which rows are active, how each pushes D, and how p responds to each.
        """
        rows = self.rows
        pushes = lapack.spotrs(self.N, (rows * self.v).T, lower=1)[0]
        responses = (pushes - rows.T) * self.w[:, None]
        active = (duals > 0) | (excess > 0)
        active[m:] = True
        if not m:
            self.active = active
            self.pushes = pushes
            self.responses = responses
            return _small_solve(rows @ responses, excess)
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
        self.active = active
        self.pushes = pushes[:, active]
        self.responses = responses[:, active]
        change[:m] = np.maximum(change[:m], -duals[:m])
        # Rows that the linearised x can hardly meet ask for more than one step can use.
        return change * (3.0 * _REACH / max(float(np.abs(change @ rows).max()), 3.0 * _REACH))

    def relaxed(self, bound: float, estimate: float, eta: Array) -> NodeSolution:
        """Forcing x_i to a value costs about its log-likelihood, over how freely x_i moves."""
        x = self.x
        v = self.v
        w = self.w
        logs = _logs(self.x)
        T = lapack.strtri(self.N, lower=1)[0]
        freedom = np.maximum(np.vecdot(T.T, T.T) * v, 1.2)
        psi = 0.5 * (logs - eta.reshape(2, -1))
        rows = self.rows[self.active]

        def towards(change: Array, kept: Mask) -> WarmStart:
            # The tilt that would bring this change about, were each variable moved on its own.
            tilt = self.sign * change / ((freedom - 1.0) * w)
            dD = lapack.spotrs(self.N, tilt * v, lower=1)[0]
            shift = _small_solve(rows @ self.responses, rows @ (w * (dD - tilt)))
            dD = dD - self.pushes @ shift
            multipliers = self.multipliers
            if len(shift) > 1:
                moved = np.append(multipliers, 0.0)
                moved[self.active] += _clip(0.5 * shift, 0.2)
                multipliers = np.where(moved[:-1] * multipliers > 0, moved[:-1], 0.0)
            move = self._spread(self._follow(dD), dD, 2.0).reshape(2, -1)
            return WarmStart("linx", x, psi - 0.5 * move, multipliers).keep(kept)

        # The product of the two children's costs, so that both fall.
        scores = logs[0] * logs[1] / freedom**2
        warm = WarmStart("linx", x, psi, self.multipliers)
        return NodeSolution(bound, estimate, self.point, warm, scores, scores.max() ** 0.5, towards)


def _small_solve(A: Array, b: Array) -> Array:
    if len(b) == 1:
        return b / max(A[0, 0], 1e-12)
    A.flat[:: len(b) + 1] = A.diagonal() * (1.0 + 1e-8) + 1e-9
    return lapack.dgesv(A, b)[2]
