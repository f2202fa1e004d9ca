"""The constraint that no two chosen sites are closer together than a minimum distance.

The constraint is tested from the coordinates, so it needs no linear row for each pair of sites. A
*close pair* is two sites that may not both be chosen. x is the vector of binary choices.
"""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from pyomo_mesp.support.arrays import Array, Indices, Mask


class SpacingParams:
    """The tolerance on the distance, and the limits for writing close pairs as linear rows.

    Attributes:
        rounding: The distance is reduced by this share, so that two sites which are exactly the
            minimum distance apart are still allowed after rounding.
        few_sites: Rows tighten the relaxations, so with up to this many sites every close pair gets
            one.
        few_pairs: With more sites, the close pairs get rows only if there are at most this many
            pairs.
    """

    rounding = 1e-9
    few_sites = 2500
    few_pairs = 50_000


class Spacing:
    """A minimum distance between the chosen sites.

    Attributes:
        points: The coordinates of the first variables. Any later variables are slacks, which only
            pad the subset to a fixed size. They have no location, and are never too close to
            anything.
        distance: The minimum distance.
        reach: The distance less its tolerance. Two sites within this of each other are a close
            pair.
    """

    def __init__(self, points: Array, distance: float) -> None:
        self.points = points
        self.distance = distance
        self.reach = distance * (1 - SpacingParams.rounding)

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.points, balanced_tree=False)

    def _sites(self, variables: Indices) -> Indices:
        """The given variables without the slacks."""
        return variables[variables < len(self.points)]

    def pairs(self, variables: Indices) -> Indices:
        """The close pairs among ``variables``, as pairs of positions in it.

        Slacks must come last.
        """
        tree = KDTree(self.points[self._sites(variables)])
        return tree.query_pairs(self.reach, output_type="ndarray")

    def allows(self, members: Indices) -> bool:
        """Whether no two of these variables are too close."""
        return not len(self.pairs(members))

    def near(self, members: Indices, n: int) -> Mask:
        """A mask of the n variables that are too close to some member other than themselves."""
        too_close = np.zeros(n, bool)
        for i in self._sites(members).tolist():
            around = np.array(self._tree.query_ball_point(self.points[i], self.reach))
            too_close[around[around != i]] = True
        return too_close

    def crowding(self, members: Indices, others: Indices) -> Mask:
        """A matrix that is True where a member (row) is too close to one of ``others`` (column)."""
        too_close = np.zeros((len(members), len(others)), bool)
        rows = members < len(self.points)
        columns = others < len(self.points)
        squares = np.zeros((rows.sum(), columns.sum()))
        for axis in self.points.T:
            squares += (axis[members[rows], None] - axis[others[columns]]) ** 2
        too_close[np.ix_(rows, columns)] = squares <= self.reach**2
        return too_close

    def has_few_pairs(self, variables: Indices) -> bool:
        """Whether these variables have few enough close pairs to write a row for each."""
        if len(points := self.points[self._sites(variables)]) <= SpacingParams.few_sites:
            return True
        # Any two sites in one grid cell are a close pair. That gives a quick answer for a large
        # distance, where exact counting is slow.
        if (counts := self._cell_counts(points)) @ (counts - 1) > 2 * SpacingParams.few_pairs:
            return False
        tree = KDTree(points)
        return tree.count_neighbors(tree, self.reach) - len(points) <= 2 * SpacingParams.few_pairs

    def rows(self, variables: Indices, n: int) -> sparse.csr_array:
        """The matrix of ``A x <= 1``: n columns, and a row for each close pair of ``variables``."""
        pairs = variables[self.pairs(variables)]
        pairs = pairs[np.lexsort(pairs.T[::-1])]
        entries = np.ones(pairs.size), pairs.ravel(), np.arange(0, pairs.size + 1, 2)
        return sparse.csr_array(entries, (len(pairs), n))

    def capacity(self) -> int:
        """An upper bound on the number of sites that can be chosen together."""
        return len(self._cell_counts(self.points))

    def _cell_counts(self, points: Array) -> Indices:
        """The number of sites in each occupied cell of a grid whose cells allow one chosen site.

        If such a grid would be too large, or have over three dimensions, each site gets its own
        cell.
        """
        side = 0.999 * self.reach / np.sqrt(points.shape[1])
        offsets = points - points.min(axis=0)
        if not offsets.max() < 1e5 * side or points.shape[1] > 3:
            return np.ones(len(points), np.intp)
        keys = (offsets / side).astype(np.int64) @ 2 ** (20 * np.arange(points.shape[1]))
        return np.unique(keys, return_counts=True)[1]
