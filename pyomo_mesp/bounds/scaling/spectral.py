"""Tune the scaling of the spectral bound inside the interior-point iteration on the choices x.

The bound uses the scaled covariance Diag(exp(psi)) C Diag(exp(psi)), and is valid for any psi. Let
y be the logarithms of that matrix's n eigenvalues, and u_k its eigenvectors. For subsets of size s,
the bound contains the sum of the s largest y, which is not smooth in psi.

That sum is the maximum of p . y over *shares* 0 <= p <= 1 that add up to s. Adding the barrier mu *
sum(log(p (1 - p))) gives the *smooth sum*, which is still convex in psi. Newton's method follows
the smoothed bound's saddle point in x and psi as mu falls. The bounds that are reported use the
true sum.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import brentq

from pyomo_mesp.bounds.scaling.saddle import Saddle
from pyomo_mesp.bounds.solvers.objective import QuadraticModel
from pyomo_mesp.relaxations.base import Relaxation
from pyomo_mesp.relaxations.spectral import Eigensystem, Spectral
from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.errors import DomainError
from pyomo_mesp.support.limits import afford
from pyomo_mesp.support.work import charge


class SpectralSaddleParams:
    """The limits on the barrier parameter mu.

    Attributes:
        least_mu: The smallest mu.
        most_mu: The largest mu.
        least_kept_share: One step leaves at least this share of mu.
    """

    least_mu = 1e-12
    most_mu = 0.1
    least_kept_share = 0.25


class Shares(NamedTuple):
    """The shares p that maximise p . y plus the barrier.

    Attributes:
        taken: p.
        left: 1 - p, computed separately so that it is accurate when p is near 1.
        heights: y minus the multiplier of the constraint that the shares add up to s.
        value: The smooth sum.
    """

    taken: Array
    left: Array
    heights: Array
    value: float


def best_shares(logs: Array, s: int, mu: float) -> Shares:
    """Maximise p . y plus the barrier. ``logs`` is y in decreasing order, and 0 < s < n."""
    middle = (logs[s - 1] + logs[s]) / 2
    centred = logs - middle

    def lesser(heights: Array) -> Array:
        """The lesser of p and 1 - p."""
        return 2 * mu / (np.hypot(heights, 2 * mu) + 2 * mu + np.abs(heights))

    def surplus(multiplier: float) -> float:
        """The sum of the shares minus s, at this multiplier of their sum."""
        above = centred > multiplier
        return float(above.sum() - s + lesser(centred - multiplier) @ np.where(above, -1.0, 1.0))

    reach = centred[s - 1] + 2 * mu * len(logs)
    multiplier = brentq(surplus, -reach, reach, xtol=1e-10 * mu, disp=False)
    heights = centred - multiplier
    small = lesser(heights)
    taken = np.where(heights > 0, 1.0 - small, small)
    left = np.where(heights > 0, small, 1.0 - small)
    value = s * (middle + multiplier) + taken @ heights + mu * np.log(taken * left).sum()
    return Shares(taken, left, heights, float(value))


def shares_in_mu(shares: Shares, mu: float) -> Array:
    """The derivative of p in mu."""
    slopes = (shares.taken * shares.left) ** 2 / (mu * (shares.taken**2 + shares.left**2))
    return slopes * (slopes @ shares.heights / slopes.sum() - shares.heights) / mu


def smooth_hessian(system: Eigensystem, shares: Shares, mu: float, accuracy: float) -> Array:
    """The Hessian in psi of the smooth sum, too high by at most about ``accuracy`` times I.

    Apart from a term of rank one, it is the sum over k and l of W_kl (u_k o u_l) (u_k o u_l)',
    where o is the entrywise product and W_kl = 2 (p_k - p_l) coth((y_k - y_l) / 2). Forming that
    sum would cost n^4 operations. But W has only a few eigenvalues that are not negligible, and
    each of those costs one matrix product.
    """
    U = system.vectors
    n = len(U)
    taken = np.outer(shares.taken, shares.taken)
    left = np.outer(shares.left, shares.left)
    # These are the divided differences of p in y, in a form that has no cancellation.
    slopes = taken * left / (mu * (taken + left))
    half = np.maximum(np.abs(system.logs - system.logs[:, None]) / 2, 1e-10)
    weights, patterns, failed = lapack.dsyevd(4.0 * slopes * half / np.tanh(half))
    if failed:
        raise DomainError("the spectral bound's Hessian cannot be computed")
    kept = np.abs(weights) > max(accuracy, 1e-15 * np.abs(weights).max())
    afford(2 * (kept.sum() + 6) * n**3)
    charge((kept.sum() + 6) * (1e-5 + 6e-11 * n**3))
    H = np.zeros((n, n))
    for weight, pattern in zip(weights[kept], patterns.T[kept], strict=True):
        H += weight * ((U * pattern) @ U.T) ** 2
    dropped = (patterns[:, ~kept] * weights[~kept]) @ patterns[:, ~kept].T
    H.flat[:: n + 1] += np.abs(dropped).max()
    # The multiplier moves too, so that the shares still add up to s.
    coupling = U**2 @ slopes.diagonal()
    return H - 4.0 * np.outer(coupling, coupling) / slopes.trace()


class SpectralSaddle(Saddle):
    """The objective for Newton's method that tunes psi on the smoothed spectral bound.

    ``relaxation`` is ``spectral`` evaluated at x if ``sign`` is 1, and at 1 - x if it is -1. Each
    step lowers mu as it moves x and psi.
    """

    def __init__(self, relaxation: Relaxation, spectral: Spectral, sign: float, psi: Array) -> None:
        super().__init__(relaxation, psi)
        self.spectral = spectral
        self.sign = sign
        self._mu = SpectralSaddleParams.most_mu
        self._decrement = 0.0
        self._step = 0.0

    def _system(self, gap: float) -> tuple[Array, Array, Array, float]:
        """Choose the next mu, and return the smoothed bound's derivatives for the Newton system.

        They are the gradient in psi, the Hessian in psi, and the mixed derivatives in psi and x.
        The last item is how far p . y lies below the true sum.
        """
        n = self.spectral.n
        s = self.spectral.s
        if not self._step:
            self._mu = min(
                max(gap / n, SpectralSaddleParams.least_mu), SpectralSaddleParams.most_mu
            )
        mu = self._mu
        # mu must not fall faster than the remaining errors in x and in psi, and may fall only a
        # little after a short step.
        error_floor = min(0.1 * gap / n + 0.5 * self._decrement, mu)
        self._next_mu = max(
            SpectralSaddleParams.least_kept_share * mu,
            (1.0 - self._step) * mu,
            error_floor,
            SpectralSaddleParams.least_mu,
        )

        system = self.spectral.eigensystem(self.psi)
        shares = best_shares(system.logs, s, mu)
        excess = shares.taken - (np.arange(n) < s)
        # The offset is the smooth sum minus the true one. ``trial`` needs it, with its derivatives
        # in psi and in mu.
        self._offset = shares.value - float(system.logs[:s].sum())
        self._offset_in_psi = 2.0 * system.vectors**2 @ excess
        self._offset_in_mu = float(np.log(shares.taken * shares.left).sum())
        # This is how far p . y lies below the true sum.
        self._loss = float(-excess @ shares.heights)

        H = smooth_hessian(system, shares, mu, accuracy=0.1 * mu)
        # The bound does not change when a constant is added to psi, so any curvature will do in
        # that direction.
        H += 1.0 / n
        # The gradient is extrapolated to the next mu, so that the step follows the central path.
        drift = (self._next_mu - mu) * 2.0 * system.vectors**2 @ shares_in_mu(shares, mu)
        slope = self.point.scale_gradient() + self._offset_in_psi + drift
        return slope, H, -2.0 * self.sign * np.eye(n), self._loss

    def model(self, gap: float) -> QuadraticModel:
        model = super().model(gap)
        self._decrement = model.scaling_error - self._loss
        return model

    def trial(self, x: Array, step: float) -> float:
        """Evaluate a step, and return how far the smoothed bound is from its linear prediction."""
        self._step = step
        self._psi, self._next = self._evaluate(x, step)
        s = self.spectral.s
        change = self._next_mu - self._mu
        logs = self.spectral.eigensystem(self._psi).logs
        shares = best_shares(logs, s, self._mu + step * change)
        offset = shares.value - logs[:s].sum()
        rate = self._rate + self._offset_in_psi @ self._move + self._offset_in_mu * change
        rise = self._next.value - self.point.value + offset - self._offset
        # A step across a point where the true sum is not smooth misses its prediction by at most
        # twice its predicted gain. Doubling the error makes the line search reject such a step.
        return 2.0 * abs(float(rise - step * rate))

    def accept(self) -> None:
        self._mu += self._step * (self._next_mu - self._mu)
        super().accept()
