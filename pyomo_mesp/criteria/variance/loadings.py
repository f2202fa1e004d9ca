"""Computing and caching the *loadings*, which are the candidates' covariances with the targets.

The candidates are the variables that may be chosen, and the targets are those whose variance of
prediction is minimised. A matrix of loadings has a row for each candidate and a column for each
target. The criterion depends only on the inner products of its rows. So the heuristics may use a
*sketch*: a few artificial targets that give about the same inner products as very many real ones.
"""

from typing import Any

import numpy as np
from scipy.linalg import lapack, qr

from pyomo_mesp.covariances.form import CovarianceForm
from pyomo_mesp.support.arrays import Array, Indices, Mask
from pyomo_mesp.support.limits import afford, overdue
from pyomo_mesp.support.work import charge


class LoadingsParams:
    """The limits on the memory and time that loadings take.

    Attributes:
        most_cached: The most loadings that are kept in memory. Other limits on loadings are
            multiples of it, here and in the bound of ``spectral.py``.
        batch_entries: The most loadings that are computed at once.
        most_search_targets: With more targets than this, the heuristics use a sketch of at most
            this size, if the covariance can make one.
        most_factorised: The most candidates whose covariance is factorised to see whether it is
            singular. With more, it is assumed to be singular unless each has independent noise.
        flops_per_entry: About what one loading costs, in the operations of a matrix product.
        work_per_entry: The same cost in units of work, which are about seconds.
    """

    most_cached = 42_000_000
    batch_entries = 2**21
    most_search_targets = 4096
    most_factorised = 3000
    flops_per_entry = 600
    work_per_entry = 5e-9


def narrowed(B: Array) -> Array:
    """Return a matrix N with N N' = B B', and with no more columns than rows."""
    if B.shape[1] <= len(B) or not len(B):
        return B
    afford(4 * B.size * len(B))
    return qr(B.T, mode="raw", check_finite=False)[1][: len(B)].T


def strips(count: int, width: int) -> list[slice]:
    """Split ``count`` rows of ``width`` entries into slices small enough to compute at once."""
    step = max(LoadingsParams.batch_entries // max(width, 1), 1)
    return [slice(start, start + step) for start in range(0, count, step)]


def _is_singular(form: CovarianceForm, rows: Indices) -> bool:
    """Whether the covariance of these variables may be singular to working precision.

    It is not if each has enough independent noise. Failing that, the answer is True without a test
    if there are too many to factorise.
    """
    margin = 3 * form.ridge[rows]
    if (form.independent_noise[rows] > margin).all():
        return False
    if len(rows) > LoadingsParams.most_factorised:
        return True
    return bool(lapack.dpotrf((form.block(rows) - np.diag(margin)).T, overwrite_a=1)[1])


class Loadings:
    """The loadings of a covariance's candidates on its targets.

    The methods take ``rows``, which are indices in the covariance. An index of -1 stands for a
    slack, a dummy variable whose loadings are zero.

    Attributes:
        form: The covariance of the candidates and the targets.
        factor: Every loading is multiplied by this, so that a mean over the targets becomes a plain
            sum of squares.
        weights: Each target's weight in that mean, with a mean of 1, or None if all are equal. A
            target's loadings are also multiplied by the square root of its weight.
        singular: Whether the candidates' covariance may be singular to working precision.
        valued: The criterion's cache of the last subset that it valued, as bytes, with its value.
    """

    weights: Array | None = None

    def __init__(
        self,
        form: CovarianceForm,
        candidates: Indices,
        targets: Indices,
        factor: float,
        weights: Array | None = None,
    ) -> None:
        self.form = form
        self.weights = weights
        self.candidates = candidates
        self.targets = targets
        self.factor = factor
        self.singular = _is_singular(form, candidates)
        # The cache of ``approximate``: a row for each candidate, and a mask of the rows that are
        # filled in. They form one tuple so that threads always see a matching pair.
        self._kept: tuple[Array, Mask] | None = None
        # The last argument of ``rough``, with its result.
        self._rough = np.zeros(0, np.intp), np.zeros((0, 0))
        self.valued = b"", 0.0
        self._sketches: dict[int, Array | None] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_kept": None, "_rough": (np.zeros(0, np.intp), np.zeros((0, 0)))}

    def exact(self, rows: Indices, part: slice = slice(None)) -> Array:
        """The true loadings of these rows, on the slice ``part`` of the targets."""
        if part == slice(None) and self.is_kept and not self.is_sketched:
            return self.approximate(rows)
        return self._computed(rows, None, part)

    def _computed(self, rows: Indices, sketch: Array | None, part: slice = slice(None)) -> Array:
        """Compute loadings on the sketch or, with None, on the slice ``part`` of the targets."""
        if sketch is None:
            found = self.form.with_targets(rows, self.targets[part])
            if self.weights is not None:
                found *= np.sqrt(self.weights[part])
        else:
            found = self.form.with_sketch(rows, sketch)
        found *= self.factor
        found[rows < 0] = 0.0
        return found

    def whole(self, rows: Indices) -> Array:
        """Return a matrix whose rows have the same inner products as these rows' true loadings.

        It is the loadings themselves if they fit in memory. Otherwise their columns are compressed,
        a batch at a time, by ``narrowed``.
        """
        afford(
            LoadingsParams.flops_per_entry * len(rows) * len(self.targets) * (self._kept is None)
        )
        if len(rows) * len(self.targets) <= LoadingsParams.most_cached // 2 or len(
            self.targets
        ) <= 2 * len(rows):
            return self.exact(rows)
        found = np.zeros((len(rows), 0))
        step = 4 * len(rows) + 2000
        for start in range(0, len(self.targets), step):
            found = narrowed(np.hstack((found, self.exact(rows, slice(start, start + step)))))
        return found

    def _sketch(self, count: int) -> Array | None:
        """A cached sketch of at most ``count`` targets, or None if none is needed or available."""
        if count not in self._sketches:
            many = len(self.targets) > count
            self._sketches[count] = (
                self.form.sketch(self.targets, count, self.weights) if many else None
            )
        return self._sketches[count]

    @property
    def is_sketched(self) -> bool:
        """Whether ``approximate`` uses a sketch in place of the real targets."""
        return self._sketch(LoadingsParams.most_search_targets) is not None

    @property
    def width(self) -> int:
        """The number of columns that ``approximate`` returns."""
        sketch = self._sketch(LoadingsParams.most_search_targets)
        return len(self.targets) if sketch is None else len(sketch)

    @property
    def is_kept(self) -> bool:
        """Whether the rows of ``approximate`` fit in memory, so that each is computed only once."""
        return len(self.candidates) * self.width <= LoadingsParams.most_cached

    def charge_for(self, rows: int, columns: int) -> None:
        """Charge the work of computing so many loadings, unless they are computed only once."""
        if not self.is_kept or columns > self.width:
            charge(LoadingsParams.work_per_entry * rows * columns)

    def approximate(self, rows: Indices) -> Array:
        """The loadings that the heuristics use: on a sketch if there is one, or else exact."""
        sketch = self._sketch(LoadingsParams.most_search_targets)
        if not self.is_kept:
            return self._computed(rows, sketch)
        if self._kept is None:
            self._kept = np.zeros((n := len(self.candidates), self.width)), np.zeros(n, bool)
        kept, known = self._kept
        places = self.candidates.searchsorted(rows)
        missing = places[~known[places]]
        for part in strips(len(missing), self.width):
            kept[missing[part]] = self._computed(self.candidates[missing[part]], sketch)
        known[missing] = True
        found = kept[places]
        found[rows < 0] = 0.0
        return found

    def rough(self, rows: Indices) -> Array:
        """Like ``approximate``, but on a smaller sketch if there are very many rows.

        If the time limit passes, the rows that have not been computed yet are left as zeros.
        """
        count = max(LoadingsParams.most_cached // 4 // max(len(rows), 1), 200)
        charge(LoadingsParams.work_per_entry * len(rows) * min(count, self.width))
        if np.array_equal(rows, (latest := self._rough)[0]):
            return latest[1]
        sketch = self._sketch(1 << count.bit_length() - 1) if count < self.width else None
        found = np.zeros((len(rows), self.width if sketch is None else len(sketch)))
        for part in strips(*found.shape):
            batch = rows[part]
            found[part] = (
                self.approximate(batch) if sketch is None else self._computed(batch, sketch)
            )
            if overdue():
                return found
        self._rough = rows, found
        return found
