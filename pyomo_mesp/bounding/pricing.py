"""Several criteria in the constraints, as for the worst of some scenarios.

Each has a column e_k that equals its value H_k at every subset. So for any prices p >= 0, adding
the sum of p_k (H_k - e_k) leaves the objective as it is, and gives every bound a sum of entropies
to work on. The best prices are the multipliers of the constraints e_k <= H_k.
"""

from dataclasses import replace

import numpy as np

from pyomo_mesp.bounding import cutting_planes
from pyomo_mesp.bounding.registry import LINX
from pyomo_mesp.constraints.instance import Instance
from pyomo_mesp.constraints.linear import dense_entries, flat_cut, maximise
from pyomo_mesp.constraints.master import Master, prepare
from pyomo_mesp.criteria.sums import EntropySum, combined
from pyomo_mesp.problem.certificate import Request
from pyomo_mesp.problem.reduction import FREE, State, condition
from pyomo_mesp.problem.region import Region
from pyomo_mesp.results import Array, Cut
from pyomo_mesp.runtime import Limits

# Rounds of new prices, the accuracy of each one's bound, and the change at which they end.
_ROUNDS, _ACCURACY, _SETTLED = 20, 1e-3, 5e-3
# Fixed-point steps in the scaling for one cut, and how far inside [0, 1] they are taken.
_RESCALINGS, _EDGE = 6, 1e-3
# With more rows than this, prices are found on those that always matter.
_MOST_ROWS = 2000


def priced(instance: Instance, limits: Limits) -> Instance:
    """The same problem with good prices in its objective, and the cuts that they rest on."""
    if not instance.program.measured or (master := prepare(instance, limits)) is None:
        return instance
    if cutting_planes.first_bound(master, limits) == -np.inf:
        return instance
    rows = np.arange(len(master.pool)) if len(master.pool) <= _MOST_ROWS else master.eager
    region, count = master.region(rows), len(instance.measures)
    state = np.where(region.lower == region.upper, region.lower, FREE)[: region.n].astype(np.int8)
    x, cuts = cutting_planes.centre(region)[: region.n], list[Cut]()
    prices, lowest, active, share = np.zeros(count), np.inf, np.ones(0, bool), 0.5
    for _ in range(_ROUNDS if (state == FREE).any() else 0):
        cuts += measure_cuts(instance, np.full(region.n, FREE, np.int8), x)
        top = maximise(_with_cuts(master, region, cuts), flat_cut(region.n), limits)
        before, duals, after = np.split(top.multipliers, [len(region.b), len(region.b) + len(cuts)])
        active = (duals > 0) | (top.z is None)
        if top.z is None or limits.expired:
            break
        # What more of each measure would be worth. The program overshoots, so it is met partway.
        worth = region.gain - before @ region.A - after @ region.A_eq
        trial = np.where(worth > 1e-9, worth, 0.0)[list(master.program.measured)]
        trial = trial if lowest == np.inf else prices + share * (trial - prices)
        if not trial.any():
            x, prices = top.z[: region.n], trial
            continue
        bound, x = _lagrangian(master, region, trial, limits)
        settled = np.abs(trial - prices).max() <= _SETTLED * trial.max()
        prices, lowest, share = (
            (trial, bound, 0.5) if bound < lowest else (prices, lowest, share / 2)
        )
        if settled:
            break
    return _restated(instance, prices, cuts, active)


def _lagrangian(
    master: Master, region: Region, prices: Array, limits: Limits
) -> tuple[float, Array]:
    scale, gain = float(prices.max()), region.gain.copy()
    gain[list(master.program.measured)] -= prices
    region = replace(region, gain=gain / scale, offset=region.offset / scale)
    start = cutting_planes.centre(region, maximise(region, flat_cut(region.n), limits).z)
    request = Request(_total(master.instance, prices / scale), region, "double", start, limits)
    found = LINX.probe(replace(request, limits=replace(limits, tol=_ACCURACY)), False)[0]
    return scale * found.bound, found.z[: region.n]


def _total(instance: Instance, weights: Array) -> EntropySum:
    parts = [(k.criterion, w) for k, w in zip(instance.measures, weights.tolist(), strict=True)]
    return combined(instance.n, instance.covariance.labels, parts)


def _restated(instance: Instance, prices: Array, cuts: list[Cut], active: np.ndarray) -> Instance:
    program, gain = instance.program, instance.program.gain.copy()
    scale = float(prices.max() or np.abs(gain).max() or 1.0)
    gain[list(program.measured)] -= prices
    A, b = _rows(cuts, program.measured, program.size)
    program = replace(program, gain=gain).adding(dense_entries(A[active]), b[active])
    criterion = _total(instance, prices / scale)
    return replace(instance, covariance=criterion, program=program, scale=scale, prices=prices)


def _rows(cuts: list[Cut], columns: tuple[int, ...], size: int) -> tuple[Array, Array]:
    """e_k <= cut, for the measures in turn. The room covers the rounding in their values."""
    A, b = np.zeros((len(cuts), size)), np.array([cut.constant for cut in cuts])
    for k, cut in enumerate(cuts):
        A[k, : len(cut.slope)], A[k, columns[k % len(columns)]] = -cut.slope, 1.0
    return A, b + 1e-9 * (1.0 + np.abs(b))


def _with_cuts(master: Master, region: Region, cuts: list[Cut]) -> Region:
    return region.with_rows(*_rows(cuts, master.program.measured, region.size))


def measure_cuts(instance: Instance, state: State, x: Array) -> list[Cut]:
    """A cut near x on each measure, for the subsets that agree with the state."""
    cuts, free, s = [], state == FREE, instance.s - int((state == 1).sum())
    x = np.clip(x[free], _EDGE, 1.0 - _EDGE)
    for measure in instance.measures:
        _, C, entropy = condition(measure.criterion, state)
        relaxation, _, psi = LINX.relax(C, Region.free(len(x), s), "double")
        point = relaxation.at(x, psi)
        for _ in range(_RESCALINGS):
            point = relaxation.at(x, psi := point.rescaled(psi))
        cut, slope = point.strongest(), np.zeros(len(state))
        slope[free] = cut.slope
        cuts.append(Cut(cut.constant + entropy, slope))
    return cuts


def unpriced_bound(master: Master, region: Region, state: State, x: Array, limits: Limits) -> float:
    """The objective's bound at a node, with each measure below its own cut and no price fixed."""
    gain = region.gain.copy()
    gain[list(master.program.measured)] += master.instance.prices
    region = _with_cuts(master, replace(region, gain=gain), measure_cuts(master.instance, state, x))
    return master.objective.round_down(maximise(region, flat_cut(region.n), limits).bound)
