"""The Pyomo block that holds a maximum-entropy design.

>>> import numpy as np, pyomo.environ as pyo
>>> m = pyo.ConcreteModel()
>>> m.design = EntropyBlock(covariance=np.diag([1.0, 4.0, 3.0]), s=2)
>>> m.apart = pyo.Constraint(expr=m.design.x[1] + m.design.x[2] <= 1)
>>> m.goal = pyo.Objective(expr=m.design.entropy, sense=pyo.maximize)
"""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import pyomo.environ as pyo
from pyomo.contrib.pynumero.interfaces.external_grey_box import (
    ExternalGreyBoxBlock,
    ExternalGreyBoxModel,
)
from pyomo.core.base.block import BlockData
from pyomo.core.base.global_set import UnindexedComponent_index

from pyomo_mesp.bounding import registry
from pyomo_mesp.bounding.selection import select
from pyomo_mesp.criteria.sums import Criterion, EntropySum
from pyomo_mesp.errors import InvalidInputError
from pyomo_mesp.modeling import bqp
from pyomo_mesp.modeling.design import Design, as_covariance
from pyomo_mesp.modeling.greybox import GreyBox
from pyomo_mesp.relaxations.base import Relaxation

# For an s that is not given, as None means that the model decides.
UNSET: Any = ...
# The names of the terms' grey boxes, and of the rows in ``link`` that tie them to x.
_BOXES = ("greybox", "inputs"), ("greybox_unchosen", "inputs_unchosen")


class _BlockGreyBox(GreyBox):
    """The kth term's. It factorises nothing until it is evaluated, and follows a mutable s."""

    _k, _sizes = 0, None

    def __init__(self, name: str, design: Design, k: int) -> None:
        self._name, self._design, self._k = name, design, k
        self._built: Relaxation | None = None
        self._begin(design.covariance.n, _middle(design), None)

    def _current(self) -> Relaxation:
        design = self._design
        if self._built is None or self._sizes != design.sizes():
            self._built = registry.build(self._name, design.part(self._k), _middle(design))
            self._last, self._sizes = None, design.sizes()
        return self._built

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_built": None}


def _middle(design: Design) -> int:
    return (sum(design.sizes()) + 1) // 2


class DesignBlockData(BlockData):
    """What the blocks of all criteria share. ``_output`` names the variable for the value."""

    _design: Design
    _output: str

    @property
    def labels(self) -> list[Hashable]:
        """The index of ``x``, in the covariance's order."""
        return list(self._design.covariance.labels)

    @property
    def s(self) -> Any:
        """How many to choose, at the current value of a mutable Param: a number, or a pair."""
        least, most = self._design.sizes()
        return most if least == most else (least, most)

    @property
    def relaxation(self) -> Any:
        """A name, a list of names, ``"best"``, or the user's grey box."""
        chosen = self._design.relaxation
        return list(chosen) if isinstance(chosen, list) else chosen

    def _build(self, design: Design) -> None:
        self._design, criterion = design, design.criterion()
        self.x = _own(criterion.labels) if design.x is None else _shared(design.x, criterion.labels)
        if len(self.x) != criterion.n:
            raise InvalidInputError("Some labels are the same to Pyomo, which flattens tuples.")
        x, s = list(self.x.values()), design.s
        self.add_component(self._output, pyo.Var())
        if s is None or isinstance(s, tuple | list):
            least, most = (0, len(x)) if s is None else s
            limits = 0 if least is None else least, len(x) if most is None else most
            row = limits[0], pyo.quicksum(x), limits[1]
        else:
            row = pyo.quicksum(x) == (s if _deferred(s) else design.sizes().most)
        if not design.borrows:
            self.cardinality = pyo.Constraint(expr=row)
        self.link = pyo.Block()
        if isinstance(design.relaxation, ExternalGreyBoxModel):
            attach(self, [design.relaxation], x)
        elif (name := select(design.relaxation).greybox) in bqp.COMPLEMENTS:
            if design.borrows:
                raise InvalidInputError(f"{name!r} needs the block to have an s of its own.")
            bqp.attach(self, design.covariance, self.s, bqp.COMPLEMENTS[name])
        else:
            count = len(EntropySum.of(criterion).terms)
            attach(self, [_BlockGreyBox(name, design, k) for k in range(count)], x, self._output)
        self._as_built = self._private_state()

    def _boxes(self) -> list[tuple[Any, str]]:
        """Each grey box, and the name of its rows in ``link``."""
        found = ((self.component(name), rows) for name, rows in _BOXES)
        return [(box, rows) for box, rows in found if box is not None]

    def _private_parts(self) -> list[Any]:
        return [*(box for box, _ in self._boxes()), self.link]

    def _member(self, name: str, owner: Any = None) -> Any:
        """A component of the block or of its ``link``, even as ``core.scale_model`` names it."""
        for prefix in ("", "scaled_", "scaled_scaled_"):
            if (found := (self if owner is None else owner).component(prefix + name)) is not None:
                return found
        raise InvalidInputError(f"{self.name} has lost its {name}. Declare the block again.")

    def _private_state(self) -> list[Any]:
        """What a user could change in the parts that ``bound`` and ``solve`` do not read."""
        state: list[Any] = []
        for name in ("greybox", "link", *(box.local_name for box, _ in self._boxes()[1:])):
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


def _own(labels: list[Hashable]) -> Any:
    try:
        return pyo.Var(pyo.Set(initialize=labels, dimen=None, ordered=True), domain=pyo.Binary)
    except (TypeError, ValueError, KeyError) as error:
        raise InvalidInputError(f"The labels cannot index a Pyomo variable: {error}") from None


def _shared(x: Any, labels: list[Hashable]) -> Any:
    if not (isinstance(x, pyo.Var) and x.is_indexed()):
        raise InvalidInputError(f"x must be another block's x, or an indexed Var, not {x!r}.")
    for label in labels:
        if label not in x.index_set():
            raise InvalidInputError(
                f"{x.name} has no entry for {label!r}. Give both the same labels."
            )
        if not x[label].is_binary():
            raise InvalidInputError(f"{x[label].name} must be binary.")
    return pyo.Reference({label: x[label] for label in labels})


def attach(block: Any, models: list[Any], x: list[Any], output: str = "entropy") -> None:
    """Add grey boxes to a block, tied to x and to their total by equalities in ``link``.

    PyNumero refuses a grey box whose inputs are fixed, so it cannot take x itself.
    """
    outputs = []
    for model, (name, rows) in zip(models, _BOXES, strict=False):
        block.add_component(name, box := ExternalGreyBoxBlock())
        box.set_external_model(model)
        block.link.add_component(rows, ties := pyo.Constraint(range(len(x))))
        for i, own in enumerate(box.inputs.values()):
            ties[i] = own == x[i]
        outputs += box.outputs.values()
    block.link.output = pyo.Constraint(expr=block.component(output) == sum(outputs[1:], outputs[0]))


class DesignBlock(pyo.Block):
    def __init__(self, given: Design, *index: Any, **kwargs: Any) -> None:
        if "rule" in kwargs:
            raise InvalidInputError("This block takes no rule. Give its data or s as one.")
        if given.s is UNSET and given.x is None:
            raise InvalidInputError("Give s: how many to choose, or None to let the model decide.")
        method = select(given.relaxation)
        if isinstance(given.relaxation, list | tuple):
            given.relaxation = list(given.relaxation)
        # Plain data is checked now, so that bad input leaves no half-built block on the model.
        if not (_deferred(given.covariance) or _deferred(given.option)):
            given.covariance = self._criterion(given.covariance, given.option)
            parts = given.s if isinstance(given.s, tuple | list) else [given.s]
            if given.s is not UNSET and not any(map(_deferred, parts)):
                method.check(given.criterion())
            elif not isinstance(given.covariance, EntropySum):
                method.check(given.covariance)
            if isinstance(given.x, pyo.Var) and given.x.is_constructed():
                _shared(given.x, given.covariance.labels)
        super().__init__(*index, rule=_construct, **kwargs)
        self._arguments = given

    @staticmethod
    def _criterion(data: Any, option: Any) -> Criterion:
        return as_covariance(data)


class ScalarDesignBlock:
    """Comes first among the bases of a block that has no index."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        BlockData.__init__(self, component=self)
        type(self).__bases__[-1].__init__(self, *args, **kwargs)  # type: ignore[misc]
        self._index = UnindexedComponent_index


class EntropyBlockData(DesignBlockData):
    """One design. See :class:`EntropyBlock`."""

    _output = "entropy"


class EntropyBlock(DesignBlock):
    """Choose s variables of a covariance matrix, and expose the entropy of the choice.

    Args:
        covariance: An array, a labelled DataFrame, a Param indexed by pairs of labels, or a rule
            that returns one of those. It is copied when the block is built.
        s: How many to choose: a number, a Param (which may be mutable), or a rule. With None or
            ``(least, most)`` the model decides, and the best size then depends on the units of
            the covariance.
        x: Another block's ``x``, or any binary Var with these labels, to share its choice. ``s``
            may then be left out.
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
        kind = IndexedEntropyBlock if index else ScalarEntropyBlock
        return super().__new__(kind if cls is EntropyBlock else cls)

    def __init__(
        self, *index: Any, covariance: Any, s: Any = UNSET, relaxation: Any = "linx", x: Any = None,
        **kwargs: Any,
    ) -> None:  # fmt: skip
        super().__init__(Design(covariance, s, relaxation, x=x), *index, **kwargs)


class ScalarEntropyBlock(ScalarDesignBlock, EntropyBlockData, EntropyBlock):
    display = pyo.Block.display


class IndexedEntropyBlock(EntropyBlock):
    pass


def _construct(block: DesignBlockData, *index: Any) -> None:
    component = block.parent_component()
    given, index = component._arguments, index if component.is_indexed() else ()
    data, s, option, x = (
        part(block.parent_block(), *index) if _is_rule(part) else part
        for part in (given.covariance, given.s, given.option, given.x)
    )
    if isinstance(s, pyo.Param) and s.is_indexed() and index:
        s = s[index]
    criterion = data if isinstance(data, EntropySum) else component._criterion(data, option)
    design = replace(given, covariance=criterion, s=s, option=None, x=x, borrows=s is UNSET)
    if design.borrows:
        owner = x.parent_block() if isinstance(x, pyo.Var) else None
        same = isinstance(owner, DesignBlockData) and set(owner.labels) == set(criterion.labels)
        design.s = owner._design.s if same else None  # type: ignore[union-attr]
    if isinstance(data, pyo.Param) and data.mutable:
        design.source = data, data.extract_values()
    select(design.relaxation).check(design.criterion())
    block._build(design)


def _is_rule(part: Any) -> bool:
    return callable(part) and not hasattr(part, "is_component_type")


def _deferred(part: Any) -> bool:
    return callable(part) or hasattr(part, "is_component_type")
