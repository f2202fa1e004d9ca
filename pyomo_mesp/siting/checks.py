"""What can be said of a fitted kernel: how well it predicts, and what the data leave open."""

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

# Half of the 95% point of chi-squared, with one degree of freedom and with two.
_ONE = 1.92
_TWO = 3.0
# A parameter is settled if the data rule out this multiple of it, and this fraction.
_FACTOR = 3
# Errors that are off by more than this factor from the model's get a note.
_MISJUDGED = 1.3
# Series that are shorter than this give variances that are noticeably low.
_SHORT = 10
# A nugget below this share of each prediction's variance changes nothing.
_NEGLIGIBLE = 0.1
# A variance of this many times the readings' own is inflated.
_INFLATED = 1e4


def accuracy(likelihood: Likelihood, left: CrossValidation, labels: list[Hashable]) -> list[str]:
    """The check that leaves out each station in turn, in words."""
    found = root_mean_square(left.residuals)
    expected = np.sqrt(np.nanmean(left.variances))
    notes = [
        f"Left out in turn, a station is predicted from the others with an error of {found:.3g} "
        f"(root mean square). The kernel expects {expected:.3g}, and the mean alone gives "
        f"{np.sqrt(likelihood.spread):.3g}."
    ]
    if not likelihood.shared:
        notes.append(
            "Errors are for departures from a place's own mean. With that mean predicted too, the "
            f"error is {root_mean_square(left.raw):.3g}."
        )
    scores = left.residuals / np.sqrt(left.variances)
    if not 1 / _MISJUDGED < (ratio := root_mean_square(scores)) < _MISJUDGED:
        notes.append(
            f"The errors are {ratio:.2g} times the kernel's standard errors, so those are too "
            f"{'small' if ratio > 1 else 'large'}."
        )
    # One value may be a few standard errors off by chance, and a long series may not.
    limit = np.maximum(2.0, 4.0 / likelihood.gaps.known.sum(axis=0) ** 0.25)
    if len(odd := (root_mean_square(scores, 0) > limit).nonzero()[0]):
        notes.append(
            "These stations are predicted far worse than the kernel expects, so check their "
            f"readings and coordinates: {listing(labels[i] for i in odd)}."
        )
    if 1 < (times := len(likelihood.Z)) < _SHORT:
        notes.append(
            f"Each station's mean comes from only {times} times, so the variances are low by about "
            f"{1 / times:.0%}. To model the means themselves, give one value for each station."
        )
    return notes


def held_nugget(
    likelihood: Likelihood, best: LikelihoodMaximum, nugget: float, left: CrossValidation
) -> list[str]:
    """A note if the fit leans on its own least nugget, which the kernel that is returned lacks.

    If it has inflated the variance to make that least one larger, the fit is refused.
    """
    if best.model.nugget - nugget <= _NEGLIGIBLE * np.nanmin(left.variances):
        return []
    if best.model.variance > _INFLATED * likelihood.spread:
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
    left: CrossValidation,
) -> dict[str, str]:
    """A sentence for each parameter that the data cannot settle, by likelihood ratios.

    ``others`` are the maxima at the other smoothnesses that were tried.
    """
    model = best.model
    found = dict[str, str]()
    worth = _independent_share(left.residuals)

    def loses(log_likelihood: float) -> float:
        return worth * (best.log_likelihood - log_likelihood)

    def allows(name: str, value: float) -> bool:
        other = likelihood.maximum(model.nu, {**held, name: value}, model, tolerance=1e-8)
        return loses(other.log_likelihood) < _ONE

    free = [name for name in PARAMETERS if name not in held]
    if not held and loses(likelihood.uncorrelated()) < _TWO:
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
        elif fits := [f"{v:.3g}" for v in (value / _FACTOR, value * _FACTOR) if allows(name, v)]:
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
    if close := [f"{k.model.nu:g}" for k in others if loses(k.log_likelihood) < _ONE]:
        found["nu"] = (
            f"The data cannot settle the smoothness: nu = {' or '.join(close)} fits about as well "
            f"as {model.nu:g}."
        )
    return found


def _independent_share(residuals: Array) -> float:
    """What one time is worth in estimating a variance, if each is correlated with the last."""
    products = residuals[1:] * residuals[:-1]
    if np.isnan(products).all():
        return 1.0
    square = min(float(np.nanmean(products) / np.nanmean(residuals**2)) ** 2, 1.0)
    return max((1 - square) / (1 + square), 1 / len(residuals))
