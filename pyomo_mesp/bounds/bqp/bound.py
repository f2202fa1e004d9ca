"""The BQP bound: its solvers, its limits, and the choice of its scaling."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import minimize_scalar

from pyomo_mesp.bounds.bqp.subproblem import BQPSubproblem
from pyomo_mesp.bounds.scaling.resolve import resolve
from pyomo_mesp.problem.certificate import BoundMethod, Certificate, Request
from pyomo_mesp.problem.criterion import Criterion
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.results import Array
from pyomo_mesp.support.runtime import blas_threads, load

# Each solver, and the largest n that it takes.
_ENGINES = {
    "auto": ("bounds.bqp.admm:ADMM", 500),
    "scs": ("bounds.bqp.scs:SCS", 200),
    "cyipopt": ("modeling.bqp_ipopt:Ipopt", 24),
}
# They hold dense rows over all the variables.
_MAX_EXTRAS = 3000


class BQPBound(BoundMethod):
    """Generalized <= ordinary <= none. Each solver has its own way to tune the scaling."""

    solvers = tuple(_ENGINES)

    def __init__(self, name: str, complement: bool = False) -> None:
        self.name = name
        self.greybox = name
        self.inverts = complement

    def configure(self, solver: Any, method: str) -> str:
        super().configure(solver, method)
        return solver

    def check_size(self, criterion: Criterion, s: int, solver: Any) -> None:
        if (n := criterion.n) > (limit := _ENGINES[solver or "auto"][1]):
            most = _ENGINES["auto"][1]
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
        assert request.criterion.covariance is not None
        C = request.criterion.covariance.dominant()
        engine = load(_ENGINES[request.solver or "auto"][0])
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
