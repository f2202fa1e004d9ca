"""The problem that a search solves, and the tools with which one thread works on it.

The *incumbent* is the best feasible subset found so far. A *node* is a set of subsets with an upper
bound on their values. A *state* marks each variable as chosen (1), left out (0) or ``FREE``. The
*other variables* are those of the model that do not choose the subset. A *cut* is an added linear
inequality that every feasible point meets.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from pyomo_mesp.constraints.completion import Completer
from pyomo_mesp.constraints.instance import Instance
from pyomo_mesp.constraints.master import Master
from pyomo_mesp.heuristics.incumbent import Incumbent
from pyomo_mesp.heuristics.primal import PrimalHeuristics
from pyomo_mesp.heuristics.schedule import Schedule
from pyomo_mesp.methods.gap import Gap
from pyomo_mesp.methods.state import SearchTotals
from pyomo_mesp.methods.tree.chosen import ChosenBound
from pyomo_mesp.problem.criterion import State
from pyomo_mesp.support.arrays import Indices
from pyomo_mesp.support.limits import Limits

_Tool = TypeVar("_Tool")


@dataclass(frozen=True, eq=False)
class SearchProblem:
    """The presolved problem and the settings for searching it. Workers are sent a copy.

    Attributes:
        master: The presolved constraints, with the user's instance.
        gap: A node is pruned when its bound is within this gap of the incumbent.
        twins: Classes of interchangeable variables.
        heuristics: Whether to look for good subsets other than by branching.
        inner_nodes: The most nodes that HiGHS may use to solve for one subset's other variables.
        linear: Whether the tree bounds its nodes by linear programs, in place of Newton's method.
        chosen: The only bound to use, if the user chose one.
        chain_rule: Whether the tree may bound small nodes by the chain rule's linear cuts.
        memory: The memory limit of each process, in bytes.
    """

    master: Master
    gap: Gap
    twins: list[Indices]
    heuristics: bool = True
    inner_nodes: float = np.inf
    linear: bool = False
    chosen: ChosenBound | None = None
    chain_rule: bool = False
    memory: float = Limits().memory

    @property
    def instance(self) -> Instance:
        return self.master.instance


class EvaluationCutShort(Exception):
    """A limit ended the evaluation of a subset, so the node that holds it must stay open."""


class Workspace:
    """What one thread needs to search a problem. It is not shared between threads.

    Attributes:
        master: This thread's copy of the constraints, to which it adds the cuts that it finds.
        completer: Checks a subset against the user's constraints, and solves for other variables.
        heuristics: The searches for good subsets, and ``schedule`` decides when they run.
        nodes_elsewhere: The number of nodes that the search has expanded without this workspace.
    """

    def __init__(
        self,
        problem: SearchProblem,
        incumbent: Incumbent,
        limits: Limits,
        seed: int,
        nodes_elsewhere: int = 0,
    ) -> None:
        self.problem = problem
        self.incumbent = incumbent
        self.limits = limits
        self.nodes_elsewhere = nodes_elsewhere
        self.master = problem.master.fork()
        self.criterion = problem.instance.criterion
        presolved = self.master.presolved
        self.completer = Completer(problem.instance, limits, presolved, problem.inner_nodes)
        self.heuristics = PrimalHeuristics(self.master, self.completer, incumbent, seed)
        self.schedule = Schedule(self.heuristics, problem.heuristics, nodes_elsewhere)
        self._tools: dict[Callable[[Workspace], Any], Any] = {}

    @property
    def target(self) -> float:
        """The value that a subset must exceed to matter. A node with no higher bound is pruned."""
        return self.problem.gap.target(self.incumbent.value)

    def tool(self, build: Callable[[Workspace], _Tool]) -> _Tool:
        """The result of ``build(self)``, which is computed once and kept for this thread."""
        if build not in self._tools:
            self._tools[build] = build(self)
        return self._tools[build]

    def evaluate(self, state: State, bound: float = np.inf) -> SearchTotals:
        """Close one subset: check it, solve for the other variables, and update the incumbent.

        Args:
            state: The subset, with no variable free.
            bound: An upper bound on its value, which is recorded if the value cannot be determined.

        Raises:
            EvaluationCutShort: If a limit left it open whether the subset beats the target.
        """
        with np.errstate(all="ignore"):
            verdict = self.completer(state == 1, self.incumbent.value)
        improved = self.incumbent.take(verdict.candidate)
        ceiling = min(verdict.ceiling, bound)
        undecided = ceiling > self.target
        limited = self.limits.expired or self.problem.inner_nodes < np.inf
        if undecided and limited and not verdict.finished:
            raise EvaluationCutShort
        return SearchTotals(
            closed=ceiling,
            undecided=int(undecided),
            certified=verdict.certified,
            rejected=int(not improved),
        )

    def try_to_evaluate(self, state: State, bound: float = np.inf) -> SearchTotals | None:
        """The same as ``evaluate``, but it returns None if a limit cut the evaluation short."""
        try:
            return self.evaluate(state, bound)
        except EvaluationCutShort:
            return None
