"""Checking the weights of the *targets*, whose weighted mean variance is minimised."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

from pyomo_mesp.support import options
from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.errors import InvalidInputError


def split_weights(targets: Any, weights: Any) -> tuple[Any, Any]:
    """The targets and their weights, which ``targets`` may also give as a mapping by label."""
    if not isinstance(targets, Mapping):
        return targets, weights
    if weights is not None:
        raise InvalidInputError("The targets have weights already, so do not give weights too.")
    return list(targets), targets


def checked_weights(weights: Any, labels: Sequence[Hashable]) -> Array:
    """A weight for each target with these labels, scaled to a mean of 1."""
    values = options.for_each("weights", weights, labels)
    if not values.any():
        raise InvalidInputError("The targets' weights are all 0, so there is nothing to predict.")
    return values / values.mean()
