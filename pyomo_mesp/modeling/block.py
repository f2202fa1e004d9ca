"""The Pyomo block that holds a maximum-entropy design.

>>> import numpy as np, pyomo.environ as pyo
>>> m = pyo.ConcreteModel()
>>> m.design = EntropyBlock(covariance=np.diag([1.0, 4.0, 3.0]), s=2)
>>> m.apart = pyo.Constraint(expr=m.design.x[1] + m.design.x[2] <= 1)
>>> m.goal = pyo.Objective(expr=m.design.entropy, sense=pyo.maximize)
"""

from collections.abc import Hashable, Iterator
from dataclasses import replace
from itertools import chain, count, takewhile
from typing import Any

import pyomo.environ as pyo
from pyomo.contrib.pynumero.interfaces.external_grey_box import (
    ExternalGreyBoxBlock,
    ExternalGreyBoxModel,
)
from pyomo.core.base.block import BlockData
from pyomo.core.base.global_set import UnindexedComponent_index

from pyomo_mesp.bounds import registry
from pyomo_mesp.criteria.registry import CRITERIA
from pyomo_mesp.modeling import bqp
from pyomo_mesp.modeling.bound_choice import select
from pyomo_mesp.modeling.design import Design
from pyomo_mesp.modeling.greybox import GreyBox
from pyomo_mesp.modeling.value import BlockValue
from pyomo_mesp.problem.capabilities import (
    Additive,
    Repeats,
    Reporting,
)
from pyomo_mesp.problem.certificate import check_order
from pyomo_mesp.problem.criterion import Criterion
from pyomo_mesp.relaxations.base import Relaxation
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.limits import timely

# For an s that is not given, as None means that the model decides.
UNSET: Any = ...


def _box_names() -> Iterator[tuple[str, str]]:
    """The name of each term's grey box, and of the rows in ``link`` that tie it to x."""
    for suffix in chain(("", "_unchosen"), (f"_{k}" for k in count(3))):
        yield f"greybox{suffix}", f"inputs{suffix}"


class _BlockGreyBox(GreyBox):
    """The kth term's. It factorises nothing until it is evaluated, and follows mutable Params."""

    _k = 0
    _sizes = None
    _criterion = None

    def __init__(self, name: str, design: Design, k: int) -> None:
        self._name = name
        self._design = design
        self._k = k
        self._built: Relaxation | None = None
        self._begin(Repeats.of(design.criterion).once.n, _middle(design), None)
        if (copies := Repeats.of(design.criterion).copies) is not None:
            # Only the natural bound is a function of the counts.
            self._name = "natural"
            self._most = copies
            self._x = copies * (_middle(design) / copies.sum())

    @property
    def _unit(self) -> float:
        return Reporting.of(self._design.criterion).unit

    def output_names(self) -> list[str]:
        return [Reporting.of(self._design.criterion).quantity]

    def _current(self) -> Relaxation:
        design = self._design
        criterion = design.criterion
        sizes = design.sizes()
        if self._built is None or self._sizes != sizes or self._criterion is not criterion:
            method = registry.smooth(self._name, design.sized())
            method.check_size(Repeats.of(criterion).once, sizes.least, None)
            recipe = method.recipe()
            self._built = design.part(self._k).relaxation(recipe, sizes.fixed)
            self._last = None
            self._sizes = sizes
            self._criterion = criterion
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
        return list(Repeats.of(self._design.criterion).once.labels)

    def _copies(self) -> list[int]:
        """The most that each x can be."""
        criterion = self._design.criterion
        copies = Repeats.of(criterion).copies
        return [1] * criterion.n if copies is None else copies.tolist()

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
        self._design = design
        criterion = design.criterion
        self.x = _own(criterion) if design.x is None else _shared(design.x, criterion)
        if len(self.x) != Repeats.of(criterion).once.n:
            raise InvalidInputError("Some labels are the same to Pyomo, which flattens tuples.")
        x = list(self.x.values())
        s = design.size()
        self.add_component(self._output, BlockValue())
        if s is None or isinstance(s, tuple | list):
            least, most = (0, None) if s is None else s
            limits = 0 if least is None else least, criterion.n if most is None else most
            row = limits[0], pyo.quicksum(x), limits[1]
        else:
            row = pyo.quicksum(x) == (s if _deferred(s) else design.sizes().most)
        if not design.borrows:
            self.cardinality = pyo.Constraint(expr=row)
        self.link = pyo.Block()
        if isinstance(design.relaxation, ExternalGreyBoxModel):
            attach(self, [design.relaxation], x, self._output)
        elif (name := select(design.relaxation).greybox) in bqp.COMPLEMENTS:
            if design.borrows:
                raise InvalidInputError(f"{name!r} needs the block to have an s of its own.")
            bqp.attach(self, criterion, self.s, bqp.COMPLEMENTS[name])
        else:
            boxes = [
                _BlockGreyBox(name, design, k) for k in range(len(Additive.of(criterion).terms))
            ]
            attach(self, boxes, x, self._output)
        self._as_built = [self._state(component) for component in self._private_components()]

    def _boxes(self) -> list[tuple[Any, str]]:
        """Each grey box, and the name of its rows in ``link``."""
        found = ((self.component(name), rows) for name, rows in _box_names())
        return list(takewhile(lambda pair: pair[0] is not None, found))

    def _is_linearized(self) -> bool:
        """Whether ``mesp.linearize`` has switched off the grey boxes, and added ``cuts``."""
        return hasattr(self.component("cuts"), "_orders")

    def _private_parts(self) -> list[Any]:
        return [*(box for box, _ in self._boxes()), self.link]

    def _member(self, name: str, owner: Any = None) -> Any:
        """A component of the block or of its ``link``, even as ``core.scale_model`` names it."""
        for prefix in ("", "scaled_", "scaled_scaled_"):
            if (found := (self if owner is None else owner).component(prefix + name)) is not None:
                return found
        raise InvalidInputError(f"{self.name} has lost its {name}. Declare the block again.")

    def _private_components(self) -> Iterator[Any]:
        """Each private part, or None if it is missing, followed by what it holds."""
        for name in ("greybox", "link", *(box.local_name for box, _ in self._boxes()[1:])):
            yield (part := self.component(name))
            for component in () if part is None else part.component_objects(descend_into=False):
                if component.ctype not in (pyo.Set, pyo.Suffix):
                    yield component

    def _state(self, component: Any) -> Any:
        """What a user could change in one of the private components."""
        if component is None or component.parent_block() is self:
            return component is not None and (component.active or self._is_linearized())
        if component.ctype is pyo.Var:
            return [(v.fixed, v.bounds) for v in timely(component.values())]
        if component.ctype is pyo.Constraint:
            return [row.active for row in component.values()]
        return component.local_name

    def _has_its_parts(self) -> bool:
        """Whether the private parts are as built, apart from their variables and the link's rows.

        Edits to those can be honoured, and the reader looks at each.
        """
        components = list(self._private_components())
        if len(components) != len(self._as_built):
            return False
        for component, state in zip(components, self._as_built, strict=True):
            ctype = None if component is None else component.ctype
            if ctype is pyo.Var or (
                ctype is pyo.Constraint and component.parent_block() is self.link
            ):
                if not isinstance(state, list) or len(state) != len(component):
                    return False
            elif self._state(component) != state:
                return False
        factor = self.link.component("factor")
        return factor is None or factor.active

    def _private_variables(self) -> Iterator[tuple[Any, list[Any]]]:
        """Each private Var, and whether each entry was built fixed, and with which bounds."""
        for component, state in zip(self._private_components(), self._as_built, strict=True):
            if component.ctype is pyo.Var:
                yield component, state
        if (factor := self.link.component("factor")) is not None:
            yield factor.inputs, [(False, (None, None))] * len(factor.inputs)


def _own(criterion: Criterion) -> Any:
    labels = Repeats.of(criterion).once.labels
    copies = Repeats.of(criterion).copies
    try:
        index = pyo.Set(initialize=labels, dimen=None, ordered=True)
        if copies is None:
            return pyo.Var(index, domain=pyo.Binary)
        bounds = {label: (0, most) for label, most in zip(labels, copies.tolist(), strict=True)}
        return pyo.Var(index, domain=pyo.NonNegativeIntegers, bounds=bounds)
    except (TypeError, ValueError, KeyError) as error:
        raise InvalidInputError(f"The labels cannot index a Pyomo variable: {error}") from None


def _shared(x: Any, criterion: Criterion) -> Any:
    labels = Repeats.of(criterion).once.labels
    if not (isinstance(x, pyo.Var) and x.is_indexed()):
        raise InvalidInputError(f"x must be another block's x, or an indexed Var, not {x!r}.")
    for label in labels:
        if label not in x.index_set():
            raise InvalidInputError(
                f"{x.name} has no entry for {label!r}. Give both the same labels."
            )
        if not (
            x[label].is_binary() if Repeats.of(criterion).copies is None else x[label].is_integer()
        ):
            raise InvalidInputError(
                f"{x[label].name} must be binary, or whole for a design that is given repeats."
            )
    return pyo.Reference({label: x[label] for label in labels})


def attach(block: Any, models: list[Any], x: list[Any], output: str = "entropy") -> None:
    """Add grey boxes to a block, tied to x and to their total by equalities in ``link``.

    PyNumero refuses a grey box whose inputs are fixed, so it cannot take x itself.
    """
    outputs = []
    for model, (name, rows) in zip(models, _box_names(), strict=False):
        block.add_component(name, box := ExternalGreyBoxBlock())
        box.set_external_model(model)
        block.link.add_component(rows, ties := pyo.Constraint(range(len(x))))
        for i, own in enumerate(box.inputs.values()):
            ties[i] = own == x[i]
        outputs += box.outputs.values()
    block.link.output = pyo.Constraint(expr=block.component(output) == sum(outputs[1:], outputs[0]))


class _Unbuilt:
    """Stands for the ``x`` of a block in an abstract model, as a rule that gives it later."""

    def __init__(self, block: Any) -> None:
        self.block = block

    def __call__(self, *_: Any) -> Any:
        return self.block.x

    def __getitem__(self, label: Any) -> Any:
        raise InvalidInputError(
            f"{self.block.name}.x has no entries while the model is abstract. Use it in a rule."
        )


class DesignBlock(pyo.Block):
    """The base of the package's blocks.

    Attributes:
        _kind: The criterion's key in ``criteria/registry.py``.
        _first_option: The name of the one option that release 0.1.0 pickled without a name.
    """

    _kind = "entropy"
    _first_option = ""

    def __init__(self, given: Design, *index: Any, **kwargs: Any) -> None:
        if "rule" in kwargs:
            raise InvalidInputError("This block takes no rule. Give its data or s as one.")
        if given.s is UNSET and given.x is None:
            raise InvalidInputError("Give s: how many to choose, or None to let the model decide.")
        method = select(given.relaxation)
        if isinstance(given.relaxation, list | tuple):
            given.relaxation = list(given.relaxation)
        given.build = CRITERIA[self._kind]
        # Plain data is checked now, so that bad input leaves no half-built block on the model.
        if not any(map(_deferred, (given.data, *given.options.values()))):
            parts = given.s if isinstance(given.s, tuple | list) else [given.s]
            known = given.s is not UNSET and not any(map(_deferred, parts))
            _check(given) if known else method.check(given.criterion)
            if isinstance(given.x, pyo.Var) and given.x.is_constructed():
                _shared(given.x, given.criterion)
        super().__init__(*index, rule=_construct, **kwargs)
        self._arguments = given


class ScalarDesignBlock:
    """Comes first among the bases of a block that has no index."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        BlockData.__init__(self, component=self)
        type(self).__bases__[-1].__init__(self, *args, **kwargs)  # type: ignore[misc]
        self._index = UnindexedComponent_index

    def __getattr__(self, name: str) -> Any:
        if name == "x" and not self.__dict__.get("_constructed", True):
            return _Unbuilt(self)
        return super().__getattr__(name)  # type: ignore[misc]


class EntropyBlockData(DesignBlockData):
    """One design. See :class:`EntropyBlock`."""

    _output = "entropy"


class EntropyBlock(DesignBlock):
    """Choose s variables of a covariance matrix, and expose the entropy of the choice.

    Args:
        covariance: An array, a labelled DataFrame, a ``LowRank``, a kernel's covariance, a Param
            indexed by pairs of labels, or a rule that returns one of those. It is copied when the
            block is built.
        s: How many to choose: a number, a Param (which may be mutable), or a rule. With None or
            ``(least, most)`` the model decides, and the best size then depends on the units of
            the covariance.
        x: Another block's ``x``, or any binary Var with these labels, to share its choice. ``s``
            may then be left out.
        relaxation: The default for ``bound``: a name, an ``ExternalGreyBoxModel`` with inputs x
            and one output, a list of those, or ``"best"``.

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
    given = component._arguments
    index = index if component.is_indexed() else ()

    def resolved(part: Any) -> Any:
        return part(block.parent_block(), *index) if _is_rule(part) else part

    s = resolved(given.s)
    if isinstance(s, pyo.Param) and s.is_indexed() and index:
        s = s[index]
    options = {
        name or component._first_option: resolved(part) for name, part in given.options.items()
    }
    design = replace(
        given, data=resolved(given.data), s=s, build=CRITERIA[component._kind], options=options,
        x=resolved(given.x), borrows=s is UNSET,
    )  # fmt: skip
    if isinstance(design.data, pyo.Param) and design.data.mutable:
        design.source = design.data, design.data.extract_values()
    if design.x is not None:
        _shared(design.x, design.criterion)
    _check(design)
    block._build(design)


def _check(design: Design) -> None:
    """Refuse a bound that does not apply, and a size that nothing could solve."""
    select(design.relaxation).check(criterion := design.sized())
    check_order(criterion, design.sizes().least, sparse=True)


def _is_rule(part: Any) -> bool:
    return callable(part) and not hasattr(part, "is_component_type")


def _deferred(part: Any) -> bool:
    return callable(part) or hasattr(part, "is_component_type")
