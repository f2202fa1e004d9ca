"""The BQP bound: its solvers, its limits, and the choice of its scaling."""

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


class BQPSolver(NamedTuple):
    """A class that solves the relaxation at one scaling, and the largest n that it takes."""

    engine: type
    most_variables: int


_DEFAULT_SOLVER = BQPSolver(ADMM, 500)
# They hold dense rows over all the variables.
_MAX_EXTRAS = 3000


class BQPBound(BoundMethod):
    """Generalized <= ordinary <= none. Each solver has its own way to tune the scaling."""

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
        if region.extras > _MAX_EXTRAS:
            raise InvalidInputError(
                f"The BQP bound is limited to {_MAX_EXTRAS} other variables, but the model has "
                f"{region.extras}. Use relaxation='linx' or 'ddfact'."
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
            # A fresh start makes each kind's result the same as when it is asked for by name.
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
            # The floor comes from a nearly feasible point, so it needs a margin.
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
    """A floor under every ordinary scaling: the minimum of a convex function, or -inf."""

    def floor(t: float) -> float:
        return max(problem.floor(psi + t), -1e30)

    # Far from psi, the slightest infeasibility leaves the domain. So look nearby first.
    for reach in (1.0, 4.0, 16.0):
        found = minimize_scalar(floor, bounds=(-reach, reach), method="bounded")
        if abs(found.x) < 0.99 * reach:
            return float(found.fun)
    return -np.inf
