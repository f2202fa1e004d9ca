"""Presolve: simplify a program without changing the best objective value of any subset.

A subset is a setting of the binary choices x. z is the vector of all the variables (columns), and a
*row* is a constraint. The *source* is the program before presolve. A *switch* holds a variable at
zero unless a binary is 1.

No step renumbers a column. A column that is no longer needed is fixed, and removed from every row.
A step returns the very same object if it changes nothing, and raises ``Infeasible`` if it proves
that no point is feasible. Substitution and scaling change the meaning of columns, so they record
how to map a solution back to the source.

A ``Program`` holds a model's constraints, its variables' bounds and its linear objective terms.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pyomo_mesp.constraints.presolve import (
    big_m,
    cleanup,
    cliques,
    dominance,
    implications,
    nonlinear,
    scaling,
)
from pyomo_mesp.constraints.presolve.substitution import Substitution, substitute
from pyomo_mesp.constraints.program import SOLVED, Program
from pyomo_mesp.constraints.propagation import Infeasible
from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.limits import Limits

Step = Callable[[Program], Program]

# The steps of one round. Big-M coefficients are reduced before bounds are propagated, because their
# rounding error would dominate the propagation's sums.
_SIMPLIFY: tuple[Step, ...] = (
    cleanup.remove_fixed,
    cleanup.absorb_singletons,
    big_m.clip,
    cleanup.tighten_bounds,
    cleanup.remove_fixed,
    dominance.settle,
    big_m.clip,
    big_m.round_sides,
    nonlinear.apply_switches,
    nonlinear.linearise,
    nonlinear.fold_fixed,
    nonlinear.take_roots,
    nonlinear.isolate_roots,
)
# The steps that add rows to tighten the linear relaxation. They run only once, after the rounds.
_STRENGTHEN: tuple[Step, ...] = (
    implications.disaggregate,
    implications.project,
    big_m.clip,
    cliques.merge,
    cleanup.remove_repeats,
)


class PresolveParams:
    """The limit on the work of presolve.

    Attributes:
        rounds: The most rounds of simplification and substitution.
    """

    rounds = 30


@dataclass(frozen=True, eq=False)
class Presolved:
    """A simplified, well-scaled program, and what is needed to map its points back to the source.

    Attributes:
        source: The program before presolve.
        program: The program after presolve.
        units: The scale of each column: a presolved value times its unit is the source's value.
        substitutions: The eliminations of variables, in the order in which they were made.
    """

    source: Program
    program: Program
    units: Array
    substitutions: tuple[Substitution, ...]

    def restore(self, z: Array) -> Array:
        """Map a presolved point to the source, with integers rounded and all bounds respected."""
        z = self._round_and_clip(z * self.units)
        for substitution in reversed(self.substitutions):
            substitution.restore(z)
            z = self._round_and_clip(z)
        return _snapped(self.source, z) if self.substitutions else z

    def _round_and_clip(self, z: Array) -> Array:
        """Round the integers, zero the variables whose switch is off, and clip to the bounds."""
        source = self.source
        z = np.where(source.integer, np.rint(z), z)
        y, on = source.switches.T
        z[y[z[on] == 0]] = 0.0
        return np.clip(z, source.lower, source.upper) + 0.0

    def blame(self, z: Array) -> Array | None:
        """None if the restored point z is feasible, or else each column's part in violations."""
        source = self.source
        return source.blame(z, np.where(source.free & ~source.integer, self.units, 0.0))


def _snapped(source: Program, z: Array) -> Array:
    """Remove tiny violations of the inequalities that have only one unfixed continuous variable.

    That variable is moved onto the limit that the row gives it, such as zero. This is needed
    because a variable that is restored from an equality has the rounding error of that equality's
    terms, which may be far larger than the inequality tolerates. z is modified.
    """
    continuous = source.free & ~source.integer
    row, column, value = source.entries
    alone = continuous[column] & (source.total(continuous[column]) == 1)[row] & ~source.equal[row]
    others = source.total(np.where(continuous[column], 0.0, value * z[column]))
    row, column, value = source.entries.where(alone)
    limit = (source.b - others)[row] / value
    violation = (z[column] - limit) * np.sign(value)
    tiny = (violation > 0) & (violation <= SOLVED * np.abs(z[continuous]).max(initial=0.0))
    z[column[tiny]] = limit[tiny]
    return np.clip(z, source.lower, source.upper) + 0.0


def presolve(source: Program, limits: Limits, strengthen: bool = False) -> Presolved | None:
    """Presolve the program, or return None if it proves to be infeasible.

    With ``strengthen``, rows that tighten the linear relaxation are added. Once the limits have run
    out, the remaining steps are skipped, but fixed columns are still removed and the program is
    scaled.
    """
    program = source
    substitutions = list[Substitution]()
    if (source.lower > source.upper).any():
        return None
    try:
        with np.errstate(all="ignore"):
            has_work = source.rows or source.size > source.n or source.nonlinear
            for _ in range(PresolveParams.rounds if has_work else 0):
                before = program
                program = _run(_SIMPLIFY, program, limits)
                may_simplify = program.rows or program.nonlinear or program is not before
                if limits.overdue or not may_simplify:
                    break
                if (substituted := substitute(program)) is not None:
                    program = substituted[0]
                    substitutions.append(substituted[1])
                elif program is before:
                    break
            if strengthen and program.rows:
                program = _run(_STRENGTHEN, program, limits)
            program, units = scaling.scale(cleanup.remove_fixed(program))
    except Infeasible:
        return None
    return Presolved(source, program, units, tuple(substitutions))


def _run(steps: tuple[Step, ...], program: Program, limits: Limits) -> Program:
    """Apply the steps in order, skipping those that would start after the limits have run out."""
    for step in steps:
        if not limits.overdue:
            program = step(program)
    return program
