"""Weights for a model with several blocks whose values appear in constraints.

A *block* is one criterion H_k of the chosen subset x, and a column e_k of the model holds its
value. An example is a model that maximises the least of several entropies. Such a model is bounded
through the sum of the H_k with nonnegative weights, the *shares*. Any shares give valid bounds, as
``constraints/objective.py`` explains. The best are proportional to the multipliers, or *prices*, of
the constraints e_k <= H_k.

A *cut* is a linear function of x that bounds a block from above. A *state* says for each x whether
it is fixed to 0, fixed to 1 or free.
"""

from dataclasses import replace

import numpy as np

from pyomo_mesp.bounds import cutting_planes
from pyomo_mesp.bounds.registry import METHODS
from pyomo_mesp.bounds.rough import rough_certificate
from pyomo_mesp.bounds.smooth import SmoothBound
from pyomo_mesp.bounds.tangents import rescaled_tangent
from pyomo_mesp.constraints.instance import Instance
from pyomo_mesp.constraints.linear import dense_entries, flat_cut, maximise
from pyomo_mesp.constraints.master import Master, prepare
from pyomo_mesp.constraints.objective import cut_rows
from pyomo_mesp.criteria.sums.criterion import weighted
from pyomo_mesp.problem.capabilities import (
    BoundAdvice,
    Conditioning,
)
from pyomo_mesp.problem.certificate import Request
from pyomo_mesp.problem.criterion import FREE, Criterion, State
from pyomo_mesp.problem.region import Region
from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.errors import DomainError
from pyomo_mesp.support.limits import Limits
from pyomo_mesp.support.results import Cut


class BlockPriceParams:
    """The tuning of the search for prices.

    Attributes:
        most_rounds: The most rounds of new prices.
        bound_tolerance: The tolerance of the bound in each round.
        settled_change: The rounds end once no price changes by more than this share of the largest.
        inward_step: Tangents are taken at least this far inside [0, 1].
        most_rows: If the presolved problem has more inequalities than this, only those that it
            includes in every solve (its eager rows) are used.
    """

    most_rounds = 20
    bound_tolerance = 1e-3
    settled_change = 5e-3
    inward_step = 1e-3
    most_rows = 2000


def with_tuned_shares(instance: Instance, limits: Limits, brief: bool = False) -> Instance:
    """The same problem with good shares, and with the cuts that determined them as constraints.

    Each round adds a cut for each block, and takes new prices from a linear program. ``brief``
    allows only two rounds. The instance is returned unchanged if it needs no shares or is
    infeasible.
    """
    count = len(instance.program.measured)
    if count < 2 or (master := prepare(instance, limits)) is None or not master.objective.tied:
        return instance
    if cutting_planes.linear_bound(master, limits) == -np.inf:
        return instance
    rows = (
        np.arange(len(master.pool))
        if len(master.pool) <= BlockPriceParams.most_rows
        else master.eager
    )
    region = master.region(rows)
    columns = master.objective.columns
    x = cutting_planes.centre(region)[: region.n]
    cuts = list[Cut]()
    prices = np.zeros(count)
    lowest_bound = np.inf
    active = np.ones(0, bool)
    step = 0.5
    for _ in range(
        (2 if brief else BlockPriceParams.most_rounds)
        if (region.lower < region.upper)[: region.n].any()
        else 0
    ):
        cuts += block_cuts(instance, np.full(region.n, FREE, np.int8), x)
        with_cuts = region.with_rows(*_block_rows(cuts, master.program.measured, region.size))
        top = maximise(with_cuts, flat_cut(region.n), limits)
        before, duals, after = np.split(top.multipliers, [len(region.b), len(region.b) + len(cuts)])
        active = (duals > 0) | (top.z is None)
        if top.z is None or limits.expired:
            break
        # The linear program's multipliers say what one more unit of each block's value is worth.
        # They overshoot as prices, so move only part of the way towards them.
        worth = region.gain - before @ region.A - after @ region.A_eq
        trial = np.where(worth > 1e-9, worth, 0.0)[columns]
        trial = trial if lowest_bound == np.inf else prices + step * (trial - prices)
        if not trial.any():
            x = top.z[: region.n]
            prices = trial
            continue
        bound, x = _lagrangian(master, region, trial, limits)
        settled = np.abs(trial - prices).max() <= BlockPriceParams.settled_change * trial.max()
        prices, lowest_bound, step = (
            (trial, bound, 0.5) if bound < lowest_bound else (prices, lowest_bound, step / 2)
        )
        if settled:
            break
    A, b = _block_rows(cuts, instance.program.measured, instance.program.size)
    instance = replace(
        instance, program=instance.program.adding(dense_entries(A[active]), b[active])
    )
    return _with_shares(instance, prices) if prices.any() else instance


def _with_shares(instance: Instance, prices: Array) -> Instance:
    """The instance with shares proportional to these prices, the largest being 1."""
    shares = tuple((prices / prices.max()).tolist())
    return replace(instance, criterion=weighted(instance.evaluated_criteria, shares), shares=shares)


def _lagrangian(
    master: Master, region: Region, prices: Array, limits: Limits
) -> tuple[float, Array]:
    """The Lagrangian bound at prices p, and its relaxed x.

    The sum of p_k (H_k - e_k) is added to the objective.
    """
    scale = float(prices.max())
    gain = region.gain.copy()
    gain[master.objective.columns] -= prices
    region = replace(region, gain=gain / scale, offset=region.offset / scale)
    start = cutting_planes.centre(region, maximise(region, flat_cut(region.n), limits).z)
    criterion = _with_shares(master.instance, prices).criterion
    rough = replace(limits, tol=BlockPriceParams.bound_tolerance)
    request = Request(criterion, region, "double", start, rough)
    found = rough_certificate(METHODS[BoundAdvice.of(criterion).default_bound], request)
    return scale * found.bound, found.z[: region.n]


def _block_rows(cuts: list[Cut], columns: tuple[int, ...], size: int) -> tuple[Array, Array]:
    """The constraints ``e_k <= cut`` as (A, b). The cuts cycle through the blocks in order."""
    return cut_rows(cuts, np.eye(len(columns))[np.arange(len(cuts)) % len(columns)], columns, size)


def block_cuts(instance: Instance, state: State, x: Array) -> list[Cut]:
    """For each block, a cut taken near x that holds for the subsets which agree with the state.

    The list is empty unless there are several blocks.
    """
    cuts = []
    free = state == FREE
    s = instance.s - int((state == 1).sum())
    x = np.clip(x[free], BlockPriceParams.inward_step, 1.0 - BlockPriceParams.inward_step)
    for criterion in instance.evaluated_criteria if instance.measures[1:] else ():
        try:
            cut, fixed = _tangent(criterion, state, x, s)
        except (DomainError, np.linalg.LinAlgError):
            cuts.append(criterion.ceiling())
            continue
        slope = np.zeros(len(state))
        slope[free] = cut.slope
        cuts.append(Cut(cut.constant + fixed, slope))
    return cuts


@np.errstate(all="ignore")
def _tangent(criterion: Criterion, state: State, x: Array, s: int) -> tuple[Cut, float]:
    """A cut at x on the free variables, of which s are chosen, and the value the fixed ones add."""
    conditioned, fixed = Conditioning.of(criterion).given(state)
    method = METHODS[BoundAdvice.of(criterion).default_bound]
    assert isinstance(method, SmoothBound)
    relaxation, _, psi = method.relax(conditioned, Region.free(len(x), s), "double")
    return rescaled_tangent(relaxation, x, psi), fixed
