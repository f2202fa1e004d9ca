"""Before the tree: the root node, its symmetry, and a proof that there is no subset at all."""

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

# Nodes in which to prove that no subset exists.
_REFUTING = 3000


def root_node(master: Master, bound: float) -> tuple[Node, list[Indices]]:
    """The whole problem as a node, and the classes of twins that remain in it."""
    instance = master.instance
    state = initial_state(instance.criterion, master.program.lower, master.program.upper)
    classes = [] if instance.spacing else twins(instance, state)
    if not Repeats.of(instance.criterion).repeatable:
        classes = [members for members in classes if not _drop(instance, members, state)]
    return Node(master.objective.round_down(bound), state, master.box), classes


def _drop(instance: Instance, members: Indices, state: State) -> bool:
    """Of exact copies at most one is ever chosen, so the first can stand for them all."""
    if Repeats.of(instance.criterion).repeatable:
        return False
    both = state.copy()
    both[members[:2]] = 1
    if not instance.is_singular(both) or instance.is_singular(state):
        return False
    state[members[1:]] = 0
    return True


def refute(instance: Instance, nodes: float, limits: Limits) -> IntegerResult:
    """Whether any x meets the linear constraints: our own branching, or else two opinions."""
    program = with_value_ranges(instance).with_cardinality()
    upper = program.upper.copy()
    upper[: program.n] *= ~Screening.of(instance.criterion).useless()
    program = replace(program, upper=upper, gain=0 * program.gain, offset=0.0, nonlinear=())
    found = integer.maximise(program, -np.inf, 1e-8, min(_REFUTING, nodes), limits)
    if found.finished or found.z is not None:
        return found
    return mip_fallback.consult(program, found, -np.inf, 1e-8, nodes, limits)
