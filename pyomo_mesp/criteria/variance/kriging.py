"""The mean kriging variance of some *targets*, given readings at the chosen *candidates*.

The value of a subset is the variance that it explains minus the targets' total variance, so it is
at most zero and is maximised. A candidate's *loadings* are its covariances with the targets. A
*slack* is an extra variable that explains nothing, and pads a subset to a fixed size. The base
classes in ``problem/`` document the methods.

The covariance may be a matrix, a kernel or a low-rank factor. Each of its variables has a *ridge*,
a tiny variance that outweighs rounding errors. If the candidates' covariance is singular to working
precision, each reading is given noise of twice its ridge. So every subset has a value, and bounds
have room for their rounding. A *working set* is a small part of the variables, on which a large
problem's relaxation is solved.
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
from pyomo_mesp.covariances.twins import equal_rows
from pyomo_mesp.criteria.variance.gains import (
    ForwardSteps,
    KrigingSwaps,
    factors,
    kriging_tableau,
    steadied,
)
from pyomo_mesp.criteria.variance.loadings import Loadings, strips
from pyomo_mesp.criteria.variance.spectral import Components, SpectralPricer
from pyomo_mesp.criteria.variance.stored import Stored, UnderCovariance, unit_of
from pyomo_mesp.criteria.variance.weights import checked_weights
from pyomo_mesp.problem.capabilities import (
    Repeats,
    Scorer,
    share_of_reduction,
)
from pyomo_mesp.problem.criterion import Criterion, CriterionParams, State
from pyomo_mesp.problem.gains import Steps, Swaps
from pyomo_mesp.problem.pricer import Pricer
from pyomo_mesp.relaxations.base import Recipe, Relaxation
from pyomo_mesp.support import options
from pyomo_mesp.support.arrays import Array, Indices, Mask, as_pandas
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.limits import overdue
from pyomo_mesp.support.results import Cut
from pyomo_mesp.support.rounding import rounding_margin
from pyomo_mesp.support.work import charge


class KrigingParams:
    """The limits on how many loadings are computed.

    Attributes:
        unit_candidates: The unit of the value is chosen from the gains of a sample of at most this
            many candidates.
        unit_targets: Those gains are computed on a sample of at most this many targets.
        replacement_loadings: About the most loadings that ``replacements`` computes in one call, if
            they are not cached.
        cheap_loadings: Up to this many loadings take negligible time, so ``ceiling`` may compute
            them all.
        dense_order: With up to this many variables, the bounds use stored matrices of them all.
            With more, they can use a working set.
    """

    unit_candidates = 64
    unit_targets = 4096
    replacement_loadings = 4_000_000
    cheap_loadings = 300_000
    dense_order = CriterionParams.dense_order


def kriging(covariance: Any, targets: Any = None, weights: Any = None) -> Kriging:
    """Build the criterion for the variables with the labels ``targets``, and any weights on them.

    The other variables are the candidates. If ``targets`` is None, every variable is both a
    candidate and a target.
    """
    form = Covariance.of(covariance)
    rows = listed = np.arange(form.n)
    if targets is not None:
        if isinstance(targets, str) or not isinstance(targets, Iterable):
            targets = [targets]
        listed = np.array(options.positions("targets", targets, form.labels), np.intp)
        if not 0 < (count := len(np.unique(listed))) < form.n - 1:
            raise InvalidInputError(
                f"There are {count} targets among {form.n} variables. Name at least "
                "one, and leave at least two candidates. For the mean over all, name none."
            )
        rows = np.delete(rows, listed)
    target_rows, shares = _weighted_targets(form, listed, weights)
    variances = (form.variances - form.sensor_noise)[target_rows]
    if not (mean := float(np.average(variances, weights=shares))) > 0:
        raise InvalidInputError("The targets have no variance, so there is nothing to explain.")
    unit = _unit(form.without_wide_prior(), rows, target_rows, shares)
    loadings = Loadings(form, rows, target_rows, 1.0 / np.sqrt(unit * len(target_rows)), shares)
    labels = [form.labels[i] for i in rows.tolist()]
    return Kriging(Components(loadings), rows, labels, -unit, mean / unit)


def _weighted_targets(
    form: CovarianceForm, listed: Indices, weights: Any
) -> tuple[Indices, Array | None]:
    """The distinct targets with a positive weight, in order, and their weights with a mean of 1.

    ``listed`` has the targets' indices in the user's order. Without weights, the second is None.
    """
    if weights is None:
        return np.unique(listed), None
    if len(np.unique(listed)) < len(listed):
        raise InvalidInputError("A target is listed twice, so its weight is unclear.")
    weights = as_pandas(weights)
    if not hasattr(weights, "items") and np.shape(weights) == (form.n,) != listed.shape:
        weights = np.asarray(weights)[listed]
    spread = np.zeros(form.n)
    spread[listed] = checked_weights(weights, [form.labels[i] for i in listed.tolist()])
    rows = spread.nonzero()[0]
    return rows, spread[rows] / spread[rows].mean()


def _unit(form: CovarianceForm, rows: Indices, targets: Indices, shares: Array | None) -> float:
    """The unit of the value, from evenly spaced samples of the candidates and the targets.

    ``rows`` lists the candidates, and ``shares`` has the targets' weights or is None.
    """
    candidates = rows[:: -(-len(rows) // KrigingParams.unit_candidates)]
    sample = slice(None, None, -(-len(targets) // KrigingParams.unit_targets))
    cross = form.between(candidates, targets[sample])
    cross /= np.sqrt((form.variances + form.ridge)[candidates])[:, None]
    if shares is not None:
        cross *= np.sqrt(shares[sample] / shares[sample].mean())
    mean = float(np.average(form.variances[targets], weights=shares))
    return unit_of(np.vecdot(cross, cross) / cross.shape[1], mean)


class Kriging(UnderCovariance, Repeats):
    """The kriging variance as a criterion. It computes covariances only when they are needed.

    Attributes:
        components: The targets' principal components, for the bound on very many candidates.
        form: The covariance of the candidates and the targets.
        rows: For each of the criterion's variables, its index in ``form``, or -1 for a slack.
        unit: The mean variance, in the user's units, is this negative number times the value.
        total: The variance before any reading, in the units of the value.
        variances: The variance of each reading, including any added noise.
    """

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
        # A slack is modelled as a variable of variance 1 that is independent of everything else.
        self.ridge = np.where(rows < 0, rounding_margin(self.n), self.form.ridge[rows])
        self.variances = np.where(rows < 0, 1.0, self.form.variances[rows])
        self.variances += 2 * self.ridge * self.loadings.singular

    @property
    def assumption(self) -> str:
        """A sentence for the result if noise was added to the readings, and otherwise "".

        The noise is tiny, but it can matter: it hides the information in the difference between two
        readings that are nearly the same.
        """
        return self.loadings.singular * (
            "The candidates' covariance may be singular, so this result is for readings with added "
            f"noise, of variance up to {2 * self.ridge[self.rows >= 0].max():.0e}. Without it, "
            "near copies could tell more. Give a nugget to choose the noise yourself."
        )

    @property
    def pricer(self) -> Pricer | None:  # type: ignore[override]
        if self.n <= KrigingParams.dense_order:
            return None
        return SpectralPricer(self.components, self.rows, self.between, self.variances, self.total)

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if k not in ("_stored", "_for_search")}

    def _on_rows(self, rows: Indices, labels: list[Hashable]) -> Kriging:
        """Return the same criterion on these rows of the covariance, with -1 for a slack."""
        return Kriging(self.components, rows, labels, self.unit, self.total)

    def among(self, variables: Indices) -> Criterion:
        return self._on_rows(self.rows[variables], list(range(len(variables))))

    def padded(self, slacks: int) -> Criterion:
        criterion = self._on_rows(np.append(self.rows, np.full(slacks, -1)), self.labels)
        criterion._once = self
        return criterion

    @property
    def once(self) -> Criterion:
        return self._once or self

    def sites(self) -> CovarianceForm:
        return self.form

    def site_weights(self) -> Array | None:
        if self.loadings.weights is None:
            return None
        weights = np.zeros(self.form.n)
        weights[self.loadings.targets] = self.loadings.weights
        return weights

    def reduction(self, gap: float, value: float) -> float | None:
        if self.form.without_wide_prior() is not self.form:
            return None
        return share_of_reduction(value + self.total, gap)

    def between(self, left: Indices, right: Indices) -> Array:
        """The covariances between the readings ``left`` and ``right``, with any added noise."""
        found = self.form.between(self.rows[left], self.rows[right])
        found[self.rows[left] < 0] = found[:, self.rows[right] < 0] = 0.0
        both = np.intersect1d(left, right, True, True)
        found[both[1], both[2]] = self.variances[both[0]]
        return found

    def block(self, variables: Indices) -> Array:
        """The covariance matrix of these readings, made exactly symmetric."""
        found = self.between(variables, variables)
        return (found + found.T) / 2

    def _without_slacks(self, subset: Indices) -> Indices:
        """The subset's distinct variables that are not slacks, in increasing order."""
        subset = np.unique(subset).astype(np.intp)
        return subset[self.rows[subset] >= 0]

    def value(self, subset: Indices) -> float:
        if not len(S := self._without_slacks(subset)):
            return -self.total
        self.loadings.charge_for(len(S), len(self.loadings.targets))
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
        """Estimate the error in the subset's value, including the effect of any added noise.

        It is the first-order change in the value if each reading's variance moves by three times
        its ridge.
        """
        if not len(S := self._without_slacks(subset)):
            return 0.0
        H = cho_solve((cholesky(self.block(S)), True), self.loadings.approximate(self.rows[S]))
        return 3.0 * float(self.ridge[S] @ np.vecdot(H, H))

    def ceiling(self) -> Cut:
        """A cheap linear upper bound on the value.

        For a small problem it is the value of choosing all the candidates. For a large one it uses
        only that a target's independent noise stays unexplained unless that target is itself
        chosen.
        """
        loadings = self.loadings
        noise = np.zeros(self.form.n + 1)
        if (
            self.n <= KrigingParams.dense_order
            and self.n * len(loadings.targets) <= KrigingParams.cheap_loadings
        ):
            return self._stored.ceiling()
        predicted = (self.form.independent_noise - self.form.sensor_noise)[loadings.targets]
        shares = 1.0 if loadings.weights is None else loadings.weights
        noise[loadings.targets] = predicted.clip(0) * shares * loadings.factor**2
        least = float(noise.sum()) - rounding_margin(len(noise)) * self.total
        return Cut(-least, noise[self.rows]) if least > 0 else Cut(0.0, np.zeros(self.n))

    def _stored_among(self, variables: Indices) -> Stored:
        """The criterion on these variables as dense matrices. It reuses ``_stored`` if cheap."""
        if (
            len(variables) == self.n
            or "_stored" in vars(self)
            or self.n <= KrigingParams.dense_order
        ):
            return self._stored.among(variables)
        return self._store(variables)

    def _store(self, variables: Indices) -> Stored:
        """Compute the covariance and loadings of these variables as dense matrices."""
        B = self.loadings.whole(self.rows[variables])
        return Stored(self.block(variables), B, self.total, self.ridge[variables])

    @cached_property
    def _stored(self) -> Stored:
        """The criterion on all its variables as dense matrices."""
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
        return ForwardSteps(
            self.variances, lambda i: self.between(everything[[i]], everything)[0], B, most
        )

    def dropping(self, most: int) -> Steps | None:
        B = self.loadings.approximate(self.rows)
        return Stored(self.block(np.arange(self.n)), B, self.total, self.ridge).dropping(most)

    @cached_property
    def _for_search(self) -> tuple[Array, Array]:
        """Return the slightly regularised covariance and the loadings' Gram matrix, for swaps."""
        B = self.loadings.approximate(self.rows)
        return steadied(self.block(np.arange(self.n))), B @ B.T

    def swapping(self, members: Indices) -> Swaps:
        swaps = KrigingSwaps(*self._for_search, self.total, members)
        if self.loadings.is_sketched:
            # The swaps use a few artificial targets in place of the many real ones. That gets the
            # gains about right but not the value, so shift the total to match the true value.
            swaps.total += swaps.value - self.value(members)
            swaps.refresh()
        return swaps

    def replacements(self, members: Indices, others: Indices) -> Array:
        """Return exp(gain) for replacing ``members[p]`` by ``others[j]``, as entry (p, j).

        If the loadings are not cached and ``others`` is long, only some columns are computed: the
        first of ``others``, and those most correlated with each member. The rest are zero, as are
        any that the time limit cuts off.
        """
        loadings = self.loadings
        cross = self.between(members, others)
        rated = np.arange(len(others))
        most = KrigingParams.replacement_loadings // loadings.width
        if not loadings.is_kept and len(others) > most:
            each = max(most // (2 * len(members)), 1)
            closeness = cross**2 / self.variances[others]
            rated = np.union1d(rated[: most // 2], np.argpartition(-closeness, each)[:, :each])
        C = steadied(self.block(members))
        member_loadings = loadings.approximate(self.rows[members])
        G = member_loadings @ member_loadings.T
        ratios = np.zeros(cross.shape)
        for part in (rated[strip] for strip in strips(len(rated), loadings.width)):
            if overdue():
                break
            B = loadings.approximate(self.rows[others[part]])
            loadings.charge_for(*B.shape)
            charge(B.size * (1e-9 + 4e-11 * len(members)))
            variances = self.variances[others[part]]
            found = kriging_tableau(
                C, G, cross[:, part], member_loadings @ B.T, variances, np.vecdot(B, B)
            )
            ratios[:, part] = factors(found.tableau.swaps())
        return ratios

    def fingerprint(self) -> list[np.ndarray]:
        weights = [] if self.loadings.weights is None else [self.loadings.weights]
        return [*self.form.fingerprint(), self.loadings.targets, np.array([self.unit]), *weights]

    def twins(self, eligible: Mask) -> Indices:
        """Number the variables so that eligible ones with equal numbers are interchangeable.

        They must be so in the covariance, and have the same weight as targets. All the slacks form
        one more class.
        """
        real = self.rows >= 0
        allowed = np.zeros(self.form.n, bool)
        allowed[self.rows[real]] = eligible[real]
        classes = self.form.twins(allowed)
        if (weights := self.site_weights()) is not None:
            classes = equal_rows(np.column_stack((classes, weights)))
        return np.where(real, classes[self.rows], -1)
