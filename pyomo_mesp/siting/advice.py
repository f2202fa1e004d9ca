"""Notes on the options that a fitted kernel seems to need, and a warning of few stations.

The options are a trend in the sites' columns, anisotropy, logarithms and seasons. ``likelihood``
holds the stations' readings, and ``best`` is its maximum with the kernel that attains it. Each
``on_`` function returns a list that has one note for the user, or none.
"""

from collections.abc import Hashable
from contextlib import suppress

import numpy as np
from scipy.stats import skew, spearmanr

from pyomo_mesp.covariances import anisotropy
from pyomo_mesp.covariances.likelihood import Likelihood, LikelihoodMaximum
from pyomo_mesp.io.sites import Sites
from pyomo_mesp.io.tables import vocabulary
from pyomo_mesp.io.tables.readings import Readings
from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.messages import listing, option


class AdviceParams:
    """The evidence that each note needs.

    Attributes:
        long_length: A length scale is suspiciously long above this many widths of the network.
        skewness: Logarithms are advised above this skewness, if they remove most of it.
        explained_share: A column is advised as a trend if it explains this share of the residuals.
        significant: It must also have a squared t-statistic above this.
        same_quantity: A column whose ranks correlate with the readings' by more than this is taken
            to be the readings again.
        most_columns: Columns are tried only in a table that has at most this many.
        anisotropy_gain: Anisotropy is advised if it adds this much to the log-likelihood.
        gain_per_reading: It must also add this much for each reading.
        few_values: With one value each, the errors are unreliable with fewer stations than this.
        few_series: The same, if each station has a series.
    """

    long_length = 3.0
    skewness = 1.2
    explained_share = 0.2
    significant = 12.0
    same_quantity = 0.995
    most_columns = 40
    anisotropy_gain = 4.0
    gain_per_reading = 0.02
    few_values = 50
    few_series = 15


def on_length(
    likelihood: Likelihood, best: LikelihoodMaximum, read: Readings, stations: Sites
) -> list[str]:
    """A note if the correlation reaches far beyond the network, which suggests a mean to remove.

    There is none if the fit has a trend, or if seasons were removed from the series.
    """
    widths = best.model.length_scale / likelihood.farthest
    if widths < AdviceParams.long_length or likelihood.trend is not None:
        return []
    cause = f"The length scale is {widths:.2g} times the network's width"
    if likelihood.shared:
        axes = stations.system.names[: stations.points.shape[1]]
        return [f"{cause}, which suggests a slope across it. Try {option('trend', axes)}."]
    if read.season is not None:
        return []
    return [
        f"{cause}, so the stations rise and fall together. If they follow the year, the week or "
        f"the day, remove that with {option('season', 'month')}, or with weekday or hour."
    ]


def on_skewness(read: Readings) -> list[str]:
    """A note if the readings are positive, skewed, and far more symmetric as logarithms.

    There is none if logarithms were taken, or seasons removed.
    """
    values = read.X[~np.isnan(read.X)]
    if read.log or read.season is not None or values.min() <= 0:
        return []
    skewness = skew(values)
    if not skewness > max(AdviceParams.skewness, 2 * abs(skew(np.log(values)))):
        return []
    return [
        f"The readings are skewed ({skewness:.2g}), so the highest few dominate the fit. Try "
        f"{option('log', True)}."
    ]


def on_columns(
    likelihood: Likelihood, best: LikelihoodMaximum, stations: Sites, trend: list[Hashable]
) -> list[str]:
    """A note on the columns of the sites' table that explain much of what the kernel does not.

    With time series, it is about the stations' means, and there is none if those vary little
    compared with the readings. ``trend`` has the columns in use already.
    """
    table = stations.table
    if table is None or len(table.columns) > AdviceParams.most_columns:
        return []
    z = likelihood.Z[0] if likelihood.shared else likelihood.means(best.model)
    if not likelihood.shared and z.var() < AdviceParams.explained_share * likelihood.spread:
        return []
    P = likelihood.precisions(best.model).total
    if likelihood.trend is None:
        P = P - np.outer(P.sum(axis=0), P.sum(axis=0)) / P.sum()
    shares = {}
    for name in table.names:
        is_usable = not (vocabulary.axis_name(name) or vocabulary.names_labels(name))
        with suppress(InvalidInputError):
            if is_usable and isinstance(name, str) and name and name not in trend:
                shares[name] = _explained_share(z - z.mean(), P, stations.numbers(name))
    least = max(AdviceParams.explained_share, AdviceParams.significant / len(z))
    useful = sorted((name for name in shares if shares[name] > least), key=lambda k: -shares[k])
    if not useful:
        return []
    others = f" So may {listing(useful[1:])}." * bool(useful[1:])
    what = "what the kernel takes for chance"
    what = what if likelihood.shared else "the differences between the stations' means"
    return [
        f"Column {useful[0]!r} explains {shares[useful[0]]:.0%} of {what}.{others} If it is known "
        f"at the candidates too, try {option('trend', [*trend, useful[0]])}."
    ]


def _explained_share(z: Array, P: Array, column: Array) -> float:
    """The share of the generalised sum of squares z'Pz that a slope in the column removes.

    z has a centred value for each station, and P is their precision matrix. The share is 0 if
    either z or the column is constant, or if the column seems to be the readings again.
    """
    if not (np.ptp(column) and np.ptp(z)):
        return 0.0
    if abs(spearmanr(z, column)[0]) > AdviceParams.same_quantity:
        return 0.0
    f = (column - column.mean()) / column.std()
    return float((f @ P @ z) ** 2 / max((f @ P @ f) * (z @ P @ z), 1e-300))


def on_direction(
    likelihood: Likelihood, best: LikelihoodMaximum, stations: Sites, independent_share: float
) -> list[str]:
    """A note if the correlation depends on the direction.

    ``independent_share`` discounts the likelihood for the correlation between successive times.
    """
    if stations.points.shape[1] < 2:
        return []
    gain = 0.0
    with suppress(np.linalg.LinAlgError):
        gain = anisotropy.promise(likelihood, stations.plane, best)
    is_clear = independent_share * gain > AdviceParams.anisotropy_gain
    if not (is_clear and gain > AdviceParams.gain_per_reading * likelihood.count):
        return []
    return [f"The correlation depends on the direction. Try {option('anisotropic', True)}."]


def on_few_stations(count: int, one_value_each: bool) -> list[str]:
    """A warning if so few stations leave the kernel, and so the stated errors, uncertain."""
    if count >= (AdviceParams.few_values if one_value_each else AdviceParams.few_series):
        return []
    # An error that is estimated from n residuals has a relative deviation of 1 / sqrt(2 n).
    size = f" They may be off by {2 / np.sqrt(2 * count):.0%} or more." * one_value_each
    return [
        f"With only {count} stations the kernel is uncertain, so the stated errors are "
        f"unreliable.{size}"
    ]
