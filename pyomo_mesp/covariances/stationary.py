"""Correlation as a function of distance."""

import math

import numpy as np
from scipy.special import kv

from pyomo_mesp.results import Array


def matern(d: Array, nu: float) -> Array:
    """``2^(1-nu) / Gamma(nu) r^nu K_nu(r)`` at ``r = sqrt(2 nu) d``, and its Gaussian limit."""
    if nu == math.inf:
        return np.exp(-0.5 * d**2)
    r = math.sqrt(2 * nu) * d
    if nu == 0.5:
        return np.exp(-r)
    if nu == 1.5:
        return (1 + r) * np.exp(-r)
    if nu == 2.5:
        return (1 + r + r**2 / 3) * np.exp(-r)
    with np.errstate(all="ignore"):
        k = r**nu * kv(nu, r) * (2 ** (1 - nu) / math.gamma(nu))
    return np.where(np.isfinite(k), np.minimum(k, 1.0), r < 1)
