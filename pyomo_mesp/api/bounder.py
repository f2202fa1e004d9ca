"""Checking the choices that ``bound`` is given, running them, and reporting the result."""

from __future__ import annotations

import time
from dataclasses import replace
from importlib import import_module
from typing import Any

import numpy as np

from pyomo_mesp.api import options
from pyomo_mesp.api.progress import bar
from pyomo_mesp.errors import DomainError, InvalidInputError, MESPError
from pyomo_mesp.problem.instance import Instance
from pyomo_mesp.problem.linear import maximise
from pyomo_mesp.problem.region import Region
from pyomo_mesp.relaxations import registry
from pyomo_mesp.results import Array, Bound, Status, Step
from pyomo_mesp.runtime import Limits, blas_threads
from pyomo_mesp.scaling import cutting, mixing
from pyomo_mesp.scaling.bounds import Job, optimise, single
from pyomo_mesp.scaling.outcome import Outcome, Part
from pyomo_mesp.solvers.base import Solver

# Each solver's module and function, imported only when it is asked for.
_SOLVERS = {
    "newton": ("solvers.newton", "maximise"),
    "cyipopt": ("modeling.solvers", "cyipopt_solver"),
    "slsqp": ("solvers.slsqp", "maximise"),
    "trust-constr": ("solvers.trust_constr", "maximise"),
}
_LIFTED_SOLVERS = ("auto", "scs", "cyipopt")


class Bounder:
    """Checked choices of relaxation, scaling and solver. Each run warm-starts from the last."""

    def __init__(
        self, instance: Instance, relaxation: Any, scaling: Any, solver: Any, method: str
    ) -> None:
        self.greybox = relaxation if hasattr(relaxation, "evaluate_outputs") else None
        self.names = ["greybox"] if self.greybox else _names(relaxation, instance)
        self.scaling = self._scaling(scaling, instance.region.n)
        self.method = options.choice("method", method, ("auto", "resolve", "saddle"))
        if isinstance(solver, str):
            options.choice("solver", solver, ("auto", *_SOLVERS, "scs"))
        lifted = [
            name for name in self.names if name in registry.NAMES and registry.is_lifted(name)
        ]
        self.lifted_solver = solver
        if lifted and not (isinstance(solver, str) and solver in _LIFTED_SOLVERS):
            raise InvalidInputError(
                f"{lifted[0]!r} cannot use solver={solver!r}. Choose {', '.join(_LIFTED_SOLVERS)}."
            )
        self.solver = None if lifted else self._solver(solver)
        self.lifted = bool(lifted)
        self.warm: Outcome | None = None

    def _scaling(self, scaling: Any, n: int) -> str | Array:
        if not isinstance(scaling, str):
            if self.names in (["best"], ["greybox"]):
                raise InvalidInputError("A scaling vector needs a named relaxation to apply to.")
            return options.log_scale(scaling, n, self.names)
        if scaling == "double" and not {"linx", "best"} & set(self.names):
            raise InvalidInputError("Only linx has double scaling. Use scaling='generalized'.")
        return options.choice("scaling", scaling, options.SCALINGS)

    def _solver(self, solver: Any) -> Solver | None:
        if solver == "scs":
            raise InvalidInputError("solver='scs' serves only the BQP bound. Use solver='newton'.")
        if solver in ("auto", "newton"):
            if self.method != "resolve":
                return None
            solver = "newton"
        elif self.method == "saddle":
            raise InvalidInputError(
                "method='saddle' needs the built-in solver. Use solver='newton' or "
                "method='resolve'."
            )
        if not isinstance(solver, str):
            from pyomo_mesp.modeling.solvers import PyomoSolver

            return PyomoSolver(solver)
        module, function = _SOLVERS[solver]
        found: Solver = getattr(import_module(f"pyomo_mesp.{module}"), function)
        return found

    def run(self, instance: Instance, limits: Limits, progress: bool | None) -> Bound:
        began, history = time.monotonic(), list[Step]()
        sparse = self.names in (["ddfact"], ["best"]) and self.solver is None
        options.check_order(instance, sparse)
        first = cutting.first_region(instance)
        found = None
        with bar("bound", progress, unit=" steps") as shown:

            def report(value: float) -> None:
                if history:
                    value = min(value, history[-1].value / instance.weight)
                history.append(
                    Step(len(history), value * instance.weight, time.monotonic() - began)
                )
                shown.set_postfix_str(f"bound {history[-1].value:.6f}", refresh=False)
                shown.update()

            if first is not None:
                job = Job(
                    instance.covariance,
                    first[0],
                    self.scaling,
                    self.solver,
                    first[1],
                    limits,
                    report,
                )
                found, _ = cutting.enforce(
                    instance, first[0], lambda r: self._solve(job, r), limits
                )
            if found is not None and not (history and history[-1].value == found.bound):
                report(found.bound)
        return self._result(instance, found, tuple(history), time.monotonic() - began)

    def _solve(self, job: Job, region: Region) -> Outcome:
        job = replace(job, region=region, warm=self.warm)
        try:
            # Overflow under an extreme scaling is dealt with where it lands.
            with np.errstate(all="ignore"):
                found = self._dispatch(job)
            if np.isnan(found.bound):
                raise DomainError("the bound is not a number")
        except DomainError as error:
            if self.greybox:
                raise MESPError(f"The grey box failed at the starting point: {error}") from error
            found = _diagonal_bound(job, len(self.names))
        self.warm = found if found.converged else None
        return found

    def _dispatch(self, job: Job) -> Outcome:
        names = self.names
        if self.greybox:
            from pyomo_mesp.modeling.adapter import GreyBoxRelaxation

            own = GreyBoxRelaxation(self.greybox, job.covariance.matrix, job.region.s)
            return optimise([Part(own, "fixed", np.zeros(own.n))], job)
        if names == ["best"]:
            return mixing.best(job)
        if len(names) == 1:
            return (self._lifted if self.lifted else single)(names[0], job)
        return (
            mixing.mix_lifted(names, job, self._lifted) if self.lifted else mixing.mix(names, job)
        )

    def _lifted(self, name: str, job: Job) -> Outcome:
        from pyomo_mesp.scaling.bqp import bqp_bound

        solver = self.lifted_solver
        if solver == "cyipopt":
            from pyomo_mesp.modeling.bqp_ipopt import CYIPOPT as solver
        double = isinstance(job.scaling, str) and job.scaling == "double"
        with blas_threads(job.region.n):
            return bqp_bound(
                job.covariance.dominant(),
                job.region,
                complement=registry.is_complement(name),
                scaling="generalized" if double else job.scaling,
                solver=solver,
                limits=job.limits,
                report=job.report,
            )

    def _result(
        self, instance: Instance, found: Outcome | None, history: tuple[Step, ...], seconds: float
    ) -> Bound:
        n, status, certified = instance.region.n, Status.INFEASIBLE, True
        message = "No subset meets the constraints."
        if found is None:
            cut, weights = (
                instance.covariance.diagonal_cut(),
                (1 / len(self.names),) * len(self.names),
            )
            found = Outcome(-np.inf, -np.inf, cut, np.full(n, np.nan), np.zeros(n), True, weights)
        else:
            status = Status.OPTIMAL if found.converged else Status.FEASIBLE
            message = "" if found.converged else "Valid, but short of the tolerance."
            loose = [row.name for row in instance.nonlinear if not row.satisfied(found.z, 1e-3)]
            if loose:
                message += (
                    f" Relaxed to valid linear cuts, so x may violate: {', '.join(loose[:5])}."
                )
        if self.greybox and not self._vouched(instance):
            certified = False
            message += (
                " Not certified: the bound holds only if the grey box is concave and at least "
                "the entropy at every subset."
            )
        names = found.names or self.names
        return Bound(
            value=instance.weight * found.bound,
            certified=certified,
            status=status,
            x=found.z[:n],
            scale=np.exp(found.psi),
            history=history,
            cut=found.cut,
            labels=list(instance.covariance.labels),
            relaxation="+".join(names),
            weights=dict(zip(names, found.weights, strict=True)),
            sense=instance.sense,
            seconds=seconds,
            message=message.strip(),
        )

    def _vouched(self, instance: Instance) -> bool:
        """Whether the grey box is one of ours, unaltered, and made for this very problem."""
        ours = type(self.greybox).__module__ == "pyomo_mesp.modeling.greybox"
        return ours and self.greybox._is_for(instance.covariance, instance.region.s)  # type: ignore[union-attr]


def _names(relaxation: Any, instance: Instance) -> list[str]:
    if isinstance(relaxation, str) and relaxation == "best":
        return ["best"]
    names = list(relaxation) if isinstance(relaxation, list | tuple) else [relaxation]
    if not names:
        raise InvalidInputError("The list of relaxations is empty. Name at least one.")
    for name in names:
        registry.check(name, instance.covariance)
    return list(dict.fromkeys(names))


def _diagonal_bound(job: Job, parts: int) -> Outcome:
    cut = job.covariance.diagonal_cut()
    top, psi = maximise(job.region, cut).bound, np.zeros(job.region.n * parts)
    return Outcome(top, -np.inf, cut, job.start, psi, False, (1 / parts,) * parts)
