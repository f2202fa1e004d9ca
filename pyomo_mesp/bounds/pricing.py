"""Good shares for several blocks whose values are in the constraints, as for the worst of some.

Any shares give valid bounds: see ``constraints.objective``. The best are the multipliers of the
constraints e_k <= H_k, which hold each block's column below its relaxed value.
"""

from dataclasses import replace

import numpy as np

from pyomo_mesp.bounds import cutting_planes
from pyomo_mesp.bounds.registry import METHODS
from pyomo_mesp.bounds.rough import roughly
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

# Rounds of new prices, the accuracy of each one's bound, and the change at which they end.
_ROUNDS = 20
_ACCURACY = 1e-3
_SETTLED = 5e-3
# How far inside [0, 1] a tangent is taken.
_EDGE = 1e-3
# With more rows than this, prices are found on those that always matter.
_MOST_ROWS = 2000


def priced(instance: Instance, limits: Limits, brief: bool = False) -> Instance:
    """The same problem with good shares, and with the cuts that they rest on as rows."""
    count = len(instance.program.measured)
    if count < 2 or (master := prepare(instance, limits)) is None or not master.objective.tied:
        return instance
    if cutting_planes.first_bound(master, limits) == -np.inf:
        return instance
    rows = np.arange(len(master.pool)) if len(master.pool) <= _MOST_ROWS else master.eager
    region = master.region(rows)
    columns = master.objective.columns
    x = cutting_planes.centre(region)[: region.n]
    cuts = list[Cut]()
    prices = np.zeros(count)
    lowest = np.inf
    active = np.ones(0, bool)
    share = 0.5
    for _ in range(
        (2 if brief else _ROUNDS) if (region.lower < region.upper)[: region.n].any() else 0
    ):
        cuts += block_cuts(instance, np.full(region.n, FREE, np.int8), x)
        held = region.with_rows(*_rows(cuts, master.program.measured, region.size))
        top = maximise(held, flat_cut(region.n), limits)
        before, duals, after = np.split(top.multipliers, [len(region.b), len(region.b) + len(cuts)])
        active = (duals > 0) | (top.z is None)
        if top.z is None or limits.expired:
            break
        # What more of each block would be worth. The program overshoots, so it is met partway.
        worth = region.gain - before @ region.A - after @ region.A_eq
        trial = np.where(worth > 1e-9, worth, 0.0)[columns]
        trial = trial if lowest == np.inf else prices + share * (trial - prices)
        if not trial.any():
            x = top.z[: region.n]
            prices = trial
            continue
        bound, x = _lagrangian(master, region, trial, limits)
        settled = np.abs(trial - prices).max() <= _SETTLED * trial.max()
        prices, lowest, share = (
            (trial, bound, 0.5) if bound < lowest else (prices, lowest, share / 2)
        )
        if settled:
            break
    A, b = _rows(cuts, instance.program.measured, instance.program.size)
    instance = replace(
        instance, program=instance.program.adding(dense_entries(A[active]), b[active])
    )
    return _shared(instance, prices) if prices.any() else instance


def _shared(instance: Instance, prices: Array) -> Instance:
    shares = tuple((prices / prices.max()).tolist())
    return replace(instance, criterion=weighted(instance.judged, shares), shares=shares)


def _lagrangian(
    master: Master, region: Region, prices: Array, limits: Limits
) -> tuple[float, Array]:
    """The bound with the sum of p_k (H_k - e_k) added to the objective, and its x."""
    scale = float(prices.max())
    gain = region.gain.copy()
    gain[master.objective.columns] -= prices
    region = replace(region, gain=gain / scale, offset=region.offset / scale)
    start = cutting_planes.centre(region, maximise(region, flat_cut(region.n), limits).z)
    criterion = _shared(master.instance, prices).criterion
    rough = replace(limits, tol=_ACCURACY)
    request = Request(criterion, region, "double", start, rough)
    found = roughly(METHODS[BoundAdvice.of(criterion).default_bound], request)
    return scale * found.bound, found.z[: region.n]


def _rows(cuts: list[Cut], columns: tuple[int, ...], size: int) -> tuple[Array, Array]:
    """e_k <= cut, for the blocks in turn."""
    return cut_rows(cuts, np.eye(len(columns))[np.arange(len(cuts)) % len(columns)], columns, size)


def block_cuts(instance: Instance, state: State, x: Array) -> list[Cut]:
    """A cut near x on each of several blocks, for the subsets that agree with the state."""
    cuts = []
    free = state == FREE
    s = instance.s - int((state == 1).sum())
    x = np.clip(x[free], _EDGE, 1.0 - _EDGE)
    for criterion in instance.judged if instance.measures[1:] else ():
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
    """A cut at x on the free variables, of which s are chosen, and what the fixed ones add."""
    left, fixed = Conditioning.of(criterion).given(state)
    method = METHODS[BoundAdvice.of(criterion).default_bound]
    assert isinstance(method, SmoothBound)
    relaxation, _, psi = method.relax(left, Region.free(len(x), s), "double")
    return rescaled_tangent(relaxation, x, psi), fixed
