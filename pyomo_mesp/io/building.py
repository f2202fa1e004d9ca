"""Helpers shared by the functions that read or build a covariance matrix.

``notes`` is a list of sentences that tell the user what was done. A *nugget* is a variance of
independent noise, which is added to the diagonal.
"""

import math
from collections.abc import Hashable
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.errors import InvalidInputError


def labelled(C: Array, labels: list[Hashable], notes: list[str]) -> pd.DataFrame:
    """Wrap C in a DataFrame with these labels on both axes, and ``notes`` in its ``attrs``."""
    frame = pd.DataFrame(C, pd.Index(labels), pd.Index(labels), copy=False)
    frame.attrs["notes"] = notes
    return frame


def check_number(name: str, value: Any, *, zero: bool = False, most: float = 1e140) -> float:
    """Return the option called ``name`` as a float, or refuse it unless 0 < value <= ``most``.

    With ``zero``, the value may also be 0.
    """
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    if not (0 < number <= most or (zero and number == 0)):
        limit = f" and at most {most:g}" if most < 1e140 or number > most else ""
        raise InvalidInputError(
            f"{name} (--{name.replace('_', '-')}) must be a number "
            f"{'of at least' if zero else 'above'} 0{limit}, not {value!r}."
        )
    return number


def add_nugget(C: Array, nugget: float, notes: list[str]) -> None:
    """Add the nugget to C's diagonal in place and, unless it is 0, append a note that says so."""
    if nugget:
        C[np.diag_indices(len(C))] += nugget
        notes.append(f"Added a nugget of {nugget:g} to every variance.")
