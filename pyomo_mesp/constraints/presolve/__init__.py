"""Presolve: small steps that leave the best value of every subset as it was.

No step renumbers a column. One that is no longer needed is fixed, and has no entries left. A step
returns its argument if it changes nothing, and raises ``Infeasible`` if nothing is feasible. The
two that change what a column means, substitution and scaling, record how to map a solution back.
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

_ROUNDS = 30
# Big Ms go before propagation, whose sums they would swamp.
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
# These add rows that tighten the relaxation, so they run once.
_STRENGTHEN: tuple[Step, ...] = (
    implications.disaggregate,
    implications.project,
    big_m.clip,
    cliques.merge,
    cleanup.remove_repeats,
)


@dataclass(frozen=True, eq=False)
class Presolved:
    """A smaller, well-scaled program, and the way back to its source."""

    source: Program
    program: Program
    units: Array
    substitutions: tuple[Substitution, ...]

    def restore(self, z: Array) -> Array:
        """The source's point for one of ours, within its bounds and whole where it must be."""
        z = self._tidy(z * self.units)
        for substitution in reversed(self.substitutions):
            substitution.restore(z)
            z = self._tidy(z)
        return _snapped(self.source, z) if self.substitutions else z

    def _tidy(self, z: Array) -> Array:
        source = self.source
        z = np.where(source.integer, np.rint(z), z)
        y, on = source.switches.T
        z[y[z[on] == 0]] = 0.0
        return np.clip(z, source.lower, source.upper) + 0.0

    def blame(self, z: Array) -> Array | None:
        """``Program.blame`` of a restored point."""
        source = self.source
        return source.blame(z, np.where(source.free & ~source.integer, self.units, 0.0))


def _snapped(source: Program, z: Array) -> Array:
    """The point with dust removed from variables that the integers hold to a limit, such as zero.

    One that an equality defines has the rounding of that row's terms, which may be far larger.
    """
    soft = source.free & ~source.integer
    row, column, value = source.entries
    alone = soft[column] & (source.total(soft[column]) == 1)[row] & ~source.equal[row]
    others = source.total(np.where(soft[column], 0.0, value * z[column]))
    row, column, value = source.entries.where(alone)
    limit = (source.b - others)[row] / value
    over = (z[column] - limit) * np.sign(value)
    dust = (over > 0) & (over <= SOLVED * np.abs(z[soft]).max(initial=0.0))
    z[column[dust]] = limit[dust]
    return np.clip(z, source.lower, source.upper) + 0.0


def presolve(source: Program, limits: Limits, strengthen: bool = False) -> Presolved | None:
    """The presolved program, or None if nothing is feasible. Past its time, it only scales."""
    program = source
    substitutions = list[Substitution]()
    if (source.lower > source.upper).any():
        return None
    try:
        with np.errstate(all="ignore"):
            for _ in range(
                _ROUNDS if source.rows or source.size > source.n or source.nonlinear else 0
            ):
                before, program = program, _run(_SIMPLIFY, program, limits)
                if limits.overdue or not (
                    program.rows or program.nonlinear or program is not before
                ):
                    break
                if (found := substitute(program)) is not None:
                    program = found[0]
                    substitutions.append(found[1])
                elif program is before:
                    break
            if strengthen and program.rows:
                program = _run(_STRENGTHEN, program, limits)
            program, units = scaling.scale(cleanup.remove_fixed(program))
    except Infeasible:
        return None
    return Presolved(source, program, units, tuple(substitutions))


def _run(steps: tuple[Step, ...], program: Program, limits: Limits) -> Program:
    for step in steps:
        if not limits.overdue:
            program = step(program)
    return program
