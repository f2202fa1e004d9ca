"""SciPy's trust-constr: a trust-region interior-point method, with the exact Hessian."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, minimize

from pyomo_mesp.errors import DomainError
from pyomo_mesp.problem.region import Region
from pyomo_mesp.relaxations.base import Relaxation
from pyomo_mesp.results import Array
from pyomo_mesp.runtime import Limits
from pyomo_mesp.solvers.nlp import Program

# Inequalities are loosened by this, so that the barrier always has an interior.
_ROOM = 1e-9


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
    if program.settle() or limits.expired or limits.max_iter == 0:
        return program.z
    rows = LinearConstraint(
        np.vstack((program.E, program.A)),
        np.append(program.e, np.full(len(program.b), -np.inf)),
        np.append(program.e, program.b + _ROOM),
    )

    def hessian(v: Array) -> Array:
        try:
            return np.pad(program.hessian(v), (0, len(v) - len(program.chosen)))
        except DomainError:
            return np.eye(len(v))

    def callback(v: Array, state: Any) -> bool:
        program.accept(v)
        return limits.expired

    left = limits.iterations(1000)
    # It may stall with its trust region spent. A restart with a low barrier then finishes the job.
    for barrier in (0.1, 1e-4, 1e-7):
        with warnings.catch_warnings():
            # It warns of every singular Jacobian, which a region with no interior always has.
            warnings.filterwarnings("ignore", module="scipy.optimize")
            found = minimize(
                program.walled,
                program.v,
                jac=True,
                hess=hessian,
                method="trust-constr",
                # With keep_feasible it stops far from the optimum, so ``Program`` clips instead.
                bounds=Bounds(program.lower - _ROOM, program.upper + _ROOM),
                constraints=[rows] if len(rows.A) else [],
                callback=callback,
                options={
                    "maxiter": left,
                    "gtol": 0.0,
                    "xtol": 1e-10,
                    "barrier_tol": 1e-10,
                    "initial_barrier_parameter": barrier,
                    "initial_barrier_tolerance": barrier,
                },
            )
        program.accept(found.x)
        left -= found.nit
        if left <= 0 or limits.expired or program.gap() <= limits.tol / 10:
            break
    return program.z
