"""Diagnose a fitted kernel: how well it predicts, and which parameters the data cannot determine.

The kernel is a covariance function of distance. Its parameters are a length scale, a variance, a
*nugget* (the variance of each reading's own noise) and a smoothness nu. The results are *notes*,
which are sentences for the user.

``likelihood`` holds the stations' readings, and ``best`` is its maximum with the kernel that
attains it. ``left_out`` is the leave-one-out cross-validation: the residual of each reading when it
is predicted from the other stations, and the variance that the kernel expects of that residual.
"""

from collections.abc import Hashable, Mapping

import numpy as np

from pyomo_mesp.covariances.likelihood import (
    PARAMETERS,
    CrossValidation,
    Likelihood,
    LikelihoodMaximum,
)
from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.messages import listing, option
from pyomo_mesp.support.results import root_mean_square


class KernelCheckParams:
    """The thresholds of the checks.

    Attributes:
        log_ratio_one_parameter: The fall in log-likelihood that rejects a value of one parameter.
            It is half of the 95% point of chi-squared with one degree of freedom.
        log_ratio_two_parameters: The same threshold with two degrees of freedom, for the test of
            whether the stations are correlated at all.
        settled_factor: A parameter is determined if the data reject both its estimate times this
            factor and its estimate divided by this factor.
        error_ratio: A note is made if the actual errors differ from the kernel's standard errors by
            this factor or more.
        short_series: A note is made if the readings are series of fewer times than this, because
            the estimated variances are then noticeably too low.
        negligible_nugget: An increase in the nugget is ignored if it is at most this share of the
            smallest variance of a prediction.
        inflated_variance: A fitted variance is implausible if it is over this many times the
            variance of the readings.
    """

    log_ratio_one_parameter = 1.92
    log_ratio_two_parameters = 3.0
    settled_factor = 3
    error_ratio = 1.3
    short_series = 10
    negligible_nugget = 0.1
    inflated_variance = 1e4


def accuracy(
    likelihood: Likelihood, left_out: CrossValidation, labels: list[Hashable]
) -> list[str]:
    """Notes on how well each station is predicted from the others, and on signs of a poor fit."""
    rmse = root_mean_square(left_out.residuals)
    expected = np.sqrt(np.nanmean(left_out.variances))
    notes = [
        f"Left out in turn, a station is predicted from the others with an error of {rmse:.3g} "
        f"(root mean square). The kernel expects {expected:.3g}, and the "
        f"{'mean' if likelihood.trend is None else 'trend'} alone gives "
        f"{np.sqrt(likelihood.spread):.3g}."
    ]
    if not likelihood.shared:
        notes.append(
            "Errors are for departures from a place's own mean. With that mean predicted too, the "
            f"error is {root_mean_square(left_out.raw):.3g}."
        )
    scores = left_out.residuals / np.sqrt(left_out.variances)
    if (
        not 1 / KernelCheckParams.error_ratio
        < (ratio := root_mean_square(scores))
        < KernelCheckParams.error_ratio
    ):
        notes.append(
            f"The errors are {ratio:.2g} times the kernel's standard errors, so those are too "
            f"{'small' if ratio > 1 else 'large'}."
        )
    # A single reading may be several standard errors off by chance, but a long series may not. So
    # the limit falls with the station's number of readings.
    limit = np.maximum(2.0, 4.0 / likelihood.gaps.known.sum(axis=0) ** 0.25)
    if len(outliers := (root_mean_square(scores, 0) > limit).nonzero()[0]):
        notes.append(
            "These stations are predicted far worse than the kernel expects, so check their "
            f"readings and coordinates: {listing(labels[i] for i in outliers)}."
        )
    if 1 < (times := len(likelihood.Z)) < KernelCheckParams.short_series:
        notes.append(
            f"Each station's mean comes from only {times} times, so the variances are low by about "
            f"{1 / times:.0%}. To model the means themselves, give one value for each station."
        )
    return notes


def held_nugget(
    likelihood: Likelihood, best: LikelihoodMaximum, nugget: float, left_out: CrossValidation
) -> list[str]:
    """Check whether the fit needed a larger nugget than ``nugget``, which the returned kernel has.

    For numerical stability, the fit keeps the nugget above a tiny share of the variance, even if
    the user fixed it at less. Returns a list of one note if that made a difference, and otherwise
    an empty list. Raises an error if the fit inflated the variance in order to raise that minimum.
    """
    if best.model.nugget - nugget <= KernelCheckParams.negligible_nugget * np.nanmin(
        left_out.variances
    ):
        return []
    if best.model.variance > KernelCheckParams.inflated_variance * likelihood.spread:
        raise InvalidInputError(
            f"The readings are too rough for a nugget of {nugget:g}: close stations differ by more "
            "than the kernel allows. Let the nugget be fitted, or choose a rougher kernel."
        )
    return [
        "Some stations determine each other to within rounding, so the fit and its check use a "
        f"nugget of {best.model.nugget:.2g}. With {nugget:g}, the standard errors may be too small."
    ]


def unsettled(
    likelihood: Likelihood,
    best: LikelihoodMaximum,
    others: list[LikelihoodMaximum],
    held: Mapping[str, float],
    left_out: CrossValidation,
) -> dict[str, str]:
    """Find the parameters that the data cannot determine, by likelihood-ratio tests.

    Returns a dictionary from each such parameter's name to a note about it. ``others`` are the
    maxima at the other values of nu that were tried, and ``held`` has the parameters that the user
    fixed.
    """
    model = best.model
    found = dict[str, str]()
    share = independent_share(left_out.residuals)

    def shortfall(log_likelihood: float) -> float:
        """How far this log-likelihood is below the best, discounted for correlation over time."""
        return share * (best.log_likelihood - log_likelihood)

    def allows(name: str, value: float) -> bool:
        """Whether the data accept this value of a parameter, with the other ones refitted."""
        other = likelihood.maximum(model.nu, {**held, name: value}, model, tolerance=1e-8)
        return shortfall(other.log_likelihood) < KernelCheckParams.log_ratio_one_parameter

    free = [name for name in PARAMETERS if name not in held]
    if (
        not held
        and shortfall(likelihood.uncorrelated()) < KernelCheckParams.log_ratio_two_parameters
    ):
        sentence = (
            "The readings show no correlation between stations, so the data cannot settle the "
            "kernel, and say little about where new sites should go. Any correlation may end "
            f"within the stations' spacing. If you know it, give {option('length_scale', 'L')}."
        )
        return dict.fromkeys([*free, *["nu"] * bool(others)], sentence)
    for name in free:
        value = getattr(model, name)
        words = name.replace("_", " ")
        if name == "nugget" and allows(name, 0.0):
            found[name] = (
                "The data cannot tell the nugget from zero. Stations close together would show it. "
                f"If you know the variance of a reading's noise, give {option(name, 'V')}."
            )
        elif fits := [
            f"{v:.3g}"
            for v in (
                value / KernelCheckParams.settled_factor,
                value * KernelCheckParams.settled_factor,
            )
            if allows(name, v)
        ]:
            found[name] = (
                f"The data cannot settle the {words}: {' or '.join(fits)} fits about as well as "
                f"{value:.3g}."
            )
    if (
        found.keys() >= {"length_scale", "variance"}
        and model.length_scale > likelihood.farthest / 4
    ):
        found["variance"] += (
            " It trades off against the length scale, as the network is too small to show where "
            "the correlation ends. That matters little for errors within the network."
        )
    if close := [
        f"{k.model.nu:g}"
        for k in others
        if shortfall(k.log_likelihood) < KernelCheckParams.log_ratio_one_parameter
    ]:
        found["nu"] = (
            f"The data cannot settle the smoothness: nu = {' or '.join(close)} fits about as well "
            f"as {model.nu:g}."
        )
    return found


def independent_share(residuals: Array) -> float:
    """The effective share of the times that are independent, for estimating a variance.

    It is (1 - r²) / (1 + r²), where r is the correlation between the residuals of consecutive
    times. The result always amounts to at least one time.
    """
    products = residuals[1:] * residuals[:-1]
    if np.isnan(products).all():
        return 1.0
    square = min(float(np.nanmean(products) / np.nanmean(residuals**2)) ** 2, 1.0)
    return max((1 - square) / (1 + square), 1 / len(residuals))
