"""A bound for very many candidates: s readings explain at most s principal components.

Let the targets' covariance have the eigenvalues l_k, and let a subset explain q_k of the kth. Then
the q_k / l_k are at most 1, and add up to at most s. So, for any level mu,

    explained <= s mu + the sum over l_k > mu of (1 - mu / l_k) q_k.

The last sum is what the subset explains of a few made-up targets, and virtual noise bounds that.
Many targets are dealt into classes that each cover the whole region, and each class is bounded so.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, cast

import numpy as np
from scipy.linalg import eigh

from pyomo_mesp.criteria.variance.loadings import FLOPS_EACH, KEPT, Loadings, strips
from pyomo_mesp.criteria.variance.noise import NoisePoint, VirtualNoise, capped, independent_noise
from pyomo_mesp.problem.pricer import Pricer
from pyomo_mesp.relaxations.base import Relaxation
from pyomo_mesp.support.arrays import Array, Indices
from pyomo_mesp.support.limits import afford
from pyomo_mesp.support.results import Cut
from pyomo_mesp.support.rounding import rounding_margin

# The targets in a class: if there are few classes, and if there are many.
_LARGE_CLASS = 1600
_SMALL_CLASS = 500
_FEW = 4
# The most candidates for which a stored matrix's least eigenvalue is found.
_LEAST_EIGENVALUE = 3000
# A reading with less independent noise than this share gains nothing from virtual noise.
_NOISY = 1e-6


class Components:
    """The targets' principal components, as far as s readings call for them.

    The work is kept class by class, so a time limit loses none of it.
    """

    def __init__(self, loadings: Loadings) -> None:
        self.loadings = loadings
        # For the latest s: the classes done, their constant and their loadings. Threads may share
        # it, so it is replaced whole.
        self._work: tuple[int, int, float, list[Array]] = 0, 0, 0.0, []

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_work": (0, 0, 0.0, [])}

    @cached_property
    def noise(self) -> Array:
        """The variance of each candidate's independent noise, or zeros if that is of no use."""
        form = self.loadings.form
        rows = self.loadings.candidates
        d = form.independent_noise[rows]
        if not d.any() and len(rows) <= _LEAST_EIGENVALUE:
            d = independent_noise(form.dominant(rows), 0 * d)
        d = d - 3 * form.ridge[rows]
        affordable = len(rows) * len(self.loadings.targets) <= 4 * KEPT
        return d if affordable and (d >= _NOISY * form.variances[rows]).all() else np.zeros(len(d))

    def bound(self, s: int) -> tuple[float, Array]:
        """s mu, and the candidates' loadings on the made-up targets, over all the classes."""
        count = -(-len(self.loadings.targets) // _LARGE_CLASS)
        count = count if count <= _FEW else _prime(len(self.loadings.targets) // _SMALL_CLASS)
        _, done, constant, parts = work if (work := self._work)[0] == s else (s, 0, 0.0, [])
        for k in range(done, count):
            more, part = self._class(slice(k, None, count), s, KEPT // (2 * count))
            constant = constant + more
            parts = [*parts, part]
            self._work = s, k + 1, constant, parts
        whole = np.hstack(parts) if parts[1:] else parts[0]
        self._work = s, count, constant, [whole]
        return constant, whole

    def _class(self, part: slice, s: int, entries: int) -> tuple[float, Array]:
        loadings = self.loadings
        rows = self.loadings.candidates
        noise = float(self.noise.mean())
        size = len(targets := loadings.targets[part])
        afford(10 * size**3 + FLOPS_EACH * size * len(rows) * bool(noise))
        k = min(max(min(8 * s + 20, entries // len(rows)) * bool(noise), s + 1), size)
        values, V = eigh(loadings.form.dominant(targets), subset_by_index=(size - k, size - 1))
        values = np.maximum(values[::-1], 0.0)
        V = V[:, ::-1]
        weight = loadings.factor**2
        rounding = 4 * s * rounding_margin(size) * values[0]
        if not noise:
            return weight * float(values[:s].sum() + rounding), np.zeros((len(rows), 0))
        # The best level is where the q_k / l_k add up to s, taken at an x that is spread evenly.
        kept = min(int(np.cumsum(values / (values + noise * size / s)).searchsorted(s)), k - 1)
        level = float(values[kept])
        B = np.empty((len(rows), kept))
        V = V[:, :kept] * np.sqrt(1.0 - level / np.maximum(values[:kept], max(level, 1e-300)))
        for strip in strips(len(rows), size):
            B[strip] = loadings.exact(rows[strip], part) @ V
        return weight * float(s * level + rounding), B


def _prime(least: int) -> int:
    """Every kth cell of a grid would make stripes if k divided its width."""
    return next(k for k in range(least, 2 * least + 2) if all(k % j for j in range(2, k)))


class SpectralPricer(Pricer):
    """For the variables that are these ``rows`` of the covariance, with -1 for a slack.

    Args:
        between: The covariances of some variables' readings with others'.
    """

    def __init__(
        self, components: Components, rows: Indices, between: Callable[[Indices, Indices], Array],
        variances: Array, total: float,
    ) -> None:  # fmt: skip
        self.components = components
        self.between = between
        self.variances = variances
        self.total = total
        self.real = rows >= 0
        self.places = components.loadings.candidates.searchsorted(rows)

    def _data(self, variables: Indices, B: Array) -> tuple[Array, Array]:
        """Their loadings and noise. With no loadings, any noise that is small enough will do."""
        places = self.places[variables]
        real = self.real[variables]
        d = np.maximum(self.components.noise[places], 1e-15 * self.variances[variables])
        return B[places] * real[:, None], np.where(real, d, 0.5)

    def relaxation(self, inside: Indices, s: int) -> Relaxation:
        constant, whole = self.components.bound(s)
        B, d = self._data(inside, whole)
        C = self.between(inside, inside)
        loadings = self.components.loadings
        constant += rounding_margin(len(loadings.targets)) * self.total
        C -= np.diag(
            loadings.form.ridge[loadings.candidates[self.places[inside]]] * self.real[inside]
        )
        return _OnWorkingSet((C + C.T) / 2, d, B, constant - self.total, whole)

    def extend(
        self, relaxation: Relaxation, x: Array, psi: Array, inside: Indices, held: Array | None
    ) -> tuple[Cut, Array]:
        point = cast(NoisePoint, relaxation.at(x, psi))
        whole = cast(_OnWorkingSet, relaxation).whole
        cut = point.cut()
        slope = np.zeros(n := len(self.real))
        for strip in strips(n * bool(whole.size), len(inside) + whole.shape[1]):
            part = np.arange(n)[strip]
            afford(FLOPS_EACH * len(part) * len(inside))
            B, d = self._data(part, whole)
            R = B - self.between(part, inside[point.used]) @ point.H
            slope[part] = point.prices(R, np.sqrt(self.variances[part]), d)
        slope[inside] = cut.slope
        return capped(Cut(cut.constant, slope)), np.zeros(n)


class _OnWorkingSet(VirtualNoise):
    def __init__(self, C: Array, d: Array, B: Array, constant: float, whole: Array) -> None:
        super().__init__(C if B.size else np.diag(C.diagonal()), d, B, constant)
        self.whole = whole
