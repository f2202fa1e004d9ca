"""The protocol that every continuous solver follows."""

from collections.abc import Callable

from pyomo_mesp.bounds.solvers.nlp import NLP
from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.limits import Limits

# A solver starts from ``nlp.z``, offers each iterate to ``nlp.accept``, and returns its last z,
# converged or not. Nothing that it says is trusted: the caller certifies the result with a cut.
Solver = Callable[[NLP, Limits], Array]


def run(solver: Solver, nlp: NLP, limits: Limits) -> Array:
    """The solver is called only if there is both freedom and time."""
    return nlp.z if nlp.settle() or limits.expired or limits.max_iter == 0 else solver(nlp, limits)
