"""Solves the double-scaled linx bound at a node, by Newton's method in the column weights alone.

C is the covariance of the n free variables, and x is their fractional choice. The node is pruned if
its bound is at most the *target*. Let V = [C, I] and M = V Diag(e^eta) V', where eta is the 2n
*log-weights* of the columns. Each variable has two columns of V, and so two leverages in M. linx is
maximised over x and minimised over the scaling. At that saddle point the two leverages are x and 1
- x, and the slope of the bound's linear cut lies in the span of the active constraint rows. The
solution is interior, so no barrier is needed.

A step moves the log-weights of both columns of a variable by m, and that of the column with the
smaller leverage by D more. The system is convex in m and, with m eliminated, concave in D, so a
step takes two Cholesky factorisations of order n. These only give a direction and do not affect the
bound's validity, so they are in single precision.
"""

import numpy as np
from scipy.linalg import blas, lapack

from pyomo_mesp.bounds.solvers.newton import factorise
from pyomo_mesp.methods.tree.nodes.base import NodeSolution, all_rows, is_settled, lagrangian_bound
from pyomo_mesp.methods.warm_start import WarmStart
from pyomo_mesp.problem.region import Region
from pyomo_mesp.relaxations.linx import Linx, LinxPoint
from pyomo_mesp.support.arrays import Array, Mask
from pyomo_mesp.support.work import charge


class LinxNodeParams:
    """The tuning of Newton's method for linx at a node.

    Attributes:
        most_steps: The most Newton steps at one node.
        longest_move: The damping limits the move of a log-weight in one step to about this. The
            change in the multipliers is limited in proportion to it.
        least_share: x and 1 - x are raised to at least this before their logs are taken.
    """

    most_steps = 8
    longest_move = 3.0
    least_share = 1e-9


def solve(C: Array, region: Region, warm: WarmStart, target: float) -> NodeSolution | float | None:
    """Bound a node, starting from ``warm``.

    ``region`` holds the node's constraints, and must have no variables other than x. Returns the
    bound as a float if it prunes the node, None if the steps diverge or run out, and otherwise the
    solution that branching needs.
    """
    n = region.n
    linx = Linx(C, region.s)
    eta = (_log_shares(warm.x) - 2.0 * warm.psi).ravel()
    half = np.full(n, 0.5)
    multipliers = warm.multipliers
    best = np.inf
    rows, sides = all_rows(region)
    for _ in range(LinxNodeParams.most_steps):
        point = linx.at(half, -0.5 * eta)
        charge(4e-4 + 1e-8 * n * n)
        cut = point.strongest()
        bound = lagrangian_bound(region, cut, multipliers)
        if bound <= target:
            return bound
        if bound > best + 1.0:
            return None
        g = 2.0 * (cut.slope + region.gain)
        step = _LinxStep(point, g, rows, sides, len(region.b), multipliers)
        multipliers = step.multipliers
        if region.rows and (bound := lagrangian_bound(region, cut, multipliers)) <= target:
            return bound
        best = min(best, bound)
        eta = eta + step.move
        estimate = cut.constant + region.offset + step.estimate
        if is_settled(bound, estimate, target):
            return step.node_solution(best, estimate, eta)
    return None


def _clip(values: Array, limit: float) -> Array:
    # np.clip costs several times as much on short vectors.
    return np.minimum(np.maximum(values, -limit), limit)


def _log_shares(x: Array) -> Array:
    """log(x) and log(1 - x) as two rows, kept finite."""
    return np.log(np.maximum((x, 1.0 - x), LinxNodeParams.least_share))


class _LinxStep:
    """One Newton step. Slopes and duals are doubled here, since linx is half a log-determinant.

    p is the smaller leverage of each variable as a share of the sum of its two, so it is x or 1 -
    x.

    Args:
        g: Twice the slope of the cut at ``point``, including the objective's linear terms.
        rows: The constraint matrix: the inequalities, the equalities, and last sum(x) = s.
        sides: The right-hand sides of those rows.
        inequalities: The number of inequalities.
        multipliers: The present multipliers of all the rows but the last.

    Attributes:
        sign: dx/dp, which is 1 or -1.
        order: The columns of V, with each variable's smaller leverage in the first half.
        w: p (1 - p).
        v: w times the sum of the variable's two leverages.
        move: The step in eta.
        x: The predicted x after the step.
        multipliers: The multipliers after the step.
        estimate: The quadratic model's prediction of the final bound, less its constant terms.
    """

    def __init__(
        self,
        point: LinxPoint,
        g: Array,
        rows: Array,
        sides: Array,
        inequalities: int,
        multipliers: Array,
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
        self._factorise(
            leverage,
            np.abs(misfit) / LinxNodeParams.longest_move,
            v * (1.01 + np.abs(rest) / LinxNodeParams.longest_move),
        )
        q = blas.strsv(self.L, misfit, lower=1)
        # Adding t to the slope moves D by dD = (N N')^-1 (v t), and moves p by w (dD - t).
        drift = lapack.spotrs(self.N, v * rest - p * misfit - self.W @ q, lower=1)[0]
        change = self._multiplier_change(
            rows @ (x + sign * w * (drift - rest)) - sides, duals, inequalities
        )
        dD = drift - self.pushes @ change[self.active]
        rest -= change @ self.rows
        duals += change
        dm = self._move_of_m(dD, q)
        dp = w * (dD - rest)
        self.move = self._move_of_eta(dm, dD, 3.0)
        self.x = np.minimum(np.maximum(x + sign * dp, x / 4), 0.75 + x / 4)
        self.multipliers = duals[:-1] / 2
        second = float(rest @ dp + (total - 1.0) @ (dm + p * dD + log_total))
        self.estimate = 0.5 * (float(rest @ (sign * x) + duals @ sides) + 0.5 * second)

    def _factorise(self, leverage: Array, damping: Array, pairs: Array) -> None:
        """Factorise the Hessian H by blocks: H_mm = L L', W = -H_Dm L^-T, N N' = W W' - H_DD.

        The Hessian of ldet M is the graph Laplacian of R, the elementwise square of the projection
        matrix whose diagonal is the leverages l. Its diagonal is computed by summing rows, which
        avoids the cancellation in l - l^2. ``damping`` is added to the diagonal of H_mm, and
        ``pairs`` to that of N N'.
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

    def _move_of_m(self, dD: Array, offset: Array | float = 0.0) -> Array:
        """The move of the eliminated variables m that goes with this move of D."""
        pushed = offset + blas.sgemv(1.0, self.W, dD, trans=1)
        return blas.strsv(self.L, pushed, lower=1, trans=1)

    def _move_of_eta(self, dm: Array, dD: Array, limit: float) -> Array:
        """Convert moves of m and D to a move of eta, with each entry clipped to the limit."""
        move = np.empty(len(self.order))
        move[self.order] = _clip(np.concatenate((dm + dD, dm)), limit)
        return move

    def _multiplier_change(self, excess: Array, duals: Array, inequalities: int) -> Array:
        """The change of the duals that makes the linearised x satisfy the rows, by active sets.

        ``excess`` is each row's left side minus its right side if the duals do not change. This
        also sets ``active``, the mask of the active rows. It sets ``pushes`` and ``responses``,
        which say how D and p move with the dual of each active row.
        """
        rows = self.rows
        pushes = lapack.spotrs(self.N, (rows * self.v).T, lower=1)[0]
        responses = (pushes - rows.T) * self.w[:, None]
        active = (duals > 0) | (excess > 0)
        active[inequalities:] = True
        if not inequalities:
            self.active = active
            self.pushes = pushes
            self.responses = responses
            return _small_solve(rows @ responses, excess)
        for attempt in range(12):
            change = np.where(active, 0.0, -duals)
            left = excess - rows @ (responses @ change)
            change[active] = _small_solve(rows[active] @ responses[:, active], left[active])
            negative = (duals + change)[:inequalities] < 0
            violated = (excess - rows @ (responses @ change) > 1e-9) & ~active
            if attempt == 11 or not (negative.any() or violated.any()):
                break
            if negative.any():
                active[:inequalities] &= ~negative
            else:
                active |= violated
        self.active = active
        self.pushes = pushes[:, active]
        self.responses = responses[:, active]
        change[:inequalities] = np.maximum(change[:inequalities], -duals[:inequalities])
        # If the linearised x can hardly meet the rows, the multipliers change by more than one step
        # can use. Scale the change down.
        return change * (
            3.0
            * LinxNodeParams.longest_move
            / max(float(np.abs(change @ rows).max()), 3.0 * LinxNodeParams.longest_move)
        )

    def node_solution(self, bound: float, estimate: float, eta: Array) -> NodeSolution:
        """The node's solution after this step, with branching scores and predicted warm starts.

        Fixing x_i at 1 is estimated to lower the bound by ``-log(x_i)``, and fixing it at 0 by
        ``-log(1 - x_i)``. Each is divided by ``freedom``, which measures how easily x_i moves.
        """
        x = self.x
        v = self.v
        w = self.w
        logs = _log_shares(self.x)
        T = lapack.strtri(self.N, lower=1)[0]
        freedom = np.maximum(np.vecdot(T.T, T.T) * v, 1.2)
        psi = 0.5 * (logs - eta.reshape(2, -1))
        rows = self.rows[self.active]

        def predict_start(change: Array, kept: Mask) -> WarmStart:
            # Estimate the change of slope that would cause this change of x, treating each variable
            # separately.
            tilt = self.sign * change / ((freedom - 1.0) * w)
            dD = lapack.spotrs(self.N, tilt * v, lower=1)[0]
            shift = _small_solve(rows @ self.responses, rows @ (w * (dD - tilt)))
            dD = dD - self.pushes @ shift
            multipliers = self.multipliers
            if len(shift) > 1:
                moved = np.append(multipliers, 0.0)
                moved[self.active] += _clip(0.5 * shift, 0.2)
                multipliers = np.where(moved[:-1] * multipliers > 0, moved[:-1], 0.0)
            move = self._move_of_eta(self._move_of_m(dD), dD, 2.0).reshape(2, -1)
            return WarmStart("linx", x, psi - 0.5 * move, multipliers).keep(kept)

        # Score a variable by the product of its two children's falls, so that both bounds drop.
        scores = logs[0] * logs[1] / freedom**2
        warm = WarmStart("linx", x, psi, self.multipliers)
        return NodeSolution(
            bound, estimate, self.point, warm, scores, scores.max() ** 0.5, predict_start
        )


def _small_solve(A: Array, b: Array) -> Array:
    """Solve a small, possibly singular, system A x = b. A's diagonal may be raised in place."""
    if len(b) == 1:
        return b / max(A[0, 0], 1e-12)
    A.flat[:: len(b) + 1] = A.diagonal() * (1.0 + 1e-8) + 1e-9
    return lapack.dgesv(A, b)[2]
