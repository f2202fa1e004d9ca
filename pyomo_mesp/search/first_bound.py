"""A cheap bound on the whole problem, which comes before the longer heuristics and the tree.

Without it, a search that is stopped early could report only the criterion's simplest linear bound.
It is the criterion's quickest relaxation, solved roughly. If that is solved on a *working set*,
then only a small part of the n variables enters each Newton step. s is the size of a subset.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from pyomo_mesp.bounds import working_set
from pyomo_mesp.bounds.rough import rough_bound
from pyomo_mesp.methods.frontier import Node
from pyomo_mesp.methods.workspace import Workspace
from pyomo_mesp.problem.capabilities import BoundAdvice
from pyomo_mesp.problem.certificate import Certificate
from pyomo_mesp.problem.criterion import FREE, CriterionParams
from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.blas import blas_threads
from pyomo_mesp.support.errors import Overdue


class FirstBoundParams:
    """The limits on the first bound.

    Attributes:
        most_dense: It is skipped if it would need Newton steps on all of more variables than this.
        most_chosen: It is also skipped if it would need a working set for a larger s than this.
        least_work: It may take this much work, plus the work of the search so far.
        time_share: It may take this share of the time that is left.
    """

    most_dense = 1200
    most_chosen = 700
    least_work = 3.0
    time_share = 0.6


def _has_working_set(workspace: Workspace, n: int, s: int) -> bool:
    return BoundAdvice.of(workspace.criterion).pricer is not None and working_set.pays(n, s)


def is_cheaper_than_root(workspace: Workspace, root: Node) -> bool:
    """Whether this bound can use a working set, while the tree's root must be large and dense.

    That happens if many variables are fixed already. With none fixed, the two decide alike.
    """
    free = int(np.count_nonzero(root.state == FREE))
    s = workspace.master.instance.s
    has_cheaper = _has_working_set(workspace, len(root.state), s)
    return has_cheaper and free > CriterionParams.dense_order and not working_set.pays(free, s)


def relax(
    workspace: Workspace, ceiling: float, spent: float, keep: Callable[[float], None]
) -> Array | None:
    """Compute the bound, and return the relaxation's x, or None if there is none.

    Args:
        ceiling: A known upper bound on the objective.
        spent: The work of the search so far.
        keep: Is called with each bound that is reached on the way.
    """
    master = workspace.master
    n = master.n
    s = master.instance.s - int(master.program.lower[len(master.instance.labels) : n].sum())
    has_working_set = _has_working_set(workspace, n, s) and s <= FirstBoundParams.most_chosen
    if workspace.limits.expired or not (has_working_set or n <= FirstBoundParams.most_dense):
        return None

    def report(found: Certificate) -> None:
        keep(master.objective.round_down(found.bound))

    limits = workspace.limits.share(FirstBoundParams.time_share)
    limits = limits.allowing(FirstBoundParams.least_work + spent)
    with suppress(Overdue), limits.in_force(), blas_threads(0 if has_working_set else n):
        if (found := rough_bound(master, ceiling, limits, report)[0]) is not None:
            report(found)
            return found.z[:n]
    return None
