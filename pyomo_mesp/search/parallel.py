"""The tree on many workers.

A task takes a few open nodes and the incumbent, searches for a short while, and returns what is
still open. That rebalances the work and spreads the incumbent. Lent nodes stay on record until
their task returns, so a lost worker costs only time.
"""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import NamedTuple

from pyomo_mesp.runtime import Limits, blas_threads
from pyomo_mesp.search.frontier import Frontier, Node, Search, Tally
from pyomo_mesp.search.leaves import Candidate
from pyomo_mesp.search.tree import Plan, Tree
from pyomo_mesp.search.workers import Workers

# Seconds for a task: short while workers wait for nodes, and longer once there are plenty.
_SHORT, _LONG = 0.04, 0.4
_BATCH = 48
# A task this late is taken for lost, as when a cluster has no workers left.
_OVERDUE = 120.0


class Share(NamedTuple):
    """A task's part of the work: the ``seconds`` that it aims for, and its hard limits."""

    seconds: float
    remaining: float
    nodes: float
    seed: int


def explore(
    plan: Plan, nodes: list[Node], best: Candidate | None, share: Share
) -> tuple[list[Node], Tally]:
    """One task: the nodes that are still open, and what was settled."""
    frontier, tally, began = Frontier(nodes), Tally(best), time.monotonic()
    tree = Tree(plan, tally, Limits(deadline=began + share.remaining), share.seed)
    with blas_threads():
        while frontier and tally.nodes < share.nodes:
            tree.step(frontier)
            if time.monotonic() - began >= min(share.seconds, share.remaining):
                break
    return list(frontier), tally


def distribute(
    plan: Plan,
    search: Search,
    workers: Workers,
    limits: Limits,
    budget: float,
    go_on: Callable[[], bool],
) -> None:
    """Search until ``go_on`` says no, the tree is done, or the workers keep failing."""
    shared, frontier, tally = workers.share(plan), search.frontier, search.tally
    # Each task carries the matrix, so a large one needs longer tasks to pay for it.
    stretch = max(1.0, plan.instance.covariance.matrix.nbytes / 4e6)
    running: dict[Future, tuple[object, float, float]] = {}
    failures, slots, counted = 0, 0, -_OVERDUE
    try:
        while (frontier or running) and go_on():
            if time.monotonic() > counted + 2.0:
                slots, counted = workers.slots, time.monotonic()
            while frontier and (idle := slots - len(running)) > 0:
                spare = budget - tally.nodes - sum(task[1] for task in running.values())
                if spare < 1:
                    break
                seconds = stretch * (_LONG if len(frontier) >= 8 * slots else _SHORT)
                key, most = object(), max(min(spare, 1e9) // idle, 1)
                share = Share(seconds, limits.remaining, most, tally.nodes)
                frontier.lend(
                    min(len(frontier) // (idle + 1) + 1, _BATCH), search.lent.setdefault(key, [])
                )
                future = workers.submit(explore, shared, search.lent[key], tally.best, share)
                running[future] = key, most, time.monotonic()
            wait(running, 0.1, FIRST_COMPLETED)
            for future, (key, _, began) in list(running.items()):
                if not future.done() and time.monotonic() < began + _OVERDUE * stretch:
                    continue
                try:
                    nodes, settled = future.result(0)
                    failures = 0
                except Exception as error:
                    future.cancel()
                    nodes, settled, failures, cause = search.lent[key], Tally(), failures + 1, error
                tally.merge(settled)
                frontier.extend(nodes)
                del search.lent[key], running[future]
            if failures > 2 * slots:
                message = f"The workers keep failing ({cause!r}), so this process goes on alone."
                warnings.warn(message, RuntimeWarning, stacklevel=2)
                return
    finally:
        for future in running:
            future.cancel()
        for key in list(search.lent):
            frontier.extend(search.lent[key])
            del search.lent[key]
