"""A block's data: its criterion, how many it chooses, and its default bound."""

from collections.abc import Collection
from copy import deepcopy
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.core.expr.numvalue import NumericValue, is_potentially_variable

from pyomo_mesp.criteria.stored import upgraded
from pyomo_mesp.criteria.sums.criterion import WeightedSum, with_slacks
from pyomo_mesp.problem.capabilities import (
    Additive,
    Repeats,
)
from pyomo_mesp.problem.criterion import Criterion
from pyomo_mesp.problem.sizes import Sizes, checked_sizes
from pyomo_mesp.support.errors import InvalidInputError


@dataclass
class Design:
    """Pyomo would take a bare Param among these for a component of the block.

    Attributes:
        data: The covariance or the candidates, until ``built`` has taken their place.
        options: The criterion's further arguments, such as the targets or the prior.
        build: Makes the criterion from those.
        x: The variables that it shares, if it has none of its own.
        borrows: Whether s is that of their owner, so that there is no cardinality here.
        source: A mutable Param that the data were copied from, and its values at that time.
        settings: The values of the options' Params when ``built`` was made.
    """

    data: Any
    s: Any
    relaxation: Any
    build: Any = None
    options: dict[str, Any] = field(default_factory=dict)
    x: Any = None
    borrows: bool = False
    source: tuple[Any, dict[Any, Any]] | None = None
    built: Criterion | None = None
    settings: Any = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "covariance" in state:
            # Release 0.1.0 kept the data, or what it had made of them, under that name.
            data = state.pop("covariance")
            option = state.pop("option", None)
            built = upgraded(data)
            # A model that was still abstract has its option named when it is built.
            options = {} if built is not None or option is None else {"": option}
            state |= {"data": data if built is None else None, "built": built, "options": options}
        self.__dict__.update(state)

    @property
    def criterion(self) -> Criterion:
        """On the block's own x, with no slacks. It follows the Params among the options."""
        changing = {k: v for k, v in self.options.items() if hasattr(v, "is_component_type")}
        settings = [_snapshot(name, value) for name, value in changing.items()]
        if self.built is None or (changing and settings != self.settings):
            given = self.options | {name: _plain(name, value) for name, value in changing.items()}
            data = (
                _frame(self.data, "covariance") if isinstance(self.data, pyo.Param) else self.data
            )
            self.built, self.settings, before = self.build(data, **given), settings, self.built
            if before is not None and before.labels != self.built.labels:
                self.built = before
                self.settings = None
                raise InvalidInputError(
                    f"The block's {' or '.join(changing)} changed its variables. Build it again."
                )
            # A copy, so that later changes to the user's array do not show in the next one.
            plain = {k: v for k, v in self.options.items() if k not in changing}
            self.data, plain = deepcopy((data, plain)) if changing else (None, {})
            self.options = plain | changing
        return self.built

    def size(self, blocks: Collection[Any] | None = None) -> Any:
        """s as it was given. A block that borrows it does so only while its owner counts.

        The blocks that count are these, or by default the active ones.
        """
        if not self.borrows:
            return self.s
        owner = self.x.parent_block()
        if not hasattr(owner, "_design") or set(owner.labels) != set(
            Repeats.of(self.criterion).once.labels
        ):
            return None
        counts = _is_active(owner) if blocks is None else any(owner is k for k in blocks)
        return owner._design.size(blocks) if counts or owner._design.borrows else None

    def stated(self, blocks: Collection[Any] | None = None) -> Any:
        """s, at the current values of its Params."""
        s = self.size(blocks)
        return tuple(map(_number, s)) if isinstance(s, tuple | list) else _number(s)

    def sizes(self, blocks: Collection[Any] | None = None) -> Sizes:
        return checked_sizes(self.criterion, self.stated(blocks))

    def sized(self) -> Criterion:
        """The criterion with its slacks, which a bound must apply to."""
        return with_slacks(self.criterion, self.sizes())

    def part(self, k: int) -> Criterion:
        """What the kth grey box relaxes. The first has the constant."""
        whole = Repeats.of(self.criterion).once
        users_box = hasattr(self.relaxation, "evaluate_outputs")
        if users_box or (term := Additive.of(whole).terms[k]).criterion is whole:
            return whole
        return WeightedSum(whole.n, whole.labels, [term], 0.0 if k else Additive.of(whole).constant)


def _is_active(block: Any) -> bool:
    return block is None or (block.active and _is_active(block.parent_block()))


def _snapshot(name: str, option: Any) -> Any:
    plain = _plain(name, option)
    return plain.to_numpy().tobytes() if isinstance(plain, pd.DataFrame) else plain


def _plain(name: str, option: Any) -> Any:
    """A Pyomo component or expression as a number, a table or a list."""
    if isinstance(option, pyo.Param) and option.is_indexed():
        if name == "repeats":
            return option.extract_values()
        return _frame(option, name)
    if not isinstance(option, NumericValue):
        return list(option)
    fixed = not is_potentially_variable(option) or option.is_fixed()
    if not fixed or (value := pyo.value(option, exception=False)) is None:
        raise InvalidInputError(
            f"The {name} must be a number or a Param with a value, not {option}."
        )
    return value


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


def _frame(param: Any, name: str) -> pd.DataFrame:
    """A Param indexed by pairs of labels, as a table."""
    width = param.dim()
    if not width or width % 2:
        raise InvalidInputError(f"The {name} {param.name} must be indexed by pairs of labels.")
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
