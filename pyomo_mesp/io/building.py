"""What the readers and builders of a covariance share."""

import math
from collections.abc import Callable, Hashable
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pyomo_mesp.errors import InvalidInputError
from pyomo_mesp.results import Array

_BLOCK = 128


def symmetric(n: int, block: Callable[[slice, slice], Array]) -> Array:
    """Fill one n-by-n array from strips of its upper triangle, so that it is exactly symmetric."""
    C = np.empty((n, n))
    for start in range(0, n, _BLOCK):
        rows = slice(start, start + _BLOCK)
        strip = block(rows, slice(start, n))
        corner = strip[:, :_BLOCK]
        corner[:] = (corner + corner.T) / 2
        C[rows, start:], C[start:, rows] = strip, strip.T
    return C


def labelled(C: Array, labels: list[Hashable], notes: list[str]) -> pd.DataFrame:
    frame = pd.DataFrame(C, pd.Index(labels), pd.Index(labels), copy=False)
    frame.attrs["notes"] = notes
    return frame


def check_number(name: str, value: Any, *, zero: bool = False, most: float = 1e140) -> float:
    """A positive parameter as a float. ``zero`` allows 0."""
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    if not (0 < number <= most or (zero and number == 0)):
        limit = f" and at most {most:g}" if most < 1e140 or number > most else ""
        raise InvalidInputError(
            f"{name} (--{name.replace('_', '-')}) must be a number "
            f"{'of at least' if zero else 'above'} 0{limit}, not {value!r}."
        )
    return number


def add_nugget(C: Array, nugget: float, notes: list[str]) -> None:
    if nugget:
        C[np.diag_indices(len(C))] += nugget
        notes.append(f"Added a nugget of {nugget:g} to every variance.")
