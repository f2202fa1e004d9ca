"""Which exact method gets the next turn, and which one leads, as pure functions of their progress.

Each method gets a share of the work that is inversely proportional to its estimate of the work that
it still needs. So the method that is closest to a proof gets most turns, but a wrong estimate
cannot starve another. All amounts are in units of work. The first status is always the tree's.

*Work* is an estimate of computing time, in units of about a second. The *tree* is the method that
does branch and bound on the relaxations. A *node* is a set of subsets with an upper bound on their
values. It is *open* until it is split, or shown to hold no subset that matters. The *leader* is the
method whose open nodes stand for the search, as in a checkpoint. A *deferred* method needs compiled
code, so it starts only once the search looks long. A method's *tables* are arrays that it prepares
in advance, to bound a partial subset in a few operations.
"""

from collections.abc import Sequence
from math import inf
from typing import NamedTuple


class PolicyParams:
    """The tuning of the shares. The *favourite* is the method with the lowest estimate.

    Attributes:
        most_over_tree: The favourite gets at most this many times the work that the tree gets,
            multiplied by the tree's handicap.
        most_over_others: The favourite gets at most this many times the work of any other method.
        unknown_tree: Until the tree has an estimate, it is taken to need this many times the work
            that the favourite needs.
        unreliable_share: A method that misses constraints gets this share of the tree's work.
        lead_share: Estimates waver, so a method takes the lead only if its estimate is below this
            share of the leader's.
        longest_turn: The most work that a method is given for one turn.
        turn_share: A turn is also at most this share of the method's work so far.
        turn_overhead: The work that is charged for choosing a turn, and again for taking it. It
            keeps a method whose steps charge nothing from having every turn.
    """

    most_over_tree = 12.0
    most_over_others = 40.0
    unknown_tree = 4.0
    unreliable_share = 0.4
    lead_share = 0.5
    longest_turn = 0.15
    turn_share = 1 / 16
    turn_overhead = 2e-5


class MethodStatus(NamedTuple):
    """One method's progress, with what the scheduler knows about it.

    Attributes:
        spent: Its work so far, including that of its tasks which are still on workers.
        remaining: Its estimate of the work that it still needs for a proof, or None if it has none.
        delay: Work that counts as spent when turns are shared. If it is negative, it is a credit.
        handicap: Divides its share of the turns. For the tree, it only lowers the least share.
        misses_constraints: Whether it keeps proposing subsets that break constraints which it does
            not see. Its estimate is then not trusted.
        finished: Whether it has no open node left.
        preparing: Whether its next step is other work than expanding a node, such as building
            tables.
        threaded: Whether it uses threads while it prepares.
        nodes: How many of its open nodes could be expanded now.
        lent: How many more of its nodes are on loan to workers.
        awaited: For the tree, whether its nodes that are on loan are worth waiting for.
        transfer_cost: Work needed to send its tables to workers, minus the work already lost by not
            sending them.
        urgent: Whether it should have every turn, because it is sure to finish soon.
    """

    spent: float = 0.0
    remaining: float | None = None
    delay: float = 0.0
    handicap: float = 1.0
    misses_constraints: bool = False
    finished: bool = False
    preparing: bool = False
    threaded: bool = False
    nodes: int = 1
    lent: int = 0
    awaited: bool = False
    transfer_cost: float = 0.0
    urgent: bool = False

    @property
    def trusted_remaining(self) -> float:
        """Its estimate of the remaining work, or inf if it has none that can be trusted."""
        return inf if self.misses_constraints else self.remaining or inf


def whose_turn(statuses: Sequence[MethodStatus]) -> int:
    """The position of the method that gets the next turn."""
    return by_priority(statuses)[0]


def by_priority(statuses: Sequence[MethodStatus]) -> list[int]:
    """The positions of all the methods, beginning with the one that is furthest behind its share.

    An urgent method comes first. A tree whose nodes are all on loan comes last, unless they are
    awaited.
    """
    tree, *others = statuses
    estimates = (own.remaining for own in statuses if own.remaining and not own.misses_constraints)
    least = min(estimates, default=1.0)
    # A method's cost is the reciprocal of its share, with 1 for the favourite.
    tree_remaining = tree.remaining or PolicyParams.unknown_tree * (least + max(tree.delay, 0.0))
    costs = [min(tree_remaining / least, PolicyParams.most_over_tree * tree.handicap)]
    for own in others:
        if own.misses_constraints:
            costs.append(costs[0] / PolicyParams.unreliable_share)
        else:
            cost = own.handicap * (own.remaining or least) / least
            costs.append(min(cost, PolicyParams.most_over_others))

    def rank(k: int) -> tuple[bool, bool, float]:
        own = statuses[k]
        idle_tree = k == 0 and not (tree.nodes or tree.awaited)
        return not own.urgent, idle_tree, (own.spent + own.delay) * costs[k]

    return sorted(range(len(statuses)), key=rank)


def turn_work(spent: float) -> float:
    """The work for one turn of a method that has spent this much. Early turns are short."""
    return min(PolicyParams.longest_turn, PolicyParams.turn_share * spent)


def idle_work(work: float, serial_share: float, workers: float, threads: int) -> float:
    """The work that idle workers could have done during a step which took this much work.

    The step ran on so many threads, apart from its serial share. The result is added to the
    method's delay. So a method that cannot use all the workers gets the same share of the elapsed
    time that it would get on one core.
    """
    elapsed = work * (serial_share + (1.0 - serial_share) / threads)
    return max(elapsed * workers - work, 0.0)


def who_leads(statuses: Sequence[MethodStatus], leader: int, restart_due: bool) -> int:
    """The position of the method whose open nodes stand for the search, as in a checkpoint.

    A method that has finished always leads. Otherwise, unless a restart is due, the lead passes to
    one that is not preparing and has a much lower trusted estimate. Failing that, a leader that
    misses constraints gives way to the tree.

    Args:
        leader: The position of the present leader.
        restart_due: Whether the deferred methods must start again. They start from the tree's
            nodes, so the tree must lead.
    """
    finished = [k for k, own in enumerate(statuses) if own.finished]
    if finished:
        return finished[0]
    if restart_due:
        return 0
    to_beat = PolicyParams.lead_share * statuses[leader].trusted_remaining
    for k, own in enumerate(statuses):
        if k != leader and not own.preparing and own.trusted_remaining < to_beat:
            return k
    return 0 if statuses[leader].misses_constraints else leader
