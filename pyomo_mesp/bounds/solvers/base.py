"""The interface of the continuous solvers, which maximise a relaxation given as an ``NLP``."""

from collections.abc import Callable

from pyomo_mesp.bounds.solvers.nlp import NLP
from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.limits import Limits

# A solver starts from the point ``nlp.z``, passes each iterate to ``nlp.accept``, and returns its
# last point, converged or not. Its result is not trusted: the caller proves a bound from the
# relaxation's tangent at that point.
Solver = Callable[[NLP, Limits], Array]


def run(solver: Solver, nlp: NLP, limits: Limits) -> Array:
    """Run the solver and return its last point.

    The solver is skipped if the equalities determine the point, or if no time or iterations are
    left.
    """
    return (
        nlp.z
        if nlp.solve_if_determined() or limits.expired or limits.max_iter == 0
        else solver(nlp, limits)
    )
