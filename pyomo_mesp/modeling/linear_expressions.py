"""Writing coefficients as linear Pyomo expressions.

z is a sequence of Pyomo variables, and a *row* is a linear constraint on them.
"""

from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_mesp.bounds.linearization import Row
from pyomo_mesp.support.arrays import Array


def dot(weights: Array, z: list[Any]) -> Any:
    """The Pyomo expression for the weighted sum of the variables z, without its zero terms."""
    return pyo.quicksum(float(weights[j]) * z[j] for j in np.flatnonzero(weights))


def at_most(row: Row, variables: list[Any]) -> Any:
    """The row as a Pyomo inequality. ``variables`` has the Pyomo variable of each column."""
    return dot(row.coefficients, [variables[j] for j in row.columns.tolist()]) <= row.side
