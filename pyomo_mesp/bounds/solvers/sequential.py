"""Sequential quadratic programming, in which an external solver solves each step's program.

A tight cut needs more digits of x than a solver's tolerances give. So each program is magnified
until its solution is of order 1, as in iterative refinement (Gleixner, Steffy and Wolter, 2016).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pyomo_mesp.bounds.solvers.nlp import NLP
from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.errors import DomainError
from pyomo_mesp.support.limits import Limits

_MOST_STEPS = 60
# So many steps without a smaller gap end the solve.
_PATIENCE = 6
# The limit on the magnified moves and costs, which keeps a program well scaled.
_LARGEST = 1e4
# The smallest unit of a move, and the violation of a row that counts as none.
_FINEST = 1e-11
_FEASIBLE = 1e-9
# A variable or a row's slack that is this close to its bound is taken to be on it.
_ACTIVE = 1e-7


class StepProgram(NamedTuple):
    """Minimise ``cost @ u + |factor @ u|^2 / 2`` with ``E u = e`` and ``lower <= u <= upper``.

    u is the move of the NLP's variables and then of its inequalities' slacks, over ``unit``.
    """

    cost: Array
    factor: Array
    E: Array
    e: Array
    lower: Array
    upper: Array
    unit: float


# Gives the step's u, or None if it found none.
StepSolver = Callable[[StepProgram, Limits], Array | None]


def maximise(nlp: NLP, limits: Limits, solve_step: StepSolver) -> Array:
    smallest_gap = np.inf
    idle = 0
    zoom = 1.0
    for _ in range(limits.iterations(_MOST_STEPS)):
        feasible = _violation(nlp) <= _FEASIBLE
        gap = nlp.gap() if feasible else np.inf
        idle = idle + 1 if feasible and gap >= 0.9 * smallest_gap else 0
        smallest_gap = min(smallest_gap, gap)
        if gap <= limits.tol / 2 or idle >= _PATIENCE or limits.expired:
            break
        step = _step(nlp, zoom)
        if (u := solve_step(step, limits)) is None:
            break
        # A move far below the unit was hidden by the solver's tolerances, so look closer.
        zoom = 30 * zoom if np.abs(u).max() < 1e-2 else 1.0
        _advance(nlp, step, u, feasible)
    return nlp.z


def _violation(nlp: NLP) -> float:
    missed = np.append(np.abs(nlp.e - nlp.E @ nlp.v), nlp.A @ nlp.v - nlp.b)
    return float(missed.max(initial=0.0))


def _step(nlp: NLP, zoom: float) -> StepProgram:
    """The quadratic model at the current point, with a slack variable for each inequality."""
    v = nlp.v
    slacks = len(nlp.b)
    E = np.block([[nlp.E, np.zeros((len(nlp.e), slacks))], [nlp.A, np.eye(slacks)]])
    room = np.maximum(nlp.b - nlp.A @ v, 0.0)
    residual = np.append(nlp.e, nlp.b) - E @ np.append(v, room)
    below = np.append(nlp.lower - v, -room)
    above = np.append(nlp.upper - v, np.full(slacks, np.inf))

    # Adding multiples of the rows to the costs changes no solution. The multipliers' estimates
    # leave small costs on the variables that are between their bounds, and those can be magnified.
    cost = np.pad(nlp.gradient(v), (0, slacks))
    inside = (below < -_ACTIVE) & (above > _ACTIVE)
    cost -= np.linalg.lstsq(E[:, inside].T, cost[inside])[0] @ E

    values, vectors = np.linalg.eigh(nlp.hessian(v))
    curved = values > 1e-10 * values.max(initial=0.0)
    curvature = float(np.median(values[curved])) if curved.any() else 1.0
    factor = (vectors[:, curved] * np.sqrt(values[curved] / curvature)).T
    factor = np.pad(factor, ((0, 0), (0, len(cost) - len(values))))

    wanted = np.abs(np.clip(-cost / curvature, below, above)).max()
    unit = float(np.clip(max(wanted / zoom, np.abs(residual).max()), _FINEST, 1.0))
    return StepProgram(
        cost=np.clip(cost / (curvature * unit), -_LARGEST, _LARGEST),
        factor=factor,
        E=E,
        e=residual / unit,
        lower=np.maximum(below / unit, -_LARGEST),
        upper=np.minimum(above / unit, _LARGEST),
        unit=unit,
    )


def _advance(nlp: NLP, step: StepProgram, u: Array, feasible: bool) -> None:
    """Move along u, as far as the relaxation is defined and bends about as its model says.

    The test is on the slopes, which stay accurate after changes in the value are lost to rounding.
    """
    v = nlp.v
    move = step.unit * np.clip(u, step.lower, step.upper)[: len(v)]
    x_move = move[: len(nlp.chosen)]
    slope = nlp.gradient(v)
    expected = float(x_move @ nlp.hessian(v) @ x_move)
    # A point that misses the rows must go on towards them, even at a loss.
    allowance = 1e-15 if feasible else 1.0
    length = 1.0
    for _ in range(30):
        try:
            bend = float((nlp.gradient(v + length * move) - slope) @ move)
        except DomainError:
            bend = np.inf
        if bend <= 1.7 * max(expected, 0.0) + allowance:
            break
        length /= 2
    nlp.accept(v + length * move)
