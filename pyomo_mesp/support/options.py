"""Checks on the arguments that the public functions share.

Each check returns the value to use, or raises ``InvalidInputError``. ``name`` is the argument's
name, for the message.
"""

import math
import os
import time
from collections.abc import Collection, Hashable, Iterable, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from pyomo_mesp.support.arrays import Array, as_pandas
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.limits import GIGABYTE, Limits
from pyomo_mesp.support.messages import listing


def choice(name: str, value: Any, allowed: Collection[str]) -> str:
    """Check that the value is one of the allowed strings."""
    if not (isinstance(value, str) and value in allowed):
        raise InvalidInputError(f"Unknown {name} {value!r}. Choose from {', '.join(allowed)}.")
    return value


def amount(name: str, value: Any, positive: bool = False) -> float:
    """Check that the value is a number that is not negative. With ``positive``, refuse 0 too."""
    if isinstance(value, bool) or not isinstance(value, Real) or not float(value) >= 0:
        raise InvalidInputError(f"{name} must be a number that is not negative, not {value!r}.")
    if positive and value == 0:
        raise InvalidInputError(f"{name} must be positive, not {value!r}.")
    return float(value)


def count(name: str, value: Any, least: int = 0) -> int:
    """Check that the value is a whole number, ``least`` or more."""
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not whole or value < least:
        raise InvalidInputError(f"{name} must be a whole number, {least} or more, not {value!r}.")
    return int(value)


def work_limit(value: Any) -> float:
    """Check a work limit. None means no limit, and gives inf."""
    return math.inf if value is None else amount("work_limit", value)


def deadline(time_limit: Any) -> float:
    """The reading of ``time.monotonic`` after this many seconds from now, or inf for None."""
    return math.inf if time_limit is None else time.monotonic() + amount("time_limit", time_limit)


def path(name: str, value: Any) -> Any:
    """Check that the value is None or a path that is not empty."""
    if value is not None and not (isinstance(value, str | os.PathLike) and os.fspath(value)):
        raise InvalidInputError(f"{name} must be the path of a file, not {value!r}.")
    return value


def positions(name: str, wanted: Iterable[Any], labels: list[Hashable]) -> list[int]:
    """The position in ``labels`` of each wanted label. An unknown label is refused."""
    place = {label: i for i, label in enumerate(labels)}
    wanted = list(wanted)
    for label in wanted:
        if not isinstance(label, Hashable) or label not in place:
            raise InvalidInputError(f"{name} has {label!r}, which is not among the labels.")
    return [place[label] for label in wanted]


def for_each(name: str, given: Any, labels: Sequence[Hashable]) -> Array:
    """A finite number of at least 0 for each label, from a mapping, a Series or a plain sequence.

    A mapping or a Series is matched by label, and may have further labels.
    """
    given = as_pandas(given)
    if hasattr(given, "items") and not hasattr(given, "columns"):
        known = dict(given.items())
        if len(known) < len(given):
            raise InvalidInputError(f"{name} has a label twice.")
        if absent := [label for label in labels if label not in known]:
            raise InvalidInputError(f"{name} has no value for {listing(absent)}.")
        given = [known[label] for label in labels]
    try:
        values = np.array(given, float)
    except (TypeError, ValueError) as error:
        raise InvalidInputError(f"{name} must be numbers: {error}") from None
    if values.shape != (len(labels),):
        raise InvalidInputError(
            f"{name} has the shape {values.shape}, but needs {len(labels):,} numbers."
        )
    for i in np.flatnonzero(~((values >= 0) & (values < 1e140)))[:1]:
        raise InvalidInputError(
            f"{name} must be finite and at least 0, but is {values[i]:g} for {labels[i]!r}."
        )
    return values


def memory_limit(gigabytes: Any) -> float:
    """The limit in bytes. None means the default."""
    if gigabytes is None:
        return Limits().memory
    limit = amount("memory_limit", gigabytes, positive=True)
    # No machine has a hundred terabytes, so such a number must have been meant as bytes.
    if 1e5 < limit < math.inf:
        raise InvalidInputError(f"memory_limit is in gigabytes, so {gigabytes!r} is too large.")
    return limit * GIGABYTE
