"""The protocol that every continuous solver follows, and the solvers by name."""

from collections.abc import Callable

from pyomo_mesp.results import Array
from pyomo_mesp.runtime import Limits
from pyomo_mesp.solvers.nlp import NLP

# A solver starts from ``nlp.z``, offers each iterate to ``nlp.accept``, and returns its last z,
# converged or not. Nothing that it says is trusted: the caller certifies the result with a cut.
Solver = Callable[[NLP, Limits], Array]

SOLVERS = {
    "newton": "solvers.newton:maximise",
    "cyipopt": "modeling.solvers:cyipopt_solver",
    "slsqp": "solvers.slsqp:maximise",
    "trust-constr": "solvers.trust_constr:maximise",
}


def run(solver: Solver, nlp: NLP, limits: Limits) -> Array:
    """The solver is called only if there is both freedom and time."""
    return nlp.z if nlp.settle() or limits.expired or limits.max_iter == 0 else solver(nlp, limits)
