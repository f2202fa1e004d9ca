"""Crossover: improving a subset by copying the better parts of another subset.

Two good networks of sites tend to differ in separate regions, and each is better in some of them.
Single swaps cannot get from one arrangement of a region to the other, because every subset in
between is worse than both.

Here a *region* is a group of strongly interacting variables on which the two subsets differ. To
*flip* a region is to drop its chosen variables and add its unchosen ones. The criterion supplies
pairs (G, w) of a matrix and a weight, such that flipping the variables U changes its value by the
sum of w ldet G[U,U], where ldet is the log-determinant.
"""

import numpy as np
from scipy.cluster.hierarchy import linkage
from scipy.spatial.distance import squareform

from pyomo_mesp.constraints.estimator import Estimator
from pyomo_mesp.problem.capabilities import Gains
from pyomo_mesp.problem.criterion import Criterion
from pyomo_mesp.support.arrays import Array, Indices


class CrossoverParams:
    """The limits on the regions that are tried.

    Attributes:
        exact_pairs: The number of the most promising pairs of regions that are evaluated exactly.
        least_estimate: A pair is discarded unless the sum of its regions' separate changes in value
            exceeds this.
        largest_region: The most variables in a region. Evaluating a region costs its size cubed,
            and a larger one is seldom better than its parts.
    """

    exact_pairs = 12
    least_estimate = -1.0
    largest_region = 60


def cross(criterion: Criterion, estimator: Estimator, own: Indices, other: Indices) -> Indices:
    """Improve ``own`` by copying regions from ``other``. Returns ``own`` itself if none helps."""
    for _ in range(len(own)):
        if (flips := _best_flips(criterion, estimator, own, other)) is None:
            break
        own = np.setxor1d(own, flips)
    return own


def _best_flips(
    criterion: Criterion, estimator: Estimator, own: Indices, other: Indices
) -> Indices | None:
    """The variables of the best region, or pair of regions, to flip in ``own``.

    The flip must keep the subset's size, satisfy the linear constraints and raise the objective.
    Returns None if no such flip is found, or if the criterion supplies no matrices G.
    """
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
        """The change in the objective from flipping a region, given as a vector of 0s and 1s."""
        U = region.nonzero()[0]
        return sum(w * np.linalg.slogdet(G[U][:, U])[1] for G, w in parts) + float(gain @ region)

    # Pair the regions that are disjoint and together leave the size unchanged. The empty region is
    # among them, so single regions are covered too.
    regions = _regions(parts, len(signs))
    rises = np.array([rise(region) for region in regions])
    sizes = regions @ signs
    i, j = np.triu((regions @ regions.T == 0) & (sizes + sizes[:, None] == 0)).nonzero()
    estimates = rises[i] + rises[j]
    ranked = np.argsort(-estimates, kind="stable")[
        : min((estimates > CrossoverParams.least_estimate).sum(), 8 * CrossoverParams.exact_pairs)
    ]
    both = regions[i[ranked]] + regions[j[ranked]]
    excess = estimator.excess(own)[:, None] + estimator.columns(variables) * signs @ both.T
    both = both[(excess <= 1e-9).all(axis=0)][: CrossoverParams.exact_pairs]
    exact = np.array([rise(region) for region in both])
    return variables[both[exact.argmax()] > 0] if exact.max(initial=0.0) > 1e-7 else None


def _regions(parts: list[tuple[Array, float]], k: int) -> Array:
    """The candidate regions among k variables, as rows of 0s and 1s.

    They are each single variable, each cluster of an average-linkage clustering by the squared
    correlations in the matrices G, and the empty region. Clusters that are too large are left out.
    """
    closeness = np.ones((k, k))
    regions = np.eye(2 * k, k)
    for G, _ in parts:
        root = np.sqrt(np.abs(G.diagonal()) + 1e-300)
        closeness += (G / root / root[:, None]) ** 2
    merges = linkage(squareform(1.0 / closeness, checks=False), "average")[:, :2].astype(int)
    for new, (a, b) in enumerate(merges, k):
        regions[new] = regions[a] + regions[b]
    return regions[regions.sum(axis=1) <= CrossoverParams.largest_region]
