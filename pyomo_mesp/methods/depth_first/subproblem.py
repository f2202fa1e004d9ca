"""From a node to the problem that a finisher is given."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_mesp.bounds.cutting_planes import centre
from pyomo_mesp.bounds.registry import LINX, METHODS
from pyomo_mesp.constraints.linear import flat_cut, maximise
from pyomo_mesp.constraints.master import Master
from pyomo_mesp.constraints.objective import View
from pyomo_mesp.constraints.residual import on_x, residual
from pyomo_mesp.methods.depth_first.tables import affords_linx
from pyomo_mesp.methods.frontier import Node
from pyomo_mesp.methods.node_rows import NodeRows
from pyomo_mesp.methods.propagation import propagate
from pyomo_mesp.methods.symmetry import twin_rows
from pyomo_mesp.problem.certificate import Certificate, Request
from pyomo_mesp.problem.criterion import State
from pyomo_mesp.problem.reduction import reduce
from pyomo_mesp.problem.residual import Residual
from pyomo_mesp.support.errors import DomainError
from pyomo_mesp.support.results import Array, Indices
from pyomo_mesp.support.runtime import Limits


class Extract(NamedTuple):
    """A node's problem on its ``free`` variables. ``linx`` solves that bound, once, or the
    criterion's rough bound if linx is too dear. ``twins`` is as in ``Context``."""

    problem: Residual
    state: State
    free: Indices
    view: View
    linx: Callable[[], Certificate]
    twins: Indices


def extract(
    master: Master, node: Node, twins: list[Indices], level: float | None, limits: Limits
) -> Extract:
    """Raises ``DomainError`` if there is nothing here for a finisher to do."""
    found = propagate(node._replace(warm=None), NodeRows(master, node, limits), twins, level)
    if found is None or not found.left.n:
        raise DomainError("the node has no choice left")
    state = found.node.state
    free, criterion, region = reduce(master.instance.criterion, found.left, state)
    dense = affords_linx(criterion, len(free))
    numbers = np.arange(len(state))
    for members in twins:
        numbers[members] = members[0]
    # The one search that takes a large design counts its twins, and needs no rows to order them.
    twins = twins if dense else []

    @cache
    def linx() -> Certificate:
        start = centre(region, maximise(region, flat_cut(region.n), limits).z)
        rough = replace(limits, tol=1e-2)
        request = Request(criterion, region, "double", start, rough)
        if not dense:
            return METHODS[criterion.rough_bound].rough(request)
        return LINX.probe(request, False)[0]

    multipliers = (
        maximise(region, linx().cut, limits).multipliers if region.extras else np.zeros(region.rows)
    )
    hidden = master.lazy or twins or master.instance.spacing
    more = _other_rows(master, twins, free, found.hull, state) if hidden else None
    problem = residual(criterion, region, multipliers, more)
    if not np.isfinite(problem.offset):
        raise DomainError("the other variables are not bounded at these multipliers")
    return Extract(problem, state, free, found.view.priced(multipliers), linx, numbers[free])


def _other_rows(
    master: Master, twins: list[Indices], free: Indices, hull: tuple[Array, Array], state: State
) -> tuple[sparse.csr_array, Array]:
    """The whole pool on the free x, and the rule that a twin is in only if the one before it is."""
    n = master.n
    A, b = on_x(*master.all_rows(free), n, hull[0][n:], hull[1][n:])
    A = sparse.vstack((A, twin_rows(twins, n)), "csr")
    return A[:, free], np.pad(b, (0, A.shape[0] - len(b))) - A @ (state == 1)
