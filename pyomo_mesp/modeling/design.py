"""A block's data: its criterion, how many it chooses, and its default bound.

The *criterion* is the function of the chosen subset that the block exposes, such as the entropy,
and is a sum of one or more *terms*. x is the Pyomo variable of the choices, and s is how many are
chosen. A block may share the x of another block, which is then the *owner* of x. A *grey box* is
Pyomo's wrapper for a function that is evaluated in Python. Here that function is a relaxation. A
*slack* is a dummy variable that pads a subset to a fixed size, if the model decides how many are
chosen.
"""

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
from pyomo_mesp.problem.capabilities import Additive, Repeats
from pyomo_mesp.problem.criterion import Criterion
from pyomo_mesp.problem.sizes import Sizes, checked_sizes
from pyomo_mesp.support.errors import InvalidInputError


@dataclass
class Design:
    """The arguments of a block, and the criterion that is built from them.

    They are kept in this object because Pyomo would treat a Param that was stored directly on the
    block as one of the block's components.

    Attributes:
        data: The covariance or the candidates. It is dropped once the criterion is built, unless a
            change of an option could make it necessary to build the criterion again.
        s: How many to choose: a number, a Param, a pair (least, most), or None for any number.
        relaxation: The block's default bound.
        build: The function that makes the criterion from ``data`` and ``options``.
        options: The criterion's further arguments, such as the targets or the prior.
        x: The variable that the block shares, or None if the block makes its own.
        borrows: Whether the block uses the s of the owner of x. It then has no cardinality
            constraint.
        source: A mutable Param that the data were copied from, and its values at that time.
        built: The criterion, once it is built.
        settings: The values that the Pyomo components among the options had when ``built`` was
            made.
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
            # Release 0.1.0 stored the raw data, or the criterion built from them, as "covariance".
            data = state.pop("covariance")
            option = state.pop("option", None)
            built = upgraded(data)
            # An abstract model's one option has the name "" until its block is constructed.
            options = {} if built is not None or option is None else {"": option}
            state |= {"data": data if built is None else None, "built": built, "options": options}
        self.__dict__.update(state)

    @property
    def criterion(self) -> Criterion:
        """The criterion on the block's own x. It is rebuilt if a Param in ``options`` changed."""
        changing = {k: v for k, v in self.options.items() if hasattr(v, "is_component_type")}
        settings = [_snapshot(name, value) for name, value in changing.items()]
        if self.built is None or (changing and settings != self.settings):
            given = self.options | {name: _plain(name, value) for name, value in changing.items()}
            data = (
                _frame(self.data, "covariance") if isinstance(self.data, pyo.Param) else self.data
            )
            before = self.built
            self.built = self.build(data, **given)
            self.settings = settings
            if before is not None and before.labels != self.built.labels:
                self.built = before
                self.settings = None
                raise InvalidInputError(
                    f"The block's {' or '.join(changing)} changed its variables. Build it again."
                )
            # Copy the data, so that later changes to the user's arrays do not affect a rebuild.
            plain = {k: v for k, v in self.options.items() if k not in changing}
            self.data, plain = deepcopy((data, plain)) if changing else (None, {})
            self.options = plain | changing
        return self.built

    def size(self, blocks: Collection[Any] | None = None) -> Any:
        """The s that was given, with any Params in it, or None if the size is free.

        A block that borrows s returns its owner's. It returns None if x belongs to none of this
        package's blocks, if the owner has other labels, or if the owner has an s of its own but is
        not among ``blocks``.

        Args:
            blocks: The blocks that are part of the problem. By default, these are the active ones.
        """
        if not self.borrows:
            return self.s
        owner = self.x.parent_block()
        if not hasattr(owner, "_design") or set(owner.labels) != set(
            Repeats.of(self.criterion).once.labels
        ):
            return None
        is_included = (
            _is_active(owner) if blocks is None else any(owner is block for block in blocks)
        )
        return owner._design.size(blocks) if is_included or owner._design.borrows else None

    def stated(self, blocks: Collection[Any] | None = None) -> Any:
        """The result of ``size``, with each Param replaced by its current value."""
        s = self.size(blocks)
        return tuple(map(_number, s)) if isinstance(s, tuple | list) else _number(s)

    def sizes(self, blocks: Collection[Any] | None = None) -> Sizes:
        """The least and the most that may be chosen, checked against the criterion."""
        return checked_sizes(self.criterion, self.stated(blocks))

    def sized(self) -> Criterion:
        """The criterion as the bounds see it, with slack variables added if the size may vary."""
        return with_slacks(self.criterion, self.sizes())

    def part(self, k: int) -> Criterion:
        """The criterion that grey box k relaxes: term k of the block's criterion.

        Term 0 includes the constant of the sum. A grey box that the user gave relaxes the whole
        criterion.
        """
        whole = Repeats.of(self.criterion).once
        is_users_box = hasattr(self.relaxation, "evaluate_outputs")
        if is_users_box:
            return whole
        additive = Additive.of(whole)
        term = additive.terms[k]
        if term.criterion is whole:
            return whole
        return WeightedSum(whole.n, whole.labels, [term], 0.0 if k else additive.constant)


def _is_active(block: Any) -> bool:
    """Whether the block and all the blocks that contain it are active."""
    return block is None or (block.active and _is_active(block.parent_block()))


def _snapshot(name: str, option: Any) -> Any:
    """The option's current value, in a form that can be compared with ``==``."""
    plain = _plain(name, option)
    return plain.to_numpy().tobytes() if isinstance(plain, pd.DataFrame) else plain


def _plain(name: str, option: Any) -> Any:
    """The current value of a Pyomo component or expression, as a number, table, dict or list."""
    if isinstance(option, pyo.Param) and option.is_indexed():
        if name in ("repeats", "weights"):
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
    """The current value of s if it is a Pyomo expression, and otherwise s itself."""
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
