"""``EntropyBlock``, and the base classes of the Pyomo blocks for all criteria.

A block holds the choices x, the constraint ``cardinality`` that s of them are chosen, and a
variable for its *value*, such as the entropy. A *grey box* is Pyomo's wrapper for a function that
is evaluated in Python. A criterion is a sum of one or more *terms*, such as the entropies of the
chosen and the unchosen variables in mutual information. The block has a grey box for a continuous
relaxation of each term, unless the user gives one box for the whole criterion. The sub-block
``link`` holds the equalities that tie the grey boxes to x and to the value. The grey boxes and
``link`` are the block's *private parts*, which a user's constraints must not refer to.

>>> import numpy as np, pyomo.environ as pyo
>>> m = pyo.ConcreteModel()
>>> m.design = EntropyBlock(covariance=np.diag([1.0, 4.0, 3.0]), s=2)
>>> m.apart = pyo.Constraint(expr=m.design.x[1] + m.design.x[2] <= 1)
>>> m.goal = pyo.Objective(expr=m.design.entropy, sense=pyo.maximize)
"""

from collections.abc import Hashable, Iterator
from dataclasses import replace
from itertools import takewhile
from typing import Any

import pyomo.environ as pyo
from pyomo.contrib.pynumero.interfaces.external_grey_box import (
    ExternalGreyBoxModel,
)
from pyomo.core.base.block import BlockData
from pyomo.core.base.global_set import UnindexedComponent_index

from pyomo_mesp.bounds import registry
from pyomo_mesp.criteria.registry import CRITERIA
from pyomo_mesp.modeling import bqp
from pyomo_mesp.modeling.attachment import attach, box_names
from pyomo_mesp.modeling.bound_choice import select
from pyomo_mesp.modeling.design import Design
from pyomo_mesp.modeling.greybox import GreyBox
from pyomo_mesp.modeling.value import BlockValue
from pyomo_mesp.problem.capabilities import Additive, Counts, Repeats, Reporting
from pyomo_mesp.problem.certificate import check_order
from pyomo_mesp.problem.criterion import Criterion
from pyomo_mesp.relaxations.base import Relaxation
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.limits import timely

# The default of the argument s. None cannot serve, because s=None lets the model decide the size.
UNSET: Any = ...


class _BlockGreyBox(GreyBox):
    """The grey box for term k of a block's criterion.

    The relaxation is built at the first evaluation, and again after a mutable Param has changed.

    Attributes:
        _name: The name of the bound whose relaxation is evaluated.
        _design: The block's data.
        _k: The position of the term.
        _built: The relaxation, or None if it has not been built.
        _sizes: The range of subset sizes that ``_built`` is for.
        _criterion: The criterion that ``_built`` is for.
    """

    _k = 0
    _sizes = None
    _criterion = None

    def __init__(self, name: str, design: Design, k: int) -> None:
        self._name = name
        self._design = design
        self._k = k
        self._built: Relaxation | None = None
        repeats = Repeats.of(design.criterion)
        self._begin(repeats.once.n, _middle_size(design), None)
        if (copies := repeats.copies) is not None:
            # With repeats, each x is a count. Only the "natural" bound takes counts as inputs.
            self._name = "natural"
            self._most = copies
            self._x = copies * (_middle_size(design) / copies.sum())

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
            method = registry.smooth(
                self._name, criterion if isinstance(criterion, Counts) else design.sized()
            )
            method.check_size(Repeats.of(criterion).once, sizes.least, None)
            recipe = method.recipe()
            self._built = design.part(self._k).relaxation(recipe, sizes.fixed)
            self._last = None
            self._sizes = sizes
            self._criterion = criterion
        return self._built

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_built": None}


def _middle_size(design: Design) -> int:
    """The middle of the range of allowed subset sizes, rounded up."""
    return (sum(design.sizes()) + 1) // 2


class DesignBlockData(BlockData):
    """The contents of one block, for any criterion.

    Attributes:
        _design: The block's criterion, size and default bound.
        _output: The name of the variable that holds the block's value.
        _as_built: The ``_state`` of each private component when the block was built, by which later
            edits are detected.
    """

    _design: Design
    _output: str

    @property
    def labels(self) -> list[Hashable]:
        """The index of ``x``, in the order of the covariance or of the candidates."""
        return list(Repeats.of(self._design.criterion).once.labels)

    def _copies(self) -> list[int]:
        """For each x, how often its label may be chosen."""
        criterion = self._design.criterion
        copies = Repeats.of(criterion).copies
        return [1] * criterion.n if copies is None else copies.tolist()

    @property
    def s(self) -> Any:
        """How many to choose, at the current values of Params: a number, or (least, most)."""
        least, most = self._design.sizes()
        return most if least == most else (least, most)

    @property
    def relaxation(self) -> Any:
        """The default bound: a name, a list of names, ``"best"``, or the user's grey box."""
        chosen = self._design.relaxation
        return list(chosen) if isinstance(chosen, list) else chosen

    def _build(self, design: Design) -> None:
        """Add x, the value, the cardinality constraint, the grey boxes and ``link``."""
        self._design = design
        criterion = design.criterion
        self.x = _new_x(criterion) if design.x is None else _shared_x(design.x, criterion)
        if len(self.x) != Repeats.of(criterion).once.n:
            raise InvalidInputError("Some labels are the same to Pyomo, which flattens tuples.")
        x = list(self.x.values())
        s = design.size()
        self.add_component(self._output, BlockValue())
        if s is None or isinstance(s, tuple | list):
            least, most = (0, None) if s is None else s
            lower = 0 if least is None else least
            upper = criterion.n if most is None else most
            row = lower, pyo.quicksum(x), upper
        else:
            row = pyo.quicksum(x) == (s if _is_deferred(s) else design.sizes().most)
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
            terms = Additive.of(Repeats.of(criterion).once).terms
            boxes = [_BlockGreyBox(name, design, k) for k in range(len(terms))]
            attach(self, boxes, x, self._output)
        self._as_built = [self._state(component) for component in self._private_components()]

    def _boxes(self) -> list[tuple[Any, str]]:
        """Each grey box, and the name of its rows in ``link``."""
        pairs = ((self.component(name), rows) for name, rows in box_names())
        return list(takewhile(lambda pair: pair[0] is not None, pairs))

    def _is_linearized(self) -> bool:
        """Whether ``mesp.linearize`` has switched off the grey boxes, and added ``cuts``."""
        return hasattr(self.component("cuts"), "_orders")

    def _private_parts(self) -> list[Any]:
        """The grey boxes and ``link``."""
        return [*(box for box, _ in self._boxes()), self.link]

    def _member(self, name: str, owner: Any = None) -> Any:
        """The named component of ``owner``, which by default is this block.

        The component is found even if ``core.scale_model`` has put a prefix before its name.
        """
        container = self if owner is None else owner
        for prefix in ("", "scaled_", "scaled_scaled_"):
            if (component := container.component(prefix + name)) is not None:
                return component
        raise InvalidInputError(f"{self.name} has lost its {name}. Declare the block again.")

    def _private_components(self) -> Iterator[Any]:
        """Yield each private part, or None if it is missing, followed by its components."""
        for name in ("greybox", "link", *(box.local_name for box, _ in self._boxes()[1:])):
            part = self.component(name)
            yield part
            if part is None:
                continue
            for component in part.component_objects(descend_into=False):
                if component.ctype not in (pyo.Set, pyo.Suffix):
                    yield component

    def _state(self, component: Any) -> Any:
        """A snapshot of what a user could change in a private component, for comparison."""
        if component is None or component.parent_block() is self:
            return component is not None and (component.active or self._is_linearized())
        if component.ctype is pyo.Var:
            return [(v.fixed, v.bounds) for v in timely(component.values())]
        if component.ctype is pyo.Constraint:
            return [row.active for row in component.values()]
        return component.local_name

    def _has_its_parts(self) -> bool:
        """Whether the private parts still have the structure with which they were built.

        Edits to the bounds of their variables and to the rows of ``link`` are not compared here.
        Some such edits are allowed, and ``ties.py`` and ``links.py`` examine each one.
        """
        components = list(self._private_components())
        if len(components) != len(self._as_built):
            return False
        for component, state in zip(components, self._as_built, strict=True):
            ctype = None if component is None else component.ctype
            is_link_row = ctype is pyo.Constraint and component.parent_block() is self.link
            if ctype is pyo.Var or is_link_row:
                if not isinstance(state, list) or len(state) != len(component):
                    return False
            elif self._state(component) != state:
                return False
        factor = self.link.component("factor")
        return factor is None or factor.active

    def _private_variables(self) -> Iterator[tuple[Any, list[Any]]]:
        """Yield each private Var, with the ``(fixed, bounds)`` that its entries were built with."""
        for component, state in zip(self._private_components(), self._as_built, strict=True):
            if component.ctype is pyo.Var:
                yield component, state
        if (factor := self.link.component("factor")) is not None:
            yield factor.inputs, [(False, (None, None))] * len(factor.inputs)


def _new_x(criterion: Criterion) -> Any:
    """A new Var for the choices, indexed by label: binary, or integer if labels may repeat."""
    repeats = Repeats.of(criterion)
    labels = repeats.once.labels
    copies = repeats.copies
    try:
        index = pyo.Set(initialize=labels, dimen=None, ordered=True)
        if copies is None:
            return pyo.Var(index, domain=pyo.Binary)
        bounds = {label: (0, most) for label, most in zip(labels, copies.tolist(), strict=True)}
        return pyo.Var(index, domain=pyo.NonNegativeIntegers, bounds=bounds)
    except (TypeError, ValueError, KeyError) as error:
        raise InvalidInputError(f"The labels cannot index a Pyomo variable: {error}") from None


def _shared_x(x: Any, criterion: Criterion) -> Any:
    """A Reference to an existing Var, after checking that it can serve as the block's x."""
    repeats = Repeats.of(criterion)
    labels = repeats.once.labels
    if not (isinstance(x, pyo.Var) and x.is_indexed()):
        raise InvalidInputError(f"x must be another block's x, or an indexed Var, not {x!r}.")
    for label in labels:
        if label not in x.index_set():
            raise InvalidInputError(
                f"{x.name} has no entry for {label!r}. Give both the same labels."
            )
        has_right_domain = x[label].is_binary() if repeats.copies is None else x[label].is_integer()
        if not has_right_domain:
            raise InvalidInputError(
                f"{x[label].name} must be binary, or whole for a design that is given repeats."
            )
    return pyo.Reference({label: x[label] for label in labels})


class _Unbuilt:
    """A placeholder for the ``x`` of a block in an abstract model.

    It can be passed as another block's ``x``, where it acts as a rule that returns the real Var.
    """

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
        _arguments: The constructor's arguments, which may include rules that are not yet called.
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
        if not any(map(_is_deferred, (given.data, *given.options.values()))):
            parts = given.s if isinstance(given.s, tuple | list) else [given.s]
            size_is_known = given.s is not UNSET and not any(map(_is_deferred, parts))
            if size_is_known:
                _check(given)
            else:
                method.check(given.criterion)
            if isinstance(given.x, pyo.Var) and given.x.is_constructed():
                _shared_x(given.x, given.criterion)
        super().__init__(*index, rule=_construct, **kwargs)
        self._arguments = given


class ScalarDesignBlock:
    """A mixin for a block that has no index. It must come first among the class's bases."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        BlockData.__init__(self, component=self)
        type(self).__bases__[-1].__init__(self, *args, **kwargs)  # type: ignore[misc]
        self._index = UnindexedComponent_index

    def __getattr__(self, name: str) -> Any:
        if name == "x" and not self.__dict__.get("_constructed", True):
            return _Unbuilt(self)
        return super().__getattr__(name)  # type: ignore[misc]


class EntropyBlockData(DesignBlockData):
    """The contents of one :class:`EntropyBlock`, or of one entry of an indexed one."""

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
            may then be left out. The size is then that other block's if both have the same labels,
            and is otherwise free.
        relaxation: The default for ``bound()``: a name, an ``ExternalGreyBoxModel`` with inputs x
            and one output, a list of those, or ``"best"``.

    Attributes:
        x: The binary choices, indexed by label.
        cardinality: The constraint ``sum(x) == s``, or a range if the model decides the size. A
            block whose ``s`` is left out has none.
        entropy: A variable that equals ``ldet C[S,S]``, the chosen submatrix's log-determinant.
        greybox: The ``ExternalGreyBoxBlock`` that evaluates the relaxation for Pyomo's solvers.
        link: The equalities that tie ``greybox`` to ``x`` and ``entropy``.
    """

    _ComponentDataClass = EntropyBlockData

    def __new__(cls, *index: Any, **kwargs: Any) -> Any:
        kind = IndexedEntropyBlock if index else ScalarEntropyBlock
        return super().__new__(kind if cls is EntropyBlock else cls)

    def __init__(
        self,
        *index: Any,
        covariance: Any,
        s: Any = UNSET,
        relaxation: Any = "linx",
        x: Any = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(Design(covariance, s, relaxation, x=x), *index, **kwargs)


class ScalarEntropyBlock(ScalarDesignBlock, EntropyBlockData, EntropyBlock):
    """An ``EntropyBlock`` with no index."""

    display = pyo.Block.display


class IndexedEntropyBlock(EntropyBlock):
    """An ``EntropyBlock`` with an index."""


def _construct(block: DesignBlockData, *index: Any) -> None:
    """Pyomo's rule for every block: call the arguments that are rules, then build the block."""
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
        given,
        data=resolved(given.data),
        s=s,
        build=CRITERIA[component._kind],
        options=options,
        x=resolved(given.x),
        borrows=s is UNSET,
    )
    if isinstance(design.data, pyo.Param) and design.data.mutable:
        design.source = design.data, design.data.extract_values()
    if design.x is not None:
        _shared_x(design.x, design.criterion)
    _check(design)
    block._build(design)


def _check(design: Design) -> None:
    """Refuse a bound that does not apply to the criterion, and a problem that is too large."""
    method = select(design.relaxation)
    sizes = design.sizes()
    if isinstance(design.criterion, Counts):
        # Whether it is too large depends on whether the rest of the model allows counts.
        method.check(design.criterion)
        return
    criterion = design.sized()
    method.check(criterion)
    check_order(criterion, sizes.least, sparse=True)


def _is_rule(part: Any) -> bool:
    """Whether an argument is a function to call, as opposed to data or a Pyomo component."""
    return callable(part) and not hasattr(part, "is_component_type")


def _is_deferred(part: Any) -> bool:
    """Whether an argument is a rule or a Pyomo object, whose value may not be known yet."""
    return callable(part) or hasattr(part, "is_component_type")
