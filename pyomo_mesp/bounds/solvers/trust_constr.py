"""SciPy's trust-constr: a trust-region interior-point method, with the exact Hessian."""

import warnings
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, minimize

from pyomo_mesp.bounds.solvers.nlp import NLP, independent
from pyomo_mesp.support.arrays import Array, Mask
from pyomo_mesp.support.errors import DomainError
from pyomo_mesp.support.limits import Limits

# Inequalities are loosened by this, so that the barrier always has an interior.
_ROOM = 1e-9
# How near its bound a start counts as on it, and how many active sets are tried from there.
_NEAR = 1e-5
_FACES = 4


def maximise(nlp: NLP, limits: Limits) -> Array:
    rows = LinearConstraint(
        np.vstack((nlp.E, nlp.A)),
        np.append(nlp.e, np.full(len(nlp.b), -np.inf)),
        np.append(nlp.e, nlp.b + _ROOM),
    )

    def callback(v: Array, state: Any) -> bool:
        nlp.accept(v)
        near = state.barrier_parameter < limits.tol and state.constr_violation < _ROOM
        return limits.expired or (near and nlp.gap() <= limits.tol / 2)

    left = limits.iterations(1000)
    # It may stall with its trust region spent. A restart with a low barrier then finishes.
    for barrier in (0.1, 1e-4, 1e-7):
        if left <= 0 or limits.expired or _on_faces(nlp, limits):
            break
        found = _minimise(
            nlp.walled,
            partial(_hessian, nlp),
            nlp.v,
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
        if nlp.gap() <= limits.tol / 2:
            break
    return nlp.z


def _on_faces(nlp: NLP, limits: Limits) -> bool:
    """Whether guessing the active set from the start solves it, as it mostly does in a re-solve.

    SciPy's barrier resets its slacks and so cannot use a start, but its method for equalities can.
    """
    v = nlp.v
    low = v < nlp.lower + _NEAR
    high = v > nlp.upper - _NEAR
    tight = nlp.A @ v > nlp.b - _NEAR
    for _ in range(_FACES if limits.max_iter is None and nlp.gap() < 1.0 else 0):
        base = np.where(low, nlp.lower, np.where(high, nlp.upper, v))
        free = ~(low | high)
        rows = np.vstack((nlp.A[tight], nlp.E))
        sides = np.append(nlp.b[tight], nlp.e)
        v = _on_face(nlp, base, free, rows, sides)
        below = v < nlp.lower
        above = v > nlp.upper
        broken = nlp.A @ v > nlp.b + _ROOM
        if np.abs(rows @ v - sides).max(initial=0.0) > _ROOM or limits.expired:
            return False
        if not (below.any() or above.any() or broken.any()):
            nlp.accept(v)
            if nlp.gap() <= limits.tol / 2:
                return True
        slope = nlp.walled(v)[1]
        duals = np.linalg.lstsq(rows[:, free].T, -slope[free])[0]
        slope = slope + duals @ rows
        tight[tight] = duals[: tight.sum()] >= 0
        low = low & (slope > 0) | below
        high = high & (slope < 0) | above
        tight = tight | broken
    return False


def _on_face(nlp: NLP, base: Array, free: Mask, rows: Array, sides: Array) -> Array:
    """The best point with these rows as equalities, that differs from the base where it is free."""
    kept = independent(rows[:, free])
    unit = np.eye(len(base))[free]
    if len(kept) >= len(unit):
        return base
    rest = (sides - rows @ base)[kept]

    def objective(move: Array) -> tuple[float, Array]:
        value, gradient = nlp.walled(base + move @ unit)
        return value, gradient[free]

    found = _minimise(
        objective,
        lambda move: _hessian(nlp, base + move @ unit)[np.ix_(free, free)],
        np.zeros(len(unit)),
        constraints=[LinearConstraint(rows[kept][:, free], rest, rest)] if len(kept) else [],
        options={"maxiter": 15, "gtol": 1e-9, "xtol": 1e-11},
    )
    return base + found.x @ unit


def _hessian(nlp: NLP, v: Array) -> Array:
    try:
        return np.pad(nlp.hessian(v), (0, len(v) - len(nlp.chosen)))
    except DomainError:
        return np.eye(len(v))


def _minimise(objective: Any, hessian: Any, start: Array, **settings: Any) -> Any:
    with warnings.catch_warnings():
        # It warns of every singular Jacobian, which a region with no interior always has.
        warnings.filterwarnings("ignore", module="scipy.optimize")
        return minimize(objective, start, jac=True, hess=hessian, method="trust-constr", **settings)
