"""Before the tree: cuts for the nonlinear rows, symmetry, and a first incumbent."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_mesp.problem.instance import Instance
from pyomo_mesp.problem.linear import maximise
from pyomo_mesp.problem.reduction import State, initial_state
from pyomo_mesp.problem.region import Region
from pyomo_mesp.results import Array, Indices
from pyomo_mesp.runtime import Limits
from pyomo_mesp.scaling import cutting
from pyomo_mesp.scaling.bounds import Job, single
from pyomo_mesp.search.frontier import Node
from pyomo_mesp.search.heuristics import Finder
from pyomo_mesp.search.propagation import twins

_ROOT_ROUNDS = 12


def linear_region(instance: Instance, limits: Limits) -> tuple[Region, Array] | None:
    """The region with cuts for its nonlinear rows, and a start. None if it is empty."""
    first = cutting.first_region(instance)
    if first is None or not instance.nonlinear or limits.expired:
        return first
    job = Job(instance.covariance, first[0], "none", None, first[1], replace(limits, tol=1e-3))
    found, region = cutting.enforce(
        instance, first[0], lambda r: single("ddfact", replace(job, region=r)), limits, _ROOT_ROUNDS
    )
    return None if found is None else (region, found.z)


def root_node(instance: Instance, region: Region) -> tuple[Node, list[Indices]]:
    """The whole problem as a node, and the classes of twins that remain in it."""
    covariance = instance.covariance
    state = initial_state(covariance, region)
    box = np.array((region.lower[region.n :], region.upper[region.n :]))
    classes = [members for members in twins(instance, state) if not _drop(instance, members, state)]
    return Node(maximise(region, covariance.diagonal_cut()).bound, state, box), classes


def _drop(instance: Instance, members: Indices, state: State) -> bool:
    """Of exact copies at most one is ever chosen, so the first can stand for them all."""
    if instance.covariance.entropy(members[:2]) > -np.inf:
        return False
    state[members[1:]] = 0
    return True


def explore_starts(finder: Finder, region: Region, start: Array, effort: int) -> None:
    """Greedy starts, a rounded relaxation, then random restarts. ``effort`` counts the last."""
    instance, limits = finder.instance, finder.limits
    # A step costs s * n, so on a large problem the walks are fewer and shorter.
    thrift = min(1.0, 3e4 / (region.s * region.n))
    patience = min(int(100 * thrift) + 50, 10 + 4 * region.n)
    finder.begin(patience)
    if finder.impossible or limits.expired or not effort:
        return
    if thrift > 0.1:
        job = Job(instance.covariance, region, "none", None, start, replace(limits, tol=0.05))
        found = single("ddfact", job)
        finder.improve(finder.rounded(found.z[: region.n]), patience)
        if region.rows:
            finder.from_program(found.z[: region.n], patience)
    for _ in range(int(np.ceil(effort * thrift))):
        finder.shake(patience)
