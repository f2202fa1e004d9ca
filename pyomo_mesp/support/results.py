"""Frozen result types."""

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

# A printed solution lists no more constraints than this.
_MOST_TOTALS = 30
# A message names no more members of a conflict than this.
_MOST_IN_MESSAGE = 10


def figure(value: float, small: bool = True) -> str:
    """With six decimals, or with six digits if it is ``small`` and positive, as variances are."""
    return f"{value:.6g}" if small and 0 < value < 0.1 else f"{value:z.6f}"


class Status(StrEnum):
    """How a computation ended. Each member equals its lower-case name."""

    OPTIMAL = "optimal"
    FEASIBLE = "feasible"
    INFEASIBLE = "infeasible"
    UNKNOWN = "unknown"


@dataclass(frozen=True, eq=False)
class Cut:
    """``ldet C[S,S] <= constant + slope[S].sum()`` for every subset S of size s.

    In the bound of a variance, it is ``variance >= constant + slope[S].sum()``.
    """

    constant: float
    slope: Array


class Step(NamedTuple):
    """One entry of :attr:`Bound.history`: the best bound after an iteration."""

    iteration: int
    value: float
    seconds: float


class Progress(NamedTuple):
    """One entry of :attr:`Solution.history`."""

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
        outcome: ``"proved"``; ``"unfinished"`` if it had turns but the search ended otherwise;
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


class Total(NamedTuple):
    """One of :attr:`Solution.constraints`: ``lower <= total <= upper``, by ``slack``."""

    name: str
    total: float
    lower: float
    upper: float
    slack: float

    @classmethod
    def of(cls, name: str, total: float, lower: float, upper: float) -> Total:
        slack = max(
            min(
                total - lower if lower > -np.inf else np.inf,
                upper - total if upper < np.inf else np.inf,
            ),
            0.0,
        )
        return cls(name, float(total), float(lower), float(upper), float(slack))

    def signed(self) -> Total:
        """With a negative slack, if it is missed by more than rounding."""
        below = self.lower - self.total if self.total < self.lower else 0.0
        missed = self.total - self.upper if self.total > self.upper else below
        return self._replace(slack=-missed) if missed > min(1e-9 * abs(self.total), 5e-7) else self

    def __str__(self) -> str:
        sides = [f"at least {self.lower:.10g}"] * (self.lower > -np.inf)
        sides += [f"at most {self.upper:.10g}"] * (self.upper < np.inf)
        wanted = f"exactly {self.lower:.10g}" if self.lower == self.upper else " and ".join(sides)
        slack = 0.0 if abs(self.slack) < 1e-12 * abs(self.total) else self.slack
        return f"{self.name}: {self.total:.10g}, {wanted or 'free'}, slack {slack:.6g}"


class _Report(ABC):
    """A title and a few rows, as text in a terminal and as a table in a notebook."""

    def _figure(self, value: float) -> str:
        return figure(value, getattr(self, "sense", "minimize") == "minimize")

    @abstractmethod
    def _summary(self) -> tuple[str, list[tuple[str, str]]]: ...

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
    """Of those that are not NaN. Of none at all, it is 0."""
    return np.sqrt(np.nansum(values**2, axis) / np.maximum((~np.isnan(values)).sum(axis), 1))


def _lines(title: str, items: Sequence[object]) -> list[tuple[str, str]]:
    shown = [*map(str, items[:_MOST_TOTALS])]
    if (more := len(items) - _MOST_TOTALS) > 0:
        shown.append(f"and {more:,} more")
    return [("" if k else title, line) for k, line in enumerate(shown)]


def _listing(items: Sequence[object], most: int = 250) -> str:
    more = f", and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(map(str, items[:most])) + more


def conflict_in_words(names: Sequence[str]) -> str:
    """A sentence for a result's message. It is empty if there are no names."""
    verb = "These cannot hold together" if len(names) > 1 else "This cannot hold"
    return f"{verb}: {_listing(names, _MOST_IN_MESSAGE)}." if names else ""


@dataclass(frozen=True, eq=False, repr=False)
class Bound(_Report):
    """A bound on the objective: from above when maximising, from below when minimising.

    Attributes:
        value: The bound, in the units and sense of the model's objective.
        certified: Whether the bound is proven. If not, ``message`` says why.
        status: ``"optimal"`` if the relaxation and its scaling converged, ``"feasible"`` for a
            valid bound short of the tolerance, or ``"infeasible"``.
        x: The relaxation's solution, in the order of ``labels``.
        scale: The scaling vector. Double scaling has 2n entries, and a mix joins the vectors
            of its parts end to end.
        history: The best bound after each iteration.
        cut: The linear inequality on the entropy from which the bound follows.
        labels: The variables' labels.
        relaxation: The relaxation used; for a mix, the names joined by ``+``.
        weights: The weight of each relaxation used.
        sense: ``"maximize"`` or ``"minimize"``.
        seconds: Wall-clock time.
        message: Anything else that the user should know.
        duals: By constraint name, how fast the bound changes with that constraint's right side.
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
    """A subset, and how far from the best it can be.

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
        extras: The values of the model's other variables by name, several blocks' values too.
        history: Incumbent and bound against time.
        sense: ``"maximize"`` or ``"minimize"``.
        seconds: Wall-clock time.
        message: Why the run ended, if not by proof, and why it is not certified.
        certified: False if the bound rests on a verdict that could not be checked.
        constraints: Each side constraint's ``name``, ``total``, ``lower``, ``upper`` and ``slack``.
        efficiency: The gap as the share of the best that is certain: exp(-gap / s) for an entropy,
            exp(-gap / m), the D-efficiency, for a design of m parameters, and bound / value for a
            variance. Else None.
        quantity: ``"variance"`` if ``entropy`` holds that, and ``"total"`` for a mixture.
        work: The effort in deterministic units, each about a second. Workers' work is included.
        conflict: If infeasible, the names of a few constraints, and of variables that are fixed or
            bounded, that cannot hold together.
        method: The name of the method that proved the status ``"optimal"`` or ``"infeasible"``.
            With any other status it is None.
        methods: A record for each exact method, with its ``name``, ``work``, ``outcome`` and
            ``reason``.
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

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        rows = []
        if self.status in (Status.OPTIMAL, Status.FEASIBLE):
            rows += [
                ("selected", _listing(self.selected) or "none"),
                ("value", self._figure(self.value)),
            ]
            if _differs(self):
                rows.append((self.quantity, self._figure(self.entropy)))
        if self.status != Status.INFEASIBLE:
            rows += [("bound", self._figure(self.bound)), ("gap", self._gap_in_words())]
        if self.status == Status.FEASIBLE and self.efficiency is not None:
            rows.append(("efficiency", f"at least {np.floor(1e4 * self.efficiency) / 1e4:.2%}"))
        rows.append(("others", _listing([f"{k} = {v:.6g}" for k, v in self.extras.items()])))
        rows += _lines("constraints", self.constraints)
        rows.append(("conflict", _listing(self.conflict, _MOST_TOTALS)))
        nodes = f"{self.nodes:,} node{'s' * (self.nodes != 1)}"
        units = f"{self.work:.2f} units"
        rows.append(("proved by", self.method or ""))
        rows.append(("work", f"{nodes}, {units}, {self.seconds:.2f} s"))
        return f"Solution: {self.status}", [*rows, ("note", self.message)]

    def _gap_in_words(self) -> str:
        if not self.gap < 700 or self.quantity != "entropy" or _differs(self):
            return f"{self.gap:.3g}"
        factor = f"{max(np.exp(self.gap), 1.000001):.{7 if self.gap < 1e-2 else 3}g}"
        return f"{self.gap:.3g}: the determinant is within a factor of {factor} of the best"


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation(_Report):
    """A given subset, judged against a model.

    Attributes:
        selected: Its labels, in the covariance's order.
        value: The objective there, also if it is not feasible.
        feasible: Whether it has an allowed size, meets every constraint and is not singular. It is
            also False if that is not ``decided``.
        entropy: As in ``Solution``, and so are ``extras``, ``sense`` and ``quantity``.
        constraints: Each side constraint's total. The slack of one that it breaks is negative. A
            wrong size is listed as ``"size"``, and a variable fixed otherwise as ``x[...]``.
        broken: The names of those that it breaks.
        contributions: By label, how much worse ``entropy`` would be without that member alone.
        message: Anything else that the user should know.
        errors: By label, the standard error of a reading at each unchosen site or target, given
            readings at the chosen. Empty for a design, or for several blocks.
        rmse: The root mean square error of predicting the held-out readings, if there are any.
        decided: False if no values of the other variables were found that meet the constraints,
            but some may exist. ``broken`` is then empty.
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

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Release 0.1.0 had no errors.
        vars(self).update({"errors": {}} | state)

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        errors = np.array(list(self.errors.values()))
        typical = f"{root_mean_square(errors):.4g} (root mean square), {errors.max(initial=0):.4g}"
        adds = sorted(self.contributions.items(), key=lambda pair: pair[1])
        verdict = "feasible" if self.feasible else "NOT feasible" if self.decided else "undecided"
        return f"Evaluation: {verdict}", [
            ("selected", _listing(self.selected) or "none"),
            ("value", self._figure(self.value)),
            (self.quantity, self._figure(self.entropy) * _differs(self)),
            ("error", f"{typical} at most" * bool(self.errors)),
            ("held out", "" if self.rmse is None else f"{self.rmse:.4g}"),
            ("broken", _listing(self.broken, _MOST_TOTALS)),
            ("others", _listing([f"{k} = {v:.6g}" for k, v in self.extras.items()])),
            *_lines("constraints", sorted(self.constraints, key=lambda total: total.slack >= 0)),
            *_lines("each adds", [f"{label}: {self._figure(value)}" for label, value in adds]),
            ("note", self.message),
        ]


def _differs(result: Solution | Evaluation) -> bool:
    """Whether the objective is more than the blocks' values."""
    size = 1.0 if result.quantity == "entropy" else abs(result.entropy)
    return abs(result.value - result.entropy) > 1e-9 * size


@dataclass(frozen=True, eq=False, repr=False)
class Fixing(_Report):
    """Variables that take the same value in every optimal subset.

    Attributes:
        ones: Labels that are in, each as often as it is certain to be.
        zeros: Labels that are out.
        status: ``"optimal"`` if every variable is fixed, ``"infeasible"`` if no subset is
            feasible, else ``"feasible"`` or, with no incumbent, ``"unknown"``.
        incumbent: The objective value that the bounds were compared with.
        rounds: Rounds of bounding and reduction.
        certified: False if the fixings rest on a user's grey box.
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
        """Fix these variables in a Pyomo model, or in its ``EntropyBlock``."""
        if not hasattr(target, "block_data_objects"):
            raise InvalidInputError(
                "Fixings apply to a Pyomo model. For a Problem, use its to_pyomo() first."
            )
        blocks = [b for b in target.block_data_objects(active=True) if hasattr(b, "_design")]
        if not blocks:
            raise InvalidInputError("The model has 0 active EntropyBlocks. Add one.")
        own = [dict(zip(b.labels, b._member("x").values(), strict=True)) for b in blocks]
        pairs = zip(blocks, own, strict=True)
        x: dict[Hashable, Any] = {(b.name, label): v for b, k in pairs for label, v in k.items()}
        if len(largest := max(own, key=len)) == len(set(map(id, x.values()))):
            x = largest
        values = dict(Counter(self.ones)) | dict.fromkeys(self.zeros, 0)
        if stray := [label for label in values if label not in x]:
            raise InvalidInputError(f"The model has no variable labelled {stray[0]!r}.")
        for label, value in values.items():
            x[label].setlb(value) if 0 < value < (x[label].ub or 1) else x[label].fix(value)

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        return f"Fixed: {len(self.ones)} in, {len(self.zeros)} out", [
            ("status", self.status),
            ("in", _listing(self.ones)),
            ("out", _listing(self.zeros)),
            ("incumbent", self._figure(self.incumbent)),
            ("rounds", str(self.rounds)),
            ("note", self.message),
        ]
