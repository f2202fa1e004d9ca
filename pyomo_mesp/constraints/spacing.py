"""The rule that no two chosen sites are closer than a distance, without a row for each pair."""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from pyomo_mesp.support.arrays import Array, Indices, Mask

# Sites that are exactly the distance apart may come out this much closer by rounding.
_ROUNDING = 1e-9
# Rows sharpen the bounds, so up to this many sites, or this many pairs, each pair gets one.
FEW_SITES = 2500
FEW_PAIRS = 50_000


class Spacing:
    """The ``points`` are those of the first variables. Any others are slacks, and near nothing."""

    def __init__(self, points: Array, distance: float) -> None:
        self.points = points
        self.distance = distance
        self.reach = distance * (1 - _ROUNDING)

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.points, balanced_tree=False)

    def _sites(self, variables: Indices) -> Indices:
        return variables[variables < len(self.points)]

    def pairs(self, variables: Indices) -> Indices:
        """The places in ``variables`` of each two that are too close. Slacks must come last."""
        tree = KDTree(self.points[self._sites(variables)])
        return tree.query_pairs(self.reach, output_type="ndarray")

    def allows(self, members: Indices) -> bool:
        return not len(self.pairs(members))

    def near(self, members: Indices, n: int) -> Mask:
        """Which of the n variables are too close to one of these, other than itself."""
        found = np.zeros(n, bool)
        for i in self._sites(members).tolist():
            around = np.array(self._tree.query_ball_point(self.points[i], self.reach))
            found[around[around != i]] = True
        return found

    def crowding(self, members: Indices, others: Indices) -> Mask:
        """For each member and each other variable, whether they are too close."""
        found = np.zeros((len(members), len(others)), bool)
        rows = members < len(self.points)
        columns = others < len(self.points)
        squares = np.zeros((rows.sum(), columns.sum()))
        for axis in self.points.T:
            squares += (axis[members[rows], None] - axis[others[columns]]) ** 2
        found[np.ix_(rows, columns)] = squares <= self.reach**2
        return found

    def is_short(self, variables: Indices) -> bool:
        """Whether these variables have few enough close pairs to list."""
        if len(points := self.points[self._sites(variables)]) <= FEW_SITES:
            return True
        # Two sites in one box are a pair. That settles it for a wide distance, where counting is
        # slow.
        if (counts := self._boxes(points)) @ (counts - 1) > 2 * FEW_PAIRS:
            return False
        tree = KDTree(points)
        return tree.count_neighbors(tree, self.reach) - len(points) <= 2 * FEW_PAIRS

    def rows(self, variables: Indices, n: int) -> sparse.csr_array:
        """``A x <= 1``, with a row for each close pair among these of the n variables."""
        pairs = variables[self.pairs(variables)]
        pairs = pairs[np.lexsort(pairs.T[::-1])]
        entries = np.ones(pairs.size), pairs.ravel(), np.arange(0, pairs.size + 1, 2)
        return sparse.csr_array(entries, (len(pairs), n))

    def capacity(self) -> int:
        """No more sites than this can be chosen."""
        return len(self._boxes(self.points))

    def _boxes(self, points: Array) -> Indices:
        """How many sites are in each box of a grid so fine that a box takes one at most."""
        side = 0.999 * self.reach / np.sqrt(points.shape[1])
        offsets = points - points.min(axis=0)
        if not offsets.max() < 1e5 * side or points.shape[1] > 3:
            return np.ones(len(points), np.intp)
        keys = (offsets / side).astype(np.int64) @ 2 ** (20 * np.arange(points.shape[1]))
        return np.unique(keys, return_counts=True)[1]
