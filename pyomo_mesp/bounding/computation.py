"""Checking the choices that ``bound`` is given, running them, and reporting the result."""

from __future__ import annotations

import threading
import time
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import partial
from importlib import import_module
from typing import Any

import numpy as np

from pyomo_mesp import options
from pyomo_mesp.api.progress import bar
from pyomo_mesp.api.solve import stopped_by
from pyomo_mesp.bounding import cutting_planes as cutting
from pyomo_mesp.bounding import mix as mixing
from pyomo_mesp.bounding import registry
from pyomo_mesp.bounding.smooth import Job, optimise, single
from pyomo_mesp.constraints.instance import Instance
from pyomo_mesp.constraints.linear import maximise
from pyomo_mesp.constraints.master import Master, prepare
from pyomo_mesp.errors import DomainError, InvalidInputError, MESPError, Overdue
from pyomo_mesp.problem.covariance import EPS, Covariance
from pyomo_mesp.problem.region import Region
from pyomo_mesp.relaxations.ddfact import cholesky
from pyomo_mesp.relaxations.protocol import Outcome, Part, Report
from pyomo_mesp.results import Array, Bound, Cut, Status, Step
from pyomo_mesp.runtime import Limits, blas_threads
from pyomo_mesp.solvers.base import Solver

# Each solver's module and function, imported only when it is asked for.
_SOLVERS = {
    "newton": ("solvers.newton", "maximise"),
    "cyipopt": ("modeling.solvers", "cyipopt_solver"),
    "slsqp": ("solvers.slsqp", "maximise"),
    "trust-constr": ("solvers.trust_constr", "maximise"),
}
_LIFTED_SOLVERS = ("auto", "scs", "cyipopt")
# A grey box holds its inputs between calls, and so do Ipopt and a Pyomo solver.
_ONE_AT_A_TIME = threading.RLock()


class Bounder:
    """Checked choices of relaxation, scaling and solver. Each run warm-starts from the last."""

    def __init__(
        self, instance: Instance, relaxation: Any, scaling: Any, solver: Any, method: str
    ) -> None:
        self.greybox = relaxation if hasattr(relaxation, "evaluate_outputs") else None
        self.names = ["greybox"] if self.greybox else _names(relaxation, instance)
        self.scaling = self._scaling(scaling, instance.n)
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
        self.interrupted = False
        self._stateful = bool(self.greybox) or not isinstance(solver, str) or solver == "cyipopt"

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

    @property
    def turn(self) -> AbstractContextManager[Any]:
        """To be held during a run, if that uses something with a state that threads would share."""
        return _ONE_AT_A_TIME if self._stateful else nullcontext()

    def run(self, instance: Instance, limits: Limits, progress: bool | None) -> Bound:
        """After Ctrl-C the result is the best bound so far, and ``interrupted`` is set."""
        began, history = time.monotonic(), list[Step]()
        sparse = self.names in (["ddfact"], ["best"]) and self.solver is None
        options.check_order(instance, sparse)
        # What stands until something better is reported.
        best: Outcome | None = _diagonal(instance.covariance, instance.s, np.inf, len(self.names))
        note = ""
        with bar("bound", progress, unit=" steps") as shown:

            def report(found: Outcome) -> None:
                nonlocal best
                assert best is not None
                best = found if found.bound <= best.bound or not history else best
                value = best.bound * instance.weight
                history.append(Step(len(history), value, time.monotonic() - began))
                shown.set_postfix_str(f"bound {value:.6f}", refresh=False)
                shown.update()

            try:
                master = prepare(instance, limits, for_tree=False)
                if master is None or (top := cutting.first_bound(master, limits)) == -np.inf:
                    best = None
                else:
                    best = _diagonal(instance.covariance, instance.s, top, len(self.names))
                    solve = partial(self._solve, instance.covariance, limits)
                    with self.turn:
                        found, _ = cutting.enforce(master, top, solve, limits, report)
                    best, note = found, "" if found is None else _loose_rows(master, found)
            except (Overdue, KeyboardInterrupt) as stop:
                assert best is not None
                self.interrupted = isinstance(stop, KeyboardInterrupt)
                best, note = replace(best, converged=False), f"Stopped by the {stopped_by(stop)}."
        return self._result(instance, best, tuple(history), time.monotonic() - began, note)

    def unread(self, instance: Instance, stop: BaseException) -> Bound:
        """The result of a run that ended while its model was still being read."""
        found = _diagonal(instance.covariance, instance.s, np.inf, len(self.names))
        note = f"Stopped by the {stopped_by(stop)} while the model was being read."
        return self._result(instance, found, (), 0.0, note)

    def _solve(
        self, covariance: Covariance, limits: Limits, region: Region, start: Array, report: Report
    ) -> Outcome:
        job = Job(covariance, region, self.scaling, self.solver, start, limits, report, self.warm)
        try:
            # Overflow under an extreme scaling is dealt with where it lands.
            with np.errstate(all="ignore"):
                found = self._everything(job) if region.s == region.n else self._dispatch(job)
            if np.isnan(found.bound):
                raise DomainError("the bound is not a number")
        except DomainError as error:
            if self.greybox:
                raise MESPError(f"The grey box failed at the starting point: {error}") from error
            top = maximise(region, covariance.diagonal_cut(), limits).bound
            found = replace(_diagonal(covariance, region.s, top, len(self.names)), z=start)
        self.warm = found if found.converged and region.s < region.n else None
        return found

    def _everything(self, job: Job) -> Outcome:
        """With s = n there is one subset, at which every relaxation is exact."""
        region, logs = job.region, 2.0 * np.log(cholesky(job.covariance.dominant()).diagonal())
        cut = Cut(float(logs.sum() + 4 * EPS * np.abs(logs).sum()), np.zeros(region.n))
        top = maximise(region, cut, job.limits)
        found = _diagonal(job.covariance, region.s, top.bound, len(self.names))
        z = job.start if top.z is None else top.z
        return replace(found, value=top.bound, cut=cut, z=z, converged=True)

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
        from pyomo_mesp.bqp.bound import bqp_bound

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
        self,
        instance: Instance,
        found: Outcome | None,
        history: tuple[Step, ...],
        seconds: float,
        note: str,
    ) -> Bound:
        n, status, certified = instance.n, Status.INFEASIBLE, True
        message = "No subset meets the constraints."
        if found is None:
            found = _diagonal(instance.covariance, instance.s, -np.inf, len(self.names))
            found = replace(found, z=np.full(n, np.nan), psi=np.zeros(n))
        else:
            status = Status.OPTIMAL if found.converged else Status.FEASIBLE
            message = note if found.converged else f"Valid, but short of the tolerance. {note}"
        if self.greybox and not self._vouched(instance):
            certified = False
            message += (
                " Not certified: the bound holds only if the grey box is concave and at least "
                "the entropy at every subset."
            )
        names, weights = found.names or self.names, dict[str, float]()
        for name, weight in zip(names, found.weights, strict=True):
            weights[name] = weights.get(name, 0.0) + weight
        return Bound(
            value=instance.weight * found.bound,
            certified=certified,
            status=status,
            x=found.z[:n],
            scale=np.exp(found.psi),
            history=history,
            cut=found.cut,
            labels=list(instance.covariance.labels),
            relaxation="+".join(weights),
            weights=weights,
            sense=instance.sense,
            seconds=seconds,
            message=message.strip(),
        )

    def _vouched(self, instance: Instance) -> bool:
        """Whether the grey box is one of ours, unaltered, and made for this very problem."""
        ours = type(self.greybox).__module__ == "pyomo_mesp.modeling.greybox"
        return ours and self.greybox._is_for(instance.covariance, instance.s)  # type: ignore[union-attr]


def _names(relaxation: Any, instance: Instance) -> list[str]:
    if isinstance(relaxation, str) and relaxation == "best":
        return ["best"]
    names = list(relaxation) if isinstance(relaxation, list | tuple) else [relaxation]
    if not names:
        raise InvalidInputError("The list of relaxations is empty. Name at least one.")
    for name in names:
        registry.check(name, instance.covariance)
    return list(dict.fromkeys(names))


def _diagonal(covariance: Covariance, s: int, bound: float, parts: int) -> Outcome:
    """An outcome that rests on Hadamard's inequality alone."""
    n, cut = covariance.n, covariance.diagonal_cut()
    return Outcome(
        bound, -np.inf, cut, np.full(n, s / n), np.zeros(n * parts), False, (1 / parts,) * parts
    )


def _loose_rows(master: Master, found: Outcome) -> str:
    z = master.expand(found.z) if master.nonlinear else found.z
    names = [row.name for row in master.nonlinear if not row.satisfied(z, 1e-3)]
    return f"Relaxed to valid linear cuts, so x may violate: {', '.join(names[:5])}." * bool(names)
