"""Checks on the arguments that the public functions share."""

from __future__ import annotations

import math
import time
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np

from pyomo_mesp.errors import InvalidInputError
from pyomo_mesp.results import Array

SCALINGS = ("none", "ordinary", "generalized", "double")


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
