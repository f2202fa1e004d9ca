"""Optimal g-scaling of the spectral bound, whose sum of the s largest eigenvalues is not smooth.

With y the logarithms of the eigenvalues, that sum is the most of p . y over shares 0 <= p <= 1 that
add up to s. The barrier mu * sum of log(p (1 - p)) makes it smooth, and leaves it convex in psi.
Newton's method follows the smooth function's saddle point as mu falls. Cuts use the true sum.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import brentq

from pyomo_mesp.bounds.scaling.saddle import Saddle
from pyomo_mesp.bounds.solvers.objective import Model
from pyomo_mesp.relaxations.base import Relaxation
from pyomo_mesp.relaxations.spectral import Eigensystem, Spectral
from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.errors import DomainError
from pyomo_mesp.support.limits import afford
from pyomo_mesp.support.work import charge

# The range of the barrier's weight mu.
_LEAST_MU = 1e-12
_MOST_MU = 0.1
# The least share of mu that one step keeps.
_FALL = 0.25


class Shares(NamedTuple):
    """The best shares p under the barrier.

    Attributes:
        taken: p.
        left: 1 - p, to its own relative accuracy.
        heights: y less the multiplier of the shares' sum.
        value: The smooth sum.
    """

    taken: Array
    left: Array
    heights: Array
    value: float


def best_shares(logs: Array, s: int, mu: float) -> Shares:
    """``logs`` is y, in falling order, and 0 < s < n."""
    middle = (logs[s - 1] + logs[s]) / 2
    centred = logs - middle

    def lesser(heights: Array) -> Array:
        """The lesser of p and 1 - p."""
        return 2 * mu / (np.hypot(heights, 2 * mu) + 2 * mu + np.abs(heights))

    def surplus(level: float) -> float:
        above = centred > level
        return float(above.sum() - s + lesser(centred - level) @ np.where(above, -1.0, 1.0))

    reach = centred[s - 1] + 2 * mu * len(logs)
    level = brentq(surplus, -reach, reach, xtol=1e-10 * mu, disp=False)
    heights = centred - level
    small = lesser(heights)
    taken = np.where(heights > 0, 1.0 - small, small)
    left = np.where(heights > 0, small, 1.0 - small)
    value = s * (middle + level) + taken @ heights + mu * np.log(taken * left).sum()
    return Shares(taken, left, heights, float(value))


def shares_in_mu(shares: Shares, mu: float) -> Array:
    """The derivative of p in mu."""
    slopes = (shares.taken * shares.left) ** 2 / (mu * (shares.taken**2 + shares.left**2))
    return slopes * (slopes @ shares.heights / slopes.sum() - shares.heights) / mu


def smooth_hessian(system: Eigensystem, shares: Shares, mu: float, accuracy: float) -> Array:
    """The Hessian in psi of the smooth sum, too high by at most about ``accuracy`` times I.

    Apart from a term of rank one, it is the sum over k and l of W_kl (u_k o u_l) (u_k o u_l)',
    with W_kl = 2 (p_k - p_l) coth((y_k - y_l) / 2). That would cost n^4 operations. But W has
    few eigenvalues of any size, and each costs one matrix product.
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
    pull = U**2 @ slopes.diagonal()
    return H - 4.0 * np.outer(pull, pull) / slopes.trace()


class SpectralSaddle(Saddle):
    """``relaxation`` is ``spectral`` at x if ``sign`` is 1, and at 1 - x if it is -1.

    Each step moves mu towards a lower target, along with x and psi.
    """

    def __init__(self, relaxation: Relaxation, spectral: Spectral, sign: float, psi: Array) -> None:
        super().__init__(relaxation, psi)
        self.spectral = spectral
        self.sign = sign
        self._mu = _MOST_MU
        self._decrement = 0.0
        self._step = 0.0

    def _system(self, gap: float) -> tuple[Array, Array, Array, float]:
        n = self.spectral.n
        s = self.spectral.s
        if not self._step:
            self._mu = min(max(gap / n, _LEAST_MU), _MOST_MU)
        mu = self._mu
        # The barrier must not run ahead of the errors in x and in psi, nor fall after a short step.
        behind = min(0.1 * gap / n + 0.5 * self._decrement, mu)
        self._target = max(_FALL * mu, (1.0 - self._step) * mu, behind, _LEAST_MU)

        system = self.spectral.eigensystem(self.psi)
        shares = best_shares(system.logs, s, mu)
        excess = shares.taken - (np.arange(n) < s)
        # The smooth sum exceeds the true one by this offset. The trial needs it, and its slopes.
        self._offset = shares.value - float(system.logs[:s].sum())
        self._offset_in_psi = 2.0 * system.vectors**2 @ excess
        self._offset_in_mu = float(np.log(shares.taken * shares.left).sum())
        # This is how far p . y lies below the true sum.
        self._loss = float(-excess @ shares.heights)

        H = smooth_hessian(system, shares, mu, accuracy=0.1 * mu)
        # The bound is flat along e, so any curvature will do in that direction.
        H += 1.0 / n
        # The gradient is extrapolated to the target, so that the step follows the central path.
        drift = (self._target - mu) * 2.0 * system.vectors**2 @ shares_in_mu(shares, mu)
        slope = self.point.scale_gradient() + self._offset_in_psi + drift
        return slope, H, -2.0 * self.sign * np.eye(n), self._loss

    def model(self, gap: float) -> Model:
        model = super().model(gap)
        self._decrement = model.slack - self._loss
        return model

    def trial(self, x: Array, step: float) -> float:
        """Evaluate a step, and return how far the smoothed bound is from its linear prediction."""
        self._step = step
        self._psi, self._next = self._evaluate(x, step)
        s = self.spectral.s
        change = self._target - self._mu
        logs = self.spectral.eigensystem(self._psi).logs
        shares = best_shares(logs, s, self._mu + step * change)
        offset = shares.value - logs[:s].sum()
        rate = self._rate + self._offset_in_psi @ self._move + self._offset_in_mu * change
        rise = self._next.value - self.point.value + offset - self._offset
        # A step across a kink departs by at most twice its predicted gain. Doubling rejects that.
        return 2.0 * abs(float(rise - step * rate))

    def accept(self) -> None:
        self._mu += self._step * (self._target - self._mu)
        super().accept()
