"""A block's data: its criterion, how many it chooses, and its default bound."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.core.expr.numvalue import NumericValue, is_potentially_variable

from pyomo_mesp.covariances.dense import Covariance
from pyomo_mesp.criteria.sums import Criterion, EntropySum
from pyomo_mesp.errors import InvalidInputError
from pyomo_mesp.problem.sizes import Sizes, checked_sizes


@dataclass
class Design:
    """Pyomo would take a bare Param among these for a component of the block.

    Attributes:
        covariance: The criterion, or at first the data that it is made from.
        option: The targets or the prior.
        x: The variables that it shares, if it has none of its own.
        borrows: Whether s is that of their owner, so that there is no cardinality here.
        source: A mutable Param that the covariance was copied from, and its values at that time.
    """

    covariance: Any
    s: Any
    relaxation: Any
    source: tuple[Any, dict[Any, Any]] | None = None
    option: Any = None
    x: Any = None
    borrows: bool = False

    def stated(self) -> Any:
        """s, at the current values of its Params."""
        return tuple(map(_number, self.s)) if isinstance(self.s, tuple | list) else _number(self.s)

    def sizes(self) -> Sizes:
        return checked_sizes(self.covariance, self.stated())

    def criterion(self) -> Criterion:
        """On the block's own x, with no slacks."""
        least, most = self.sizes()
        if least == most and isinstance(self.covariance, Covariance):
            return self.covariance
        return EntropySum.of(self.covariance).sized(most if least == most else None)

    def part(self, k: int) -> Criterion:
        """What the kth grey box relaxes. The first has the constant."""
        if not isinstance(whole := self.criterion(), EntropySum):
            return whole
        return replace(whole, terms=whole.terms[k : k + 1], constant=0.0 if k else whole.constant)


def _number(s: Any) -> Any:
    if not isinstance(s, NumericValue):
        return s
    if is_potentially_variable(s) and not s.is_fixed():
        raise InvalidInputError(
            f"s must be a number or a Param, but {s} can vary. To let the model decide the size, "
            "give s=None and constrain the sum of x."
        )
    if (value := pyo.value(s, exception=False)) is None:
        raise InvalidInputError(f"s must be a whole number, but {s} has no value.")
    return value


def as_covariance(data: Any) -> Covariance:
    if isinstance(data, pyo.Param):
        data = _frame(data)
    return data if isinstance(data, Covariance) else Covariance(data)


def _frame(param: Any) -> pd.DataFrame:
    """A Param indexed by pairs of labels, as a table."""
    width = param.dim()
    if not width or width % 2:
        raise InvalidInputError(f"The covariance {param.name} must be indexed by pairs of labels.")
    half = width // 2
    pairs = [(k[0], k[1]) if half == 1 else (k[:half], k[half:]) for k in param.index_set()]
    labels = list(dict.fromkeys(label for side in zip(*pairs, strict=True) for label in side))
    place = {label: i for i, label in enumerate(labels)}
    values = np.full((len(labels),) * 2, np.nan)
    for (row, column), key in zip(pairs, param.index_set(), strict=True):
        if key in param:
            values[place[row], place[column]] = pyo.value(param[key], exception=False)
    index = pd.Index(labels, tupleize_cols=False)
    return pd.DataFrame(values, index, index)
