"""Checks on the arguments that the public functions share."""

from __future__ import annotations

import math
import os
import time
from collections.abc import Collection, Hashable, Iterable
from numbers import Integral, Real
from typing import Any

import numpy as np

from pyomo_mesp.constraints.instance import Instance
from pyomo_mesp.errors import InvalidInputError
from pyomo_mesp.results import Array, Mask

SCALINGS = ("none", "ordinary", "generalized", "double")
# linx and the other dense bounds hold about twenty matrices of this order.
MAX_DENSE_ORDER = 6000


def choice(name: str, value: Any, allowed: Collection[str]) -> str:
    if not (isinstance(value, str) and value in allowed):
        raise InvalidInputError(f"Unknown {name} {value!r}. Choose from {', '.join(allowed)}.")
    return value


def amount(name: str, value: Any, positive: bool = False) -> float:
    """A number that is not negative, or strictly positive."""
    if isinstance(value, bool) or not isinstance(value, Real) or not float(value) >= 0:
        raise InvalidInputError(f"{name} must be a number that is not negative, not {value!r}.")
    if positive and value == 0:
        raise InvalidInputError(f"{name} must be positive, not {value!r}.")
    return float(value)


def count(name: str, value: Any, least: int = 0) -> int:
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not whole or value < least:
        raise InvalidInputError(f"{name} must be a whole number, {least} or more, not {value!r}.")
    return int(value)


def deadline(time_limit: Any) -> float:
    return math.inf if time_limit is None else time.monotonic() + amount("time_limit", time_limit)


def log_scale(scaling: Any, n: int, names: list[str]) -> Array:
    """The logarithm of a given Upsilon, for each relaxation in turn."""
    try:
        values = np.asarray(scaling, dtype=float)
    except (TypeError, ValueError):
        raise InvalidInputError(
            f"Unknown scaling {scaling!r}. Choose from {', '.join(SCALINGS)}, or give the vector."
        ) from None
    if not (np.isfinite(values) & (values > 0)).all():
        raise InvalidInputError("Every entry of the scaling vector must be positive and finite.")
    if values.shape in ((), (n,)):
        return np.log(np.tile(np.broadcast_to(values, n), len(names)))
    if values.shape != (n * (2 if names == ["linx"] else len(names)),):
        raise InvalidInputError(
            f"The scaling vector has shape {values.shape}. Give one entry for each of the {n} "
            "variables."
        )
    return np.log(values)


def path(name: str, value: Any) -> Any:
    if value is not None and not (isinstance(value, str | os.PathLike) and os.fspath(value)):
        raise InvalidInputError(f"{name} must be the path of a file, not {value!r}.")
    return value


def subset(name: str, value: Any, instance: Instance) -> Mask:
    """The mask of a solution's subset, or of a collection of s labels."""
    labels = getattr(value, "selected", value)
    if isinstance(labels, str) or not isinstance(labels, Iterable):
        raise InvalidInputError(f"{name} must be a solution or a list of labels, not {value!r}.")
    place = {label: i for i, label in enumerate(instance.covariance.labels)}
    chosen = np.zeros(len(place), bool)
    for label in labels:
        if not isinstance(label, Hashable) or label not in place:
            raise InvalidInputError(f"{name} has {label!r}, which is not among the labels.")
        chosen[place[label]] = True
    if chosen.sum() != instance.s:
        raise InvalidInputError(
            f"{name} has {chosen.sum()} different labels, but s = {instance.s}."
        )
    return chosen


def check_order(instance: Instance, sparse: bool) -> None:
    """Refuse a size that needs too much memory. ``sparse``: the method can use a working set."""
    n, s = instance.n, instance.s
    if n > MAX_DENSE_ORDER and not (sparse and 4 * s < MAX_DENSE_ORDER):
        raise InvalidInputError(
            f"n = {n:,} with s = {s:,} is too large for this method. Above n = "
            f"{MAX_DENSE_ORDER:,}, keep s below {MAX_DENSE_ORDER // 4:,} and use "
            "relaxation='ddfact' with the default solver, or use the heuristic."
        )
