"""How the entropy enters a problem, and the form in which a continuous solver can take that.

Every solver maximises ``entropy + gain @ z``. That is the problem itself unless constraints speak
of the entropy, through a column e that is at most the relaxed entropy. Then the question is
turned round: how far can the entropy exceed e, among the points whose objective reaches a *level*?
If that margin is negative, no subset reaches the level.
"""

from dataclasses import dataclass, replace

import numpy as np

from pyomo_mesp.constraints.arithmetic import unit_exponent
from pyomo_mesp.constraints.instance import Instance
from pyomo_mesp.constraints.linear import flat_cut, maximise, top_sum
from pyomo_mesp.constraints.program import Program
from pyomo_mesp.criteria.sums import Criterion
from pyomo_mesp.errors import InvalidInputError
from pyomo_mesp.problem.region import Region
from pyomo_mesp.results import Array, Cut, Mask
from pyomo_mesp.runtime import Limits

# A margin at or below this is negative for certain.
_SHORT = -1e-9
# How near a multiple of the objective's step a bound may be and still count as reaching it.
_ON_GRID = 1e-6


def entropy_range(criterion: Criterion, s: int) -> tuple[float, float]:
    """Well below and well above the entropy of every subset that is not singular."""
    low, high = criterion.floor(), criterion.diagonal_cut()
    lowest = low.constant - top_sum(-low.slope, s)
    return lowest - s - 1.0, high.constant + top_sum(high.slope, s) + 1.0


def with_entropy_range(instance: Instance) -> Program:
    """The program with finite bounds on its entropies, and room for their rounding."""
    program = instance.program
    if not program.valued:
        return program
    criteria = (
        [k.criterion for k in instance.measures] if program.measured else [instance.covariance]
    )
    lower, upper, noise = program.lower.copy(), program.upper.copy(), program.noise
    for j, criterion in zip(program.valued, criteria, strict=True):
        low, high = entropy_range(criterion, instance.s)
        play = 1e-12 * (1.0 + max(-low, high))
        lower[j], upper[j] = max(lower[j] - play, low), min(upper[j] + play, high)
        weights = program.total(np.abs(program.entries.value) * (program.entries.column == j))
        noise = noise + play * weights
    return replace(program, lower=lower, upper=upper, noise=noise)


@dataclass(frozen=True, eq=False)
class View:
    """A region for the solvers, and what their bounds on it say of the objective.

    Attributes:
        stated: The region with all its columns, and the objective as it is.
        live: The columns of that which ``region`` has. The others are at ``values``.
        weight: The objective is this times the region's, unless there is a level.
        level: If it is finite, the region's last inequality holds the objective above it.
    """

    region: Region
    stated: Region
    live: Mask
    values: Array
    weight: float
    level: float | None

    def target(self, objective: float) -> float:
        """The bound on the region that prunes, if one of this much on the objective does."""
        return objective / self.weight if self.level is None else _SHORT

    def bound(self, bound: Array | float) -> Array:
        """The bound on the objective, for the subsets that reach the level."""
        if self.level is None:
            return self.weight * np.asarray(bound)
        return np.where(bound <= _SHORT, -np.inf, np.inf)

    def lift(self, z: Array) -> Array:
        whole = self.values.copy()
        whole[self.live] = z
        return whole


class Objective:
    """The objective of a master problem.

    Attributes:
        column: The entropy's, if it has one.
        weight: The entropy's coefficient, which presolve may have changed.
        step: If not zero, every subset's value is ``offset`` plus a multiple of this.
    """

    def __init__(self, instance: Instance, whole: Program, master: Program) -> None:
        self.column, self.weight, self.offset = master.entropy_column, instance.scale, master.offset
        self.in_rows, self.floor, self.capped, self.step = False, -np.inf, False, 0.0
        if master.measured:
            gain = master.gain.copy()
            gain[list(master.measured)] += instance.prices
            self.step = _common_step(replace(master, gain=gain))
        if self.column is None or whole.entropy_column is None:
            return
        self.weight, own = float(master.gain[self.column]), whole.entropy_column
        if self.weight < 0 and not instance.program.gain[own]:
            raise InvalidInputError(
                "The objective does not reward the entropy: through the constraints, it is better "
                "the lower the entropy is. Minimising the entropy is not supported."
            )
        self.in_rows = bool((whole.entries.column == own).any() or (whole.switches == own).any())
        self.in_rows |= any(own in row.columns for row in whole.nonlinear)
        low, high = entropy_range(instance.covariance, instance.s)
        self.capped = master.upper[self.column] < high - 1.0
        self.floor = master.lower[self.column] if master.lower[self.column] > low else -np.inf
        others = np.arange(master.size) != self.column
        ends = np.where(master.gain > 0, master.upper, master.lower)
        gaining = others & (master.gain != 0)
        self._most_linear = master.offset + float(master.gain[gaining] @ ends[gaining])
        self.step = _common_step(master)

    @property
    def tied(self) -> bool:
        """Whether the constraints may keep the entropy from simply being maximised."""
        return self.in_rows or self.capped or self.floor > -np.inf or self.weight <= 0

    def round_down(self, bound: float) -> float:
        """The most that a subset can be worth, if it is worth no more than this."""
        if not (self.step and np.isfinite(bound)):
            return bound
        steps = np.floor((bound - self.offset) / self.step + _ON_GRID)
        return min(bound, float(self.offset + self.step * steps))

    def level(self, target: float) -> float | None:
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

    def view(self, stated: Region, level: float | None) -> View:
        live = (stated.lower < stated.upper) | (np.arange(stated.size) < stated.n)
        values, region = np.where(live, 0.0, stated.lower), stated
        if (column := self.column) is not None:
            own = np.arange(stated.size) == column
            if level is None:
                gain = np.where(own, 0.0, stated.gain / self.weight)
                region = replace(stated, gain=gain, offset=stated.offset / self.weight)
            else:
                region = replace(_above(stated, level), gain=-1.0 * own, offset=0.0)
            if not self.in_rows and (level in (None, -np.inf) or not self.weight):
                live[column], values[column] = False, stated.lower[column]
        elif self.weight != 1.0:
            region = replace(
                stated, gain=stated.gain / self.weight, offset=stated.offset / self.weight
            )
        region = region if live.all() else region.restrict(live, values)
        return View(region, stated, live, values, self.weight, level)

    def tied_bound(self, stated: Region, cut: Cut, limits: Limits) -> float:
        """The most that the objective can be, with the entropy at most the cut."""
        if self.column is None:
            weighted = Cut(self.weight * cut.constant, self.weight * cut.slope)
            return maximise(stated, weighted, limits).bound
        row = np.zeros(stated.size)
        row[: stated.n], row[self.column] = -cut.slope, 1.0
        side = cut.constant - _SHORT
        return maximise(
            stated.with_rows(row[None], np.array([side])), flat_cut(stated.n), limits
        ).bound


def _above(region: Region, level: float) -> Region:
    if level == -np.inf:
        return region
    power = unit_exponent(np.abs(region.gain).max() or 1.0)
    side = region.offset - level + 1e-15 * (abs(region.offset) + abs(level))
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
