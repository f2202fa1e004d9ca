"""Which nodes go to workers and which stay in the calling process, as pure functions.

Several exact methods take turns at one problem, each with its own open nodes. The *tree* is branch
and bound on the relaxations. Most others alternate between *preparing* tables of bounds, which only
the calling process does, and expanding nodes with those tables. A *task* lends some of one method's
nodes to a worker. *Work* is an estimate of computing time, in units of about a second.

These rules add to those of ``search/policy.py``, which say which method is *due* for the next turn.
They take the same list of the methods' statuses, with the tree's first. With no workers, they give
every turn to the calling process. A *node* is a set of subsets with an upper bound on their values.
It is *open* until it is split, or shown to hold no subset that matters.
"""

from collections.abc import Sequence
from typing import NamedTuple

from pyomo_mesp.search import policy
from pyomo_mesp.search.policy import MethodStatus


class LendingParams:
    """The sizes of tasks. Amounts are in units of work.

    Attributes:
        short_task: The work of a task while there are few open nodes to go round. It is also the
            least work of a task of heuristics, and the ``transfer_cost`` up to which tables are
            sent to workers.
        long_task: The work of a task once open nodes are plentiful.
        plenty: Open nodes are plentiful if there are this many for each worker.
        cluster_share: Dask takes some 30 ms for each task. So an executor's long tasks grow to this
            share of one worker's work so far, up to one unit.
        tree_batch: The most nodes of the tree in one task.
        other_batch: The most nodes of any other method. They are often pruned at once.
        queued: The most tasks for each worker. With two, a worker never waits for its next task.
    """

    short_task = 0.04
    long_task = 0.25
    plenty = 8
    cluster_share = 0.12
    tree_batch = 48
    other_batch = 256
    queued = 2


class Team(NamedTuple):
    """The state of the workers.

    Attributes:
        slots: How many tasks they can run at once.
        running: The number of tasks that are under way or queued.
        for_tree: How many of those tasks have nodes of the tree.
        late: How many of those tasks should have returned by now.
        caller_searches: Whether the calling process counts as a worker too.
        same_cores: Whether the workers run on the calling process's machine.
        tree_answers: False once the calling process has waited for the tree's tasks in vain.
    """

    slots: int
    running: int = 0
    for_tree: int = 0
    late: int = 0
    caller_searches: bool = False
    same_cores: bool = True
    tree_answers: bool = True


class Offer(NamedTuple):
    """A task that should be sent to a worker.

    Attributes:
        position: The index, among the statuses, of the method whose nodes the task takes.
        nodes: How many nodes it takes.
        long: Whether there are enough nodes for a long task.
        takers: Among how many tasks to divide what is left of a node limit.
    """

    position: int
    nodes: int
    long: bool
    takers: int


def next_task(statuses: Sequence[MethodStatus], team: Team) -> Offer | None:
    """What to lend next. None if no worker has room, or if no nodes are worth lending."""
    if team.running >= LendingParams.queued * team.slots or _has_one_node(statuses):
        return None
    statuses = _with_awaited(statuses, team)
    order = policy.by_priority(statuses)
    due = statuses[order[0]]
    # While the method whose turn it is prepares its tables, workers take the next method's nodes.
    # They take none if the first method is about to finish the search, or needs their cores for its
    # threads.
    if due.urgent or (due.preparing and due.threaded and team.same_cores):
        return None
    candidates = order if due.preparing else order[:1]
    lendable = (k for k in candidates if statuses[k].nodes and not _stays_here(statuses[k]))
    if (position := next(lendable, None)) is None:
        return None
    nodes = statuses[position].nodes
    idle = team.slots - team.running
    # The tree goes to a worker whenever it can, so that the caller is free to prepare tables.
    frees_caller = position == 0 and len(statuses) > 1
    plenty = nodes >= LendingParams.plenty * team.slots
    if team.caller_searches and nodes == 1 and not (frees_caller or due.preparing):
        return None
    if idle < 1 and (due.preparing or not (plenty or frees_caller)):
        return None
    takers = max(idle, 1) + 1
    batch = nodes // (takers + team.slots if plenty else takers)
    most = LendingParams.tree_batch if position == 0 else LendingParams.other_batch
    return Offer(position, min(max(batch, 1), most), plenty, takers)


def task_work(offer: Offer, team: Team, done: float, stretch: float) -> float:
    """The work that a task should do, when the search has ``done`` this much.

    ``stretch`` is the factor by which tasks are longer for a large problem.
    """
    if not offer.long:
        return stretch * LendingParams.short_task
    usual = stretch * LendingParams.long_task
    if team.caller_searches:
        return usual
    return max(usual, min(LendingParams.cluster_share * done / team.slots, 1))


def due_here(statuses: Sequence[MethodStatus], team: Team) -> int:
    """The position of the method whose turn it is in the calling process.

    If the tree has a single open node, such as its root, that node is left to a worker if there is
    one. It cannot be interrupted, and would hold up the other methods.
    """
    tree, *others = _with_awaited(statuses, team)
    if team.slots and tree.nodes == 1 and not tree.lent:
        tree = tree._replace(nodes=0, awaited=False)
    return policy.whose_turn([tree, *others])


def searches_here(statuses: Sequence[MethodStatus], due: int, team: Team) -> bool:
    """Whether the calling process expands nodes of the method at position ``due``, or else waits.

    The method must have nodes that are not on loan. The process must also count as a worker, unless
    no worker will take them: no worker is on time, the search has only one node, or the tables are
    too large to send.
    """
    no_worker_will = (
        team.late >= team.slots or _has_one_node(statuses) or _stays_here(statuses[due])
    )
    return bool(statuses[due].nodes) and (team.caller_searches or no_worker_will)


def _with_awaited(statuses: Sequence[MethodStatus], team: Team) -> list[MethodStatus]:
    """The statuses, with the tree's marked ``awaited`` if its tasks are worth waiting for.

    They are if ``team.tree_answers`` holds, and either several workers can serve the tree or it is
    closest to a proof. The alternative to waiting is to begin a long step of another method, which
    could leave those workers idle or hold up the proof.
    """
    tree, *others = statuses
    several = team.slots > 2 or min(team.slots, team.for_tree) > 1
    closest = tree.remaining is not None and all(
        tree.remaining < (other.remaining or 0) for other in others
    )
    return [tree._replace(awaited=(several or closest) and team.tree_answers), *others]


def _stays_here(status: MethodStatus) -> bool:
    """Whether the method's tables are too large to be worth sending yet."""
    return status.transfer_cost > LendingParams.short_task


def _has_one_node(statuses: Sequence[MethodStatus]) -> bool:
    """Whether the tree is the only method and has one open node, so that lending gains nothing."""
    return len(statuses) == 1 and statuses[0].nodes + statuses[0].lent == 1
