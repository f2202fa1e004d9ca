"""The mean kriging variance of some targets, under any form of covariance.

If the candidates' covariance is singular to working precision, each reading is given noise of twice
its ridge, which is at rounding level. So every subset has a value, and bounds have room for their
rounding.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import cho_solve, solve_triangular

from pyomo_mesp.covariances.dense import Covariance
from pyomo_mesp.covariances.factorization import cholesky
from pyomo_mesp.covariances.form import CovarianceForm
from pyomo_mesp.criteria.variance.gains import Forward, KrigingSwaps, factors, kriged, steadied
from pyomo_mesp.criteria.variance.loadings import Loadings, strips
from pyomo_mesp.criteria.variance.spectral import Components, SpectralPricer
from pyomo_mesp.criteria.variance.stored import Stored, UnderCovariance, unit_of
from pyomo_mesp.problem.capabilities import (
    Repeats,
    Scorer,
)
from pyomo_mesp.problem.criterion import DENSE_ORDER, Criterion, State
from pyomo_mesp.problem.gains import Steps, Swaps
from pyomo_mesp.problem.pricer import Pricer
from pyomo_mesp.relaxations.base import Recipe, Relaxation
from pyomo_mesp.support import options
from pyomo_mesp.support.arrays import Array, Indices, Mask
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.limits import overdue
from pyomo_mesp.support.results import Cut
from pyomo_mesp.support.rounding import rounding_margin

# The candidates and targets whose gains set the unit.
_PROBED = 64
_PROBING = 4096
# Loadings that are worth computing anew to find a subset's replacements.
_REPLACING = 4_000_000
# Loadings that take no time to speak of.
_CHEAP = 300_000


def kriging(covariance: Any, targets: Any = None) -> Kriging:
    """``targets`` are labels. Without them, every variable is both a candidate and a target."""
    form = Covariance.of(covariance)
    rows = aimed = np.arange(form.n)
    if targets is not None:
        if isinstance(targets, str) or not isinstance(targets, Iterable):
            targets = [targets]
        aimed = np.unique(options.positions("targets", targets, form.labels))
        if not 0 < len(aimed) < form.n - 1:
            raise InvalidInputError(
                f"There are {len(aimed)} targets among {form.n} variables. Name at least one, and "
                "leave at least two candidates. For the mean over all, name none."
            )
        rows = np.delete(rows, aimed)
    if not (mean := float(form.variances[aimed].mean())) > 0:
        raise InvalidInputError("The targets have no variance, so there is nothing to explain.")
    probed, probing = (k[:: -(-len(k) // most)] for k, most in ((rows, _PROBED), (aimed, _PROBING)))
    cross = form.between(probed, probing) / np.sqrt((form.variances + form.ridge)[probed])[:, None]
    unit = unit_of(np.vecdot(cross, cross) / len(probing), mean)
    loadings = Loadings(form, rows, aimed, 1.0 / np.sqrt(unit * len(aimed)))
    labels = [form.labels[i] for i in rows.tolist()]
    return Kriging(Components(loadings), rows, labels, -unit, mean / unit)


class Kriging(UnderCovariance, Repeats):
    """``rows`` are its variables in the covariance, with -1 for a slack."""

    def __init__(
        self,
        components: Components,
        rows: Indices,
        labels: list[Hashable],
        unit: float,
        total: float,
    ) -> None:
        self.components = components
        self.loadings = components.loadings
        self.form = self.loadings.form
        self.rows = rows
        self.labels = labels
        self.n = len(rows)
        self.unit = unit
        self.total = total
        self._once: Kriging | None = None
        # A slack is an independent variable that tells nothing.
        self.ridge = np.where(rows < 0, rounding_margin(self.n), self.form.ridge[rows])
        self.variances = np.where(rows < 0, 1.0, self.form.variances[rows])
        self.variances += 2 * self.ridge * self.loadings.singular

    @property
    def assumption(self) -> str:
        """Slight as the noise is, it drowns what the difference of two near copies would tell."""
        return self.loadings.singular * (
            "The candidates' covariance may be singular, so this result is for readings with added "
            f"noise, of variance up to {2 * self.ridge[self.rows >= 0].max():.0e}. Without it, "
            "near copies could tell more. Give a nugget to choose the noise yourself."
        )

    @property
    def pricer(self) -> Pricer | None:  # type: ignore[override]
        if self.n <= DENSE_ORDER:
            return None
        return SpectralPricer(self.components, self.rows, self.between, self.variances, self.total)

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if k not in ("_stored", "_for_search")}

    def _on(self, rows: Indices, labels: list[Hashable]) -> Kriging:
        return Kriging(self.components, rows, labels, self.unit, self.total)

    def among(self, variables: Indices) -> Criterion:
        return self._on(self.rows[variables], list(range(len(variables))))

    def padded(self, slacks: int) -> Criterion:
        own = self._on(np.append(self.rows, np.full(slacks, -1)), self.labels)
        own._once = self
        return own

    @property
    def once(self) -> Criterion:
        return self._once or self

    def sites(self) -> CovarianceForm:
        return self.form

    def between(self, left: Indices, right: Indices) -> Array:
        """The covariances of these readings with those."""
        found = self.form.between(self.rows[left], self.rows[right])
        found[self.rows[left] < 0] = found[:, self.rows[right] < 0] = 0.0
        both = np.intersect1d(left, right, True, True)
        found[both[1], both[2]] = self.variances[both[0]]
        return found

    def block(self, variables: Indices) -> Array:
        found = self.between(variables, variables)
        return (found + found.T) / 2

    def _real(self, subset: Indices) -> Indices:
        subset = np.unique(subset).astype(np.intp)
        return subset[self.rows[subset] >= 0]

    def value(self, subset: Indices) -> float:
        if not len(S := self._real(subset)):
            return -self.total
        if (key := self.rows[S].tobytes()) == (latest := self.loadings.valued)[0]:
            return latest[1]
        L = cholesky(self.block(S))
        explained = 0.0
        parts = strips(len(self.loadings.targets), max(len(S), 128))
        for part in parts if parts[1:] else [slice(None)]:
            B = self.loadings.exact(self.rows[S], part)
            Z = solve_triangular(L, B, lower=True, check_finite=False)
            explained += float(np.einsum("ij,ij->", Z, Z))
        self.loadings.valued = latest = key, min(explained - self.total, 0.0)
        return latest[1]

    def rounding(self, subset: Indices) -> float:
        """The ridge's own share counts too."""
        if not len(S := self._real(subset)):
            return 0.0
        H = cho_solve((cholesky(self.block(S)), True), self.loadings.steering(self.rows[S]))
        return 3.0 * float(self.ridge[S] @ np.vecdot(H, H))

    def ceiling(self) -> Cut:
        """What all the candidates leave. If they are many, the noise of the unchosen targets."""
        loadings = self.loadings
        noise = np.zeros(self.form.n + 1)
        if self.n <= DENSE_ORDER and self.n * len(loadings.targets) <= _CHEAP:
            return self._stored.ceiling()
        noise[loadings.targets] = self.form.independent_noise[loadings.targets] * loadings.factor**2
        least = float(noise.sum()) - rounding_margin(len(noise)) * self.total
        return Cut(-least, noise[self.rows]) if least > 0 else Cut(0.0, np.zeros(self.n))

    def _stored_among(self, variables: Indices) -> Stored:
        if len(variables) == self.n or "_stored" in vars(self) or self.n <= DENSE_ORDER:
            return self._stored.among(variables)
        return self._store(variables)

    def _store(self, variables: Indices) -> Stored:
        B = self.loadings.whole(self.rows[variables])
        return Stored(self.block(variables), B, self.total, self.ridge[variables])

    @cached_property
    def _stored(self) -> Stored:
        return self._store(np.arange(self.n))

    def given(self, state: State) -> tuple[Criterion, float]:
        return self._stored_among(state.nonzero()[0]).given(state[state != 0])

    def scorer(self, state: State, left_out: bool, side: float) -> Scorer:
        return self._stored_among(state.nonzero()[0]).scorer(state[state != 0], left_out, side)

    def relaxation(self, recipe: Recipe, size: int | None) -> Relaxation:
        return self._stored.relaxation(recipe, size)

    def adding(self, most: int) -> Steps:
        everything = np.arange(self.n)
        B = self.loadings.rough(self.rows)
        return Forward(
            self.variances, lambda i: self.between(everything[[i]], everything)[0], B, most
        )

    def dropping(self, most: int) -> Steps | None:
        B = self.loadings.steering(self.rows)
        return Stored(self.block(np.arange(self.n)), B, self.total, self.ridge).dropping(most)

    @cached_property
    def _for_search(self) -> tuple[Array, Array]:
        B = self.loadings.steering(self.rows)
        return steadied(self.block(np.arange(self.n))), B @ B.T

    def swapping(self, members: Indices) -> Swaps:
        swaps = KrigingSwaps(*self._for_search, self.total, members)
        if self.loadings.is_sketched:
            # The stand-ins get differences about right, but not the value itself.
            swaps.total += swaps.value - self.value(members)
            swaps.refresh()
        return swaps

    def replacements(self, members: Indices, others: Indices) -> Array:
        """Where loadings are dear, only each member's neighbours and a sample are rated."""
        loadings = self.loadings
        cross = self.between(members, others)
        rated = np.arange(len(others))
        most = _REPLACING // loadings.width
        if not loadings.is_kept and len(others) > most:
            each = max(most // (2 * len(members)), 1)
            closeness = cross**2 / self.variances[others]
            rated = np.union1d(rated[: most // 2], np.argpartition(-closeness, each)[:, :each])
        C = steadied(self.block(members))
        own = loadings.steering(self.rows[members])
        G = own @ own.T
        ratios = np.zeros(cross.shape)
        for part in (rated[strip] for strip in strips(len(rated), loadings.width)):
            if overdue():
                break
            B = loadings.steering(self.rows[others[part]])
            variances = self.variances[others[part]]
            found = kriged(C, G, cross[:, part], own @ B.T, variances, np.vecdot(B, B))
            ratios[:, part] = factors(found.tableau.swaps())
        return ratios

    def fingerprint(self) -> list[np.ndarray]:
        return [*self.form.fingerprint(), self.loadings.targets, np.array([self.unit])]

    def twins(self, eligible: Mask) -> Indices:
        """Twins of the covariance are both targets, or neither is. The slacks are twins too."""
        real = self.rows >= 0
        allowed = np.zeros(self.form.n, bool)
        allowed[self.rows[real]] = eligible[real]
        return np.where(real, self.form.twins(allowed)[self.rows], -1)
