"""Schedule the messages between the cluster bound's tables so that threads do not collide.

A *link* joins two tables, and passing a message along it changes both. So the links are divided
into *stages* that run one after another. Within a stage, no table has links on two threads. Each
variable has a *table* of values, with one for each setting of it and its neighbours. A *message*
moves value from one table to another, to lower the sum of their maxima.
"""

import numpy as np

from pyomo_mesp.support.arrays import Indices


def stages(ends: Indices, costs: Indices, n: int, threads: int) -> list[list[Indices]]:
    """Divide the links, and return for each stage a list with each thread's link numbers.

    ``ends`` has the two tables of each link, and ``costs`` has its work. The first stage cuts the n
    tables into one consecutive run for each thread, and takes the links within a run, which are
    most of them. Each later stage greedily takes as many of the remaining links as it can.
    """
    if threads == 1 or not len(ends):
        return [[np.arange(len(ends))]]
    load = np.bincount(ends.ravel(), np.repeat(costs, 2), n)
    owner = ((load.cumsum() - load / 2) * threads / load.sum()).astype(int)[ends]
    inside = owner[:, 0] == owner[:, 1]
    found = [np.where(inside, owner[:, 0], -1)]
    left = (~inside).nonzero()[0].tolist()
    pairs = ends.tolist()
    while left:
        chosen = np.full(len(ends), -1)
        holder = dict[int, int]()
        loads = [0] * threads
        share = costs[left].sum() / threads
        for link in left:
            holders = {holder[i] for i in pairs[link] if i in holder} or {loads.index(min(loads))}
            if len(holders) == 1 and loads[k := holders.pop()] < share + costs.max():
                chosen[link] = holder[pairs[link][0]] = holder[pairs[link][1]] = k
                loads[k] += costs[link]
        found.append(chosen)
        left = [link for link in left if chosen[link] < 0]
    return [[(stage == k).nonzero()[0] for k in np.unique(stage[stage >= 0])] for stage in found]
