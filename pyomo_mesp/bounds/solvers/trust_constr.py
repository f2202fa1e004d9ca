"""Maximise a relaxation with SciPy's trust-constr, a trust-region interior-point method.

It is given the exact Hessian. v is the ``NLP``'s unfixed variables, and a *row* is a linear
constraint. A *face* is the set of points at which some chosen bounds and rows are tight.
"""

import warnings
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, minimize

from pyomo_mesp.bounds.solvers.nlp import NLP, independent
from pyomo_mesp.support.arrays import Array, Mask
from pyomo_mesp.support.errors import DomainError
from pyomo_mesp.support.limits import Limits


class TrustConstrParams:
    """The tolerances, and the limit on guessing the active set.

    Attributes:
        loosening: Inequalities and bounds are loosened by this, so that the barrier always has an
            interior. It is also the violation that a row may have in a solution.
        active_distance: A bound or a row that is this close to tight at the start is guessed to be
            active.
        most_faces: The most active sets to try before the barrier method is used.
    """

    loosening = 1e-9
    active_distance = 1e-5
    most_faces = 4


def maximise(nlp: NLP, limits: Limits) -> Array:
    """Solve with trust-constr, and return the last accepted point, with its fixed variables."""
    rows = LinearConstraint(
        np.vstack((nlp.E, nlp.A)),
        np.append(nlp.e, np.full(len(nlp.b), -np.inf)),
        np.append(nlp.e, nlp.b + TrustConstrParams.loosening),
    )

    def callback(v: Array, state: Any) -> bool:
        nlp.accept(v)
        near = (
            state.barrier_parameter < limits.tol
            and state.constr_violation < TrustConstrParams.loosening
        )
        return limits.expired or (near and nlp.gap() <= limits.tol / 2)

    steps_left = limits.iterations(1000)
    # SciPy may stall when its trust radius has shrunk to nothing. A restart with a lower barrier
    # parameter then finishes the solve.
    for barrier in (0.1, 1e-4, 1e-7):
        if steps_left <= 0 or limits.expired or _solve_by_active_sets(nlp, limits):
            break
        found = _minimise(
            nlp.value_and_gradient,
            partial(_hessian, nlp),
            nlp.v,
            # With keep_feasible, SciPy stops far from the optimum. So ``NLP`` clips points to the
            # bounds instead.
            bounds=Bounds(
                nlp.lower - TrustConstrParams.loosening, nlp.upper + TrustConstrParams.loosening
            ),
            constraints=[rows] if len(rows.A) else [],
            callback=callback,
            options={
                "maxiter": steps_left,
                "gtol": 0.0,
                "xtol": 1e-10,
                "barrier_tol": 1e-10,
                "initial_barrier_parameter": barrier,
                "initial_barrier_tolerance": barrier,
            },
        )
        nlp.accept(found.x)
        steps_left -= found.nit
        if nlp.gap() <= limits.tol / 2:
            break
    return nlp.z


def _solve_by_active_sets(nlp: NLP, limits: Limits) -> bool:
    """Try to solve by guessing the active set from the start, and return whether that worked.

    It usually works when the start solves a similar problem. SciPy's barrier method resets its
    slacks and so cannot use a good start, but its method for equality constraints can. A wrong
    guess is corrected from the violations and the multipliers' signs. Nothing is tried if an
    iteration limit is set, or if ``nlp.gap()`` is 1 or more at the start.
    """
    v = nlp.v
    low = v < nlp.lower + TrustConstrParams.active_distance
    high = v > nlp.upper - TrustConstrParams.active_distance
    tight = nlp.A @ v > nlp.b - TrustConstrParams.active_distance
    for _ in range(
        TrustConstrParams.most_faces if limits.max_iter is None and nlp.gap() < 1.0 else 0
    ):
        base = np.where(low, nlp.lower, np.where(high, nlp.upper, v))
        free = ~(low | high)
        rows = np.vstack((nlp.A[tight], nlp.E))
        sides = np.append(nlp.b[tight], nlp.e)
        v = _on_face(nlp, base, free, rows, sides)
        below = v < nlp.lower
        above = v > nlp.upper
        broken = nlp.A @ v > nlp.b + TrustConstrParams.loosening
        if (
            np.abs(rows @ v - sides).max(initial=0.0) > TrustConstrParams.loosening
            or limits.expired
        ):
            return False
        if not (below.any() or above.any() or broken.any()):
            nlp.accept(v)
            if nlp.gap() <= limits.tol / 2:
                return True
        slope = nlp.value_and_gradient(v)[1]
        duals = np.linalg.lstsq(rows[:, free].T, -slope[free])[0]
        slope = slope + duals @ rows
        tight[tight] = duals[: tight.sum()] >= 0
        low = low & (slope > 0) | below
        high = high & (slope < 0) | above
        tight = tight | broken
    return False


def _on_face(nlp: NLP, base: Array, free: Mask, rows: Array, sides: Array) -> Array:
    """The best point with ``rows @ v == sides`` that differs from ``base`` only where ``free``.

    Bounds and all other rows are ignored. If these rows leave no freedom, ``base`` itself is
    returned, even if it violates them.
    """
    kept = independent(rows[:, free])
    unit = np.eye(len(base))[free]
    if len(kept) >= len(unit):
        return base
    rest = (sides - rows @ base)[kept]

    def objective(move: Array) -> tuple[float, Array]:
        value, gradient = nlp.value_and_gradient(base + move @ unit)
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
    """The Hessian in all of v, or the identity where the relaxation is undefined."""
    try:
        return np.pad(nlp.hessian(v), (0, len(v) - len(nlp.free_x)))
    except DomainError:
        return np.eye(len(v))


def _minimise(objective: Any, hessian: Any, start: Array, **settings: Any) -> Any:
    """Call SciPy's trust-constr with its warnings silenced, and return its result."""
    with warnings.catch_warnings():
        # SciPy warns of every singular Jacobian, which a feasible set with no interior always has.
        warnings.filterwarnings("ignore", module="scipy.optimize")
        return minimize(objective, start, jac=True, hess=hessian, method="trust-constr", **settings)
