"""The immutable results that the public functions return, and how they are printed.

A problem chooses a subset S of s variables. x is the 0/1 vector of that choice, C is the
covariance, and ``ldet`` is the log-determinant. A *block* is the part of a Pyomo model that holds
one criterion, such as an ``EntropyBlock``. The *incumbent* is the best feasible subset found so
far. A bound is *certified* if it is proven despite rounding errors. A *grey box* is Pyomo's wrapper
for a function that is evaluated in Python. Here that function is a relaxation.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from html import escape
from textwrap import TextWrapper
from typing import Any, NamedTuple

import numpy as np

from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.errors import InvalidInputError


class PrintParams:
    """How much of a long list is printed.

    Attributes:
        most_listed: The most constraints, parameters or contributions that a printed result lists.
        most_in_message: The most names of conflicting constraints that a message gives.
    """

    most_listed = 30
    most_in_message = 10


def figure(value: float, small: bool = True) -> str:
    """Format a value with six decimals.

    If ``small`` is true, a value between 0 and 0.1 gets six significant digits instead. That suits
    a variance, which can be tiny.
    """
    return f"{value:.6g}" if small and 0 < value < 0.1 else f"{value:z.6f}"


class Status(StrEnum):
    """How a computation ended. Each member equals its lower-case name."""

    OPTIMAL = "optimal"
    FEASIBLE = "feasible"
    INFEASIBLE = "infeasible"
    UNKNOWN = "unknown"


@dataclass(frozen=True, eq=False)
class Cut:
    """The linear function ``constant + slope[S].sum()`` of a subset S, which bounds a criterion.

    In a ``Bound``, it is at least the criterion, such as ``ldet C[S,S]``, for every subset S of
    size s. For a variance, it is at most the variance instead.
    """

    constant: float
    slope: Array


class Step(NamedTuple):
    """One entry of :attr:`Bound.history`: the best bound after an iteration."""

    iteration: int
    value: float
    seconds: float


class Progress(NamedTuple):
    """One entry of :attr:`Solution.history`: the incumbent's value and the bound at one time."""

    seconds: float
    nodes: int
    value: float
    bound: float


class MethodOutcome(StrEnum):
    """What became of an exact method in one search. Each member equals its text."""

    PROVED = "proved"
    UNFINISHED = "unfinished"
    NOT_STARTED = "not started"
    DOES_NOT_APPLY = "does not apply"
    GAVE_UP = "gave up"
    FAILED = "failed numerically"


class MethodRecord(NamedTuple):
    """One entry of :attr:`Solution.methods`.

    Attributes:
        name: The method's name.
        work: Its part of ``Solution.work``, on all workers.
        outcome: ``"proved"``; ``"unfinished"`` if it started but the search ended otherwise;
            ``"not started"`` if the search ended before it was due; ``"does not apply"``;
            ``"gave up"``; or ``"failed numerically"``.
        reason: Why it had that outcome, or any setback that it met. It may be empty.
    """

    name: str
    work: float
    outcome: MethodOutcome
    reason: str = ""

    def __str__(self) -> str:
        return f"{self.name}: {self.outcome}, {self.work:.2f} units. {self.reason}".strip()


class Precision(NamedTuple):
    """One entry of :attr:`Evaluation.parameters`: how well a design determines one parameter.

    Attributes:
        name: The model's term, or the parameter's number.
        standard_error: The standard error of its estimate, if one run's noise has variance 1.
        inflation: Its variance inflation factor, which is 1 if its column is orthogonal to all the
            others. It is NaN for an intercept.
    """

    name: Hashable
    standard_error: float
    inflation: float

    def __str__(self) -> str:
        inflation = "" if np.isnan(self.inflation) else f", variance inflation {self.inflation:.3g}"
        return f"{self.name}: standard error {self.standard_error:.4g}{inflation}"


class Total(NamedTuple):
    """One entry of :attr:`Solution.constraints`: the constraint ``lower <= total <= upper``.

    ``total`` is the value of the constraint's expression, and ``slack`` is its distance from the
    nearer side.
    """

    name: str
    total: float
    lower: float
    upper: float
    slack: float

    @classmethod
    def of(cls, name: str, total: float, lower: float, upper: float) -> Total:
        """Make an entry and compute its slack, which is 0 if the constraint is violated."""
        slack = max(
            min(
                total - lower if lower > -np.inf else np.inf,
                upper - total if upper < np.inf else np.inf,
            ),
            0.0,
        )
        return cls(name, float(total), float(lower), float(upper), float(slack))

    def signed(self) -> Total:
        """This entry, with minus the violation as its slack if the violation exceeds rounding."""
        below = self.lower - self.total if self.total < self.lower else 0.0
        violation = self.total - self.upper if self.total > self.upper else below
        return (
            self._replace(slack=-violation)
            if violation > min(1e-9 * abs(self.total), 5e-7)
            else self
        )

    def __str__(self) -> str:
        sides = []
        if self.lower > -np.inf:
            sides.append(f"at least {self.lower:.10g}")
        if self.upper < np.inf:
            sides.append(f"at most {self.upper:.10g}")
        wanted = f"exactly {self.lower:.10g}" if self.lower == self.upper else " and ".join(sides)
        slack = 0.0 if abs(self.slack) < 1e-12 * abs(self.total) else self.slack
        return f"{self.name}: {self.total:.10g}, {wanted or 'free'}, slack {slack:.6g}"


class _Report(ABC):
    """The base of the results. It prints a summary as text, or as a table in a notebook."""

    def _figure(self, value: float) -> str:
        """Format a value. Unless the result maximises, a small value keeps six digits."""
        return figure(value, getattr(self, "sense", "minimize") == "minimize")

    @abstractmethod
    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        """The title, and a heading and a text for each row. A row with no text is not shown."""

    def __repr__(self) -> str:
        title, rows = self._summary()
        wrapper = TextWrapper(100, subsequent_indent=" " * 14, break_on_hyphens=False)
        return "\n".join([title, *(wrapper.fill(f"  {k:<12}{text}") for k, text in rows if text)])

    def _repr_html_(self) -> str:
        title, rows = self._summary()
        left = 'style="text-align:left"'
        body = (f"<tr><th {left}>{k}</th><td {left}>{escape(v)}</td></tr>" for k, v in rows if v)
        return f"<b>{escape(title)}</b><table>{''.join(body)}</table>"


def root_mean_square(values: Array, axis: int | None = None) -> Any:
    """The root mean square of the values that are not NaN, or 0 if there are none."""
    return np.sqrt(np.nansum(values**2, axis) / np.maximum((~np.isnan(values)).sum(axis), 1))


def _lines(title: str, items: Sequence[object]) -> list[tuple[str, str]]:
    """Summary rows with one item each. Only the first row has the title as its heading."""
    shown = [*map(str, items[: PrintParams.most_listed])]
    if (more := len(items) - PrintParams.most_listed) > 0:
        shown.append(f"and {more:,} more")
    return [("" if k else title, line) for k, line in enumerate(shown)]


def _listing(items: Sequence[object], most: int = 250) -> str:
    """The first ``most`` items, separated by commas, and a count of any others."""
    more = f", and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(map(str, items[:most])) + more


def _at_least(share: float) -> str:
    return f"at least {np.floor(1e4 * share) / 1e4:.2%}"


def conflict_in_words(names: Sequence[str]) -> str:
    """A sentence that says the named constraints cannot all hold. Empty if there are no names."""
    verb = "These cannot hold together" if len(names) > 1 else "This cannot hold"
    return f"{verb}: {_listing(names, PrintParams.most_in_message)}." if names else ""


@dataclass(frozen=True, eq=False, repr=False)
class Bound(_Report):
    """A bound on the objective: from above when maximising, from below when minimising.

    Attributes:
        value: The bound, in the units and sense of the model's objective.
        certified: Whether the bound is proven. If not, ``message`` says why.
        status: ``"optimal"`` if the relaxation and its scaling converged, ``"feasible"`` for a
            valid bound short of the tolerance, or ``"infeasible"``.
        x: The relaxation's solution, in the order of ``labels``.
        scale: The scaling vector, a parameter of the relaxation that is tuned to tighten the bound.
            Double scaling has 2n entries. A mix, which is a weighted mean of relaxations, joins the
            vectors of its parts end to end.
        history: The best bound after each iteration.
        cut: The linear inequality on the criterion from which the bound follows.
        labels: The variables' labels.
        relaxation: The relaxation used; for a mix, the names joined by ``+``.
        weights: The weight of each relaxation used.
        sense: ``"maximize"`` or ``"minimize"``.
        seconds: Wall-clock time.
        message: Anything else that the user should know.
        duals: By constraint name, how fast the bound changes with that constraint's right side.
            Empty if they could not be found, or if a limit left no time for them.
    """

    value: float
    certified: bool
    status: Status
    x: Array
    scale: Array
    history: tuple[Step, ...]
    cut: Cut
    labels: list[Hashable]
    relaxation: str
    weights: Mapping[str, float]
    sense: str = "maximize"
    seconds: float = 0.0
    message: str = ""
    duals: Mapping[str, float] = field(default_factory=dict)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Earlier releases had no duals.
        vars(self).update({"duals": {}} | state)

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        side = "Upper" if self.sense == "maximize" else "Lower"
        mix = " + ".join(f"{weight:.3g} {name}" for name, weight in self.weights.items())
        return f"{side} bound: {self._figure(self.value)}", [
            ("status", f"{self.status}, {'certified' if self.certified else 'NOT certified'}"),
            ("relaxation", mix if len(self.weights) > 1 else self.relaxation),
            ("work", f"{len(self.history)} iterations, {self.seconds:.2f} s"),
            ("note", self.message),
        ]


@dataclass(frozen=True, eq=False, repr=False)
class Solution(_Report):
    """The result of a search: the best subset found, and how far from optimal it can be.

    Attributes:
        status: ``"optimal"``, ``"feasible"``, ``"infeasible"`` or ``"unknown"``.
        selected: The chosen labels, in the covariance's order and once for each repeat. Empty if
            none was found.
        value: The objective at ``selected``; with no subset, -inf (+inf when minimising).
        bound: No feasible subset is better than this.
        gap: The absolute distance between ``value`` and ``bound``.
        nodes: Branch-and-bound nodes processed.
        entropy: ``ldet C[S,S]`` at ``selected``, or the block's information or variance. With
            several blocks, the sum of their values.
        extras: The values of the model's other variables by name. The blocks' values are included
            if there are several blocks, or if the constraints involve those values.
        history: Incumbent and bound against time.
        sense: ``"maximize"`` or ``"minimize"``.
        seconds: Wall-clock time.
        message: Why the run ended, if not by proof, why it is not certified, and any other notes.
        certified: False if the bound relies on a claim that could not be checked, such as another
            solver's.
        constraints: Each side constraint's ``name``, ``total``, ``lower``, ``upper`` and ``slack``.
        efficiency: A lower bound on the subset's quality as a fraction of the optimum's. It is
            exp(-gap / s) for an entropy, the D-efficiency exp(-gap / m) for a design of m
            parameters, and bound / value for a variance. It is None for any other criterion, with
            no subset, or if the objective is not one block's criterion alone.
        quantity: What the field ``entropy`` holds: ``"variance"`` for a variance, for example, and
            ``"total"`` for a sum of different criteria.
        work: The effort in deterministic units, each about a second. Workers' work is included.
        conflict: If infeasible, the names of a few constraints, and of variables that are fixed or
            bounded, that cannot hold together.
        method: The name of the method that proved the status ``"optimal"`` or ``"infeasible"``.
            That may be an earlier stage, such as ``"presolve"``, or another solver. With any other
            status it is None.
        methods: A record for each exact method, with its ``name``, ``work``, ``outcome`` and
            ``reason``.
        reduction: For a variance under a covariance, the certified share of the possible reduction:
            a lower bound on the fall from choosing nothing, as a fraction of the optimum's fall.
            Choosing nothing scores 0 here, though its ``efficiency`` may be high. It is None for
            any other criterion, whenever ``efficiency`` is, and if a trend has a wide prior.
    """

    status: Status
    selected: list[Hashable]
    value: float
    bound: float
    gap: float
    nodes: int = 0
    entropy: float = -np.inf
    extras: Mapping[str, float] = field(default_factory=dict)
    history: tuple[Progress, ...] = ()
    sense: str = "maximize"
    seconds: float = 0.0
    message: str = ""
    certified: bool = True
    constraints: tuple[Total, ...] = ()
    efficiency: float | None = None
    quantity: str = "entropy"
    work: float = 0.0
    conflict: tuple[str, ...] = ()
    method: str | None = None
    methods: tuple[MethodRecord, ...] = ()
    reduction: float | None = None

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        rows = []
        if self.status in (Status.OPTIMAL, Status.FEASIBLE):
            rows += [
                ("selected", _listing(self.selected) or "none"),
                ("value", self._figure(self.value)),
            ]
            if _objective_differs(self):
                rows.append((self.quantity, self._figure(self.entropy)))
        if self.status != Status.INFEASIBLE:
            rows += [("bound", self._figure(self.bound)), ("gap", self._gap_in_words())]
        if self.status == Status.FEASIBLE and self.efficiency is not None:
            rows.append(("efficiency", _at_least(self.efficiency)))
        if self.status == Status.FEASIBLE and self.reduction is not None:
            rows.append(("reduction", f"{_at_least(self.reduction)} of the greatest possible"))
        rows.append(("others", _listing([f"{k} = {v:.6g}" for k, v in self.extras.items()])))
        rows += _lines("constraints", self.constraints)
        rows.append(("conflict", _listing(self.conflict, PrintParams.most_listed)))
        noun = "node" if self.nodes == 1 else "nodes"
        nodes = f"{self.nodes:,} {noun}"
        units = f"{self.work:.2f} units"
        rows.append(("proved by", self.method or ""))
        rows.append(("work", f"{nodes}, {units}, {self.seconds:.2f} s"))
        return f"Solution: {self.status}", [*rows, ("note", self.message)]

    def _gap_in_words(self) -> str:
        """The gap as text. For a plain entropy, it is also given as a ratio of determinants."""
        # The exponential of a gap much above 700 overflows.
        if not self.gap < 700 or self.quantity != "entropy" or _objective_differs(self):
            return f"{self.gap:.3g}"
        factor = f"{max(np.exp(self.gap), 1.000001):.{7 if self.gap < 1e-2 else 3}g}"
        return f"{self.gap:.3g}: the determinant is within a factor of {factor} of the best"


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation(_Report):
    """The value of a given subset in a model, and whether the subset is feasible.

    Attributes:
        selected: Its labels, in the covariance's order.
        value: The objective there, also if it is not feasible.
        feasible: Whether it has an allowed size, meets every constraint and is not singular. It is
            also False if that is not ``decided``.
        entropy: The value of the criterion alone. This field, ``extras``, ``sense`` and
            ``quantity`` mean the same as in ``Solution``.
        constraints: Each side constraint's total. The slack of one that it breaks is negative. A
            wrong size is listed as ``"size"``, and a variable fixed otherwise as ``x[...]``.
        broken: The names of the constraints that the subset breaks.
        contributions: By label, how much worse ``entropy`` would be without that member alone.
        message: Anything else that the user should know.
        errors: By label, the standard error of a reading at each unchosen site or target, given
            readings at the chosen. Empty for a design, or for several blocks.
        rmse: The root mean square error of predicting the held-out readings, if there are any.
        decided: False if no values of the other variables were found that meet the constraints,
            but some may exist. ``broken`` is then empty.
        parameters: For a single design, each parameter's ``name``, ``standard_error`` and variance
            ``inflation``. Empty if the design is singular, or has over 1,000 parameters.
    """

    selected: list[Hashable]
    value: float
    feasible: bool
    entropy: float
    constraints: tuple[Total, ...]
    broken: tuple[str, ...]
    contributions: Mapping[Hashable, float]
    extras: Mapping[str, float] = field(default_factory=dict)
    sense: str = "maximize"
    message: str = ""
    quantity: str = "entropy"
    errors: Mapping[Hashable, float] = field(default_factory=dict)
    rmse: float | None = None
    decided: bool = True
    parameters: tuple[Precision, ...] = ()

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Release 0.1.0 had no errors.
        vars(self).update({"errors": {}} | state)

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        errors = np.array(list(self.errors.values()))
        typical = f"{root_mean_square(errors):.4g} (root mean square), {errors.max(initial=0):.4g}"
        adds = sorted(self.contributions.items(), key=lambda pair: pair[1])
        if self.feasible:
            verdict = "feasible"
        elif self.decided:
            verdict = "NOT feasible"
        else:
            verdict = "undecided"
        return f"Evaluation: {verdict}", [
            ("selected", _listing(self.selected) or "none"),
            ("value", self._figure(self.value)),
            (self.quantity, self._figure(self.entropy) if _objective_differs(self) else ""),
            ("error", f"{typical} at most" if self.errors else ""),
            ("held out", "" if self.rmse is None else f"{self.rmse:.4g}"),
            ("broken", _listing(self.broken, PrintParams.most_listed)),
            ("others", _listing([f"{k} = {v:.6g}" for k, v in self.extras.items()])),
            *_lines("constraints", sorted(self.constraints, key=lambda total: total.slack >= 0)),
            *_lines("parameters", self.parameters),
            *_lines("each adds", [f"{label}: {self._figure(value)}" for label, value in adds]),
            ("note", self.message),
        ]


def _objective_differs(result: Solution | Evaluation) -> bool:
    """Whether the objective's value differs from ``entropy``, as when it has other terms."""
    size = 1.0 if result.quantity == "entropy" else abs(result.entropy)
    return abs(result.value - result.entropy) > 1e-9 * size


@dataclass(frozen=True, eq=False, repr=False)
class Fixing(_Report):
    """Variables that take the same value in every optimal subset.

    Attributes:
        ones: The labels in every optimal subset, each repeated as often as it must be chosen.
        zeros: The labels that are in no optimal subset.
        status: ``"optimal"`` if every variable is fixed, ``"infeasible"`` if no subset is
            feasible, else ``"feasible"`` or, with no incumbent, ``"unknown"``.
        incumbent: The objective value that the bounds were compared with.
        rounds: Rounds of bounding and reduction.
        certified: False if the fixings rely on a relaxation that the user supplied as a grey box.
        message: Anything else that the user should know.
    """

    ones: list[Hashable]
    zeros: list[Hashable]
    status: Status
    incumbent: float
    rounds: int
    certified: bool = True
    message: str = ""

    def apply(self, target: Any) -> None:
        """Fix these variables in a Pyomo model, or in its block, such as an ``EntropyBlock``.

        A label that may be chosen more often than ``ones`` lists it gets a lower bound instead.
        """
        if not hasattr(target, "block_data_objects"):
            raise InvalidInputError(
                "Fixings apply to a Pyomo model. For a Problem, use its to_pyomo() first."
            )
        blocks = [b for b in target.block_data_objects(active=True) if hasattr(b, "_design")]
        if not blocks:
            raise InvalidInputError("The model has 0 active blocks. Add one, such as EntropyBlock.")
        by_block = [dict(zip(b.labels, b._member("x").values(), strict=True)) for b in blocks]
        x: dict[Hashable, Any] = {
            (block.name, label): variable
            for block, by_label in zip(blocks, by_block, strict=True)
            for label, variable in by_label.items()
        }
        # If one block has all the variables, labels do not include the name of a block.
        largest = max(by_block, key=len)
        if len(largest) == len(set(map(id, x.values()))):
            x = largest
        values = dict(Counter(self.ones)) | dict.fromkeys(self.zeros, 0)
        if unknown := [label for label in values if label not in x]:
            raise InvalidInputError(f"The model has no variable labelled {unknown[0]!r}.")
        for label, value in values.items():
            if 0 < value < (x[label].ub or 1):
                # The label may be chosen more often than this.
                x[label].setlb(value)
            else:
                x[label].fix(value)

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        return f"Fixed: {len(self.ones)} in, {len(self.zeros)} out", [
            ("status", self.status),
            ("in", _listing(self.ones)),
            ("out", _listing(self.zeros)),
            ("incumbent", self._figure(self.incumbent)),
            ("rounds", str(self.rounds)),
            ("note", self.message),
        ]
