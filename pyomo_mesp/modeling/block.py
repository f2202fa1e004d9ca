"""The Pyomo block that holds a maximum-entropy design.

>>> import numpy as np, pyomo.environ as pyo
>>> m = pyo.ConcreteModel()
>>> m.design = EntropyBlock(covariance=np.diag([1.0, 4.0, 3.0]), s=2)
>>> m.apart = pyo.Constraint(expr=m.design.x[1] + m.design.x[2] <= 1)
>>> m.goal = pyo.Objective(expr=m.design.entropy, sense=pyo.maximize)
"""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.contrib.pynumero.interfaces.external_grey_box import (
    ExternalGreyBoxBlock,
    ExternalGreyBoxModel,
)
from pyomo.core.base.block import BlockData
from pyomo.core.base.global_set import UnindexedComponent_index
from pyomo.core.expr.numvalue import NumericValue, is_potentially_variable

from pyomo_mesp.bounding import registry
from pyomo_mesp.bounding.selection import select
from pyomo_mesp.errors import InvalidInputError
from pyomo_mesp.modeling import bqp
from pyomo_mesp.modeling.greybox import GreyBox
from pyomo_mesp.problem.covariance import Covariance
from pyomo_mesp.relaxations.base import Relaxation


@dataclass
class Design:
    """A block's data. Pyomo would take a bare Param among them for a component of the block."""

    covariance: Any
    s: Any
    relaxation: Any
    # A mutable Param that the covariance was copied from, and its values at that time.
    source: tuple[Any, dict[Any, Any]] | None = None

    def size(self) -> int:
        s = self.s
        if isinstance(s, NumericValue):
            if is_potentially_variable(s) and not s.is_fixed():
                raise InvalidInputError(f"s must be a number or a Param, but {s} can vary.")
            s = pyo.value(s, exception=False)
        return self.covariance.check_size(s)


class _BlockGreyBox(GreyBox):
    """Factorises nothing until it is evaluated, and follows a mutable s."""

    def __init__(self, name: str, design: Design) -> None:
        self._name, self._design = name, design
        self._built: Relaxation | None = None
        self._begin(design.covariance.n, design.size(), None)

    def _current(self) -> Relaxation:
        s = self._design.size()
        if self._built is None or self._built.s != s:
            self._built, self._last = registry.build(self._name, self._design.covariance, s), None
        return self._built

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_built": None}


class EntropyBlockData(BlockData):
    """One design. See :class:`EntropyBlock`."""

    _design: Design

    @property
    def labels(self) -> list[Hashable]:
        """The index of ``x``, in the covariance's order."""
        return list(self._design.covariance.labels)

    @property
    def s(self) -> int:
        """The number of variables to choose, at the current value of a mutable Param."""
        return self._design.size()

    @property
    def relaxation(self) -> Any:
        """A name, a list of names, ``"best"``, or the user's grey box."""
        chosen = self._design.relaxation
        return list(chosen) if isinstance(chosen, list) else chosen

    def _build(self, design: Design) -> None:
        self._design = design
        covariance, s = design.covariance, design.size()
        try:
            index = pyo.Set(initialize=covariance.labels, dimen=None, ordered=True)
            self.x = pyo.Var(index, domain=pyo.Binary)
        except (TypeError, ValueError, KeyError) as error:
            raise InvalidInputError(f"The labels cannot index a Pyomo variable: {error}") from None
        if len(self.x) != covariance.n:
            raise InvalidInputError("Some labels are the same to Pyomo, which flattens tuples.")
        x = list(self.x.values())
        self.entropy = pyo.Var()
        target = design.s if isinstance(design.s, NumericValue) else s
        self.cardinality = pyo.Constraint(expr=pyo.quicksum(x) == target)
        self.link = pyo.Block()
        if isinstance(design.relaxation, ExternalGreyBoxModel):
            attach(self, design.relaxation, x)
        elif (name := select(design.relaxation).greybox) in bqp.COMPLEMENTS:
            bqp.attach(self, covariance, s, bqp.COMPLEMENTS[name])
        else:
            attach(self, _BlockGreyBox(name, design), x)
        self._as_built = self._private_state()

    def _member(self, name: str, owner: Any = None) -> Any:
        """A component of the block or of its ``link``, even as ``core.scale_model`` names it."""
        for prefix in ("", "scaled_", "scaled_scaled_"):
            if (found := (self if owner is None else owner).component(prefix + name)) is not None:
                return found
        raise InvalidInputError(f"{self.name} has lost its {name}. Declare the block again.")

    def _private_state(self) -> list[Any]:
        """What a user could change in the parts that ``bound`` and ``solve`` do not read."""
        state: list[Any] = []
        for name in ("greybox", "link"):
            part = self.component(name)
            state.append(part is not None and part.active)
            for component in () if part is None else part.component_objects(descend_into=False):
                if component.ctype is pyo.Var:
                    state.append([(v.fixed, v.bounds) for v in component.values()])
                elif component.ctype is pyo.Constraint:
                    state.append([row.active for row in component.values()])
                elif component.ctype not in (pyo.Set, pyo.Suffix):
                    state.append(component.local_name)
        return state


def attach(block: Any, model: Any, x: list[Any]) -> None:
    """Add ``greybox`` to a block, tied to x and to ``entropy`` by equalities in ``link``.

    PyNumero refuses a grey box whose inputs are fixed, so it cannot take x itself.
    """
    block.greybox = ExternalGreyBoxBlock()
    block.greybox.set_external_model(model)
    inputs, (output,) = list(block.greybox.inputs.values()), block.greybox.outputs.values()
    block.link.inputs = pyo.Constraint(range(len(x)), rule=lambda _, i: inputs[i] == x[i])
    # The rule is spent, and a closure cannot be pickled.
    block.link.inputs._rule = None
    block.link.output = pyo.Constraint(expr=block.entropy == output)


class EntropyBlock(pyo.Block):
    """Choose s variables of a covariance matrix, and expose the entropy of the choice.

    Args:
        covariance: An array, a labelled DataFrame, a Param indexed by pairs of labels, or a rule
            that returns one of those. It is copied when the block is built.
        s: How many to choose: a number, a Param (which may be mutable), or a rule.
        relaxation: The default for ``bound``: a name, a list of names, ``"best"``, or an
            ``ExternalGreyBoxModel`` with inputs x and one output.

    Attributes:
        x: The binary choices, indexed by label.
        cardinality: The constraint ``sum(x) == s``.
        entropy: A variable that equals ``ldet C[S,S]``.
        greybox: The ``ExternalGreyBoxBlock`` that evaluates the relaxation for Pyomo's solvers.
        link: The equalities that tie ``greybox`` to ``x`` and ``entropy``.
    """

    _ComponentDataClass = EntropyBlockData

    def __new__(cls, *index: Any, **kwargs: Any) -> Any:
        if cls is EntropyBlock:
            return super().__new__(IndexedEntropyBlock if index else ScalarEntropyBlock)
        return super().__new__(cls)

    def __init__(
        self, *index: Any, covariance: Any, s: Any, relaxation: Any = "linx", **kwargs: Any
    ) -> None:
        if "rule" in kwargs:
            raise InvalidInputError("An EntropyBlock takes no rule. Give covariance or s as one.")
        method = select(relaxation)
        several = isinstance(relaxation, list | tuple)
        arguments = Design(covariance, s, list(relaxation) if several else relaxation)
        # Plain data is checked now, so that bad input leaves no half-built block on the model.
        if not _deferred(covariance):
            arguments.covariance = _covariance(covariance)
            method.check(arguments.covariance)
            if not _deferred(s):
                arguments.size()
        super().__init__(*index, rule=_construct, **kwargs)
        self._arguments = arguments


class ScalarEntropyBlock(EntropyBlockData, EntropyBlock):
    def __init__(self, *args: Any, **kwargs: Any) -> None:
        BlockData.__init__(self, component=self)
        EntropyBlock.__init__(self, *args, **kwargs)
        self._index = UnindexedComponent_index

    display = EntropyBlock.display


class IndexedEntropyBlock(EntropyBlock):
    pass


def _construct(block: EntropyBlockData, *index: Any) -> None:
    given = block.parent_component()._arguments
    index = index if block.parent_component().is_indexed() else ()
    covariance, s = (
        part(block.parent_block(), *index) if _is_rule(part) else part
        for part in (given.covariance, given.s)
    )
    if isinstance(s, pyo.Param) and s.is_indexed() and index:
        s = s[index]
    design = Design(_covariance(covariance), s, given.relaxation)
    if isinstance(covariance, pyo.Param) and covariance.mutable:
        design.source = covariance, covariance.extract_values()
    select(design.relaxation).check(design.covariance)
    block._build(design)


def _is_rule(part: Any) -> bool:
    return callable(part) and not hasattr(part, "is_component_type")


def _deferred(part: Any) -> bool:
    return callable(part) or hasattr(part, "is_component_type")


def _covariance(data: Any) -> Covariance:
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
