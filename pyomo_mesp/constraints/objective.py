"""How the criteria enter a problem's objective, and how to restate it for a continuous solver.

z is the n binary choices x, which sum to s, followed by the other variables. A *criterion* is a
function of the chosen subset, and a *block* is a part of the user's model that holds one. A *cut*
is a linear function of x that bounds a criterion from above.

Every continuous solver maximises ``criterion + gain @ z``. That is the problem itself, unless
constraints use the blocks' values, which are then columns e_k of z. In that case the criterion is
the sum of the blocks' criteria with nonnegative *shares* w_k, so it equals ``sum(w_k e_k)`` at
every subset. The solver then maximises the *margin*, ``criterion - sum(w_k e_k)``, over the relaxed
points whose objective is at least a *cutoff*. If the greatest margin is negative, no subset reaches
the cutoff.

The *target* is the value that a subset must beat in order to matter. The *master* is the presolved
problem. A *region* holds the linear constraints, the variables' bounds and the linear part of the
objective. A ``Program`` holds a model's constraints, its variables' bounds and its linear objective
terms.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pyomo_mesp.constraints.arithmetic import unit_exponent
from pyomo_mesp.constraints.instance import Instance
from pyomo_mesp.constraints.linear import flat_cut, maximise, top_sum
from pyomo_mesp.constraints.program import Program
from pyomo_mesp.problem.capabilities import Reporting
from pyomo_mesp.problem.criterion import Criterion
from pyomo_mesp.problem.region import Region
from pyomo_mesp.support.arrays import Array, Mask
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.limits import Limits
from pyomo_mesp.support.results import Cut
from pyomo_mesp.support.rounding import EPS


class ObjectiveParams:
    """The tolerances for rounding in the objective.

    Attributes:
        negative_margin: A margin at or below this value is negative even after allowing for
            rounding. ``cut_rows`` loosens its rows by the same amount.
        grid_tolerance: When the objective takes only multiples of a step, a bound that is within
            this many steps below a multiple counts as reaching it. A cutoff lies that far below its
            multiple.
    """

    negative_margin = -1e-9
    grid_tolerance = 1e-6


def value_range(criterion: Criterion, s: int) -> tuple[float, float]:
    """A loose lower and upper bound on the criterion for every nonsingular subset of size s."""
    low = criterion.floor()
    high = criterion.ceiling()
    lowest = low.constant - top_sum(-low.slope, s)
    return lowest - s - 1.0, high.constant + top_sum(high.slope, s) + 1.0


def with_value_ranges(instance: Instance) -> Program:
    """The instance's program with finite bounds on the columns for the blocks' values.

    The user's bounds on those columns, and the rows that contain them, are loosened to allow for
    rounding in the values.
    """
    program = instance.program
    if not program.measured:
        return program
    lower = program.lower.copy()
    upper = program.upper.copy()
    noise = program.noise
    for j, criterion in zip(program.measured, instance.evaluated_criteria, strict=True):
        low, high = value_range(criterion, instance.s)
        # The size is capped at 1e6. Beyond that, the rows' own relative tolerance covers rounding.
        allowance = 1e-12 * (1.0 + min(max(-low, high), 1e6))
        lower[j] = max(lower[j] - max(allowance, 2e-12 * abs(max(lower[j], low))), low)
        upper[j] = min(upper[j] + max(allowance, 2e-12 * abs(min(upper[j], high))), high)
        weights = program.total(np.abs(program.entries.value) * (program.entries.column == j))
        noise = noise + allowance * weights
    return replace(program, lower=lower, upper=upper, noise=noise)


def with_value_column(program: Program, instance: Instance) -> Program:
    """The program with a new column for the criterion's value, unless it already has some."""
    if program.measured:
        return program
    low, high = value_range(instance.criterion, instance.s)
    wider = program.with_columns(np.array([low]), np.array([high]), gain=1.0)
    return replace(wider, measured=(program.size,))


@dataclass(frozen=True, eq=False)
class Reformulation:
    """A region in the form that the solvers maximise, and the meaning of their bounds on it.

    Attributes:
        region: The region to give to a solver.
        stated: The original region, with all its columns and the true objective.
        live: A mask of the columns of ``stated`` that ``region`` keeps.
        values: The fixed values of the columns that are not kept.
        weight: If there is no cutoff, the true objective is this times the objective of ``region``.
        cutoff: If this is not None, the objective of ``region`` is the margin. If it is also
            finite, the last inequality of ``region`` requires the true objective to reach it.
        price: The Lagrange multiplier of that inequality, or 0 if there is none. Raising the cutoff
            by one lowers the bound on the margin by this much.
    """

    region: Region
    stated: Region
    live: Mask
    values: Array
    weight: float
    cutoff: float | None
    price: float = 0.0

    def target(self, objective: float) -> float:
        """The bound on ``region`` that is enough to prune, if this bound on the objective is."""
        if self.cutoff is None:
            return objective / self.weight
        margin = ObjectiveParams.negative_margin
        if not self.price:
            return margin
        return max(margin + self.price * (objective - self.cutoff), margin)

    def bound(self, bound: Array | float) -> Array:
        """Convert a bound on ``region`` to an objective bound for subsets that reach the cutoff."""
        if self.cutoff is None:
            return self.weight * np.asarray(bound)
        margin = ObjectiveParams.negative_margin
        most = self.cutoff + (bound - margin) / self.price if self.price else np.inf
        return np.where(bound <= margin, -np.inf, most)

    def priced(self, multipliers: Array) -> "Reformulation":
        """A copy whose ``price`` is taken from these multipliers of the region's rows.

        This applies only if the cutoff's row contains variables other than x.
        """
        region = self.region
        if self.cutoff in (None, -np.inf) or not region.A[-1, region.n :].any():
            return self
        price = np.ldexp(multipliers[len(region.b) - 1], _cutoff_exponent(self.stated))
        return replace(self, price=max(float(price), 0.0))

    def lift(self, z: Array) -> Array:
        """Extend a point of ``region`` to all the columns of ``stated``."""
        whole = self.values.copy()
        whole[self.live] = z
        return whole


class MasterObjective:
    """The objective of a master problem, and the ways in which constraints limit the criteria.

    ``whole`` is the presolved program, and ``master`` is the smaller program that the solvers see.

    Attributes:
        columns: The master's columns for the blocks' values. It is empty if they are not columns.
        shares: The weight of each block in the criterion.
        weight: The criterion's coefficient in the objective. It is 0 if the blocks' objective
            coefficients are not proportional to their shares.
        offset: The objective's constant.
        step: If this is not zero, every subset's objective is ``offset`` plus a multiple of it.
        in_rows: Whether a block's value appears in a constraint other than its own bounds.
        floor: The lower bound that the model puts on a single block's value, or -inf if it puts
            none. It is inf if there are several blocks and any has a lower bound.
        capped: Whether the model puts an upper bound on a block's value that could bind.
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
        value_columns = list(whole.measured)
        if len(value_columns) == 1 and gains[0] < 0 and not instance.program.gain[value_columns[0]]:
            name = f"the {instance.quantity}"
            if Reporting.of(instance.evaluated_criteria[0]).unit > 0:
                direction = "lower"
                verb = "Minimising"
            else:
                direction = "higher"
                verb = "Maximising"
            raise InvalidInputError(
                f"The objective does not reward {name}: through the constraints, it is better "
                f"the {direction} {name} is. {verb} {name} is not supported."
            )
        weight = float(gains[self.shares.argmax()] / self.shares.max())
        self.weight = weight if np.allclose(gains, weight * self.shares, 4 * EPS, 0.0) else 0.0
        self.in_rows = bool(
            np.isin(value_columns, np.append(whole.entries.column, whole.switches)).any()
        )
        self.in_rows |= any(j in row.columns for row in whole.nonlinear for j in value_columns)
        low, high = np.transpose(
            [value_range(criterion, instance.s) for criterion in instance.evaluated_criteria]
        )
        self.capped = bool((master.upper[self.columns] < high - 1.0).any())
        if (master.lower[self.columns] > low).any():
            # No lower bound on the blocks' total implies their separate lower bounds, so use inf
            # for several blocks.
            self.floor = float(master.lower[self.columns[0]]) if len(value_columns) == 1 else np.inf
        ends = np.where(master.gain > 0, master.upper, master.lower)
        has_gain = master.gain != 0
        has_gain[self.columns] = False
        self._most_linear = master.offset + float(master.gain[has_gain] @ ends[has_gain])
        self.step = _common_step(master)

    @property
    def tied(self) -> bool:
        """Whether the problem may differ from just maximising the criterion plus linear terms."""
        return self.in_rows or self.capped or self.floor > -np.inf or self.weight <= 0

    def round_down(self, bound: float) -> float:
        """Round an upper bound down to a value that the objective can take, given its ``step``."""
        if not (self.step and np.isfinite(bound)):
            return bound
        steps = np.floor((bound - self.offset) / self.step + ObjectiveParams.grid_tolerance)
        return min(bound, float(self.offset + self.step * steps))

    def cutoff(self, target: float) -> float | None:
        """The objective value that a subset must reach in order to exceed ``target``.

        Returns None if the criterion can be maximised directly, with no cutoff. That is so if the
        objective is not ``tied``, or is tied only by a ``floor`` that any subset above the target
        meets.
        """
        if not self.tied:
            return None
        only_floor = self.weight > 0 and not (self.in_rows or self.capped)
        if only_floor and target - self._most_linear >= self.weight * self.floor:
            return None
        if not (self.step and np.isfinite(target)):
            return target
        # Use the next multiple of the step that exceeds the target by more than rounding error.
        above = target - self.offset + 1e-14 * (abs(target) + abs(self.offset))
        return float(
            self.offset
            + self.step * (np.floor(above / self.step) + 1.0 - ObjectiveParams.grid_tolerance)
        )

    def reformulate(self, stated: Region, cutoff: float | None) -> Reformulation:
        """Restate a region for the solvers, to maximise the margin if there is a cutoff.

        Fixed columns other than x are removed, and so are the blocks' values if nothing uses them.
        """
        live = (stated.lower < stated.upper) | (np.arange(stated.size) < stated.n)
        values = np.where(live, 0.0, stated.lower)
        region = stated
        if columns := self.columns:
            gain = np.zeros(stated.size) if cutoff is not None else stated.gain / self.weight
            gain[columns] = 0.0 if cutoff is None else -self.shares
            if cutoff is None:
                region = replace(stated, gain=gain, offset=stated.offset / self.weight)
            else:
                region = replace(_with_cutoff_row(stated, cutoff), gain=gain, offset=0.0)
            if not self.in_rows and (cutoff in (None, -np.inf) or not stated.gain[columns].any()):
                live[columns] = False
                values[columns] = stated.lower[columns]
        region = region if live.all() else region.restrict(live, values)
        return Reformulation(region, stated, live, values, self.weight, cutoff)

    def tied_bound(
        self, stated: Region, cut: Cut, limits: Limits, each: Sequence[Cut] = ()
    ) -> float:
        """An upper bound on the objective over the region, from a linear program with cuts.

        ``cut`` bounds the whole criterion, and ``each`` may give a cut for each block.
        """
        if not self.columns:
            return maximise(stated, cut, limits).bound
        weights = np.vstack((self.shares, np.eye(len(each), len(self.columns))))
        rows = cut_rows([cut, *each], weights, self.columns, stated.size)
        return maximise(stated.with_rows(*rows), flat_cut(stated.n), limits).bound


def cut_rows(
    cuts: Sequence[Cut], weights: Array, columns: Sequence[int], size: int
) -> tuple[Array, Array]:
    """The rows ``weights[k] @ e <= cuts[k](x)``, as a matrix with ``size`` columns and its sides.

    e is the blocks' values, which are in ``columns``. The sides are loosened to allow for rounding
    in e.
    """
    A = np.zeros((len(cuts), size))
    b = np.array([cut.constant for cut in cuts])
    A[:, list(columns)] = weights
    for row, cut in zip(A, cuts, strict=True):
        row[: len(cut.slope)] = -cut.slope
    return A, b - ObjectiveParams.negative_margin + 1e-12 * np.abs(b)


def _cutoff_exponent(region: Region) -> np.ndarray:
    """The exponent of the power of two by which the cutoff's row is scaled."""
    return unit_exponent(np.abs(region.gain).max() or 1.0)


def _with_cutoff_row(region: Region, cutoff: float) -> Region:
    """The region with the inequality ``gain @ z + offset >= cutoff``, unless the cutoff is -inf."""
    if cutoff == -np.inf:
        return region
    power = _cutoff_exponent(region)
    side = region.offset - cutoff + 1e-15 * (abs(region.offset) + abs(cutoff))
    return region.with_rows(np.ldexp(-region.gain, power)[None], np.ldexp([side], power))


def _common_step(program: Program) -> float:
    """The greatest common divisor of the objective coefficients, or 0 if there is no usable one.

    There is one only if all the nonzero coefficients are short decimals on integer columns.
    """
    sizes = np.abs(program.gain[program.gain != 0])
    if not len(sizes) or not program.integer[program.gain != 0].all():
        return 0.0
    reach = np.maximum(-program.lower, program.upper)[program.gain != 0]
    for shift in 10.0 ** (np.arange(7) - np.floor(np.log10(sizes.min()))):
        whole = np.rint(sizes * shift)
        # The objective must be small enough, in steps, that its rounding error is far below one
        # step.
        size = float(whole @ reach) + abs(program.offset) * shift
        if size < 1e8 and (np.abs(sizes * shift - whole) <= 1e-15 * whole).all():
            return float(np.gcd.reduce(whole.astype(np.int64)) / shift)
    return 0.0
