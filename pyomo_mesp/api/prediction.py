"""How well a subset of sites predicts the other sites, in the units of the readings.

Predictions are made by kriging: each site is predicted by its conditional mean, given readings at
the chosen sites. A *standard error* is the conditional standard deviation that the covariance
implies. *Held-out readings* are real data, on which the actual error is measured.

*Targets* are sites that are to be predicted and cannot be chosen. *Given* sites are existing
stations on which the covariance is already conditioned.
"""

import os
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyomo_mesp.constraints.instance import Instance
from pyomo_mesp.covariances import kriging
from pyomo_mesp.covariances.form import CovarianceForm
from pyomo_mesp.problem.capabilities import (
    Reporting,
)
from pyomo_mesp.support.arrays import Array, Indices, Mask, is_xarray
from pyomo_mesp.support.blas import blas_threads
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.labelled import as_readings
from pyomo_mesp.support.messages import listing
from pyomo_mesp.support.results import root_mean_square


class PredictionParams:
    """When to warn about held-out readings.

    Attributes:
        short_series: Warn if the predicted sites have series of fewer readings than this, on
            average. Subtracting so short a series' own mean makes the measured error noticeably too
            low.
    """

    short_series = 10


class Predictor:
    """Computes the prediction errors that a subset leaves, under one covariance.

    Attributes:
        covariance: The covariance of the candidates and any targets.
        positions: The index of each label in the covariance.
        targets: The covariance's labels that are not candidates, and so cannot be chosen.
        held_out: The held-out readings, matched to the sites, or None if there are none.
        weights: How much each site counts in the typical error, or None if all count equally.
    """

    def __init__(
        self,
        covariance: CovarianceForm,
        candidates: list[Hashable],
        readings: Any = None,
        weights: Array | None = None,
    ) -> None:
        self.covariance = covariance
        self.weights = weights
        self.positions = {k: i for i, k in enumerate(covariance.labels)}
        self.targets = (
            self.positions.keys() - candidates if len(candidates) < covariance.n else set()
        )
        self.held_out = None if readings is None else _match_readings(covariance, readings)

    @classmethod
    def of(cls, instance: Instance, readings: Any = None) -> "Predictor | None":
        """The predictor for a problem, or None if it has several blocks or no covariance.

        An experimental design has no covariance. Giving ``readings`` where there can be no
        predictor is an error.
        """
        criterion = instance.measures[0].criterion
        covariance = None if instance.measures[1:] else Reporting.of(criterion).sites()
        if covariance is None and readings is not None:
            raise InvalidInputError(
                "Readings can be predicted only with one covariance, and this problem is a design "
                "or has several blocks."
            )
        if covariance is None:
            return None
        return cls(covariance, criterion.labels, readings, Reporting.of(criterion).site_weights())

    def _indices(self, selected: Sequence[Hashable]) -> Indices:
        """The sorted, distinct indices of these labels in the covariance."""
        return np.unique(np.array([self.positions[label] for label in selected], np.intp))

    def predicted(self, selected: Sequence[Hashable]) -> Mask:
        """A mask of the sites to predict: the targets if there are any, or else the unchosen.

        With weights, they are the sites of positive weight, chosen or not.
        """
        if self.weights is not None:
            return self.weights > 0
        listed = np.zeros(self.covariance.n, bool)
        listed[self._indices(list(self.targets) or selected)] = True
        return listed if self.targets else ~listed

    def standard_errors(self, selected: Sequence[Hashable]) -> Array:
        """The standard error at every site, given readings at the selected sites."""
        with blas_threads(len(selected)):
            return kriging.standard_errors(self.covariance, self._indices(selected))

    def errors(self, selected: Sequence[Hashable]) -> dict[Hashable, float]:
        """The standard error at each site that is not selected, by label."""
        found = self.standard_errors(selected).tolist()
        chosen = set(selected)
        return {k: v for k, v in zip(self.covariance.labels, found, strict=True) if k not in chosen}

    def typical_error(self, selected: Sequence[Hashable]) -> float:
        """The root mean square standard error over the ``predicted`` sites."""
        return self.typical(self.standard_errors(selected), self.predicted(selected))

    def typical(self, errors: Array, sites: Mask) -> float:
        """The root mean square of the errors at these sites, with any weights."""
        if self.weights is None:
            return float(root_mean_square(errors[sites]))
        return float(np.sqrt(np.average(errors[sites] ** 2, weights=self.weights[sites])))

    def rmse(
        self, selected: Sequence[Hashable], using: Sequence[Hashable] | None = None
    ) -> tuple[float | None, str]:
        """The root mean square error of predicting the unchosen sites' held-out readings.

        The predictions use the readings at the given sites and at the selected sites. With
        ``using``, those sites take the selected ones' place, but the same sites are predicted. That
        gives the error before the network was changed.

        Returns a pair: the error, and a note for the user, which may be empty. The error is None if
        there are no held-out readings, or none to predict.
        """
        if self.held_out is None:
            return None, ""
        joint, columns, X = self.held_out
        given = np.arange(self.covariance.n, joint.n)
        chosen = self._indices(selected)
        used = chosen if using is None else self._indices(using)
        sources = np.append(used, given)
        if using is not None:
            columns = columns[kept := ~np.isin(columns, np.setdiff1d(chosen, used))]
            X = X[:, kept]
        with blas_threads(len(sources)):
            found = kriging.prediction_error(joint, sources, columns, X)
        if using is not None and (closed := np.setdiff1d(used, chosen)).size:
            # A site that is used here, but is not selected, is predicted without error.
            counts = (~np.isnan(X)).sum(axis=0)
            others = counts[~np.isin(columns, sources)].sum()
            exact = counts[np.isin(columns, closed)].sum()
            found = float(np.nan_to_num(found) * np.sqrt(others / max(others + exact, 1)))
        if np.isnan(found):
            return None, "No unchosen site has readings, so there is nothing to predict."
        absent = [joint.labels[i] for i in np.setdiff1d(sources, columns)]
        notes = [f"The predictions do without {listing(absent)}, which have no readings."]
        notes *= bool(absent)
        times = (~np.isnan(X[:, ~np.isin(columns, np.append(chosen, given))])).sum(axis=0).mean()
        if len(X) > 1 and times < PredictionParams.short_series:
            notes.append(
                f"Each held-out series is taken about the mean of only {times:.2g} readings, so "
                f"the error on them is low by about {1 - np.sqrt(1 - 1 / times):.0%}."
            )
        return found, " ".join(notes)


class _HeldOut(NamedTuple):
    """Held-out readings, matched to the sites of a covariance.

    Attributes:
        covariance: The joint covariance of the problem's sites, followed by any given sites.
        columns: For each column of X, the index of its site in that covariance.
        X: The readings, with a row for each time and NaN for gaps.
    """

    covariance: CovarianceForm
    columns: Indices
    X: Array


def _match_readings(covariance: CovarianceForm, readings: Any) -> _HeldOut:
    """Check the user's readings, and match their columns to the sites.

    A mapping, Series or DataFrame is matched by label, and an array by position. Sites with too few
    readings are left out.
    """
    if isinstance(readings, str | os.PathLike):
        raise InvalidInputError("readings must be a DataFrame or an array, not a path.")
    joint = covariance.with_given()
    if is_xarray(readings):
        readings = as_readings(readings)
        if isinstance(readings.keys(), pd.RangeIndex):
            readings = readings.to_numpy()
    if isinstance(readings, Mapping) or hasattr(readings, "loc"):
        positions = {str(label): i for i, label in enumerate(joint.labels)}
        if len(positions) < joint.n:
            raise InvalidInputError(
                "A given site has the label of another site, so their readings cannot be told "
                "apart. Give each its own label."
            )
        found = [
            (positions[str(k)], values) for k, values in readings.items() if str(k) in positions
        ]
        if not found:
            raise InvalidInputError(
                f"The readings have none of the sites, whose labels are {listing(joint.labels)}."
            )
        columns = np.array([place for place, _ in found])
        if len(np.unique(columns)) < len(columns):
            raise InvalidInputError("The readings have two columns for one site.")
        X = np.atleast_2d(_as_numbers([_without_pandas_na(values) for _, values in found]).T)
    else:
        X = np.atleast_2d(_as_numbers(readings))
        columns = np.arange(joint.n)
    if X.shape[1:] != columns.shape:
        raise InvalidInputError(
            f"The readings have shape {X.shape}, but need a column for each of the "
            f"{covariance.n:,} sites{', and then for each given one' * (joint.n > covariance.n)}."
        )
    # A series with one reading equals its own mean, and would seem to be predicted without error.
    # So a site needs two readings, unless the whole table is a single row.
    enough = (~np.isnan(X)).sum(axis=0) >= min(max(len(X), 1), 2)
    if not enough.any():
        raise InvalidInputError("The readings are all missing, or each site has only one.")
    return _HeldOut(joint, columns[enough], X[:, enough])


def _without_pandas_na(values: Any) -> Any:
    """Convert a pandas column to an array with NaN for missing values. Return others unchanged."""
    return values.to_numpy(object, na_value=np.nan) if hasattr(values, "loc") else values


def _as_numbers(data: Any) -> Array:
    """Convert to floats, with NaN for masked entries. Text and infinities are refused."""
    try:
        X: Array = np.ma.filled(np.ma.asarray(data, float), np.nan)
    except (TypeError, ValueError) as error:
        raise InvalidInputError(
            f"The readings must be numbers, with NaN for gaps: {error}"
        ) from None
    if np.isinf(X).any():
        raise InvalidInputError("A reading is infinite. Use NaN for gaps.")
    return X
