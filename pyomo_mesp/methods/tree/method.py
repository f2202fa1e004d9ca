"""Branch and bound on the relaxations as an exact method. It is called the tree.

A *node* is a set of subsets with an upper bound on their values. It is *open* until it is split, or
shown to hold no subset that matters. *Work* is an estimate of computing time, in units of about a
second.
"""

import numpy as np

from pyomo_mesp.methods.estimate import BoundHistory
from pyomo_mesp.methods.interface import ExactMethod, MethodContext, MethodProgress
from pyomo_mesp.methods.tree.expansion import TreeSearch
from pyomo_mesp.methods.tree.params import TreeParams


class Tree(ExactMethod):
    """Best-first branch and bound, which takes every criterion and every constraint.

    It starts with the search's own open nodes, which may come from a checkpoint. It records how its
    bound falls as it works, and from that estimates the work that a proof still needs.
    """

    name = "tree"

    def __init__(self, context: MethodContext) -> None:
        super().__init__(context)
        self.frontier = context.state.frontier
        self.node_search = TreeSearch()
        self._history = BoundHistory()

    def progress(self) -> MethodProgress:
        target = self.context.workspace.target
        handicap = 1.0
        if -np.inf < target < (best := self.context.state.bound) < np.inf:
            ratio = (self.frontier.bound - target) / (best - target) / TreeParams.outdone_ratio
            handicap = min(max(ratio, 1.0), TreeParams.most_handicap)
        return MethodProgress(self._history.work_to_reach(target, self.spent), handicap)

    def on_charge(self, work: float) -> None:
        super().on_charge(work)
        if entries := self._history.entries:
            due = self.spent > TreeParams.history_spacing * entries[-1][0]
        else:
            # How far the bound falls at the root says nothing about what branching will bring.
            due = work > 0 and len(self.frontier) > 1
        if due:
            self._history.record(self.spent, self.frontier.bound)
