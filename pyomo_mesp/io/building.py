"""What the readers and builders of a covariance share."""

import math
from collections.abc import Hashable
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.errors import InvalidInputError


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
