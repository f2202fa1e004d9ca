"""SciPy's SLSQP: an active-set method, whose iterates lie on the boundary."""

from scipy.optimize import Bounds, minimize

from pyomo_mesp.bounds.solvers.nlp import NLP
from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.limits import Limits

# Rows are loosened by this, as rounding can make a region with no interior look empty.
_ROOM = 1e-12


def maximise(nlp: NLP, limits: Limits) -> Array:
    A = nlp.A
    b = nlp.b + _ROOM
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

    left = limits.iterations(2000)
    # SLSQP stops on changes in the value, which vanish well before x is accurate.
    for ftol in (1e-11, 1e-17):
        if left <= 0 or limits.expired:
            break
        found = minimize(
            nlp.walled,
            nlp.v,
            jac=True,
            method="SLSQP",
            bounds=Bounds(nlp.lower, nlp.upper),
            constraints=constraints,
            callback=callback,
            options={"maxiter": left, "ftol": ftol},
        )
        nlp.accept(found.x)
        left = min(left - found.nit, 100)
        if nlp.gap() <= limits.tol / 100:
            break
        nlp.anchor()
    return nlp.z
