"""The scheduler, which gives the exact methods their turns until one of them has a proof.

It is the same for one core and for many: on one core there are simply no workers to lend nodes to.
``policy.py`` says whose turn it is, ``deferred.py`` says when the costlier methods start, and
``parallel/lending.py`` says which nodes go to workers.

An *exact method* could make the proof alone. The *tree* is the method that does branch and bound on
the relaxations. A *node* is a set of subsets with an upper bound on their values. It is *open*
until it is split, or shown to hold no subset that matters. The *leader* is the method whose open
nodes stand for the search, as in a checkpoint. *Work* is an estimate of computing time, in units of
about a second.
"""

from __future__ import annotations

from collections.abc import Callable

from pyomo_mesp.methods import registry
from pyomo_mesp.methods.errors import NotApplicable
from pyomo_mesp.methods.interface import ExactMethod, ResumeHint
from pyomo_mesp.methods.state import SearchState
from pyomo_mesp.methods.workspace import Workspace
from pyomo_mesp.search.deferred import DeferredStarts
from pyomo_mesp.search.ledger import Ledger
from pyomo_mesp.search.parallel import lending
from pyomo_mesp.search.parallel.distributor import Distributor
from pyomo_mesp.search.parallel.workers import Workers
from pyomo_mesp.search.policy import PolicyParams
from pyomo_mesp.search.roster import Roster
from pyomo_mesp.search.settings import Settings
from pyomo_mesp.support import work


class Scheduler:
    """Starts the methods that apply to a search which has open nodes.

    Args:
        before_root: Whether other methods may work before the tree has expanded a node.
        hint: The method that made a checkpoint's open nodes, and its order of variables. None for a
            new search, or if the tree made them.
    """

    def __init__(
        self,
        workspace: Workspace,
        state: SearchState,
        settings: Settings,
        ledger: Ledger,
        before_root: bool,
        hint: ResumeHint | None = None,
    ) -> None:
        self.settings = settings
        self.roster = roster = Roster(workspace, state, ledger, before_root, hint)
        tree, *others = registry.EXACT_METHODS
        context = roster.context()
        roster.start([tree], context)
        roster.admit_ready()
        roster.lead(roster.tree)
        others = [kind for kind in others if self._applies(kind)]
        roster.start([kind for kind in others if not kind.deferred], context)
        self.deferred = DeferredStarts(roster, [kind for kind in others if kind.deferred])
        self._may_defer = not (self._tree_only_reason() or self._no_deferred_reason())

    @property
    def remaining(self) -> float:
        """The lowest estimate that any method has of the work to a proof."""
        return min(status.trusted_remaining for status in self.roster.statuses())

    def resume_hint(self) -> ResumeHint | None:
        """What a checkpoint must store besides the leader's open nodes."""
        return self.roster.leader.method.resume_hint() or self.roster.hint

    def try_first(self, go_on: Callable[[], bool]) -> None:
        """Before the heuristics, give a short try to the methods that often finish at once."""
        if self._may_defer:
            self.deferred.try_first(go_on)

    def run(self, workers: Workers, node_budget: float, go_on: Callable[[], bool]) -> None:
        """Give turns until a method has no open node left, or ``go_on`` returns False.

        Args:
            node_budget: The search's node count at which workers must stop.
        """
        roster = self.roster
        distributor = Distributor(roster, workers, node_budget, self.settings.seed)
        try:
            while roster.state.frontier:
                roster.choose_leader(self.deferred.restart_due)
                if not (roster.state.frontier and go_on()):
                    break
                self.turn(distributor)
        finally:
            distributor.close()
            # The last turn, or the last tasks, may have finished a method that is not the leader.
            for entry in roster.entries:
                if not entry.method.frontier:
                    roster.lead(entry)

    def turn(self, distributor: Distributor) -> None:
        """Start any methods that are due, lend nodes to workers, and take one turn here."""
        roster = self.roster
        roster.workers = distributor.head_count
        self._start_methods()
        has_more_to_lend = distributor.lend()
        position = lending.due_here(*distributor.progress())
        entry = roster.entries[position]
        preparing = entry.status().preparing
        if not (preparing or has_more_to_lend or entry.method.frontier.at_hand):
            distributor.steal(entry)
        if preparing:
            roster.run(entry)
        elif distributor.may_search_here(position):
            distributor.search_here(entry)
        elif not has_more_to_lend:
            distributor.wait()
        distributor.collect()

    def _start_methods(self) -> None:
        roster = self.roster
        # What was done between two turns, such as the heuristics, is charged to the leader.
        work.charge(PolicyParams.turn_overhead)
        roster.charge(roster.leader)
        roster.admit_ready()
        if self._may_defer and not any(status.urgent for status in roster.statuses()):
            self.deferred.consider()
        roster.charge(None)

    def _applies(self, kind: type[ExactMethod]) -> bool:
        """Whether a method other than the tree can take part. If not, the ledger says why."""
        ledger = self.roster.ledger
        ledger.register(kind.name)
        try:
            if reason := self._tree_only_reason():
                raise NotApplicable(reason)
            kind.check_criterion(self.roster.workspace.criterion)
            if kind.deferred and (reason := self._no_deferred_reason()):
                raise NotApplicable(reason)
        except NotApplicable as error:
            ledger.left(kind.name, error)
            return False
        return True

    def _tree_only_reason(self) -> str:
        if self.settings.chosen is not None:
            return "Only the relaxation that was named may prune."
        return "Only a good subset was asked for, and no proof." if self.settings.first else ""

    def _no_deferred_reason(self) -> str:
        if self.roster.workspace.master.projection is None:
            return ""
        return "The model's other variables act through cuts that only the tree's nodes find."
