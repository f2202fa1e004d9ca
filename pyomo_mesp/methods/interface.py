"""The interface that every exact method follows.

An exact method can prove a subset optimal by itself. It starts with one open node that holds the
whole problem, and has made the proof when it has no open node left. Several methods work on one
problem in turns, which ``search/scheduler.py`` gives out. They share the incumbent and the bound.

The least that a method writes is a ``name``, and a ``NodeSearch`` that it stores as
``node_search``. The scheduler then gives it turns, lends its nodes to workers, and reports it.

A *node* is a set of subsets with an upper bound on their values. It is *open* until it is split, or
shown to hold no subset that matters. The *incumbent* is the best feasible subset found so far. The
*target* is the value that a subset must beat: the incumbent's, plus the allowed gap. The *tree* is
the method that does branch and bound on the relaxations. *Work* is an estimate of computing time,
in units of about a second.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple

from pyomo_mesp.methods.errors import NotApplicable
from pyomo_mesp.methods.frontier import Frontier, Node
from pyomo_mesp.methods.node_search import NodeSearch, expand_next
from pyomo_mesp.methods.state import SearchState, SearchTotals
from pyomo_mesp.methods.subproblem import NodeSubproblem, subproblem_at
from pyomo_mesp.methods.workspace import Workspace
from pyomo_mesp.problem.criterion import Criterion
from pyomo_mesp.problem.structures import Structure
from pyomo_mesp.support.arrays import Indices


class ResumeHint(NamedTuple):
    """The method that made a checkpoint's open nodes, and the order in which it fixed variables.

    A method that used another order would get little benefit from those nodes.
    """

    method: str
    order: Indices


@dataclass(frozen=True, eq=False)
class MethodContext:
    """What a method is given when it starts.

    Attributes:
        workspace: The problem, the incumbent, the limits, and the evaluation of subsets.
        state: The bound and the totals, which all the methods share.
        root: A node that holds every subset that is not yet closed.
        workers: Returns how many workers could share the method's nodes just now.
        warn: Tells the log of a setback that the method survives. It takes the method's name and
            the exception.
        before_root: Whether a method may work before the tree has expanded a node. It is False
            under a node limit, so that the limit stops the search where the user expects.
        hint: Given if the search resumes from a checkpoint whose nodes are not the tree's.
    """

    workspace: Workspace
    state: SearchState
    root: Node
    workers: Callable[[], int]
    warn: Callable[[str, Exception], None]
    before_root: bool = True
    hint: ResumeHint | None = None

    @cached_property
    def subproblem(self) -> NodeSubproblem:
        """The root's problem on its free variables. Methods that start together share it."""
        return subproblem_at(self.root, self.workspace)


class MethodProgress(NamedTuple):
    """What a method tells the scheduler before each turn.

    Attributes:
        remaining: Its estimate of the work that it still needs for a proof, or None if it has no
            evidence yet. Methods get turns in inverse proportion to this.
        handicap: Divides its share of the turns, as when its bound is far weaker than the tree's.
            For the tree itself, it divides only the least share that the tree is guaranteed.
        misses_constraints: Whether it keeps proposing subsets that break constraints which it does
            not see. Its estimate is then ignored.
        preparing: Whether its next step is other work than expanding a node, such as building
            tables. Such a step always runs in the calling process.
        serial_share: About the share of such a step that cannot be divided among threads.
        urgent: Whether it should have every turn, because it is sure to finish soon.
    """

    remaining: float | None = None
    handicap: float = 1.0
    misses_constraints: bool = False
    preparing: bool = False
    serial_share: float = 1.0
    urgent: bool = False


class ExactMethod:
    """The base of the exact methods. To be used, a subclass is listed in ``registry.py``.

    The constructor, ``is_ready`` and ``step`` may raise ``NotApplicable``, ``GaveUp`` or a
    numerical error. The scheduler then drops the method and records why. Costly loops must
    ``work.charge`` what they do, since the turns are shared by that measure and not by the clock.

    Attributes:
        name: The name in results and in the log.
        needs: The structures of which a criterion must have at least one. If there are none, the
            method works on any criterion.
        deferred: Whether it starts only once the search has proved long enough to be worth loading
            compiled code. It then starts again whenever the problem has changed much, as
            ``search/deferred.py`` describes. Other methods start with the search.
        tried_first: For a deferred method, whether it often ends a search so quickly that it is
            worth a short try before the heuristics run.
        frontier: Its open nodes.
        node_search: What expands those nodes, or None if they cannot be expanded at present.
        spent: The work that has been charged to it since it started.
    """

    name: ClassVar[str]
    needs: ClassVar[tuple[type[Structure], ...]] = ()
    deferred: ClassVar[bool] = False
    tried_first: ClassVar[bool] = False

    def __init__(self, context: MethodContext) -> None:
        self.context = context
        self.frontier = Frontier([context.root])
        self.node_search: NodeSearch | None = None
        self.spent = 0.0

    @classmethod
    def check_criterion(cls, criterion: Criterion) -> None:
        """Raise ``NotApplicable`` unless the criterion has a structure that the method needs."""
        if cls.needs and not any(structure.found_in(criterion) for structure in cls.needs):
            wanted = ", or ".join(structure.description for structure in cls.needs)
            raise NotApplicable(f"It needs {wanted}.")

    @classmethod
    def check_size(cls, criterion: Criterion, free: int, most: int) -> None:
        """Raise ``NotApplicable`` if a deferred method cannot take this many free variables.

        ``most`` is the largest order at which n by n matrices are affordable at this stage.
        """

    def is_ready(self) -> bool:
        """Whether it wants turns. It is asked before every turn, until it first says yes."""
        return True

    def progress(self) -> MethodProgress:
        """How it is getting on. This is called often, so it must be cheap."""
        return MethodProgress()

    def step(self, work: float) -> None:
        """Take one turn, of at most about this much work unless one indivisible step costs more.

        By default it expands the next open node.
        """
        assert self.node_search is not None
        context = self.context
        self.on_expansion(
            expand_next(
                self.node_search, self.frontier, context.workspace, context.state, work, self.name
            )
        )

    def on_expansion(self, totals: SearchTotals) -> None:
        """Called with the totals of its nodes that were expanded, here or on a worker."""

    def on_charge(self, work: float) -> None:
        """Called after each turn and each finished task, with the work that this took."""
        self.spent += work

    def resume_hint(self) -> ResumeHint | None:
        """What a checkpoint should store with this method's open nodes, if anything."""
        return None

    def report_full_memory(self) -> None:
        """Record that the method could tighten its bound further only with more memory."""
        self.context.state.short_of_memory.add(self.name)

    def close_up_to_target(self) -> None:
        """Record that the method may have discarded subsets that do not beat the target."""
        state = self.context.state
        workspace = self.context.workspace
        discarded = min(state.bound, workspace.master.objective.round_down(workspace.target))
        state.totals = state.totals.plus(SearchTotals(closed=discarded))

    def declare_proof(self) -> None:
        """Close all its nodes at once, having shown that no subset beats the target."""
        self.close_up_to_target()
        self.context.state.totals = self.context.state.totals.plus(SearchTotals(nodes=1))
        self.frontier.clear_to([])
