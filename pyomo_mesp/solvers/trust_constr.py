"""SciPy's trust-constr: a trust-region interior-point method, with the exact Hessian."""

import warnings
from typing import Any

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, minimize

from pyomo_mesp.errors import DomainError
from pyomo_mesp.results import Array
from pyomo_mesp.runtime import Limits
from pyomo_mesp.solvers.nlp import NLP

# Inequalities are loosened by this, so that the barrier always has an interior.
_ROOM = 1e-9


def maximise(nlp: NLP, limits: Limits) -> Array:
    rows = LinearConstraint(
        np.vstack((nlp.E, nlp.A)),
        np.append(nlp.e, np.full(len(nlp.b), -np.inf)),
        np.append(nlp.e, nlp.b + _ROOM),
    )

    def hessian(v: Array) -> Array:
        try:
            return np.pad(nlp.hessian(v), (0, len(v) - len(nlp.chosen)))
        except DomainError:
            return np.eye(len(v))

    def callback(v: Array, state: Any) -> bool:
        nlp.accept(v)
        return limits.expired

    left = limits.iterations(1000)
    # It may stall with its trust region spent. A restart with a low barrier then finishes.
    for barrier in (0.1, 1e-4, 1e-7):
        with warnings.catch_warnings():
            # It warns of every singular Jacobian, which a region with no interior always has.
            warnings.filterwarnings("ignore", module="scipy.optimize")
            found = minimize(
                nlp.walled,
                nlp.v,
                jac=True,
                hess=hessian,
                method="trust-constr",
                # With keep_feasible it stops far from the optimum, so ``NLP`` clips instead.
                bounds=Bounds(nlp.lower - _ROOM, nlp.upper + _ROOM),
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
        nlp.accept(found.x)
        left -= found.nit
        if left <= 0 or limits.expired or nlp.gap() <= limits.tol / 10:
            break
    return nlp.z
