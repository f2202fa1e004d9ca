"""Before the tree: the rows that matter, symmetry, and a first incumbent or proof of none."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_mesp.bounding import cutting_planes as cutting
from pyomo_mesp.bounding.smooth import Job, single
from pyomo_mesp.constraints import integer, opinions
from pyomo_mesp.constraints.instance import Instance
from pyomo_mesp.constraints.integer import Best
from pyomo_mesp.constraints.master import Master
from pyomo_mesp.constraints.objective import with_entropy_range
from pyomo_mesp.heuristics.primal import Finder
from pyomo_mesp.problem.reduction import State, initial_state
from pyomo_mesp.problem.region import Region
from pyomo_mesp.relaxations.protocol import Outcome, Report
from pyomo_mesp.results import Array, Indices
from pyomo_mesp.runtime import Limits
from pyomo_mesp.search.frontier import Node
from pyomo_mesp.search.symmetry import twins

_ROOT_ROUNDS = 25
# Nodes for HiGHS to find a first subset in, or a better one, and for us to prove that none exists.
_FIRST, _ANOTHER, _REFUTING = 200, 50, 3000
# A program with more entries is not worth HiGHS's time once a subset is in hand.
_SMALL_PROGRAM = 5000


def root_node(master: Master, bound: float) -> tuple[Node, list[Indices]]:
    """The whole problem as a node, and the classes of twins that remain in it."""
    instance = master.instance
    state = initial_state(instance.covariance, master.program.lower, master.program.upper)
    classes = [members for members in twins(instance, state) if not _drop(instance, members, state)]
    return Node(master.objective.round_down(bound), state, master.box), classes


def _drop(instance: Instance, members: Indices, state: State) -> bool:
    """Of exact copies at most one is ever chosen, so the first can stand for them all."""
    if instance.covariance.entropy(members[:2]) > -np.inf:
        return False
    state[members[1:]] = 0
    return True


def rough_bound(
    master: Master, ceiling: float, limits: Limits, report: Report = lambda _: None
) -> tuple[Outcome | None, Indices]:
    """DDFact with the rows that it violates, roughly, and which of them matter at its solution."""

    def solve(region: Region, start: Array, tell: Report) -> Outcome:
        return single(
            "ddfact", Job(master.instance.covariance, region, "none", None, start, loose, tell)
        )

    loose = replace(limits, tol=1e-3 if master.nonlinear or master.lazy else 0.05)
    found, rows = cutting.enforce(master, ceiling, solve, loose, report, _ROOT_ROUNDS)
    return found, rows if found is None else cutting.near(master, rows, found.z)


def patience_for(instance: Instance) -> tuple[int, float]:
    """Idle steps that end a walk, and the share of the usual restarts that is affordable."""
    # A step costs s * n, so on a large problem the walks are fewer and shorter.
    thrift = min(1.0, 3e4 / (instance.s * instance.n))
    return min(int(100 * thrift) + 50, 10 + 4 * instance.n), thrift


def first_subsets(finder: Finder, nodes: float) -> None:
    """Greedy and grown starts, then HiGHS's, with at most this many nodes."""
    master, patience = finder.master, patience_for(finder.master.instance)[0]
    finder.begin(patience)
    small = len(master.presolved.program.entries.row) <= _SMALL_PROGRAM
    if finder.best is None or (small and master.program.integer[master.n :].any()):
        from_highs(finder, min(_FIRST if finder.best is None else _ANOTHER, nodes))


def from_highs(finder: Finder, nodes: float) -> None:
    patience = patience_for(finder.master.instance)[0]
    finder.from_program(finder.covariance.diagonal_cut().slope, patience, nodes)


def more_subsets(finder: Finder, ceiling: float, effort: int) -> None:
    """A rounded relaxation, then random restarts. ``effort`` counts the last."""
    master = finder.master
    patience, thrift = patience_for(master.instance)
    if thrift > 0.1 and (found := rough_bound(master, ceiling, finder.limits)[0]) is not None:
        finder.improve(finder.rounded(found.z[: master.n]), patience)
        if 0 < len(master.presolved.program.entries.row) <= _SMALL_PROGRAM:
            finder.from_program(found.z[: master.n], patience, _ANOTHER)
    for _ in range(int(np.ceil(effort * thrift)) * (3 if master.lazy else 1)):
        if not finder.limits.expired:
            finder.shake(patience)


def refute(instance: Instance, nodes: float, limits: Limits) -> Best:
    """Whether any x meets the linear constraints: our own branching, or else two opinions."""
    program = with_entropy_range(instance).with_cardinality()
    upper = program.upper.copy()
    upper[: program.n] *= instance.covariance.variances > 0
    program = replace(program, upper=upper, gain=0 * program.gain, offset=0.0, nonlinear=())
    found = integer.maximise(program, -np.inf, 1e-8, min(_REFUTING, nodes), limits)
    if found.finished or found.z is not None:
        return found
    return opinions.consult(program, found, -np.inf, 1e-8, nodes, limits)
