"""Whose turn it is in the race, as pure functions of the contestants' progress.

All amounts are in units of work. The first contestant is always the tree.
"""

from bisect import bisect
from collections.abc import Sequence
from math import inf, log2
from typing import NamedTuple

# Estimates are rough, so the favourite gets at most this many times the tree's work, or another's.
_MOST_OVER_TREE = 12.0
_MOST_OVER_FINISHER = 40.0
# Until it has shown its progress, the tree is taken to need this many times the favourite's work.
_UNPROVEN = 4.0
# A tree closes the last of its gap faster, in this share of the doublings that its pace suggests.
_HASTENING = 0.8
# The share of the tree's work that a blind finisher gets.
_BLIND_SHARE = 0.4
# Estimates waver, so a challenger must promise this share of the leader's.
_CHALLENGE = 0.5


class Standing(NamedTuple):
    """One contestant's progress.

    Attributes:
        spent: Its work so far.
        needed: Its estimate of the work to a proof, if it has any evidence.
        delay: Counts as spent when turns are given. It may be negative.
        handicap: Multiplies its estimate when turns are given.
        blind: Whether it misses part of the model, which makes its estimate worthless.
        finished: Whether it has no open node left.
        preparing: Whether its next turn goes to its tables, not to an open node.
        threaded: Whether it prepares on threads.
        nodes: How many of its open nodes could be searched now.
        lent: How many others are on loan to workers.
        awaited: Whether those are worth waiting for.
        postage: The work of sending its tables to workers, less what keeping them has cost.
    """

    spent: float = 0.0
    needed: float | None = None
    delay: float = 0.0
    handicap: float = 1.0
    blind: bool = False
    finished: bool = False
    preparing: bool = False
    threaded: bool = False
    nodes: int = 1
    lent: int = 0
    awaited: bool = False
    postage: float = 0.0


def whose_turn(standings: Sequence[Standing]) -> int:
    """The one that is furthest behind its share."""
    return by_claim(standings)[0]


def by_claim(standings: Sequence[Standing]) -> list[int]:
    """All, from the furthest behind its share. Shares are inverse to the work still needed.

    A tree whose nodes are all on loan comes last, unless they are awaited.
    """
    tree, *finishers = standings
    least = min((own.needed for own in standings if own.needed and not own.blind), default=1.0)
    guess = _UNPROVEN * (least + max(tree.delay, 0.0))
    slowness = [min((tree.needed or guess) / least, _MOST_OVER_TREE)]
    for own in finishers:
        seen = min(own.handicap * (own.needed or least) / least, _MOST_OVER_FINISHER)
        slowness.append(slowness[0] / _BLIND_SHARE if own.blind else seen)
    ahead = [(own.spent + own.delay) * slow for own, slow in zip(standings, slowness, strict=True)]
    return sorted(
        range(len(ahead)), key=lambda k: (not (k or tree.nodes or tree.awaited), ahead[k])
    )


def idleness(work: float, serial: float, workers: float, threads: int) -> float:
    """The work that others could have done while this much was prepared. It counts as spent.

    So a contestant that cannot use all the workers gets the share of the time that it would alone.
    """
    span = work * (serial + (1.0 - serial) / threads)
    return max(span * workers - work, 0.0)


def who_leads(standings: Sequence[Standing], leader: int, outdated: bool) -> int:
    """The one whose open nodes a checkpoint should hold.

    The finishers are ``outdated`` if they must start again, which they do while the tree leads.
    """
    needed = [inf if own.blind else own.needed or inf for own in standings]
    for k, own in enumerate(standings):
        ahead = not own.preparing and needed[k] < _CHALLENGE * needed[leader] and not outdated
        if k != leader and (ahead or own.finished):
            return k
    return 0 if outdated or standings[leader].blind else leader


def tree_needs(history: Sequence[tuple[float, float]], spent: float, target: float) -> float | None:
    """The work in which a tree would bring its bound down to the target, if it has shown a pace.

    ``history`` has its bound against its work. Each doubling of the work is taken to lower the
    bound by about as much as the last did.
    """
    if len(history) < 4 or target == -inf:
        return None
    then, bound = history[max(bisect(history, (spent / 2,)) - 1, 0)]
    fall = bound - history[-1][1]
    gap = history[-1][1] - target
    if not 0 < fall < inf:
        return None
    doublings = _HASTENING * log2(spent / then) * gap / fall
    return spent * (2.0 ** min(max(doublings, 0.1), 60.0) - 1.0)
