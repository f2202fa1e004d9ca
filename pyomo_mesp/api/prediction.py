"""How well a subset predicts the other sites, in the units of the readings."""

import os
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from pyomo_mesp.constraints.instance import Instance
from pyomo_mesp.covariances import kriging
from pyomo_mesp.covariances.form import CovarianceForm
from pyomo_mesp.problem.capabilities import (
    Reporting,
)
from pyomo_mesp.support.arrays import Array, Indices, Mask
from pyomo_mesp.support.blas import blas_threads
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.messages import listing
from pyomo_mesp.support.results import root_mean_square

# Series that are shorter than this fit their own means noticeably well.
_SHORT = 10


class Predictor:
    """The covariance behind a problem, and any readings to try its predictions on.

    Attributes:
        targets: The covariance's labels that cannot be chosen.
    """

    def __init__(
        self, covariance: CovarianceForm, candidates: list[Hashable], readings: Any = None
    ) -> None:
        self.covariance = covariance
        self.places = {k: i for i, k in enumerate(covariance.labels)}
        self.targets = self.places.keys() - candidates if len(candidates) < covariance.n else set()
        self.held_out = None if readings is None else _matched(covariance, readings)

    @classmethod
    def of(cls, instance: Instance, readings: Any = None) -> "Predictor | None":
        """None if there is no one covariance."""
        criterion = instance.measures[0].criterion
        covariance = None if instance.measures[1:] else Reporting.of(criterion).sites()
        if covariance is None and readings is not None:
            raise InvalidInputError(
                "Readings can be predicted only with one covariance, and this problem is a design "
                "or has several blocks."
            )
        return None if covariance is None else cls(covariance, criterion.labels, readings)

    def _chosen(self, selected: Sequence[Hashable]) -> Indices:
        return np.unique(np.array([self.places[label] for label in selected], np.intp))

    def predicted(self, selected: Sequence[Hashable]) -> Mask:
        """The targets if there are any, or else the unchosen."""
        listed = np.zeros(self.covariance.n, bool)
        listed[self._chosen(list(self.targets) or selected)] = True
        return listed if self.targets else ~listed

    def standard_errors(self, selected: Sequence[Hashable]) -> Array:
        """For every variable of the covariance. The chosen have 0."""
        with blas_threads(len(selected)):
            return kriging.standard_errors(self.covariance, self._chosen(selected))

    def errors(self, selected: Sequence[Hashable]) -> dict[Hashable, float]:
        """Those of the unchosen, by label."""
        found = self.standard_errors(selected).tolist()
        chosen = set(selected)
        return {k: v for k, v in zip(self.covariance.labels, found, strict=True) if k not in chosen}

    def typical(self, selected: Sequence[Hashable]) -> float:
        """The root mean square of the targets' standard errors, or else of the unchosen's."""
        errors = self.standard_errors(selected)[self.predicted(selected)]
        return float(root_mean_square(errors))

    def rmse(self, selected: Sequence[Hashable], used: bool = True) -> tuple[float | None, str]:
        """The error on the unchosen sites' readings, and anything that the user should know.

        Unless the chosen are ``used``, it is what the error at the same sites is without them.
        """
        if self.held_out is None:
            return None, ""
        whole, columns, X = self.held_out
        sources = np.arange(self.covariance.n, whole.n)
        chosen = self._chosen(selected)
        if used:
            sources = np.append(chosen, sources)
        else:
            columns = columns[kept := ~np.isin(columns, chosen)]
            X = X[:, kept]
        with blas_threads(len(sources)):
            found = kriging.prediction_error(whole, sources, columns, X)
        if np.isnan(found):
            return None, "No unchosen site has readings, so there is nothing to predict."
        absent = [whole.labels[i] for i in np.setdiff1d(sources, columns)]
        notes = [f"The predictions do without {listing(absent)}, which have no readings."]
        notes *= bool(absent)
        times = (~np.isnan(X[:, ~np.isin(columns, sources)])).sum(axis=0).mean()
        if len(X) > 1 and times < _SHORT:
            notes.append(
                f"Each held-out series is taken about the mean of only {times:.2g} readings, so "
                f"the error on them is low by about {1 - np.sqrt(1 - 1 / times):.0%}."
            )
        return found, " ".join(notes)


class _HeldOut(NamedTuple):
    """X has readings of these ``columns`` of the covariance, which includes any given sites."""

    covariance: CovarianceForm
    columns: Indices
    X: Array


def _matched(covariance: CovarianceForm, readings: Any) -> _HeldOut:
    if isinstance(readings, str | os.PathLike):
        raise InvalidInputError("readings must be a DataFrame or an array, not a path.")
    whole = covariance.with_given()
    if isinstance(readings, Mapping) or hasattr(readings, "loc"):
        places = {str(label): i for i, label in enumerate(whole.labels)}
        if len(places) < whole.n:
            raise InvalidInputError(
                "A given site has the label of another site, so their readings cannot be told "
                "apart. Give each its own label."
            )
        found = [(places[str(k)], values) for k, values in readings.items() if str(k) in places]
        if not found:
            raise InvalidInputError(
                f"The readings have none of the sites, whose labels are {listing(whole.labels)}."
            )
        columns = np.array([place for place, _ in found])
        if len(np.unique(columns)) < len(columns):
            raise InvalidInputError("The readings have two columns for one site.")
        X = np.atleast_2d(_numbers([_plain(values) for _, values in found]).T)
    else:
        X = np.atleast_2d(_numbers(readings))
        columns = np.arange(whole.n)
    if X.shape[1:] != columns.shape:
        raise InvalidInputError(
            f"The readings have shape {X.shape}, but need a column for each of the "
            f"{covariance.n:,} sites{', and then for each given one' * (whole.n > covariance.n)}."
        )
    # One reading of a series is its own mean, and so would be predicted for nothing.
    enough = (~np.isnan(X)).sum(axis=0) >= min(max(len(X), 1), 2)
    if not enough.any():
        raise InvalidInputError("The readings are all missing, or each site has only one.")
    return _HeldOut(whole, columns[enough], X[:, enough])


def _plain(values: Any) -> Any:
    return values.to_numpy(object, na_value=np.nan) if hasattr(values, "loc") else values


def _numbers(data: Any) -> Array:
    try:
        X: Array = np.ma.filled(np.ma.asarray(data, float), np.nan)
    except (TypeError, ValueError) as error:
        raise InvalidInputError(
            f"The readings must be numbers, with NaN for gaps: {error}"
        ) from None
    if np.isinf(X).any():
        raise InvalidInputError("A reading is infinite. Use NaN for gaps.")
    return X
