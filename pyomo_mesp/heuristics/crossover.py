"""Taking the better parts of another subset.

Two good networks tend to differ in separate regions, and each is better in some. Swaps cannot cross
from one arrangement of a region to the other, as every step between is worse than both.
"""

import numpy as np
from scipy.cluster.hierarchy import linkage
from scipy.spatial.distance import squareform

from pyomo_mesp.constraints.estimator import Estimator
from pyomo_mesp.problem.capabilities import (
    Gains,
)
from pyomo_mesp.problem.criterion import Criterion
from pyomo_mesp.support.arrays import Array, Indices

# Pairs of regions that are valued exactly, and the loss below which their estimate is hopeless.
_EXACT = 12
_HOPELESS = -1.0
# A region costs its size cubed, and one this large seldom beats its parts.
_LARGEST = 60


def cross(criterion: Criterion, estimator: Estimator, own: Indices, other: Indices) -> Indices:
    """``own`` itself, or a better subset that takes whole regions from ``other``."""
    for _ in range(len(own)):
        if (flips := _best_flips(criterion, estimator, own, other)) is None:
            break
        own = np.setxor1d(own, flips)
    return own


def _best_flips(
    criterion: Criterion, estimator: Estimator, own: Indices, other: Indices
) -> Indices | None:
    places = (~np.isin(own, other)).nonzero()[0]
    entering = np.setdiff1d(other, own)
    if len(places) < 2:
        return None
    if not (parts := Gains.of(criterion).swapping(own).interactions(places, entering)):
        return None
    variables = np.append(own[places], entering)
    signs = np.repeat((-1.0, 1.0), len(places))
    gain = signs * estimator.gain[variables] / estimator.weight

    def rise(region: Array) -> float:
        U = region.nonzero()[0]
        return sum(w * np.linalg.slogdet(G[U][:, U])[1] for G, w in parts) + float(gain @ region)

    # One region or two, that share no variable and leave the size as it is.
    regions = _regions(parts, len(signs))
    rises = np.array([rise(region) for region in regions])
    sizes = regions @ signs
    i, j = np.triu((regions @ regions.T == 0) & (sizes + sizes[:, None] == 0)).nonzero()
    estimates = rises[i] + rises[j]
    ranked = np.argsort(-estimates, kind="stable")[: min((estimates > _HOPELESS).sum(), 8 * _EXACT)]
    both = regions[i[ranked]] + regions[j[ranked]]
    excess = estimator.excess(own)[:, None] + estimator.columns(variables) * signs @ both.T
    both = both[(excess <= 1e-9).all(axis=0)][:_EXACT]
    exact = np.array([rise(region) for region in both])
    return variables[both[exact.argmax()] > 0] if exact.max(initial=0.0) > 1e-7 else None


def _regions(parts: list[tuple[Array, float]], k: int) -> Array:
    """As rows of zeros and ones: no variable, each one, and the groups that interact most."""
    closeness = np.ones((k, k))
    regions = np.eye(2 * k, k)
    for G, _ in parts:
        root = np.sqrt(np.abs(G.diagonal()) + 1e-300)
        closeness += (G / root / root[:, None]) ** 2
    merges = linkage(squareform(1.0 / closeness, checks=False), "average")[:, :2].astype(int)
    for new, (a, b) in enumerate(merges, k):
        regions[new] = regions[a] + regions[b]
    return regions[regions.sum(axis=1) <= _LARGEST]
