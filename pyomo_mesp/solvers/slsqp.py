"""SciPy's SLSQP: an active-set method, whose iterates lie on the boundary."""

from __future__ import annotations

from collections.abc import Callable

from scipy.optimize import Bounds, minimize

from pyomo_mesp.problem.region import Region
from pyomo_mesp.relaxations.base import Relaxation
from pyomo_mesp.results import Array
from pyomo_mesp.runtime import Limits
from pyomo_mesp.solvers.nlp import Program

# Rows are loosened by this, as rounding can make a region with no interior look empty.
_ROOM = 1e-12


def maximise(
    relaxation: Relaxation,
    psi: Array,
    region: Region,
    start: Array,
    limits: Limits,
    on_iterate: Callable[[Array], None] | None = None,
) -> Array:
    """Solve at a fixed scaling; see ``solvers.base.Solver``."""
    program = Program(relaxation, psi, region, start, on_iterate)
    if program.settle():
        return program.z
    A, b, E, e = program.A, program.b + _ROOM, program.E, program.e
    constraints = [
        {"type": "eq", "fun": lambda v: E @ v - e, "jac": lambda v: E},
        {"type": "ineq", "fun": lambda v: b - A @ v, "jac": lambda v: -A},
    ]

    def callback(v: Array) -> None:
        program.accept(v)
        if limits.expired:
            raise StopIteration

    left = limits.iterations(2000)
    # SLSQP stops on changes in the value, which vanish well before x is accurate.
    for ftol in (1e-11, 1e-17):
        if left <= 0 or limits.expired:
            break
        found = minimize(
            program.walled,
            program.v,
            jac=True,
            method="SLSQP",
            bounds=Bounds(program.lower, program.upper),
            constraints=constraints,
            callback=callback,
            options={"maxiter": left, "ftol": ftol},
        )
        program.accept(found.x)
        left = min(left - found.nit, 100)
        if program.gap() <= limits.tol / 100:
            break
        program.anchor()
    return program.z
