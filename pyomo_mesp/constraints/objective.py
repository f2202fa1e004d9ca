"""How the criteria enter a problem, and the form in which a continuous solver can take that.

Every solver maximises ``criterion + gain @ z``. That is the problem itself unless constraints speak
of the blocks' values, through columns e_k. The criterion is then the total of the blocks by any
shares w_k, and equals the sum of w_k e_k at every subset. So the question is turned round: how far
can the relaxed criterion exceed that sum, among the points whose objective reaches a *level*? If
that margin is negative, no subset reaches the level.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pyomo_mesp.constraints.arithmetic import unit_exponent
from pyomo_mesp.constraints.instance import Instance
from pyomo_mesp.constraints.linear import flat_cut, maximise, top_sum
from pyomo_mesp.constraints.program import Program
from pyomo_mesp.problem.capabilities import (
    Reporting,
)
from pyomo_mesp.problem.criterion import Criterion
from pyomo_mesp.problem.region import Region
from pyomo_mesp.support.arrays import Array, Mask
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.limits import Limits
from pyomo_mesp.support.results import Cut
from pyomo_mesp.support.rounding import EPS

# A margin at or below this is negative for certain.
_SHORT = -1e-9
# How near a multiple of the objective's step a bound may be and still count as reaching it.
_ON_GRID = 1e-6


def value_range(criterion: Criterion, s: int) -> tuple[float, float]:
    """Well below and well above the value of every subset that is not singular."""
    low = criterion.floor()
    high = criterion.ceiling()
    lowest = low.constant - top_sum(-low.slope, s)
    return lowest - s - 1.0, high.constant + top_sum(high.slope, s) + 1.0


def with_value_ranges(instance: Instance) -> Program:
    """The program with finite bounds on the blocks' values, and room for their rounding."""
    program = instance.program
    if not program.measured:
        return program
    lower = program.lower.copy()
    upper = program.upper.copy()
    noise = program.noise
    for j, criterion in zip(program.measured, instance.judged, strict=True):
        low, high = value_range(criterion, instance.s)
        # A larger value's rounding is within the rows' own relative tolerance.
        play = 1e-12 * (1.0 + min(max(-low, high), 1e6))
        lower[j] = max(lower[j] - max(play, 2e-12 * abs(max(lower[j], low))), low)
        upper[j] = min(upper[j] + max(play, 2e-12 * abs(min(upper[j], high))), high)
        weights = program.total(np.abs(program.entries.value) * (program.entries.column == j))
        noise = noise + play * weights
    return replace(program, lower=lower, upper=upper, noise=noise)


def with_value_column(program: Program, instance: Instance) -> Program:
    """The program with a column for the criterion's value, unless the blocks have their own."""
    if program.measured:
        return program
    low, high = value_range(instance.criterion, instance.s)
    wider = program.with_columns(np.array([low]), np.array([high]), gain=1.0)
    return replace(wider, measured=(program.size,))


@dataclass(frozen=True, eq=False)
class Reformulation:
    """A region for the solvers, and what their bounds on it say of the objective.

    Attributes:
        stated: The region with all its columns, and the objective as it is.
        live: The columns of that which ``region`` has. The others are at ``values``.
        weight: The objective is this times the region's, unless there is a level.
        level: If it is finite, the region's last inequality holds the objective above it.
        price: If that row is priced into the bounds, what they gain for each unit of the objective.
    """

    region: Region
    stated: Region
    live: Mask
    values: Array
    weight: float
    cutoff: float | None
    price: float = 0.0

    def target(self, objective: float) -> float:
        """The bound on the region that prunes, if one of this much on the objective does."""
        if self.cutoff is None:
            return objective / self.weight
        return (
            max(_SHORT + self.price * (objective - self.cutoff), _SHORT) if self.price else _SHORT
        )

    def bound(self, bound: Array | float) -> Array:
        """The bound on the objective, for the subsets that reach the level."""
        if self.cutoff is None:
            return self.weight * np.asarray(bound)
        most = self.cutoff + (bound - _SHORT) / self.price if self.price else np.inf
        return np.where(bound <= _SHORT, -np.inf, most)

    def priced(self, multipliers: Array) -> "Reformulation":
        """The view for bounds in which the rows with other variables have these multipliers."""
        region = self.region
        if self.cutoff in (None, -np.inf) or not region.A[-1, region.n :].any():
            return self
        price = np.ldexp(multipliers[len(region.b) - 1], _cutoff_exponent(self.stated))
        return replace(self, price=max(float(price), 0.0))

    def lift(self, z: Array) -> Array:
        whole = self.values.copy()
        whole[self.live] = z
        return whole


class MasterObjective:
    """The objective of a master problem.

    Attributes:
        columns: Those of the blocks' values, if they have any.
        shares: The weights of those blocks in the criterion.
        weight: The objective has this multiple of the criterion, or else no mere multiple and 0.
        step: If not zero, every subset's value is ``offset`` plus a multiple of this.
    """

    def __init__(self, instance: Instance, whole: Program, master: Program) -> None:
        self.columns = list(master.measured)
        self.shares = np.array(instance.shares)
        self.weight = 1.0
        self.offset = master.offset
        self.step = 0.0
        self.in_rows = False
        self.floor = -np.inf
        self.capped = False
        if not self.columns:
            return
        gains = master.gain[self.columns]
        own = list(whole.measured)
        if len(own) == 1 and gains[0] < 0 and not instance.program.gain[own[0]]:
            name = f"the {instance.quantity}"
            way, aim = (
                ("lower", "Minimising")
                if Reporting.of(instance.judged[0]).unit > 0
                else ("higher", "Maximising")
            )
            raise InvalidInputError(
                f"The objective does not reward {name}: through the constraints, it is better "
                f"the {way} {name} is. {aim} {name} is not supported."
            )
        weight = float(gains[self.shares.argmax()] / self.shares.max())
        self.weight = weight if np.allclose(gains, weight * self.shares, 4 * EPS, 0.0) else 0.0
        self.in_rows = bool(np.isin(own, np.append(whole.entries.column, whole.switches)).any())
        self.in_rows |= any(j in row.columns for row in whole.nonlinear for j in own)
        low, high = np.transpose([value_range(k, instance.s) for k in instance.judged])
        self.capped = bool((master.upper[self.columns] < high - 1.0).any())
        if (master.lower[self.columns] > low).any():
            # Floors on several blocks are more than any floor on their total.
            self.floor = float(master.lower[self.columns[0]]) if len(own) == 1 else np.inf
        ends = np.where(master.gain > 0, master.upper, master.lower)
        gaining = master.gain != 0
        gaining[self.columns] = False
        self._most_linear = master.offset + float(master.gain[gaining] @ ends[gaining])
        self.step = _common_step(master)

    @property
    def tied(self) -> bool:
        """Whether the constraints may keep the criterion from simply being maximised."""
        return self.in_rows or self.capped or self.floor > -np.inf or self.weight <= 0

    def round_down(self, bound: float) -> float:
        """The most that a subset can be worth, if it is worth no more than this."""
        if not (self.step and np.isfinite(bound)):
            return bound
        steps = np.floor((bound - self.offset) / self.step + _ON_GRID)
        return min(bound, float(self.offset + self.step * steps))

    def cutoff(self, target: float) -> float | None:
        """What a subset must reach to exceed the target. None if no level is needed."""
        if not self.tied:
            return None
        only_floor = self.weight > 0 and not (self.in_rows or self.capped)
        if only_floor and target - self._most_linear >= self.weight * self.floor:
            return None
        if not (self.step and np.isfinite(target)):
            return target
        # The next value on the grid. One that is above the target by more than rounding counts.
        above = target - self.offset + 1e-14 * (abs(target) + abs(self.offset))
        return float(self.offset + self.step * (np.floor(above / self.step) + 1.0 - _ON_GRID))

    def reformulate(self, stated: Region, cutoff: float | None) -> Reformulation:
        live = (stated.lower < stated.upper) | (np.arange(stated.size) < stated.n)
        values = np.where(live, 0.0, stated.lower)
        region = stated
        if columns := self.columns:
            gain = np.zeros(stated.size) if cutoff is not None else stated.gain / self.weight
            gain[columns] = 0.0 if cutoff is None else -self.shares
            if cutoff is None:
                region = replace(stated, gain=gain, offset=stated.offset / self.weight)
            else:
                region = replace(_above(stated, cutoff), gain=gain, offset=0.0)
            if not self.in_rows and (cutoff in (None, -np.inf) or not stated.gain[columns].any()):
                live[columns], values[columns] = False, stated.lower[columns]
        region = region if live.all() else region.restrict(live, values)
        return Reformulation(region, stated, live, values, self.weight, cutoff)

    def tied_bound(
        self, stated: Region, cut: Cut, limits: Limits, each: Sequence[Cut] = ()
    ) -> float:
        """The most that the objective can be under the criterion's cut, and ``each`` block's."""
        if not self.columns:
            return maximise(stated, cut, limits).bound
        weights = np.vstack((self.shares, np.eye(len(each), len(self.columns))))
        rows = cut_rows([cut, *each], weights, self.columns, stated.size)
        return maximise(stated.with_rows(*rows), flat_cut(stated.n), limits).bound


def cut_rows(
    cuts: Sequence[Cut], weights: Array, columns: Sequence[int], size: int
) -> tuple[Array, Array]:
    """The rows ``weights[k] @ e <= cuts[k]``. Their room covers the rounding in the values e."""
    A = np.zeros((len(cuts), size))
    b = np.array([cut.constant for cut in cuts])
    A[:, list(columns)] = weights
    for row, cut in zip(A, cuts, strict=True):
        row[: len(cut.slope)] = -cut.slope
    return A, b - _SHORT + 1e-12 * np.abs(b)


def _cutoff_exponent(region: Region) -> np.ndarray:
    return unit_exponent(np.abs(region.gain).max() or 1.0)


def _above(region: Region, cutoff: float) -> Region:
    if cutoff == -np.inf:
        return region
    power = _cutoff_exponent(region)
    side = region.offset - cutoff + 1e-15 * (abs(region.offset) + abs(cutoff))
    return region.with_rows(np.ldexp(-region.gain, power)[None], np.ldexp([side], power))


def _common_step(program: Program) -> float:
    """The greatest common divisor of the gains, if they are decimals on integer columns."""
    sizes = np.abs(program.gain[program.gain != 0])
    if not len(sizes) or not program.integer[program.gain != 0].all():
        return 0.0
    reach = np.maximum(-program.lower, program.upper)[program.gain != 0]
    for shift in 10.0 ** (np.arange(7) - np.floor(np.log10(sizes.min()))):
        whole = np.rint(sizes * shift)
        # Rounding, summed over a whole solution, must stay far within a step.
        size = float(whole @ reach) + abs(program.offset) * shift
        if size < 1e8 and (np.abs(sizes * shift - whole) <= 1e-15 * whole).all():
            return float(np.gcd.reduce(whole.astype(np.int64)) / shift)
    return 0.0
