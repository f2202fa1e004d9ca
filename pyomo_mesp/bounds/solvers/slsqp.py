"""Maximise a relaxation with SciPy's SLSQP, an active-set method with iterates on the boundary."""

from scipy.optimize import Bounds, minimize

from pyomo_mesp.bounds.solvers.nlp import NLP
from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.limits import Limits


class SLSQPParams:
    """The tolerance on the constraints.

    Attributes:
        loosening: Inequalities are loosened by this, because rounding can make a feasible set with
            no interior look empty.
    """

    loosening = 1e-12


def maximise(nlp: NLP, limits: Limits) -> Array:
    """Solve with SLSQP, and return the last accepted point, with its fixed variables."""
    A = nlp.A
    b = nlp.b + SLSQPParams.loosening
    E = nlp.E
    e = nlp.e
    constraints = [
        {"type": "eq", "fun": lambda v: E @ v - e, "jac": lambda v: E},
        {"type": "ineq", "fun": lambda v: b - A @ v, "jac": lambda v: -A},
    ]

    def callback(v: Array) -> None:
        nlp.accept(v)
        if limits.expired:
            raise StopIteration

    steps_left = limits.iterations(2000)
    # SLSQP stops when the value stops changing, which happens well before the point is accurate. So
    # a second run uses values that are integrated from the gradient.
    for ftol in (1e-11, 1e-17):
        if steps_left <= 0 or limits.expired:
            break
        found = minimize(
            nlp.value_and_gradient,
            nlp.v,
            jac=True,
            method="SLSQP",
            bounds=Bounds(nlp.lower, nlp.upper),
            constraints=constraints,
            callback=callback,
            options={"maxiter": steps_left, "ftol": ftol},
        )
        nlp.accept(found.x)
        steps_left = min(steps_left - found.nit, 100)
        if nlp.gap() <= limits.tol / 100:
            break
        nlp.integrate_values_from_here()
    return nlp.z
