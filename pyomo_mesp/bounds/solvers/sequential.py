"""Sequential quadratic programming, in which an external solver solves each step's program.

The bound comes from the relaxation's tangent at the solution x, and is tight only if x has more
digits than a solver's tolerances give. So each program is magnified until its solution is of order
1, as in iterative refinement (Gleixner, Steffy and Wolter, 2016).

v is the ``NLP``'s unfixed variables, and a *row* is a linear constraint. The *gap* is the distance
between the objective and the tangent's bound.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pyomo_mesp.bounds.solvers.nlp import NLP
from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.errors import DomainError
from pyomo_mesp.support.limits import Limits


class SequentialSolverParams:
    """The limits and tolerances of sequential quadratic programming.

    Attributes:
        most_steps: The default limit on the steps.
        stall_steps: The solve ends after this many steps in a row that do not reduce the gap by a
            tenth.
        largest_entry: The limit on the magnified moves and costs, which keeps a program well
            scaled.
        least_unit: The smallest unit in which a move is measured.
        feasibility: A row that is violated by at most this counts as satisfied.
        active_distance: A variable or a row's slack that is this close to its bound is taken to be
            on it.
    """

    most_steps = 60
    stall_steps = 6
    largest_entry = 1e4
    least_unit = 1e-11
    feasibility = 1e-9
    active_distance = 1e-7


class StepProgram(NamedTuple):
    """The quadratic program for one step.

    It minimises ``cost @ u + |factor @ u|^2 / 2`` subject to ``E u = e`` and
    ``lower <= u <= upper``. ``unit * u`` is the move of v, followed by the move of the
    inequalities' slacks.
    """

    cost: Array
    factor: Array
    E: Array
    e: Array
    lower: Array
    upper: Array
    unit: float


# Returns the program's solution u, or None if it found none.
StepSolver = Callable[[StepProgram, Limits], Array | None]


def maximise(nlp: NLP, limits: Limits, solve_step: StepSolver) -> Array:
    """Take steps until the gap is small or stops falling, and return the last point."""
    smallest_gap = np.inf
    steps_without_progress = 0
    magnification = 1.0
    for _ in range(limits.iterations(SequentialSolverParams.most_steps)):
        feasible = _violation(nlp) <= SequentialSolverParams.feasibility
        gap = nlp.gap() if feasible else np.inf
        steps_without_progress = (
            steps_without_progress + 1 if feasible and gap >= 0.9 * smallest_gap else 0
        )
        smallest_gap = min(smallest_gap, gap)
        if (
            gap <= limits.tol / 2
            or steps_without_progress >= SequentialSolverParams.stall_steps
            or limits.expired
        ):
            break
        step = _step(nlp, magnification)
        if (u := solve_step(step, limits)) is None:
            break
        # A move far below the unit may have been hidden by the solver's tolerances, so magnify the
        # next program more.
        magnification = 30 * magnification if np.abs(u).max() < 1e-2 else 1.0
        _advance(nlp, step, u, feasible)
    return nlp.z


def _violation(nlp: NLP) -> float:
    """The largest violation of any row at the current point."""
    missed = np.append(np.abs(nlp.e - nlp.E @ nlp.v), nlp.A @ nlp.v - nlp.b)
    return float(missed.max(initial=0.0))


def _step(nlp: NLP, magnification: float) -> StepProgram:
    """The quadratic program at the current point, with a slack variable for each inequality.

    Its unit is the expected size of the move, divided by ``magnification``.
    """
    v = nlp.v
    slacks = len(nlp.b)
    E = np.block([[nlp.E, np.zeros((len(nlp.e), slacks))], [nlp.A, np.eye(slacks)]])
    slack_values = np.maximum(nlp.b - nlp.A @ v, 0.0)
    residual = np.append(nlp.e, nlp.b) - E @ np.append(v, slack_values)
    below = np.append(nlp.lower - v, -slack_values)
    above = np.append(nlp.upper - v, np.full(slacks, np.inf))

    # Adding multiples of the equalities to the costs changes no solution. Subtracting estimated
    # multipliers leaves small costs on the variables that are between their bounds, and small costs
    # can be magnified.
    cost = np.pad(nlp.gradient(v), (0, slacks))
    inside = (below < -SequentialSolverParams.active_distance) & (
        above > SequentialSolverParams.active_distance
    )
    cost -= np.linalg.lstsq(E[:, inside].T, cost[inside])[0] @ E

    values, vectors = np.linalg.eigh(nlp.hessian(v))
    curved = values > 1e-10 * values.max(initial=0.0)
    curvature = float(np.median(values[curved])) if curved.any() else 1.0
    factor = (vectors[:, curved] * np.sqrt(values[curved] / curvature)).T
    factor = np.pad(factor, ((0, 0), (0, len(cost) - len(values))))

    wanted = np.abs(np.clip(-cost / curvature, below, above)).max()
    unit = float(
        np.clip(
            max(wanted / magnification, np.abs(residual).max()),
            SequentialSolverParams.least_unit,
            1.0,
        )
    )
    return StepProgram(
        cost=np.clip(
            cost / (curvature * unit),
            -SequentialSolverParams.largest_entry,
            SequentialSolverParams.largest_entry,
        ),
        factor=factor,
        E=E,
        e=residual / unit,
        lower=np.maximum(below / unit, -SequentialSolverParams.largest_entry),
        upper=np.minimum(above / unit, SequentialSolverParams.largest_entry),
        unit=unit,
    )


def _advance(nlp: NLP, step: StepProgram, u: Array, feasible: bool) -> None:
    """Move along u, halving the step until it passes a test or has become negligible.

    The relaxation must be defined at the new point, and its slope along the move must not have
    changed much more than the Hessian predicts. The test uses slopes because they stay accurate
    after changes in the value are lost to rounding.
    """
    v = nlp.v
    move = step.unit * np.clip(u, step.lower, step.upper)[: len(v)]
    x_move = move[: len(nlp.free_x)]
    slope = nlp.gradient(v)
    expected = float(x_move @ nlp.hessian(v) @ x_move)
    # A point that violates the rows must move towards them, even if the objective gets worse.
    allowance = 1e-15 if feasible else 1.0
    length = 1.0
    for _ in range(30):
        try:
            slope_change = float((nlp.gradient(v + length * move) - slope) @ move)
        except DomainError:
            slope_change = np.inf
        if slope_change <= 1.7 * max(expected, 0.0) + allowance:
            break
        length /= 2
    nlp.accept(v + length * move)
