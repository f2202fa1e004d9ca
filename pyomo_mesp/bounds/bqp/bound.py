"""The BQP bound as a bound method: its solvers, its size limits, and the tuning of its scaling.

The bound is a semidefinite relaxation of choosing s of n variables. psi is the logarithm of the
*scaling*, a vector of parameters of the relaxation. Every scaling gives a valid bound, so it is
tuned to make the bound low. *Ordinary* scaling moves all entries of psi together, and *generalized*
scaling moves each on its own. A *certificate* is a bound with its proof.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from pyomo_mesp.bounds.bqp.admm import ADMM
from pyomo_mesp.bounds.bqp.subproblem import BQPSubproblem
from pyomo_mesp.bounds.scaling.resolve import resolve
from pyomo_mesp.problem.certificate import BoundMethod, Certificate, Request, SolverChoice
from pyomo_mesp.problem.criterion import Criterion
from pyomo_mesp.problem.structures import (
    MatrixEntropy,
)
from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.blas import blas_threads
from pyomo_mesp.support.errors import InvalidInputError


class BQPBoundParams:
    """The size limit that all the solvers share.

    Attributes:
        most_extras: The most variables besides the n choices. The solvers hold dense constraint
            rows over all the variables.
    """

    most_extras = 3000


class BQPSolver(NamedTuple):
    """A class that solves the relaxation at one scaling, and the largest n that it takes."""

    engine: type
    most_variables: int


_DEFAULT_SOLVER = BQPSolver(ADMM, 500)


class BQPBound(BoundMethod):
    """The BQP bound or, with ``complement``, that of the inverse covariance and the unchosen.

    Unless time runs out, generalized scaling never gives a higher bound than ordinary scaling, nor
    ordinary than none, because the simpler kind is solved too whenever it might be lower. The ADMM
    tunes a generalized scaling within its own iteration. Otherwise the relaxation is solved again
    at each scaling.
    """

    solvers = ("auto", "scs", "cyipopt")

    def __init__(self, name: str, complement: bool = False) -> None:
        self.name = name
        self.greybox = name
        self.inverts = complement

    def configure(self, choice: SolverChoice) -> BQPSolver:
        super().configure(choice)
        if choice.solver == "cyipopt":
            return BQPSolver(choice.for_bqp(), 24)
        if choice.solver == "scs":
            # SCS brings a compiled library of its own, which few programs need to load.
            from pyomo_mesp.bounds.bqp.scs import SCS

            return BQPSolver(SCS, 200)
        return _DEFAULT_SOLVER

    def check_size(self, criterion: Criterion, s: int, solver: Any) -> None:
        if (n := criterion.n) > (limit := (solver or _DEFAULT_SOLVER).most_variables):
            most = _DEFAULT_SOLVER.most_variables
            other = f"solver='auto' (up to n = {most}), or " * (n <= most)
            raise InvalidInputError(
                f"The BQP bound with this solver is limited to n = {limit}, but n = {n}. "
                f"Use {other}relaxation='linx' or 'ddfact'."
            )

    def certify(self, request: Request) -> Certificate:
        region = request.region
        limits = request.limits
        scaling = request.scaling
        self.check_size(request.criterion, region.s, request.solver)
        if region.extras > BQPBoundParams.most_extras:
            raise InvalidInputError(
                f"The BQP bound is limited to {BQPBoundParams.most_extras} other variables, but "
                f"the model has {region.extras}. Use relaxation='linx' or 'ddfact'."
            )
        assert isinstance(request.criterion, MatrixEntropy)
        C = request.criterion.covariance.dominant()
        engine = (request.solver or _DEFAULT_SOLVER).engine
        lowest = list[Certificate]()
        zero = np.zeros(region.n)

        def record(found: Certificate) -> None:
            lowest[:] = [min([*lowest, found], key=lambda certificate: certificate.bound)]
            request.report(lowest[0])

        def run(kind: str, held: Array) -> Certificate:
            """Solve with this kind of scaling, and then with a simpler kind if that may be lower.

            ``held`` is the psi to use if the kind is "none".
            """
            # A fresh solver makes each kind of scaling give the same result as when the user asks
            # for that kind.
            problem = BQPSubproblem(C, region, self.inverts, engine, limits)
            if kind == "none":
                return resolve(problem, kind, held, limits, record)
            psi = problem.initial_scale()
            if kind == "generalized" and problem.adapts:
                found = problem.solve_saddle(psi, limits, record)
            else:
                found = resolve(problem, kind, psi, limits, record)
            if limits.expired or found.bound == -np.inf:
                return found
            simpler = "ordinary" if kind == "generalized" else "none"
            floor = problem.floor(zero) if simpler == "none" else _least_along_e(problem, psi)
            # If the simpler scaling provably cannot give a lower bound, skip it. The floor on its
            # bound comes from a point that is only nearly feasible, so it needs a margin.
            margin = 10 * (abs(found.bound - found.value) + limits.tol)
            if (limits.max_iter is None or found.converged) and floor - found.bound > margin:
                return found
            other = run(simpler, zero)
            return replace(other, converged=found.converged) if other.bound < found.bound else found

        with blas_threads(region.n):
            if isinstance(scaling, str):
                return run("generalized" if scaling == "double" else scaling, zero)
            return run("none", scaling)


def _least_along_e(problem: BQPSubproblem, psi: Array) -> float:
    """A lower bound on the BQP bound under every ordinary scaling, or -inf if none is found.

    It is the minimum over t of the objective at the last solution and the scaling psi + t, which is
    convex in t.
    """

    def floor(t: float) -> float:
        return max(problem.floor(psi + t), -1e30)

    # Far from psi, the slightest infeasibility of the solution makes the objective undefined. So
    # search nearby first.
    for reach in (1.0, 4.0, 16.0):
        found = minimize_scalar(floor, bounds=(-reach, reach), method="bounded")
        if abs(found.x) < 0.99 * reach:
            return float(found.fun)
    return -np.inf
