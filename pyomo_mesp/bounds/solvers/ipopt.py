"""Maximise a relaxation with Ipopt, through cyipopt's own interface.

That interface needs nothing that pip does not install. v is the vector of the ``NLP``'s unfixed
variables, and x is the relaxed choices among them.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from pyomo_mesp.bounds.solvers.nlp import NLP
from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.errors import DomainError, SolverUnavailableError
from pyomo_mesp.support.limits import Limits


def require() -> Any:
    """Import and return cyipopt, or raise an error that says how to install it."""
    try:
        import cyipopt
    except ImportError as error:
        raise SolverUnavailableError(
            f"cyipopt cannot be imported ({error}). Run pip install 'pyomo-mesp[ipopt]', which "
            "compiles against an Ipopt from conda or your system, or pip install "
            "'pyomo-mesp[ipopt-wheels]', a third party's build that needs no compiler. "
            "Or use solver='newton', which is built in."
        ) from error
    return cyipopt


def options(limits: Limits) -> dict[str, Any]:
    """Ipopt's options: no output, a start near the given point, and a fine tolerance.

    The bound comes from the tangent at the solution, and is tight only if x has many correct
    digits.
    """
    return {
        "print_level": 0,
        "sb": "yes",
        "tol": float(np.clip(limits.tol / 1000, 1e-11, 1e-6)),
        "max_iter": int(limits.iterations(300)),
        "mu_strategy": "adaptive",
        "bound_push": 1e-4,
        "bound_frac": 1e-4,
        "bound_relax_factor": 1e-10,
    }


class _Callbacks:
    """The callbacks that ``cyipopt.Problem`` expects.

    ``undefined`` is the exception that tells Ipopt that the objective is undefined at a point.
    """

    def __init__(self, nlp: NLP, limits: Limits, undefined: type[Exception]) -> None:
        self.nlp = nlp
        self.limits = limits
        self.undefined = undefined
        self.rows = np.vstack((nlp.E, nlp.A))
        self.pattern = self.rows.nonzero()
        self.triangle = np.tril_indices(max(len(nlp.free_x), 1))
        self.latest = nlp.v
        self.raised: BaseException | None = None

    def _call(self, function: Callable[[Array], Any], v: Array) -> Any:
        """Evaluate the function at v, and convert a ``DomainError`` to cyipopt's own exception."""
        try:
            return function(v)
        except DomainError:
            raise self.undefined from None
        except BaseException as error:
            # cyipopt discards exceptions from its Hessian callback, even Ctrl-C. Keep the
            # exception, so that ``maximise`` can raise it.
            self.raised = error
            raise

    def objective(self, v: Array) -> float:
        return self._call(self.nlp.value, v)

    def gradient(self, v: Array) -> Array:
        # Ipopt asks for gradients only at the points that it accepts.
        self.latest = v.copy()
        return self._call(self.nlp.gradient, v)

    def constraints(self, v: Array) -> Array:
        return self.rows @ v

    def jacobianstructure(self) -> tuple[np.ndarray, ...]:
        return self.pattern

    def jacobian(self, v: Array) -> Array:
        return self.rows[self.pattern]

    def hessianstructure(self) -> tuple[np.ndarray, ...]:
        return self.triangle

    def hessian(self, v: Array, multipliers: Array, factor: float) -> Array:
        if not (factor and len(self.nlp.free_x)):
            return np.zeros(len(self.triangle[0]))
        return factor * self._call(self.nlp.hessian, v)[self.triangle]

    def intermediate(self, mode: int, iteration: int, *statistics: Any) -> bool:
        """Record Ipopt's latest iterate, and return whether Ipopt should continue."""
        if iteration:
            self.nlp.accept(self.latest)
        return not (self.limits.expired or self.raised)


def maximise(nlp: NLP, limits: Limits) -> Array:
    """Solve with Ipopt, and return the last accepted point, with its fixed variables."""
    cyipopt = require()
    callbacks = _Callbacks(nlp, limits, cyipopt.CyIpoptEvaluationError)
    problem = cyipopt.Problem(
        n=len(nlp.lower),
        m=len(callbacks.rows),
        problem_obj=callbacks,
        lb=nlp.lower,
        ub=nlp.upper,
        cl=np.append(nlp.e, np.full(len(nlp.b), -np.inf)),
        cu=np.append(nlp.e, nlp.b),
    )
    try:
        for name, value in options(limits).items():
            problem.add_option(name, value)
        for name in ("jac_c_constant", "jac_d_constant"):
            problem.add_option(name, "yes")
        nlp.accept(problem.solve(nlp.v)[0])
    finally:
        problem.close()
    if callbacks.raised:
        raise callbacks.raised
    return nlp.z
