"""Taking the better parts of another subset.

Two good networks tend to differ in separate regions, and each is better in some. Swaps cannot cross
from one arrangement of a region to the other, as every step between is worse than both.
"""

import numpy as np
from scipy.cluster.hierarchy import linkage
from scipy.spatial.distance import squareform

from pyomo_mesp.constraints.outlook import Outlook
from pyomo_mesp.heuristics.swaps import Tableau
from pyomo_mesp.problem.covariance import Covariance
from pyomo_mesp.results import Array, Indices

# Pairs of regions that are valued exactly, and the loss below which their estimate is hopeless.
_EXACT, _HOPELESS = 12, -1.0
# A region costs its size cubed, and one this large seldom beats its parts.
_LARGEST = 60


def cross(covariance: Covariance, outlook: Outlook, own: Indices, other: Indices) -> Indices:
    """``own`` itself, or a better subset that takes whole regions from ``other``."""
    while (flips := _best_flips(covariance, outlook, own, other)) is not None:
        own = np.setxor1d(own, flips)
    return own


def _best_flips(
    covariance: Covariance, outlook: Outlook, own: Indices, other: Indices
) -> Indices | None:
    """Flipping the variables U multiplies the determinant by det G[U,U], a principal pivot."""
    places, entering = (~np.isin(own, other)).nonzero()[0], np.setdiff1d(other, own)
    if len(places) < 2:
        return None
    tableau, variables = Tableau(covariance, own), np.append(own[places], entering)
    W, signs = tableau.W[:, entering], np.repeat((-1.0, 1.0), len(places))
    given = covariance.dominant(entering) - covariance.matrix[np.ix_(entering, own)] @ W
    G = np.block([[tableau.B[np.ix_(places, places)], W[places]], [-W[places].T, given]])
    gain = signs * outlook.gain[variables] / outlook.weight

    def rise(region: Array) -> float:
        U = region.nonzero()[0]
        return float(np.linalg.slogdet(G[U][:, U])[1] + gain @ region)

    # One region or two, that share no variable and leave the size as it is.
    regions = _regions(G)
    rises, sizes = np.array([rise(region) for region in regions]), regions @ signs
    i, j = np.triu((regions @ regions.T == 0) & (sizes + sizes[:, None] == 0)).nonzero()
    estimates = rises[i] + rises[j]
    ranked = np.argsort(-estimates, kind="stable")[: min((estimates > _HOPELESS).sum(), 8 * _EXACT)]
    both = regions[i[ranked]] + regions[j[ranked]]
    excess = outlook.excess(own)[:, None] + outlook.columns(variables) * signs @ both.T
    both = both[(excess <= 1e-9).all(axis=0)][:_EXACT]
    exact = np.array([rise(region) for region in both])
    return variables[both[exact.argmax()] > 0] if exact.max(initial=0.0) > 1e-7 else None


def _regions(G: Array) -> Array:
    """As rows of zeros and ones: no variable, each one, and the groups that interact most."""
    k, root = len(G), np.sqrt(np.abs(G.diagonal()) + 1e-300)
    distances = 1.0 / (1.0 + (G / root / root[:, None]) ** 2)
    regions = np.eye(2 * k, k)
    merges = linkage(squareform(distances, checks=False), "average")[:, :2].astype(int)
    for new, (a, b) in enumerate(merges, k):
        regions[new] = regions[a] + regions[b]
    return regions[regions.sum(axis=1) <= _LARGEST]
