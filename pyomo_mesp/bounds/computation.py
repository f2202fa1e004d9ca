"""Compute one bound on a whole problem, with the user's choice of method, scaling and solver.

x marks which s of the n candidates are chosen. A *cut* is a linear function of x that bounds the
criterion from above at every subset. A *certificate* holds a cut, the bound that it proves, and the
relaxed solution. The criterion's *ceiling* is a simple cut that needs no solve, such as Hadamard's
bound from the covariance's diagonal. The *master* is the problem after presolve, and a *region* is
the part of its linear constraints that a solver is given. A *grey box* is Pyomo's wrapper for a
function that is evaluated in Python. Here that function is a relaxation.
"""

import threading
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pyomo_mesp.bounds import cutting_planes
from pyomo_mesp.bounds.pricing import with_tuned_shares
from pyomo_mesp.constraints.instance import Instance
from pyomo_mesp.constraints.linear import maximise
from pyomo_mesp.constraints.master import Master, prepare
from pyomo_mesp.problem.capabilities import (
    Conditioning,
)
from pyomo_mesp.problem.certificate import (
    BoundMethod,
    Certificate,
    Report,
    Request,
)
from pyomo_mesp.problem.criterion import Criterion
from pyomo_mesp.problem.region import Region
from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.errors import DomainError, Overdue, stopped_by
from pyomo_mesp.support.limits import Limits
from pyomo_mesp.support.results import Cut
from pyomo_mesp.support.rounding import EPS

# Pyomo's grey boxes, Ipopt and Pyomo's solvers keep state between calls, so only one thread at a
# time may use them.
_ONE_AT_A_TIME = threading.RLock()


class BoundChoices(NamedTuple):
    """A bound method, with a scaling and a solver that the method has accepted.

    ``stateful`` says whether the method or the solver keeps state that threads would share.
    """

    method: BoundMethod
    scaling: str | Array
    solver: Any
    stateful: bool

    @property
    def lock(self) -> AbstractContextManager[Any]:
        """The lock to hold while computing the bound. It does nothing unless ``stateful``."""
        return _ONE_AT_A_TIME if self.stateful else nullcontext()


class Computed(NamedTuple):
    """The result of ``compute``.

    Attributes:
        best: The best certificate, or None if the problem is infeasible.
        note: A remark for the user, which may be empty.
        interrupted: Whether Ctrl-C ended the computation.
        warm: A converged certificate from which to start on a similar problem, or None.
        master: The presolved problem that ``best`` refers to. It is None if the computation was
            aborted, or if infeasibility was found before the first solve.
    """

    best: Certificate | None
    note: str
    interrupted: bool = False
    warm: Certificate | None = None
    master: Master | None = None


def compute(
    instance: Instance,
    choices: BoundChoices,
    limits: Limits,
    report: Report,
    warm: Certificate | None,
) -> Computed:
    """Presolve the instance, and compute the best certificate that the limits allow.

    ``report`` is called with the best certificate so far, which is also the result after Ctrl-C.
    ``warm`` is a certificate for a similar problem to start from, or None.
    """
    criterion = instance.criterion
    s = instance.s
    method = choices.method
    method.check_size(criterion, s, choices.solver)
    best = ceiling_certificate(criterion, s, np.inf, method)
    any_reported = False

    def keep(found: Certificate) -> None:
        nonlocal best, any_reported
        best = found if found.bound <= best.bound or not any_reported else best
        any_reported = True
        report(best)

    def solve(region: Region, start: Array, report_progress: Report) -> Certificate:
        nonlocal warm
        arguments = (
            criterion,
            region,
            choices.scaling,
            start,
            limits,
            report_progress,
            choices.solver,
            warm,
        )
        found = _certify(method, Request(*arguments))
        warm = found if found.converged and region.s < region.n else None
        return found

    try:
        with limits.in_force():
            instance = with_tuned_shares(instance, limits)
        criterion = instance.criterion
        master = prepare(instance, limits, for_tree=False)
        if master is None or (linear := cutting_planes.linear_bound(master, limits)) == -np.inf:
            return Computed(None, "", warm=warm)
        best = ceiling_certificate(criterion, s, linear, method)
        with choices.lock, limits.in_force():
            found, _ = cutting_planes.enforce(master, linear, solve, limits, keep)
        note = "" if found is None else _violation_note(master, found)
        if found is not None and not found.converged and limits.expired:
            note = f"Stopped by the time limit. {note}"
        return Computed(found, note, warm=warm, master=master)
    except (Overdue, KeyboardInterrupt) as stop:
        note = f"Stopped by the {stopped_by(stop)}."
        interrupted = not isinstance(stop, Overdue)
        return Computed(replace(best, converged=False), note, interrupted, warm)


def _certify(method: BoundMethod, request: Request) -> Certificate:
    """The method's certificate, or one from the criterion's ceiling after a numerical failure.

    If all n variables must be chosen, the exact value is used and the method is not called.
    """
    criterion = request.criterion
    region = request.region
    all_chosen = region.s == region.n
    cut = criterion.ceiling()
    try:
        if all_chosen:
            # There is one subset, at which every relaxation is exact.
            value = Conditioning.of(criterion).given(np.ones(region.n, np.int8))[1]
            size = abs(value) + float(np.abs(cut.slope).sum()) + 40.0 * region.n
            cut = Cut(value + 8 * EPS * size, np.zeros(region.n))
        else:
            # An extreme scaling may overflow. Warnings are silenced, because the code that receives
            # the non-finite values checks for them.
            with np.errstate(all="ignore"):
                if not np.isnan((found := method.certify(request)).bound):
                    return found
    except (DomainError, np.linalg.LinAlgError):
        all_chosen = False
    top = maximise(region, cut, request.limits)
    found = replace(
        ceiling_certificate(criterion, region.s, top.bound, method), cut=cut, z=request.start
    )
    if all_chosen:
        z = request.start if top.z is None else top.z
        return replace(found, value=top.bound, z=z, converged=True)
    return found


def ceiling_certificate(
    criterion: Criterion, s: int, bound: float, method: BoundMethod
) -> Certificate:
    """A certificate with this bound, whose cut is the criterion's ceiling.

    Its x is uniform. Its log-scaling is zero, and if the method combines several bounds, they get
    equal weights.
    """
    n = criterion.n
    parts = len(method.names)
    x = np.full(n, s / n)
    psi = np.zeros(n * parts)
    weights = (1 / parts,) * parts
    return Certificate(bound, -np.inf, criterion.ceiling(), x, psi, False, weights)


def _violation_note(master: Master, found: Certificate) -> str:
    """A note that names nonlinear constraints which the relaxed solution violates, or ""."""
    z = master.expand(found.z) if master.nonlinear else found.z
    names = [row.name for row in master.nonlinear if not row.satisfied(z, 1e-3)]
    return f"Relaxed to valid linear cuts, so x may violate: {', '.join(names[:5])}." * bool(names)
