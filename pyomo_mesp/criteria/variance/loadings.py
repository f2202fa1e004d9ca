"""The covariances of the candidates with the targets, which are called their loadings."""

from typing import Any

import numpy as np
from scipy.linalg import lapack, qr

from pyomo_mesp.covariances.form import CovarianceForm
from pyomo_mesp.support.arrays import Array, Indices, Mask
from pyomo_mesp.support.limits import afford, overdue

# The most entries that are kept, and the most that are computed at once.
KEPT = 42_000_000
_AT_ONCE = 2**21
# Searches steer by no more targets than this.
_STEERING = 4096
# The most candidates whose covariance is factorised to see if it is singular.
_FACTORISED = 3000
# About what an entry costs, in the operations of a matrix product.
FLOPS_EACH = 600


def narrowed(B: Array) -> Array:
    """A matrix with the same B B', and no more columns than rows."""
    if B.shape[1] <= len(B) or not len(B):
        return B
    afford(4 * B.size * len(B))
    return qr(B.T, mode="raw", check_finite=False)[1][: len(B)].T


def strips(count: int, width: int) -> list[slice]:
    """Runs of rows that are small enough to compute at once."""
    step = max(_AT_ONCE // max(width, 1), 1)
    return [slice(start, start + step) for start in range(0, count, step)]


def _is_singular(form: CovarianceForm, rows: Indices) -> bool:
    margin = 3 * form.ridge[rows]
    if (form.independent_noise[rows] > margin).all():
        return False
    if len(rows) > _FACTORISED:
        return True
    return bool(lapack.dpotrf((form.block(rows) - np.diag(margin)).T, overwrite_a=1)[1])


class Loadings:
    """Each is times ``factor``, so that the mean over the targets becomes a sum of squares.

    Rows are variables of the form, or -1 for a slack, whose loadings are zero.

    Attributes:
        singular: Whether the candidates' covariance may not be positive definite without its ridge.
    """

    def __init__(
        self, form: CovarianceForm, candidates: Indices, targets: Indices, factor: float
    ) -> None:
        self.form = form
        self.candidates = candidates
        self.targets = targets
        self.factor = factor
        self.singular = _is_singular(form, candidates)
        # Rows of ``steering``, and which are filled in. Threads may share it, so it is one object.
        self._kept: tuple[Array, Mask] | None = None
        # The latest rows of ``rough`` with their loadings, and the latest subset with its value.
        self._rough = np.zeros(0, np.intp), np.zeros((0, 0))
        self.valued = b"", 0.0
        self._sketches: dict[int, Array | None] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_kept": None, "_rough": (np.zeros(0, np.intp), np.zeros((0, 0)))}

    def exact(self, rows: Indices, part: slice = slice(None)) -> Array:
        """On these of the targets."""
        if part == slice(None) and self.is_kept and not self.is_sketched:
            return self.steering(rows)
        return self._computed(rows, None, part)

    def _computed(self, rows: Indices, sketch: Array | None, part: slice = slice(None)) -> Array:
        if sketch is None:
            found = self.form.between(rows, self.targets[part])
        else:
            found = self.form.with_sketch(rows, sketch)
        found *= self.factor
        found[rows < 0] = 0.0
        return found

    def whole(self, rows: Indices) -> Array:
        """``exact``, but ``narrowed`` if there are too many targets to keep."""
        afford(FLOPS_EACH * len(rows) * len(self.targets) * (self._kept is None))
        if len(rows) * len(self.targets) <= KEPT // 2 or len(self.targets) <= 2 * len(rows):
            return self.exact(rows)
        found = np.zeros((len(rows), 0))
        step = 4 * len(rows) + 2000
        for start in range(0, len(self.targets), step):
            found = narrowed(np.hstack((found, self.exact(rows, slice(start, start + step)))))
        return found

    def _sketch(self, count: int) -> Array | None:
        if count not in self._sketches:
            many = len(self.targets) > count
            self._sketches[count] = self.form.sketch(self.targets, count) if many else None
        return self._sketches[count]

    @property
    def is_sketched(self) -> bool:
        """Whether ``steering`` has stand-ins for the targets."""
        return self._sketch(_STEERING) is not None

    @property
    def width(self) -> int:
        """That of ``steering``."""
        sketch = self._sketch(_STEERING)
        return len(self.targets) if sketch is None else len(sketch)

    @property
    def is_kept(self) -> bool:
        """Whether a row of ``steering`` is computed only once."""
        return len(self.candidates) * self.width <= KEPT

    def steering(self, rows: Indices) -> Array:
        """Loadings with about the same inner products, on few enough targets to search by."""
        sketch = self._sketch(_STEERING)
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
        """The same for very many rows, on fewer targets. Those that time leaves out are zero."""
        if np.array_equal(rows, (latest := self._rough)[0]):
            return latest[1]
        count = max(KEPT // 4 // max(len(rows), 1), 200)
        sketch = self._sketch(1 << count.bit_length() - 1) if count < self.width else None
        found = np.zeros((len(rows), self.width if sketch is None else len(sketch)))
        for part in strips(*found.shape):
            own = rows[part]
            found[part] = self.steering(own) if sketch is None else self._computed(own, sketch)
            if overdue():
                return found
        self._rough = rows, found
        return found
