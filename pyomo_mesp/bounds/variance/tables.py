"""A table of lower bounds on the kriging variance for each group of nearby targets.

s of the n *candidates* are to be observed, in order to predict the *targets*. C is the candidates'
covariance, and B holds their covariances with the targets.

A table orders the candidates nearest to its group. A *leaf* decides which of the first few are
chosen. Their number is its *depth*, and its *mask* has a bit for each. Its *value* is the group's
variance given those chosen and *all* the other candidates that it does not decide. More readings
never raise a variance, so the value is a lower bound for every subset that agrees with the leaf.
The leaves of a table cover every subset, and those that matter most are split further.

``prices.py`` gives each table a *price* for each of its variables. A leaf's *score* is its value
plus the prices of its chosen variables, and ``least`` is each table's least score. A leaf's
*weight* is exp(-(score - least) / temperature).
"""

from collections.abc import Callable
from copy import copy
from itertools import pairwise
from typing import TypeVar

import numpy as np

from pyomo_mesp.bounds.variance import compiled
from pyomo_mesp.bounds.variance.compiled import WIDTH
from pyomo_mesp.criteria.variance.scoring import inverted
from pyomo_mesp.criteria.variance.stored import Stored
from pyomo_mesp.problem.criterion import State
from pyomo_mesp.support import threads
from pyomo_mesp.support.arrays import Array, Indices
from pyomo_mesp.support.errors import DomainError


class VarianceTableParams:
    """The sizes of the tables, and the rule for merging leaves.

    Attributes:
        most_components: The most principal components of a group of targets that are counted.
        expected_chosen: A table has enough candidates that about this many of them are chosen.
            Those screen its targets from the more distant candidates. The number of candidates is
            kept between 24 and ``WIDTH``, if there are that many.
        merge_margin: Two sibling leaves are merged if their parent would rank behind the last leaf
            to be split by this share of the table's leaves.
    """

    most_components = 12
    expected_chosen = 13
    merge_margin = 0.05


_Result = TypeVar("_Result")


def _group_count(n: int, s: int) -> int:
    """The number of groups into which to divide the targets.

    Tables for large groups agree better on which candidates to choose. But they need more leaves,
    especially if few candidates are chosen.
    """
    return max(int(0.3 * n - 0.4 * s), n // 6, min(n, 8))


def _groups(B: Array, count: int) -> Indices:
    """Cluster the targets into at most ``count`` groups, and return each target's group number.

    This is k-means on the directions of B's columns, ignoring their signs.
    """
    sizes = np.linalg.norm(B, axis=0)
    D = (B / np.maximum(sizes, 1e-300)).T
    seeds = [int(sizes.argmax())]
    nearest = np.where(sizes > 0, -1.0, 2.0)
    while len(seeds) < count:
        nearest = np.maximum(nearest, np.abs(D @ D[seeds[-1]]))
        seeds.append(int(nearest.argmin()))
    centres = D[seeds]
    for _ in range(4):
        likeness = D @ centres.T
        group = np.abs(likeness).argmax(axis=1)
        centres = 0 * centres
        np.add.at(centres, group, D * np.sign(likeness[np.arange(len(D)), group, None]))
        centres /= np.maximum(np.linalg.norm(centres, axis=1, keepdims=True), 1e-300)
    return group


class VarianceTables:
    """All the tables for one criterion and subset size s.

    The variance of any subset is at least ``base`` plus, from each table, the value of the leaf
    that the subset agrees with.

    Attributes:
        informative: A mask of the candidates that are correlated with a target or another
            candidate.
        count: The number of those candidates.
        width: The number of candidates in each table.
        variables: A row of candidates for each table, nearest first.
        U, Z: For each table, the matrices from which ``compiled.unexplained`` computes values.
        masks, values, depths: The leaves of all the tables, one table after another.
        first: The position of each table's first leaf, followed by the number of leaves.
    """

    def __init__(self, criterion: Stored, s: int) -> None:
        self.informative = informative = criterion.B.any(axis=1) | (
            np.count_nonzero(criterion.C, axis=1) > 1
        )
        if not len(used := informative.nonzero()[0]):
            raise DomainError("no candidate explains anything")
        C = criterion.shifted(1.0, used)
        B = criterion.B[used]
        P, A, everything, error_bound = inverted(C, B)
        self.base = criterion.total - everything - 2 * error_bound - criterion.rounding_allowance
        self.s = s
        # The candidates that are not informative may account for some of the s chosen.
        self.count = len(used)
        s = max(s - (criterion.n - len(used)), 1)
        self.width = k = min(
            WIDTH, len(used), max(VarianceTableParams.expected_chosen * len(used) // s, 24)
        )
        group = _groups(B, min(B.shape[1], _group_count(len(used), s)))
        columns = [(group == g).nonzero()[0] for g in np.unique(group)]
        r = min(max(map(len, columns)), VarianceTableParams.most_components)
        nearest = np.empty((len(columns), k), np.intp)
        weights = np.zeros((len(columns), k, r))
        for t, targets in enumerate(columns):
            explained_alone = (B[:, targets] ** 2).sum(axis=1) / C.diagonal()
            near = nearest[t] = np.argsort(-explained_alone, kind="stable")[:k]
            part = A[np.ix_(near, targets)]
            if len(targets) > r:
                # Leaving out some of the targets' components can only lower their variance.
                part = part @ np.linalg.svd(part, full_matrices=False)[2][:r].T
            weights[t, :, : part.shape[1]] = part
        # Given all the other candidates, a table's candidates have a precision matrix L L'.
        # ``inverse`` is the inverse of L.
        inverse = np.linalg.inv(np.linalg.cholesky(P[nearest[:, :, None], nearest[:, None]]))
        self.U = np.ascontiguousarray(np.triu(inverse.mT))
        self.Z = inverse @ weights
        self.variables = used[nearest]
        count = len(columns)
        self.first = np.arange(count + 1)
        self.masks = np.zeros(count, np.int64)
        self.values = np.zeros(count)
        self.depths = np.zeros(count, np.int8)

    def __len__(self) -> int:
        return len(self.masks)

    def _by_tables(
        self, work_per_leaf: float, step: Callable[[slice, Indices], _Result]
    ) -> list[_Result]:
        """Call ``step`` on runs of consecutive tables, using threads if there is enough work.

        ``step`` gets the run as a slice, and the run's part of ``first`` including its end. Returns
        the results in order.
        """
        runs = threads.runs(self.first, work_per_leaf * len(self))
        return threads.spread(lambda run: step(run, self.first[run.start : run.stop + 1]), runs)

    def scored(self, prices: Array) -> tuple[Array, Array]:
        """Each leaf's score at these prices, and each table's least score."""
        scores = np.empty(len(self))
        least = np.empty(len(prices))
        padded = np.zeros((len(prices), compiled.WIDTH))
        padded[:, : self.width] = prices

        def score(run: slice, first: Indices) -> None:
            compiled.score(first, self.masks, self.values, padded[run], scores, least[run])

        self._by_tables(1e-8, score)
        return scores, least

    def _weighed(self, scores: Array, least: Array, temperature: float, pairs: Array) -> Array:
        """Return each table's total weight.

        Unless ``pairs`` is empty, the lower triangle of ``pairs[t]`` gains, for each pair of table
        t's variables, the weight of the leaves that choose both.
        """
        totals = np.empty(len(least))

        def weigh(run: slice, first: Indices) -> None:
            compiled.weigh(
                first, self.masks, scores, least[run], temperature, totals[run], pairs[run]
            )

        self._by_tables(2e-8, weigh)
        return totals

    def softened(self, scores: Array, least: Array, temperature: float) -> float:
        """The sum over the tables of the smoothed minimum (log-sum-exp) of their scores."""
        totals = self._weighed(scores, least, temperature, np.zeros((0,) * 3))
        return float((least - temperature * np.log(totals)).sum())

    def moments(self, scores: Array, least: Array, temperature: float) -> tuple[Array, Array]:
        """The means and covariances of each table's 0/1 choices, under the leaves' weights."""
        pairs = np.zeros((len(least), self.width, self.width))
        totals = self._weighed(scores, least, temperature, pairs)
        pairs = (pairs + np.tril(pairs, -1).mT) / totals[:, None, None]
        means = pairs.diagonal(0, 1, 2)
        return means, pairs - means[:, :, None] * means[:, None]

    def rises(self, scores: Array, least: Array, prices: Array, n: int) -> Array:
        """The total rise in the tables' least scores if a variable is out (row 0) or in (row 1)."""

        def margins(run: slice, first: Indices) -> Array:
            least_by_setting = np.full((2, *prices[run].shape), np.inf)
            compiled.margins(first, self.masks, self.depths, scores, prices[run], least_by_setting)
            return least_by_setting

        found = np.hstack(self._by_tables(1e-7, margins)) - least[:, None]
        return np.array([np.bincount(self.variables.ravel(), k.ravel(), n) for k in found])

    def split(
        self, scores: Array, prices: Array, above: Array, state: State, share: float
    ) -> "VarianceTables":
        """A copy with this share of each table's leaves split, lowest scores first.

        Sibling leaves whose scores have become high are merged again. A leaf is dropped if its
        score exceeds its table's entry in ``above``, or if it disagrees with a variable that
        ``state`` fixes.
        """
        limits = np.tile((-np.inf, np.inf, 0.0), (len(above), 1))
        spare = np.zeros(len(above), int)
        limits[:, 2] = above
        for t, (start, end) in enumerate(pairwise(self.first.tolist()) if share else ()):
            sample = slice(start, end, step := (end - start) // 1000 + 1)
            ranked = np.sort(scores[sample][self.depths[sample] < self.width])
            if len(ranked):
                count = spare[t] = int(share * (end - start)) + 4
                places = (
                    (count - 1) // step,
                    (count + int(VarianceTableParams.merge_margin * (end - start))) // step,
                )
                limits[t, :2] = ranked.take(places, mode="clip")
        bits = 1 << np.arange(self.width)
        ones, zeros = ((state[self.variables] == value) @ bits for value in (1, 0))

        def split(run: slice, first: Indices) -> list[np.ndarray]:
            """Split one run of tables, and return its leaf counts, masks, values and depths."""
            low = first[0]
            high = first[-1]
            ends = np.empty_like(first)
            old = [k[low:high] for k in (self.masks, self.values, self.depths, scores)]
            new = [np.empty(high - low + 2 * spare[run].sum(), k.dtype) for k in old[:3]]
            per_table = (
                prices[run],
                limits[run],
                self.U[run],
                self.Z[run],
                self.s,
                ones[run],
                zeros[run],
            )
            compiled.split(first - low, *old, *per_table, ends, *new)
            return [np.diff(ends), *(k[: ends[-1]] for k in new)]

        result = copy(self)
        parts = self._by_tables(2e-7, split)
        counts, result.masks, result.values, result.depths = map(
            np.concatenate, zip(*parts, strict=True)
        )
        result.first = np.append(0, counts.cumsum())
        return result

    @property
    def is_empty(self) -> bool:
        """Whether some table has no leaf left, which means that every subset is ruled out."""
        return not np.diff(self.first).all()

    @property
    def is_whole(self) -> bool:
        """Whether every leaf decides all its table's variables, so that none can be split."""
        return bool((self.depths == self.width).all())
