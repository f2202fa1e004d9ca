"""The bounds that are a concave function of x, and the optimiser that serves each request."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pyomo_mesp.bounds import working_set
from pyomo_mesp.bounds.joint import has_shift, tune
from pyomo_mesp.bounds.solvers import newton, slsqp, trust_constr
from pyomo_mesp.bounds.solvers.base import Solver
from pyomo_mesp.bounds.subproblem import retune
from pyomo_mesp.problem.capabilities import (
    BoundAdvice,
)
from pyomo_mesp.problem.certificate import (
    SCALINGS,
    BoundMethod,
    Certificate,
    Request,
    ScaledRelaxation,
    SolverChoice,
    check_order,
    restarted,
)
from pyomo_mesp.problem.criterion import DENSE_ORDER, Criterion
from pyomo_mesp.problem.region import Region
from pyomo_mesp.relaxations.augmented import Augmented
from pyomo_mesp.relaxations.base import Probe, Recipe, Relaxation
from pyomo_mesp.relaxations.complement import Complement
from pyomo_mesp.relaxations.ddfact import DDFact
from pyomo_mesp.relaxations.linx import DoubleLinx, Linx
from pyomo_mesp.relaxations.natural import Natural
from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.blas import blas_threads
from pyomo_mesp.support.errors import InvalidInputError

SCIPY_SOLVERS: dict[str, Solver] = {"slsqp": slsqp.maximise, "trust-constr": trust_constr.maximise}


class SmoothBound(BoundMethod):
    """Any ``Relaxation``, or its complement. ``create`` builds it from C and s."""

    solvers = ("newton", "cyipopt", *SCIPY_SOLVERS, "auto", "object")
    node_solver = "factorization"
    general = True
    counts = True

    def __init__(self, name: str, kind: Any, complement: bool = False) -> None:
        self.name = name
        self.greybox = name
        self.inverts = complement
        self.create: Callable[[Array, int], Relaxation] = (
            partial(Complement, kind) if complement else kind
        )

    def configure(self, choice: SolverChoice) -> Solver | None:
        """The solver to re-solve with, or None to go straight to the saddle point."""
        super().configure(choice)
        if choice.solver in ("auto", "newton"):
            return newton.maximise if choice.method == "resolve" else None
        if choice.method == "saddle":
            raise InvalidInputError(
                "method='saddle' needs the built-in solver. Use solver='newton' or "
                "method='resolve'."
            )
        if isinstance(choice.solver, str) and choice.solver in SCIPY_SOLVERS:
            return SCIPY_SOLVERS[choice.solver]
        return choice.for_relaxation()

    def recipe(self, double: bool = False) -> Recipe:
        return Recipe(self.name, self.create, self.counts)

    def relax(
        self, criterion: Criterion, region: Region, scaling: str | Array, alone: bool = True
    ) -> ScaledRelaxation:
        """The scaling is dropped where it can gain nothing."""
        double = isinstance(scaling, str) and scaling == "double"
        relaxation = criterion.relaxation(self.recipe(double), region.s)
        if not isinstance(scaling, str):
            return ScaledRelaxation(relaxation, "fixed", relaxation.fitted(scaling))
        stationary = alone and not (has_shift(relaxation) or relaxation.resolves)
        idle = scaling == "ordinary" or (stationary and _is_plain(region))
        if scaling == "none" or (relaxation.invariant and idle):
            return ScaledRelaxation(relaxation, "fixed", np.zeros(relaxation.width))
        kind = "ordinary" if scaling == "ordinary" else "generalized"
        return ScaledRelaxation(relaxation, kind, relaxation.initial_scale())

    def certify(self, request: Request) -> Certificate:
        region = request.region
        if self._has_working_set(request):
            return _on_working_set(request)
        part = self.relax(request.criterion, region, request.scaling)
        found = optimise([part], request)
        if has_shift(part.relaxation) and part.scaling != "fixed" and not request.limits.expired:
            # This bound is not convex in its scaling, so a stationary one may still be worse.
            plain = ScaledRelaxation(part.relaxation, "fixed", np.zeros(region.n))
            entropy = found.bound - float(region.gain @ found.z) - region.offset
            if plain.relaxation.at(found.z[: region.n], plain.psi).value < entropy:
                found = better(found, optimise([plain], replace(request, warm=None)))
        return found

    def _has_working_set(self, request: Request) -> bool:
        return self.name == BoundAdvice.of(request.criterion).rough_bound and _is_sparse(request)

    def check_size(self, criterion: Criterion, s: int, solver: Any) -> None:
        check_order(
            criterion,
            s,
            sparse=solver is None and self.name == BoundAdvice.of(criterion).rough_bound,
        )

    def rough(self, request: Request) -> Certificate:
        if self._has_working_set(request):
            return self.certify(replace(request, scaling="none"))
        return super().rough(request)

    def probe(self, request: Request, deep: bool) -> tuple[Certificate, Probe | None]:
        region = request.region
        part = self.relax(request.criterion, region, request.scaling)
        found = tune([part], region, request.start, request.limits)
        return found, part.relaxation.at(found.z[: region.n], found.psi).probe() if deep else None


class LinxBound(SmoothBound):
    """It is its own complement. It falls faster with depth than the others, and probes better."""

    scalings = (*SCALINGS, "vector")
    node_solver = "linx"
    head_start = 2.5
    counts = False

    def __init__(self) -> None:
        super().__init__("linx", Linx)

    def recipe(self, double: bool = False) -> Recipe:
        return Recipe(self.name, DoubleLinx if double else Linx, double=double)


class DDFactBound(SmoothBound):
    def __init__(self) -> None:
        super().__init__("ddfact", DDFact)

    def rough(self, request: Request) -> Certificate:
        return self.certify(replace(request, scaling="none"))


class AugmentedBound(SmoothBound):
    node_solver = "augmented"

    def __init__(self, name: str, complement: bool = False) -> None:
        super().__init__(name, Augmented, complement)

    def _has_working_set(self, request: Request) -> bool:
        """A singular matrix leaves it no shift, and so makes it DDFact."""
        criterion = request.criterion
        return (
            BoundAdvice.of(criterion).rough_bound == "ddfact"
            and _is_sparse(request)
            and bool(BoundAdvice.of(criterion).singularity())
        )


class NaturalBound(SmoothBound):
    counts = False

    def __init__(self) -> None:
        super().__init__("natural", Natural)

    def rough(self, request: Request) -> Certificate:
        large = request.region.n > DENSE_ORDER and self._has_working_set(request)
        return self.certify(replace(request, scaling="none")) if large else super().rough(request)


def _is_plain(region: Region) -> bool:
    """With nothing but the cardinality row, Upsilon = e is stationary for DDFact, so optimal."""
    n = region.n
    return not (region.rows or region.gain.any() or (region.lower[:n] == region.upper[:n]).any())


def _is_sparse(request: Request) -> bool:
    plain = request.solver is None and BoundAdvice.of(request.criterion).pricer is not None
    return plain and working_set.pays(request.region.n, request.region.s)


def _on_working_set(request: Request) -> Certificate:
    scaling = request.scaling
    psi = np.zeros(request.region.n)
    free = isinstance(scaling, str) and scaling in SCALINGS[2:] and not _is_plain(request.region)
    return working_set.solve_sparse(
        request, None if free else psi if isinstance(scaling, str) else scaling
    )


def optimise(parts: Sequence[ScaledRelaxation], request: Request) -> Certificate:
    """The best scalings and weights of these parts."""
    region = request.region
    limits = request.limits
    start = request.start
    gap = None
    if request.warm is not None and len(request.warm.psi) == sum(len(part.psi) for part in parts):
        parts = restarted(parts, request.warm.psi)
        # Presolve may have left the earlier problem other columns after x.
        shared = region.size if len(request.warm.z) == region.size else region.n
        start = np.append(request.warm.z[:shared], start[shared:])
        gap = 1.0
    with blas_threads(region.n):
        if request.solver is not None:
            return retune(parts, region, request.solver, request.start, limits, request.report)
        found = tune(parts, region, start, limits, request.report, gap, len(parts) == 1)
        more = parts[0].relaxation.resolves and parts[0].scaling == "generalized" and not gap
        if (
            (found.converged and not more)
            or limits.expired
            or limits.max_iter is not None
            or parts[1:]
        ):
            return found
        # The slower outer loop needs no more than a concave solve at each scaling.
        parts = restarted(parts, found.psi)
        brief = replace(limits, max_iter=30)
        return better(found, retune(parts, region, newton.maximise, found.z, brief, request.report))


def better(first: Certificate, second: Certificate) -> Certificate:
    """The lower bound, which has converged if either has."""
    lower = second if second.bound < first.bound else first
    return replace(lower, converged=first.converged or second.converged)
