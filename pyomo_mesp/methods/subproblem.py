"""A node's problem on its free variables alone, in the form that the depth-first methods take.

A *state* marks each binary choice x as chosen (1), left out (0) or ``FREE``. The depth-first
methods know only linear rows on x. So the rows that involve the model's other variables are moved
into the objective, with Lagrange multipliers from the node's continuous relaxation. The result is
itself a relaxation: each subset that a method finds is checked against the whole model afterwards.

*Twins* are interchangeable variables. The *master* is the presolved problem, and its *pool* holds
all its inequalities, of which a node's *region* may have only some. linx is Anstreicher's bound,
which works on n by n matrices for n free variables. A *node* is a set of subsets with an upper
bound on their values. A *row* is a linear constraint. A *cut* is a linear function of x that bounds
the criterion from above. The *target* is the value that a subset must beat in order to matter.
"""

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
from pyomo_mesp.constraints.objective import Reformulation
from pyomo_mesp.constraints.residual import on_x, residual
from pyomo_mesp.methods.errors import NotApplicable
from pyomo_mesp.methods.frontier import Node
from pyomo_mesp.methods.node_rows import NodeRows
from pyomo_mesp.methods.propagation import propagate
from pyomo_mesp.methods.symmetry import twin_rows
from pyomo_mesp.methods.workspace import Workspace
from pyomo_mesp.problem.capabilities import BoundAdvice
from pyomo_mesp.problem.certificate import Certificate, Request
from pyomo_mesp.problem.criterion import Criterion, State
from pyomo_mesp.problem.reduction import reduce
from pyomo_mesp.problem.residual import Residual
from pyomo_mesp.problem.structures import RowInformation
from pyomo_mesp.support.arrays import Array, Indices


class NodeSubproblem(NamedTuple):
    """The problem that is left at a node.

    Attributes:
        problem: The criterion and the linear rows, on the free variables.
        state: The node's state, after propagation of the constraints.
        free: The positions in that state of the problem's variables.
        restated: Converts targets and bounds between the problem and the model's objective.
        root_bound: Returns a bound on this problem with its cut, from linx under double scaling, or
            from a cheaper relaxation if linx is not affordable. It is computed only once.
        twins: A class number for each free variable. Those of one class are interchangeable.
    """

    problem: Residual
    state: State
    free: Indices
    restated: Reformulation
    root_bound: Callable[[], Certificate]
    twins: Indices


def affords_linx(criterion: Criterion, free: int) -> bool:
    """Whether linx may be used on this criterion when ``free`` variables are undecided.

    The answer is no only for a ``RowInformation`` design that is A- or I-optimal, or that has many
    free candidates. Any other criterion gets a yes, whatever its size.
    """
    is_design = isinstance(criterion, RowInformation)
    return not is_design or "linx" in BoundAdvice.of(criterion).competitors(free)


def subproblem_at(node: Node, workspace: Workspace) -> NodeSubproblem:
    """Propagate the constraints at the node, and build the problem on the variables still free.

    Raises:
        NotApplicable: If the node is infeasible or has no free variable, or if the other variables
            are unbounded once their rows are moved into the objective.
    """
    master = workspace.master
    limits = workspace.limits
    twins = workspace.problem.twins
    cutoff = master.objective.cutoff(workspace.target)
    found = propagate(node._replace(warm=None), NodeRows(master, node, limits), twins, cutoff)
    if found is None or not found.free_region.n:
        raise NotApplicable("The constraints leave no variable free.")
    state = found.node.state
    free, criterion, region = reduce(master.instance.criterion, found.free_region, state)
    dense = affords_linx(criterion, len(free))
    classes = np.arange(len(state))
    for members in twins:
        classes[members] = members[0]
    # Only the design search takes a design that is too large for linx. That search merges twins, so
    # it needs no rows to order them.
    ordered_twins = twins if dense else []

    @cache
    def root_bound() -> Certificate:
        start = centre(region, maximise(region, flat_cut(region.n), limits).z)
        request = Request(criterion, region, "double", start, replace(limits, tol=1e-2))
        if not dense:
            return METHODS[BoundAdvice.of(criterion).rough_bound].rough(request)
        return LINX.probe(request, False)[0]

    multipliers = np.zeros(region.rows)
    if region.extras:
        multipliers = maximise(region, root_bound().cut, limits).multipliers
    more_rows = None
    if master.lazy or ordered_twins or master.instance.spacing:
        more_rows = _rows_outside_region(master, ordered_twins, free, found.hull, state)
    problem = residual(criterion, region, multipliers, more_rows)
    if not np.isfinite(problem.offset):
        raise NotApplicable("The model's other variables are unbounded once their rows are priced.")
    restated = found.restated.priced(multipliers)
    return NodeSubproblem(problem, state, free, restated, root_bound, classes[free])


def _rows_outside_region(
    master: Master, twins: list[Indices], free: Indices, hull: tuple[Array, Array], state: State
) -> tuple[sparse.csr_array, Array]:
    """Rows A x <= b on the free variables that the node's region leaves out.

    They are all the rows of the master's pool, with the other variables at their most favourable
    bounds in ``hull``, and the rule that a twin is chosen only if the twin before it is.
    """
    n = master.n
    A, b = on_x(*master.all_rows(free), n, hull[0][n:], hull[1][n:])
    A = sparse.vstack((A, twin_rows(twins, n)), "csr")
    return A[:, free], np.pad(b, (0, A.shape[0] - len(b))) - A @ (state == 1)
