"""Makes the root node of a search, and checks whether the constraints admit any subset at all.

A *state* marks each binary choice x as chosen, left out or free. *Twins* are variables that can be
interchanged without changing the objective or the constraints. A *node* is a set of subsets with an
upper bound on their values.
"""

from dataclasses import replace

import numpy as np

from pyomo_mesp.constraints import integer, mip_fallback
from pyomo_mesp.constraints.instance import Instance
from pyomo_mesp.constraints.integer import IntegerResult
from pyomo_mesp.constraints.master import Master
from pyomo_mesp.constraints.objective import with_value_ranges
from pyomo_mesp.methods.frontier import Node
from pyomo_mesp.methods.symmetry import twins
from pyomo_mesp.problem.capabilities import (
    Repeats,
    Screening,
)
from pyomo_mesp.problem.criterion import State
from pyomo_mesp.problem.reduction import initial_state
from pyomo_mesp.support.arrays import Indices
from pyomo_mesp.support.limits import Limits


class RootNodeParams:
    """The limit on the proof that no subset is feasible.

    Attributes:
        infeasibility_nodes: The most nodes for this package's own integer search, before HiGHS is
            consulted.
    """

    infeasibility_nodes = 3000


def root_node(master: Master, bound: float) -> tuple[Node, list[Indices]]:
    """The node that holds the whole problem, with this bound, and its classes of twins.

    A class is omitted if the node's state has reduced it to its first member. No twins are sought
    if ``Instance.spacing`` sets a minimum distance between sites.
    """
    instance = master.instance
    state = initial_state(instance.criterion, master.program.lower, master.program.upper)
    classes = [] if instance.spacing else twins(instance, state)
    if not Repeats.of(instance.criterion).repeatable:
        classes = [members for members in classes if not _keep_only_first(instance, members, state)]
    return Node(master.objective.round_down(bound), state, master.box), classes


def _keep_only_first(instance: Instance, members: Indices, state: State) -> bool:
    """Leave out, in place, all but the first of these twins if no two can be chosen together.

    That is so for exact copies, since any two of them make the subset singular. Returns whether the
    twins were left out.
    """
    both = state.copy()
    both[members[:2]] = 1
    if not instance.is_singular(both) or instance.is_singular(state):
        return False
    state[members[1:]] = 0
    return True


def refute(instance: Instance, nodes: float, limits: Limits) -> IntegerResult:
    """Search for an x that meets the linear constraints, or prove that there is none.

    This package's own branch and bound, whose verdict is certified, goes first. If it does not
    finish, HiGHS is consulted, and two runs of HiGHS must agree that there is no such x. The result
    has a point ``z`` if one was found, and a ``ceiling`` of -inf if none exists. ``nodes`` limits
    the nodes of each of these searches.
    """
    program = with_value_ranges(instance).with_cardinality()
    upper = program.upper.copy()
    upper[: program.n] *= ~Screening.of(instance.criterion).useless()
    program = replace(program, upper=upper, gain=0 * program.gain, offset=0.0, nonlinear=())
    found = integer.maximise(
        program, -np.inf, 1e-8, min(RootNodeParams.infeasibility_nodes, nodes), limits
    )
    if found.finished or found.z is not None:
        return found
    return mip_fallback.improve_with_highs(program, found, -np.inf, 1e-8, nodes, limits)
