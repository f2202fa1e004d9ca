"""Frozen result types."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]


class Status(StrEnum):
    """How a computation ended. Each member equals its lower-case name."""

    OPTIMAL = "optimal"
    FEASIBLE = "feasible"
    INFEASIBLE = "infeasible"
    UNKNOWN = "unknown"


@dataclass(frozen=True, eq=False)
class Cut:
    """``ldet C[S,S] <= constant + slope[S].sum()`` for every subset S of size s."""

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


@dataclass(frozen=True, eq=False)
class Bound:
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


@dataclass(frozen=True, eq=False)
class Solution:
    """A subset, and how far from the best it can be.

    Attributes:
        status: ``"optimal"``, ``"feasible"``, ``"infeasible"`` or ``"unknown"``.
        selected: The chosen labels, in the covariance's order. Empty if none was found.
        value: The objective at ``selected``; with no subset, -inf (+inf when minimising).
        bound: No feasible subset is better than this.
        gap: The absolute distance between ``value`` and ``bound``.
        nodes: Branch-and-bound nodes processed.
        entropy: ``ldet C[S,S]`` at ``selected``.
        extras: The values of the model's other variables, by name.
        history: Incumbent and bound against time.
        sense: ``"maximize"`` or ``"minimize"``.
        seconds: Wall-clock time.
        message: Why the run ended, if not by proof.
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


@dataclass(frozen=True, eq=False)
class Fixing:
    """Variables that take the same value in every optimal subset.

    Attributes:
        ones: Labels that are in.
        zeros: Labels that are out.
        status: ``"optimal"`` if every variable is fixed, ``"infeasible"`` if no subset is
            feasible, else ``"feasible"`` or, with no incumbent, ``"unknown"``.
        incumbent: The objective value that the bounds were compared with.
        rounds: Rounds of bounding and reduction.
    """

    ones: list[Hashable]
    zeros: list[Hashable]
    status: Status
    incumbent: float
    rounds: int
