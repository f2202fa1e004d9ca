"""Which nodes go to workers and which stay in the calling process, as pure functions.

These add to the race's own rules in ``search/policy.py``. Amounts are in units of work.
"""

from collections.abc import Sequence
from typing import NamedTuple

from pyomo_mesp.search import policy
from pyomo_mesp.search.policy import Standing

# The work of a task: short while workers wait for nodes, and longer once each has so many.
SHORT = 0.04
LONG = 0.25
_PLENTY = 8
# Each costs Dask some 30 ms, so they then grow to this share of a worker's work so far, or to 1.
_SHARE = 0.12
# The most nodes in a task: of the tree, and of a finisher, many of which close at once.
_TREE_BATCH = 48
FINISHER_BATCH = 256
# With plenty of nodes, a worker gets its next task before it has finished the last.
_QUEUED = 2


class Team(NamedTuple):
    """The workers just now.

    Attributes:
        slots: How many tasks they can run at once.
        running: The tasks under way or queued.
        for_tree: Those of them that search the tree's nodes.
        late: Those of them that should have returned by now.
        caller_searches: Whether the calling process counts as a worker too.
        same_cores: Whether they run on its machine.
        tree_answers: False once it has waited for the tree's tasks in vain.
    """

    slots: int
    running: int = 0
    for_tree: int = 0
    late: int = 0
    caller_searches: bool = False
    same_cores: bool = True
    tree_answers: bool = True


class Offer(NamedTuple):
    """A task for a worker.

    Attributes:
        contestant: Whose nodes it takes, and ``nodes`` how many.
        long: Whether there are enough nodes for a long task.
        takers: Among how many to divide what is left of a node limit.
    """

    contestant: int
    nodes: int
    long: bool
    takers: int


def next_task(standings: Sequence[Standing], team: Team) -> Offer | None:
    """What to lend next, if a worker has room and any nodes are worth lending."""
    if team.running >= _QUEUED * team.slots or _is_single(standings):
        return None
    standings = _awaiting(standings, team)
    order = policy.by_claim(standings)
    due = standings[order[0]]
    # While the one that is due prepares, workers serve the next, unless it needs their cores.
    if due.preparing and due.threaded and team.same_cores:
        return None
    candidates = order if due.preparing else order[:1]
    chosen = next((k for k in candidates if standings[k].nodes and not _stays(standings[k])), None)
    if chosen is None:
        return None
    nodes = standings[chosen].nodes
    idle = team.slots - team.running
    # The tree goes to a worker if it can, so that the caller is free to prepare tables.
    aside = not chosen and len(standings) > 1
    plenty = nodes >= _PLENTY * team.slots
    if team.caller_searches and nodes == 1 and not (aside or due.preparing):
        return None
    if idle < 1 and (due.preparing or not (plenty or aside)):
        return None
    takers = max(idle, 1) + 1
    most = FINISHER_BATCH if chosen else _TREE_BATCH
    return Offer(chosen, min(max(nodes // (takers + team.slots * plenty), 1), most), plenty, takers)


def task_work(offer: Offer, team: Team, done: float, stretch: float) -> float:
    """How long a task should be, after the work ``done``. A large problem ``stretch``es it."""
    if not offer.long:
        return stretch * SHORT
    return max(stretch * LONG, 0.0 if team.caller_searches else min(_SHARE * done / team.slots, 1))


def due_here(standings: Sequence[Standing], team: Team) -> int:
    """Whose turn it is in the calling process.

    A root cannot be interrupted, and would hold up the others, so it is left to a worker.
    """
    tree, *finishers = _awaiting(standings, team)
    if team.slots and tree.nodes == 1 and not tree.lent:
        tree = tree._replace(nodes=0, awaited=False)
    return policy.whose_turn([tree, *finishers])


def searches_here(standings: Sequence[Standing], due: int, team: Team) -> bool:
    """Whether the calling process searches the nodes of the one that is due, or waits."""
    unserved = team.late >= team.slots or _is_single(standings) or _stays(standings[due])
    return bool(standings[due].nodes) and (team.caller_searches or unserved)


def _awaiting(standings: Sequence[Standing], team: Team) -> list[Standing]:
    """Say whether to wait for the tree's tasks, rather than begin a long step for a finisher.

    That step could leave several workers idle, or hold up a tree that is closest to a proof.
    """
    tree, *finishers = standings
    several = team.slots > 2 or min(team.slots, team.for_tree) > 1
    closest = tree.needed is not None and all(tree.needed < (k.needed or 0) for k in finishers)
    return [tree._replace(awaited=(several or closest) and team.tree_answers), *finishers]


def _stays(standing: Standing) -> bool:
    """Whether its tables are too large to send just yet."""
    return standing.postage > SHORT


def _is_single(standings: Sequence[Standing]) -> bool:
    """Whether there is but one node to work on, which nothing is gained by lending."""
    return len(standings) == standings[0].nodes + standings[0].lent == 1
