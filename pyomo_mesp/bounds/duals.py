"""Shadow prices: how fast a bound changes with the right side of each constraint.

A bound's certificate holds a *cut*, a linear function of the choices x that overestimates the
criterion. The bound is the maximum of the cut over the constraints, which is a linear program. At
the best cut, that program's multipliers are the relaxation's own. By the envelope theorem, the
relaxation's tuned parameters (its scaling) can be held fixed.

The program is solved here on the user's constraints (*rows*), because the *master*, which is the
presolved problem, does not keep their names.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_mesp.constraints.highs import Highs
from pyomo_mesp.constraints.linear import dense_entries
from pyomo_mesp.constraints.master import Master
from pyomo_mesp.constraints.objective import cut_rows, with_value_ranges
from pyomo_mesp.constraints.program import Entries, Program, entries_of
from pyomo_mesp.constraints.repair import gradient
from pyomo_mesp.constraints.rows import origins
from pyomo_mesp.problem.certificate import Certificate
from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.limits import Limits


class ShadowPriceParams:
    """The tolerances and the size limit of the linear program.

    Attributes:
        loosening: Rows and bounds from presolve are loosened by this, so that a user's row gets the
            price when the two coincide.
        agreement: Prices are given only if the program's optimum is within this times 1 + |bound|
            of the bound.
        many_variables: With more x than this, those that are zero in the relaxed solution are fixed
            to zero.
    """

    loosening = 1e-6
    agreement = 1e-4
    many_variables = 8000


def shadow_prices(master: Master, found: Certificate, limits: Limits) -> dict[str, float] | None:
    """Each constraint's price by name, in the user's units.

    Nonlinear constraints are linearised at the relaxed solution. Returns None if no multipliers
    reproduce the bound.
    """
    instance = master.instance
    if not (len(instance.rows.low) or instance.program.nonlinear):
        return {}
    z = master.expand(found.z) * master.presolved.units
    program = with_value_ranges(instance)
    origin, signs = origins(instance.rows)
    names = [instance.row_names[i] if instance.row_names else f"row {i}" for i in origin.tolist()]
    # Rows that the program has beyond the user's have no name.
    names += [""] * (program.rows - len(names))
    signs = np.pad(signs, (0, program.rows - len(signs)))
    for row in program.nonlinear:
        value = row.value(z)
        slopes = gradient(row, program, z, master.presolved.units)
        for sign, side in ((1.0, row.high), (-1.0, row.low)):
            if np.isfinite(side - value):
                b = sign * (side - value + slopes @ z)
                program = program.adding(entries_of(sparse.csr_array(sign * slopes)), b)
                names.append(row.name)
                signs = np.append(signs, sign)

    program = _under_cut(program, master, found).with_cardinality()
    multipliers = _multipliers(program, found.bound, limits)
    if multipliers is None:
        multipliers = _multipliers(_tightened(program, master), found.bound, limits)
    if multipliers is None:
        return None
    prices = dict.fromkeys(filter(None, names), 0.0)
    rates: Array = instance.weight * signs * multipliers[: len(names)]
    for name, rate in zip(names, rates.tolist(), strict=True):
        if name:
            prices[name] += rate
    return prices


def _multipliers(program: Program, bound: float, limits: Limits) -> Array | None:
    """The rows' multipliers, or None if HiGHS finds no optimum or one that is not this bound."""
    sides = np.where(program.equal, program.b - program.noise, -np.inf), program.b + program.noise
    box = program.lower, program.upper
    # At the best cut nearly all vertices tie, and HiGHS may give up on a fine tolerance.
    for tolerance in (1e-6, 1e-3):
        highs = Highs(
            program.gain, program.entries, sides, box, dual_feasibility_tolerance=tolerance
        )
        answer = highs.run(limits.grace)
        if answer.z is not None:
            missed = abs(float(program.gain @ answer.z) + program.offset - bound)
            return (
                answer.multipliers
                if missed <= ShadowPriceParams.agreement * (1.0 + abs(bound))
                else None
            )
    return None


def _tightened(program: Program, master: Master) -> Program:
    """The program with the tighter rows and integer ranges that presolve has found."""
    presolved = master.presolved.program
    units = master.presolved.units
    entries = presolved.one_sided.entries
    entries = entries._replace(value=entries.value / units[entries.column])
    program = program.adding(entries, presolved.one_sided.b + ShadowPriceParams.loosening)
    if master.projection is not None and not master.nonlinear:
        # The master's Benders cuts are strengthened too, so add them. Those that contain the
        # objective term of projected-out variables are left out.
        usable = np.diff(master.pool.A[:, len(master.columns) :].indptr) == 0
        row, column, value = entries_of(sparse.csr_array(master.pool.A[usable]))
        column = master.columns[column]
        cuts = Entries(row, column, value / units[column])
        program = program.adding(cuts, master.pool.b[usable] + ShadowPriceParams.loosening)
    # The bounds of a column that presolve has eliminated are meaningless, so use only those of x
    # and of the unfixed integers.
    kept = (presolved.integer & presolved.free) | (np.arange(program.size) < program.n)
    lower = np.where(kept, presolved.lower - ShadowPriceParams.loosening, -np.inf)
    upper = np.where(kept, presolved.upper + ShadowPriceParams.loosening, np.inf)
    return replace(
        program, lower=np.maximum(program.lower, lower), upper=np.minimum(program.upper, upper)
    )


def _under_cut(program: Program, master: Master, found: Certificate) -> Program:
    """The program with the certificate's cut in place of the criterion."""
    n = program.n
    if n > ShadowPriceParams.many_variables:
        upper = program.upper.copy()
        upper[:n][found.z[:n] < 1e-7] = 0.0
        program = replace(program, upper=upper)
    if program.measured:
        # The criterion's value is a column here. The bound may then have come from the criterion's
        # ceiling (its simplest cut), so add both cuts as rows.
        cuts = found.cut, master.instance.criterion.ceiling()
        shares = np.tile(master.instance.shares, (2, 1))
        A, b = cut_rows(cuts, shares, program.measured, program.size)
        return program.adding(dense_entries(A), b)
    gain = program.gain + np.pad(found.cut.slope, (0, program.size - n))
    return replace(program, gain=gain, offset=program.offset + found.cut.constant)
