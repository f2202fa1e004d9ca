"""Fixes the variables that are the same in every subset that is at least as good as a given one.

This works on the whole problem, without branching. The *incumbent* is the known subset. A *state*
marks each binary choice x as chosen (1), left out (0) or ``FREE``. *Probing* means bounding the two
children of each variable with cuts that are sharper than its reduced cost. A *cut* is a linear
function of the choices x that bounds the criterion from above. A *row* is a linear constraint. A
*slack* is a dummy variable that pads a subset to a fixed size, if the model decides how many are
chosen.
"""

import numpy as np

from pyomo_mesp.bounds import cutting_planes, registry
from pyomo_mesp.bounds.pricing import with_tuned_shares
from pyomo_mesp.bounds.rough import rough_bound
from pyomo_mesp.constraints.completion import Completer
from pyomo_mesp.constraints.instance import Instance
from pyomo_mesp.constraints.linear import objective_rounding
from pyomo_mesp.constraints.master import prepare
from pyomo_mesp.methods.tree.chosen import ChosenBound
from pyomo_mesp.methods.tree.fixing import Fixer
from pyomo_mesp.problem.criterion import FREE, State
from pyomo_mesp.problem.reduction import initial_state
from pyomo_mesp.support.limits import Limits


class RootFixingParams:
    """The tolerance for the objective value that the caller gives.

    Attributes:
        value_margin: The value is lowered by a multiple of this before it is used. A value that was
            copied from a table with six decimals, or six digits, may lie this far above the true
            one.
    """

    value_margin = 1e-6


class NothingFeasible(Exception):
    """The constraints leave no subset at all, whatever the incumbent."""


def fix_by_incumbent(
    instance: Instance,
    value: float,
    limits: Limits,
    scaling: str = "generalized",
    probing: bool = True,
    chosen: ChosenBound | None = None,
) -> tuple[State | None, int]:
    """Fix variables in rounds, keeping every subset whose objective reaches ``value``.

    Args:
        value: The incumbent's value, for the objective that the search maximises.
        scaling: The kind of scaling with which the bounds are optimised.
        probing: Whether to probe, with all the bounds that suit the criterion. If not, only the
            reduced costs of Chen, Fampa and Lee's bounds are used.
        chosen: The only bound to use, if the user chose one.

    Returns:
        The state and the number of rounds. The state is None if no subset reaches the value.

    Raises:
        NothingFeasible: If presolve or a first linear program shows that no subset is feasible.
    """
    # Without probing this is Chen, Fampa and Lee's iterated fixing, which takes the rows as given.
    master = prepare(with_tuned_shares(instance, limits), limits, for_tree=probing)
    if master is None or (top := cutting_planes.linear_bound(master, limits)) == -np.inf:
        raise NothingFeasible
    criterion = master.instance.criterion
    rows = master.eager
    if master.lazy or master.nonlinear:
        found, rows = rough_bound(master, top, limits)
        if found is None:
            return None, 0
    region = master.region(rows)
    if instance.in_data_units:
        floor = value - RootFixingParams.value_margin * (1.0 + 10 * abs(value))
    else:
        floor = (
            value
            - RootFixingParams.value_margin / min(abs(instance.weight), 1.0)
            - 1e-13 * abs(value)
        )
    floor -= 4 * objective_rounding(region)
    restated = master.objective.reformulate(region, master.objective.cutoff(floor))
    methods = (
        registry.competitors(criterion, instance.n)
        if probing
        else registry.fixing_bounds(criterion)
    )
    fixer = Fixer(criterion, methods, scaling, probing, limits, chosen)
    state = initial_state(criterion, master.program.lower, master.program.upper)
    fixed, rounds = fixer.run(restated.region, state, restated.target(floor))
    if fixed is not None and is_all_fixed(instance, fixed):
        verdict = Completer(instance, limits)(instance.padded(fixed == 1), floor, proof=False)
        if verdict.candidate is None and verdict.ceiling <= floor:
            return None, rounds
    return fixed, rounds


def is_all_fixed(instance: Instance, state: State) -> bool:
    """Whether the state fixes every one of the user's variables. It may leave slacks free."""
    return not (state[: len(instance.labels)] == FREE).any()
