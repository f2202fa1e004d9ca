"""The *smooth* bounds, which maximise a concave relaxation, and the choice of their optimiser.

C is the covariance, and x is the relaxed choice of s of its n variables. A *region* holds the
linear constraints (*rows*), the bounds and the linear objective ``gain`` on z = (x, y), where y is
the model's other variables. A *certificate* is a bound with its proof.

psi is the logarithm of the *scaling*, a vector of parameters of the relaxation. Every scaling gives
a valid bound, so it is tuned to make the bound low. *Ordinary* scaling moves all entries of psi
together, and *generalized* scaling moves each on its own. *Double* scaling gives the linx bound two
such vectors. The *saddle-point method* tunes psi and x in one Newton iteration. *Re-solving* tunes
psi in an outer loop, and works with any solver for x.

For large n, a bound may be solved on a *working set* of a few variables, as in column generation. A
*cut* is a linear function of x that bounds the criterion from above.
"""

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
    CertificateParams,
    Request,
    ScaledRelaxation,
    SolverChoice,
    check_order,
    restarted,
)
from pyomo_mesp.problem.criterion import Criterion, CriterionParams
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
    """The bound from any ``Relaxation`` class ``kind``, or from its complement.

    The complement applies the relaxation to the inverse of C and the variables left out. The
    attribute ``create`` builds the relaxation from C and s.
    """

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
        """The solver for re-solving, or None to use the saddle-point method."""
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
        """The description from which a criterion builds this relaxation.

        ``double`` asks for double scaling, and every bound but linx ignores it.
        """
        return Recipe(self.name, self.create, self.counts)

    def relax(
        self, criterion: Criterion, region: Region, scaling: str | Array, alone: bool = True
    ) -> ScaledRelaxation:
        """The criterion's relaxation, with its kind of scaling and its initial psi.

        ``scaling`` names a kind of scaling, or is a psi to hold fixed. psi is fixed at 0 for
        "none", and where tuning it can gain nothing. ``alone`` is False if the bound is combined
        with others. Generalized scaling may then gain even without side constraints.
        """
        double = isinstance(scaling, str) and scaling == "double"
        relaxation = criterion.relaxation(self.recipe(double), region.s)
        if not isinstance(scaling, str):
            return ScaledRelaxation(relaxation, "fixed", relaxation.fitted(scaling))
        stationary = alone and not (has_shift(relaxation) or relaxation.resolves)
        gains_nothing = scaling == "ordinary" or (stationary and _has_only_cardinality(region))
        if scaling == "none" or (relaxation.invariant and gains_nothing):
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
            # The augmented bound is not convex in its scaling, so a stationary scaling may be worse
            # than none. If no scaling is lower at this x, solve without one too.
            unscaled = ScaledRelaxation(part.relaxation, "fixed", np.zeros(region.n))
            entropy = found.bound - float(region.gain @ found.z) - region.offset
            if unscaled.relaxation.at(found.z[: region.n], unscaled.psi).value < entropy:
                found = better(found, optimise([unscaled], replace(request, warm=None)))
        return found

    def _has_working_set(self, request: Request) -> bool:
        """Whether this is the criterion's ``rough_bound``, and a working set suits the request."""
        return self.name == BoundAdvice.of(request.criterion).rough_bound and _suits_working_set(
            request
        )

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
        """A certificate from the saddle-point method, and cuts for fixing variables.

        The cuts bound the subsets with each variable in and out. They are None unless ``deep``.
        """
        region = request.region
        part = self.relax(request.criterion, region, request.scaling)
        found = tune([part], region, request.start, request.limits)
        return found, part.relaxation.at(found.z[: region.n], found.psi).probe() if deep else None


class LinxBound(SmoothBound):
    """Anstreicher's linx bound, which is its own complement.

    In branch and bound it falls faster with depth than the other bounds, and gives better bounds
    for fixing variables.
    """

    scalings = (*SCALINGS, "vector")
    node_solver = "linx"
    head_start = 2.5
    counts = False

    def __init__(self) -> None:
        super().__init__("linx", Linx)

    def recipe(self, double: bool = False) -> Recipe:
        return Recipe(self.name, DoubleLinx if double else Linx, double=double)


class DDFactBound(SmoothBound):
    """The factorization bound, DDFact."""

    def __init__(self) -> None:
        super().__init__("ddfact", DDFact)

    def rough(self, request: Request) -> Certificate:
        return self.certify(replace(request, scaling="none"))


class AugmentedBound(SmoothBound):
    """Li's augmented factorization bound.

    It shifts C by its least eigenvalue, applies DDFact, and adds the shift back.
    """

    node_solver = "augmented"

    def __init__(self, name: str, complement: bool = False) -> None:
        super().__init__(name, Augmented, complement)

    def _has_working_set(self, request: Request) -> bool:
        """Use a working set only if C is singular. The shift is then 0, so the bound is DDFact."""
        criterion = request.criterion
        return (
            BoundAdvice.of(criterion).rough_bound == "ddfact"
            and _suits_working_set(request)
            and bool(BoundAdvice.of(criterion).singularity())
        )


class NaturalBound(SmoothBound):
    """The natural bound of a design: its criterion, with each run weighted by its relaxed x."""

    counts = False

    def __init__(self) -> None:
        super().__init__("natural", Natural)

    def rough(self, request: Request) -> Certificate:
        large = request.region.n > CriterionParams.dense_order and self._has_working_set(request)
        return self.certify(replace(request, scaling="none")) if large else super().rough(request)


def _has_only_cardinality(region: Region) -> bool:
    """Whether the region has no side constraints, no linear objective and no fixed x.

    psi = 0 is then stationary for DDFact, and so optimal.
    """
    n = region.n
    return not (region.rows or region.gain.any() or (region.lower[:n] == region.upper[:n]).any())


def _suits_working_set(request: Request) -> bool:
    """Whether a working set is possible, and would save time or is needed because of n.

    It is possible only with the default solver, and for a criterion that has a ``pricer``.
    """
    region = request.region
    if request.solver is not None or BoundAdvice.of(request.criterion).pricer is None:
        return False
    # Slack variables that are fixed to 1 never enter the set.
    fixed_slacks = int(region.lower[len(request.criterion.labels) : region.n].sum())
    pays = working_set.pays(region.n - fixed_slacks, region.s - fixed_slacks)
    return pays or region.n > CertificateParams.max_dense_order


def _on_working_set(request: Request) -> Certificate:
    """Solve on a working set.

    psi is tuned only if generalized or double scaling was asked for and can gain.
    """
    scaling = request.scaling
    psi = np.zeros(request.region.n)
    tuned = (
        isinstance(scaling, str)
        and scaling in SCALINGS[2:]
        and not _has_only_cardinality(request.region)
    )
    return working_set.solve_sparse(
        request, None if tuned else psi if isinstance(scaling, str) else scaling
    )


def optimise(parts: Sequence[ScaledRelaxation], request: Request) -> Certificate:
    """Tune the scalings of these relaxations and, if there are several, their convex weights.

    Returns the best certificate. With ``request.solver`` this is done by re-solving. Otherwise the
    saddle-point method runs, and re-solving may follow it for a single relaxation.
    """
    region = request.region
    limits = request.limits
    start = request.start
    gap = None
    if request.warm is not None and len(request.warm.psi) == sum(len(part.psi) for part in parts):
        parts = restarted(parts, request.warm.psi)
        # After presolve, the earlier problem may have had different columns besides x.
        shared = region.size if len(request.warm.z) == region.size else region.n
        start = np.append(request.warm.z[:shared], start[shared:])
        gap = 1.0
    with blas_threads(region.n):
        if request.solver is not None:
            return retune(parts, region, request.solver, request.start, limits, request.report)
        found = tune(parts, region, start, limits, request.report, gap, len(parts) == 1)
        resolving_gains = (
            parts[0].relaxation.resolves and parts[0].scaling == "generalized" and not gap
        )
        if (
            (found.converged and not resolving_gains)
            or limits.expired
            or limits.max_iter is not None
            or parts[1:]
        ):
            return found
        # Fall back on re-solving. It is slower, but needs only a concave maximisation at each
        # scaling.
        parts = restarted(parts, found.psi)
        brief = replace(limits, max_iter=30)
        return better(found, retune(parts, region, newton.maximise, found.z, brief, request.report))


def better(first: Certificate, second: Certificate) -> Certificate:
    """The certificate with the smaller bound, marked as converged if either one has converged."""
    lower = second if second.bound < first.bound else first
    return replace(lower, converged=first.converged or second.converged)
