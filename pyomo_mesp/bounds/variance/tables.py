"""A table of variances for each group of nearby targets.

A table takes the candidates nearest to its group in turn. A *leaf* says which of the first few are
chosen, and its value is the group's variance given those and *all* the later candidates. More
readings never raise a variance, so that is a lower bound for every subset that agrees with the
leaf. The leaves of a table cover every subset, and those that matter most are split further.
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

# The components of a group of targets that count.
_COMPONENTS = 12
# A table reaches as far as it takes to hold about this many chosen, which screen off the rest.
_CHOSEN = 13
# Two leaves merge if their parent would rank this share of the table behind the last one split.
_STALE = 0.05
_Result = TypeVar("_Result")


def _group_count(n: int, s: int) -> int:
    """Large groups agree better on x. They need more leaves, the more so if few are chosen."""
    return max(int(0.3 * n - 0.4 * s), n // 6, min(n, 8))


def _groups(B: Array, count: int) -> Indices:
    """A number for each target. Targets are alike if their loadings point the same way."""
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
    """The variance of any subset is at least ``base`` plus the values of its leaves.

    Attributes:
        variables: Those of each table, nearest first.
        first, masks, values, depths: The leaves, as the kernels take them.
    """

    def __init__(self, criterion: Stored, s: int) -> None:
        self.real = real = criterion.B.any(axis=1) | (np.count_nonzero(criterion.C, axis=1) > 1)
        if not len(own := real.nonzero()[0]):
            raise DomainError("no candidate explains anything")
        C = criterion.shifted(1.0, own)
        B = criterion.B[own]
        P, A, everything, doubt = inverted(C, B)
        self.base = criterion.total - everything - 2 * doubt - criterion.play
        self.s = s
        # The other variables may take up some of the picks.
        self.count = len(own)
        s = max(s - (criterion.n - len(own)), 1)
        self.width = k = min(WIDTH, len(own), max(_CHOSEN * len(own) // s, 24))
        group = _groups(B, min(B.shape[1], _group_count(len(own), s)))
        columns = [(group == g).nonzero()[0] for g in np.unique(group)]
        r = min(max(map(len, columns)), _COMPONENTS)
        nearest = np.empty((len(columns), k), np.intp)
        weights = np.zeros((len(columns), k, r))
        for t, aimed in enumerate(columns):
            alone = (B[:, aimed] ** 2).sum(axis=1) / C.diagonal()
            near = nearest[t] = np.argsort(-alone, kind="stable")[:k]
            part = A[np.ix_(near, aimed)]
            if len(aimed) > r:
                # Leaving out some of the targets' components can only lower their variance.
                part = part @ np.linalg.svd(part, full_matrices=False)[2][:r].T
            weights[t, :, : part.shape[1]] = part
        # Given all the other candidates, these have the precision L L'.
        inverse = np.linalg.inv(np.linalg.cholesky(P[nearest[:, :, None], nearest[:, None]]))
        self.U = np.ascontiguousarray(np.triu(inverse.mT))
        self.Z = inverse @ weights
        self.variables = own[nearest]
        count = len(columns)
        self.first = np.arange(count + 1)
        self.masks = np.zeros(count, np.int64)
        self.values = np.zeros(count)
        self.depths = np.zeros(count, np.int8)

    def __len__(self) -> int:
        return len(self.masks)

    def _by_tables(self, each: float, step: Callable[[slice, Indices], _Result]) -> list[_Result]:
        """Take a step on runs of tables, on threads if ``each`` leaf's work makes that pay.

        It gets the run, and where each of those tables begins and the last one ends.
        """
        runs = threads.runs(self.first, each * len(self))
        return threads.spread(lambda run: step(run, self.first[run.start : run.stop + 1]), runs)

    def scored(self, prices: Array) -> tuple[Array, Array]:
        """Each leaf's value plus the prices of its chosen, and each table's least."""
        scores = np.empty(len(self))
        least = np.empty(len(prices))
        padded = np.zeros((len(prices), compiled.WIDTH))
        padded[:, : self.width] = prices

        def score(run: slice, first: Indices) -> None:
            compiled.score(first, self.masks, self.values, padded[run], scores, least[run])

        self._by_tables(1e-8, score)
        return scores, least

    def _weighed(self, scores: Array, least: Array, temperature: float, pairs: Array) -> Array:
        """Each table's total weight. If there is room, ``pairs`` gains that of each pair."""
        totals = np.empty(len(least))

        def weigh(run: slice, first: Indices) -> None:
            compiled.weigh(
                first, self.masks, scores, least[run], temperature, totals[run], pairs[run]
            )

        self._by_tables(2e-8, weigh)
        return totals

    def softened(self, scores: Array, least: Array, temperature: float) -> float:
        """The sum of the tables' soft minima."""
        totals = self._weighed(scores, least, temperature, np.zeros((0,) * 3))
        return float((least - temperature * np.log(totals)).sum())

    def moments(self, scores: Array, least: Array, temperature: float) -> tuple[Array, Array]:
        """The means and covariances of each table's variables, under the leaves' weights."""
        pairs = np.zeros((len(least), self.width, self.width))
        totals = self._weighed(scores, least, temperature, pairs)
        pairs = (pairs + np.tril(pairs, -1).mT) / totals[:, None, None]
        means = pairs.diagonal(0, 1, 2)
        return means, pairs - means[:, :, None] * means[:, None]

    def rises(self, scores: Array, least: Array, prices: Array, n: int) -> Array:
        """Rows of how much the least scores rise in all, with each variable out and with it in."""

        def margins(run: slice, first: Indices) -> Array:
            own = np.full((2, *prices[run].shape), np.inf)
            compiled.margins(first, self.masks, self.depths, scores, prices[run], own)
            return own

        found = np.hstack(self._by_tables(1e-7, margins)) - least[:, None]
        return np.array([np.bincount(self.variables.ravel(), k.ravel(), n) for k in found])

    def split(
        self, scores: Array, prices: Array, above: Array, state: State, share: float
    ) -> "VarianceTables":
        """With this share of each table's leaves split, lowest scores first.

        Splits that have ceased to matter are undone. Leaves are dropped if they score ``above``
        their table's limit, or disagree with the state.
        """
        limits = np.tile((-np.inf, np.inf, 0.0), (len(above), 1))
        spare = np.zeros(len(above), int)
        limits[:, 2] = above
        for t, (start, end) in enumerate(pairwise(self.first.tolist()) if share else ()):
            sample = slice(start, end, step := (end - start) // 1000 + 1)
            ranked = np.sort(scores[sample][self.depths[sample] < self.width])
            if len(ranked):
                count = spare[t] = int(share * (end - start)) + 4
                places = (count - 1) // step, (count + int(_STALE * (end - start))) // step
                limits[t, :2] = ranked.take(places, mode="clip")
        bits = 1 << np.arange(self.width)
        ones, zeros = ((state[self.variables] == value) @ bits for value in (1, 0))

        def split(run: slice, first: Indices) -> list[np.ndarray]:
            """Each table's new number of leaves, and their masks, values and depths."""
            low = first[0]
            high = first[-1]
            ends = np.empty_like(first)
            old = [k[low:high] for k in (self.masks, self.values, self.depths, scores)]
            new = [np.empty(high - low + 2 * spare[run].sum(), k.dtype) for k in old[:3]]
            own = prices[run], limits[run], self.U[run], self.Z[run], self.s, ones[run], zeros[run]
            compiled.split(first - low, *old, *own, ends, *new)
            return [np.diff(ends), *(k[: ends[-1]] for k in new)]

        own = copy(self)
        parts = self._by_tables(2e-7, split)
        counts, own.masks, own.values, own.depths = map(np.concatenate, zip(*parts, strict=True))
        own.first = np.append(0, counts.cumsum())
        return own

    @property
    def is_empty(self) -> bool:
        """Whether some table has no leaf left, so that no subset has."""
        return not np.diff(self.first).all()

    @property
    def is_whole(self) -> bool:
        """Whether no leaf can be split."""
        return bool((self.depths == self.width).all())
