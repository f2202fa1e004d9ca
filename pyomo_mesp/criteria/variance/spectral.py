"""A bound on the variance that s readings explain, for problems with very many candidates.

The readings are taken at chosen *candidates*, and predict some *targets*. A candidate's *loadings*
are its covariances with the targets. Let the targets' covariance have the eigenvalues l_k, and let
a subset explain the variance q_k of the kth principal component. Then the q_k / l_k are at most 1,
and add up to at most s. So, for any threshold mu >= 0,

    explained <= s mu + the sum over l_k > mu of (1 - mu / l_k) q_k.

The last sum is what the subset explains of a few *artificial targets*, which are the leading
components scaled by sqrt(1 - mu / l_k). The virtual-noise relaxation of ``noise.py`` bounds that
sum, provided that each reading has some independent noise. If the targets are many, they are split
into interleaved *classes* that each cover the whole region, and the classes' bounds are added. A
*working set* is a small part of the variables, on which a large problem's relaxation is solved.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, cast

import numpy as np
from scipy.linalg import eigh

from pyomo_mesp.criteria.variance.loadings import Loadings, LoadingsParams, strips
from pyomo_mesp.criteria.variance.noise import NoisePoint, VirtualNoise, capped, independent_noise
from pyomo_mesp.problem.pricer import Pricer
from pyomo_mesp.relaxations.base import Relaxation
from pyomo_mesp.support.arrays import Array, Indices
from pyomo_mesp.support.limits import afford
from pyomo_mesp.support.results import Cut
from pyomo_mesp.support.rounding import rounding_margin


class ComponentsParams:
    """The sizes of the classes, and the conditions for using virtual noise.

    Attributes:
        large_class: The most targets in a class, if few classes are enough.
        small_class: About the number of targets in a class otherwise.
        few_classes: The most classes that count as few.
        most_for_eigenvalue: If the covariance declares no independent noise, the noise is found
            from its smallest eigenvalue, but only with up to this many candidates.
        least_noise_share: Virtual noise is used only if every reading's independent noise is at
            least this share of its variance. With less, it gains nothing.
    """

    large_class = 1600
    small_class = 500
    few_classes = 4
    most_for_eigenvalue = 3000
    least_noise_share = 1e-6


class Components:
    """Computes as many of the targets' principal components as the bound for s readings needs.

    The result is saved after each class, so a call that a time limit interrupts can be resumed.
    """

    def __init__(self, loadings: Loadings) -> None:
        self.loadings = loadings
        # The progress of ``bound``: the last s, the number of classes done, the sum of their
        # constants, and their loadings. Threads may share the tuple, so it is replaced whole.
        self._work: tuple[int, int, float, list[Array]] = 0, 0, 0.0, []

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_work": (0, 0, 0.0, [])}

    @cached_property
    def noise(self) -> Array:
        """The variance of each candidate's independent noise.

        It is all zeros if virtual noise is not to be used, because some reading has too little
        noise or the loadings would cost too much.
        """
        form = self.loadings.form
        rows = self.loadings.candidates
        d = form.independent_noise[rows]
        if not d.any() and len(rows) <= ComponentsParams.most_for_eigenvalue:
            d = independent_noise(form.dominant(rows), 0 * d)
        d = d - 3 * form.ridge[rows]
        affordable = len(rows) * len(self.loadings.targets) <= 4 * LoadingsParams.most_cached
        return (
            d
            if affordable and (d >= ComponentsParams.least_noise_share * form.variances[rows]).all()
            else np.zeros(len(d))
        )

    def bound(self, s: int) -> tuple[float, Array]:
        """Return the constant s mu, and the candidates' loadings on the artificial targets.

        The constant is summed over the classes, and the matrix has the columns of all the classes.
        """
        count = -(-len(self.loadings.targets) // ComponentsParams.large_class)
        count = (
            count
            if count <= ComponentsParams.few_classes
            else _next_prime(len(self.loadings.targets) // ComponentsParams.small_class)
        )
        _, done, constant, parts = work if (work := self._work)[0] == s else (s, 0, 0.0, [])
        for k in range(done, count):
            more, part = self._bound_class(
                slice(k, None, count), s, LoadingsParams.most_cached // (2 * count)
            )
            constant = constant + more
            parts = [*parts, part]
            self._work = s, k + 1, constant, parts
        whole = np.hstack(parts) if parts[1:] else parts[0]
        self._work = s, count, constant, [whole]
        return constant, whole

    def _bound_class(self, part: slice, s: int, entries: int) -> tuple[float, Array]:
        """Return what ``bound`` does, for the one class that the slice ``part`` selects.

        ``entries`` is about the most loadings to return. Without independent noise, the constant is
        the sum of the s largest eigenvalues, and there are no artificial targets.
        """
        loadings = self.loadings
        rows = self.loadings.candidates
        noise = float(self.noise.mean())
        size = len(targets := loadings.targets[part])
        afford(10 * size**3 + LoadingsParams.flops_per_entry * size * len(rows) * bool(noise))
        k = min(max(min(8 * s + 20, entries // len(rows)) * bool(noise), s + 1), size)
        covariance = loadings.form.dominant(targets)
        if loadings.weights is not None:
            covariance = covariance * np.sqrt(
                np.outer(loadings.weights[part], loadings.weights[part])
            )
        values, V = eigh(covariance, subset_by_index=(size - k, size - 1))
        values = np.maximum(values[::-1], 0.0)
        V = V[:, ::-1]
        weight = loadings.factor**2
        rounding = 4 * s * rounding_margin(size) * values[0]
        if not noise:
            return weight * float(values[:s].sum() + rounding), np.zeros((len(rows), 0))
        # The best mu is the eigenvalue at which the running sum of q_k / l_k reaches s. The q_k
        # are estimated as if the s readings were spread evenly over the targets.
        kept = min(int(np.cumsum(values / (values + noise * size / s)).searchsorted(s)), k - 1)
        mu = float(values[kept])
        B = np.empty((len(rows), kept))
        V = V[:, :kept] * np.sqrt(1.0 - mu / np.maximum(values[:kept], max(mu, 1e-300)))
        for strip in strips(len(rows), size):
            B[strip] = loadings.exact(rows[strip], part) @ V
        return weight * float(s * mu + rounding), B


def _next_prime(least: int) -> int:
    """The smallest prime that is at least ``least``, for use as the number of classes.

    A class takes every kth target. On a grid whose width k divides, that would give stripes and not
    an even cover, and a prime k makes this unlikely.
    """
    return next(k for k in range(least, 2 * least + 2) if all(k % j for j in range(2, k)))


class SpectralPricer(Pricer):
    """Solves the bound on a working set of variables, and extends it linearly to all of them.

    Args:
        rows: For each variable, its index in the covariance, or -1 for a slack, which is a dummy
            variable that explains nothing.
        between: A function that returns the covariances between two lists of variables.
        variances: The variance of each variable's reading.
        total: The targets' variance before any reading. The criterion is the explained variance
            minus this.
    """

    def __init__(
        self,
        components: Components,
        rows: Indices,
        between: Callable[[Indices, Indices], Array],
        variances: Array,
        total: float,
    ) -> None:
        self.components = components
        self.between = between
        self.variances = variances
        self.total = total
        self.real = rows >= 0
        self.places = components.loadings.candidates.searchsorted(rows)

    def _loadings_and_noise(self, variables: Indices, B: Array) -> tuple[Array, Array]:
        """Return these variables' rows of the loadings B, and their independent noise.

        The noise is kept positive, since the relaxation divides by it. It is zero only if B has no
        columns, and then any tiny noise gives the same bound. A slack gets zero loadings.
        """
        places = self.places[variables]
        real = self.real[variables]
        d = np.maximum(self.components.noise[places], 1e-15 * self.variances[variables])
        return B[places] * real[:, None], np.where(real, d, 0.5)

    def relaxation(self, inside: Indices, s: int) -> Relaxation:
        constant, whole = self.components.bound(s)
        B, d = self._loadings_and_noise(inside, whole)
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
            afford(LoadingsParams.flops_per_entry * len(part) * len(inside))
            B, d = self._loadings_and_noise(part, whole)
            R = B - self.between(part, inside[point.used]) @ point.H
            slope[part] = point.prices(R, np.sqrt(self.variances[part]), d)
        slope[inside] = cut.slope
        return capped(Cut(cut.constant, slope)), np.zeros(n)


class _OnWorkingSet(VirtualNoise):
    """The virtual-noise relaxation on a working set.

    It also carries ``whole``, all the candidates' loadings on the artificial targets, which are
    needed to extend its bound beyond the working set.
    """

    def __init__(self, C: Array, d: Array, B: Array, constant: float, whole: Array) -> None:
        super().__init__(C if B.size else np.diag(C.diagonal()), d, B, constant)
        self.whole = whole
