"""The exact methods that take part in a search: starting them, running them and charging them.

A *node* is a set of subsets with an upper bound on their values. It is *open* until it is split, or
shown to hold no subset that matters. The *tree* is the method that does branch and bound on the
relaxations. A *deferred* method needs compiled code, so it starts only once the search looks long.
A method's *tables* are arrays that it prepares in advance, to bound a partial subset in a few
operations. *Work* is an estimate of computing time, in units of about a second. To *charge* a
method is to count work against its share of the turns.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from pyomo_mesp.methods.errors import GaveUp, NotApplicable
from pyomo_mesp.methods.frontier import Node
from pyomo_mesp.methods.interface import ExactMethod, MethodContext, ResumeHint
from pyomo_mesp.methods.state import SearchState
from pyomo_mesp.methods.workspace import Workspace
from pyomo_mesp.problem.criterion import FREE
from pyomo_mesp.search import policy
from pyomo_mesp.search.ledger import Ledger
from pyomo_mesp.search.policy import MethodStatus, PolicyParams
from pyomo_mesp.support import threads, work
from pyomo_mesp.support.numerical import NUMERICAL_ERRORS

# The exceptions by which a method leaves the search.
LEAVING = (NotApplicable, GaveUp, *NUMERICAL_ERRORS)


@dataclass(eq=False)
class Entry:
    """A method that takes part, with the scheduler's accounts of it.

    Attributes:
        delay: Work that counts as spent when turns are shared. If it is negative, it is a credit.
        promised: The work of its tasks that are still on workers.
    """

    method: ExactMethod
    delay: float = 0.0
    promised: float = 0.0

    def status(self) -> MethodStatus:
        """The method's progress and accounts, in the form that ``policy.py`` takes."""
        method = self.method
        progress = method.progress()
        expandable = method.node_search is not None
        return MethodStatus(
            spent=method.spent + self.promised,
            remaining=progress.remaining,
            delay=self.delay,
            handicap=progress.handicap,
            misses_constraints=progress.misses_constraints,
            finished=not method.frontier,
            preparing=progress.preparing or not expandable,
            threaded=progress.serial_share < 1,
            # Workers can expand nodes with a method's last tables while it prepares the next ones.
            nodes=method.frontier.at_hand if expandable else 0,
            lent=method.frontier.lent,
            urgent=progress.urgent,
        )


class Roster:
    """The methods of one search.

    Args:
        before_root: Whether other methods may work before the tree has expanded a node.
        hint: The method that made a checkpoint's open nodes, and its order of variables. None for a
            new search, or if the tree made them.

    Attributes:
        entries: The methods that get turns. The first is the tree.
        leader: The method whose open nodes are the state's ``frontier``.
        workers: How many workers there are just now, including this process if it expands nodes.
    """

    leader: Entry

    def __init__(
        self,
        workspace: Workspace,
        state: SearchState,
        ledger: Ledger,
        before_root: bool,
        hint: ResumeHint | None,
    ) -> None:
        self.workspace = workspace
        self.state = state
        self.ledger = ledger
        self.before_root = before_root
        self.hint = hint
        self.entries: list[Entry] = []
        self.workers = 1
        self._waiting: list[ExactMethod] = []
        self._charged_up_to = work.done()

    @property
    def tree(self) -> Entry:
        return self.entries[0]

    def statuses(self) -> list[MethodStatus]:
        return [entry.status() for entry in self.entries]

    def context(self) -> MethodContext:
        """The context for methods that start now. Its root covers the leader's open nodes."""
        state = self.state
        rows = next(iter(state.frontier)).rows
        root = Node(state.bound, state.common_state(), self.workspace.master.box, rows=rows)
        return MethodContext(
            workspace=self.workspace,
            state=state,
            root=root,
            workers=lambda: self.workers,
            warn=self.ledger.warn,
            before_root=self.before_root,
            hint=self.hint,
        )

    def start(self, kinds: list[type[ExactMethod]], context: MethodContext) -> None:
        """Construct these methods. Each gets turns once ``admit_ready`` finds it ready."""
        for kind in kinds:
            try:
                with self.recording(kind.name), np.errstate(all="ignore"):
                    self._waiting.append(kind(context))
            except LEAVING as error:
                self.ledger.not_started(kind.name, error)

    def admit_ready(self, deferred: bool = False) -> None:
        """Give turns from now on to each started method that says it is ready.

        With ``deferred``, only the deferred methods are asked.
        """
        for method in [own for own in self._waiting if own.deferred or not deferred]:
            try:
                with self.recording(method.name):
                    ready = method.is_ready()
            except LEAVING as error:
                self._waiting.remove(method)
                self.ledger.left(method.name, error)
                continue
            if ready:
                self._waiting.remove(method)
                self.entries.append(Entry(method))
                free = int((method.context.root.state == FREE).sum())
                self.ledger.started(method.name, free if method.deferred else None)

    def drop_deferred(self) -> None:
        """Remove the deferred methods. The tree must be the leader."""
        self.entries = [entry for entry in self.entries if not entry.method.deferred]
        self._waiting = [method for method in self._waiting if not method.deferred]

    def run(self, entry: Entry) -> None:
        """Let the method take one turn in this process, and charge it for that.

        A method that raises one of ``LEAVING`` is dropped. The tree's errors are raised again.
        """
        progress = entry.method.progress()
        began = work.done()
        try:
            self.step(entry)
        except LEAVING as error:
            if entry is self.tree:
                raise
            self._drop(entry, error)
        if progress.preparing:
            took = work.done() - began
            entry.delay += policy.idle_work(
                took, progress.serial_share, self.workers, threads.count()
            )
        work.charge(PolicyParams.turn_overhead)
        self.charge(entry)

    def step(self, entry: Entry) -> None:
        """Let the method take one step, whose work goes to its record but is not yet charged."""
        method = entry.method
        with self.recording(method.name):
            method.step(policy.turn_work(method.spent))

    def charge(self, entry: Entry | None) -> None:
        """Charge the work done since the last call to this method. With None, charge no method.

        What a method is charged decides its later turns. If it is not the leader, the bound of its
        open nodes is also passed to the search's state.
        """
        since = self._charged_up_to
        self._charged_up_to = work.done()
        if entry is None:
            return
        method = entry.method
        method.on_charge(self._charged_up_to - since)
        if entry is not self.leader and method.frontier and entry in self.entries:
            self.state.lower_ceiling(method.frontier.bound, method.name)

    def choose_leader(self, restart_due: bool) -> None:
        """Change the leader if another method has finished, or is much closer to a proof.

        ``restart_due`` says that the deferred methods must start again, for which the tree leads.
        """
        position = self.entries.index(self.leader)
        chosen = self.entries[policy.who_leads(self.statuses(), position, restart_due)]
        if chosen is not self.leader and chosen.method.frontier:
            self.ledger.leads(chosen.method.name)
        self.lead(chosen)

    def lead(self, entry: Entry) -> None:
        self.leader = entry
        self.state.frontier = entry.method.frontier

    @contextmanager
    def recording(self, name: str) -> Iterator[None]:
        """Add the work that is done within this to the method's record in the result."""
        began = work.done()
        try:
            yield
        finally:
            self.ledger.add_work(name, work.done() - began)

    def _drop(self, entry: Entry, error: Exception) -> None:
        if entry is self.leader:
            self.lead(self.tree)
        self.entries = [other for other in self.entries if other is not entry]
        self.ledger.left(entry.method.name, error)
