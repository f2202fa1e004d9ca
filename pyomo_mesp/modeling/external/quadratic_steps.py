"""Solving the steps of sequential quadratic programming with a Pyomo solver.

This lets a solver that cannot call external functions solve a relaxation: see
``bounds/solvers/sequential.py``. Each step is a convex quadratic program, whose quadratic part is a
sum of squares. If the solver takes only linear programs, each square is replaced by a convex,
piecewise linear function.
"""

from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_mesp.bounds.solvers.sequential import StepProgram
from pyomo_mesp.modeling.external.solver import MODEL_NAME, ExternalSolver
from pyomo_mesp.modeling.linear_expressions import dot
from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.limits import Limits


class QuadraticStepParams:
    """The piecewise linear approximation of a square.

    Attributes:
        breakpoints: Where the pieces meet, on each side of zero. Each is 1.5 times the one before.
            So a step of any length is off by at most a fifth, and the error falls to about a fifth
            with each step.
    """

    breakpoints = np.append(0.0, 0.03 * 1.5 ** np.arange(18))


class QuadraticSteps:
    """Solves each step with one solver, and returns the step's move or None.

    A quadratic program that gives no move is tried again as a linear one. If the solver raises an
    error on the first quadratic program, it gets only linear ones after that.
    """

    def __init__(self, solver: ExternalSolver) -> None:
        self.solver = solver
        self._takes_squares = True
        self._has_answered = False

    def __call__(self, step: StepProgram, limits: Limits) -> Array | None:
        move = None
        if self._takes_squares:
            try:
                move = self._solve(step, limits, squares=True)
            except Exception:
                # Each interface raises an error of its own for an objective that it cannot write.
                self._takes_squares = self._has_answered
        if move is not None or limits.expired:
            return move
        try:
            return self._solve(step, limits, squares=False)
        except Exception as error:
            if self._has_answered:
                # The bound so far is valid, and a failure only leaves it weaker.
                return None
            raise InvalidInputError(
                f"The Pyomo solver {self.solver.name} can solve neither a grey box nor a linear "
                f"program: it raised {error!r}."
            ) from error

    def _solve(self, step: StepProgram, limits: Limits, squares: bool) -> Array | None:
        """The optimal move, or None if the solver found none. ``squares`` is as for ``_model``."""
        model = _model(step, squares)
        answer = self.solver.solve(model, limits.grace)
        if answer.ending == "interrupted":
            raise KeyboardInterrupt
        self._has_answered = True
        if not (answer.has_point and (answer.optimal or answer.ending == "locallyOptimal")):
            return None
        return np.array([variable.value or 0.0 for variable in model.move.values()])


def _model(step: StepProgram, squares: bool) -> Any:
    """The step as a Pyomo model: quadratic if ``squares`` is true, and otherwise linear."""
    model = pyo.ConcreteModel(MODEL_NAME)
    bounds = list(zip(step.lower.tolist(), step.upper.tolist(), strict=True))
    model.move = pyo.Var(range(len(bounds)), bounds=lambda _, j: bounds[j], initialize=0.0)
    move = list(model.move.values())
    model.rows = pyo.ConstraintList()
    for row, side in zip(step.E, step.e.tolist(), strict=True):
        model.rows.add(dot(row, move) == side)
    factors = [dot(row, move) for row in step.factor]
    curvature = _squares(model, factors) if squares else _pieces(model, factors)
    model.objective = pyo.Objective(expr=0 * move[0] + dot(step.cost, move) + curvature)
    return model


def _squares(model: Any, terms: list[Any]) -> Any:
    """Half the sum of the terms' squares. Each term gets a new variable in the model."""
    model.term = pyo.Var(range(len(terms)), initialize=0.0)
    for variable, term in zip(model.term.values(), terms, strict=True):
        model.rows.add(variable == term)
    return pyo.quicksum(0.5 * variable**2 for variable in model.term.values())


def _pieces(model: Any, terms: list[Any]) -> Any:
    """Half the sum of the terms' squares, interpolated linearly between the breakpoints.

    Each piece gets a new variable in the model. The outermost pieces extend to infinity.
    """
    slopes = (
        np.tile(QuadraticStepParams.breakpoints[1:] + QuadraticStepParams.breakpoints[:-1], 2) / 2
    )
    widths = 2 * [*np.diff(QuadraticStepParams.breakpoints)[:-1].tolist(), None]
    signs = np.repeat([1.0, -1.0], len(QuadraticStepParams.breakpoints) - 1)
    places = range(len(widths))
    model.piece = pyo.Var(range(len(terms)), places, bounds=lambda _, k, j: (0, widths[j]))
    costs = []
    for k, term in enumerate(terms):
        pieces = [model.piece[k, j] for j in places]
        model.rows.add(dot(signs, pieces) == term)
        costs.append(dot(slopes, pieces))
    return pyo.quicksum(costs)
