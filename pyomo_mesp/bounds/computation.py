"""From a whole problem and a user's choices to the best certificate that the limits allow."""

import threading
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pyomo_mesp.bounds import cutting_planes
from pyomo_mesp.bounds.pricing import priced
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

# A grey box holds its inputs between calls, and so do Ipopt and a Pyomo solver.
_ONE_AT_A_TIME = threading.RLock()


class BoundChoices(NamedTuple):
    """A method, with a scaling and a solver that it has accepted."""

    method: BoundMethod
    scaling: str | Array
    solver: Any
    stateful: bool

    @property
    def turn(self) -> AbstractContextManager[Any]:
        """To be held during a run, if that uses something with a state that threads would share."""
        return _ONE_AT_A_TIME if self.stateful else nullcontext()


class Computed(NamedTuple):
    """``best`` is None if nothing is feasible. ``warm`` can start a similar problem.

    ``master`` is the problem that ``best`` speaks of, unless the computation was cut short.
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
    """``report`` hears the best certificate so far, which is also the result after Ctrl-C."""
    criterion = instance.criterion
    s = instance.s
    method = choices.method
    method.check_size(criterion, s, choices.solver)
    best = diagonal(criterion, s, np.inf, method)
    heard = False

    def keep(found: Certificate) -> None:
        nonlocal best, heard
        best = found if found.bound <= best.bound or not heard else best
        heard = True
        report(best)

    def solve(region: Region, start: Array, tell: Report) -> Certificate:
        nonlocal warm
        given = criterion, region, choices.scaling, start, limits, tell, choices.solver, warm
        found = _certify(method, Request(*given))
        warm = found if found.converged and region.s < region.n else None
        return found

    try:
        with limits.in_force():
            instance = priced(instance, limits)
        criterion, master = instance.criterion, prepare(instance, limits, for_tree=False)
        if master is None or (top := cutting_planes.first_bound(master, limits)) == -np.inf:
            return Computed(None, "", warm=warm)
        best = diagonal(criterion, s, top, method)
        with choices.turn, limits.in_force():
            found, _ = cutting_planes.enforce(master, top, solve, limits, keep)
        note = "" if found is None else _loose_rows(master, found)
        if found is not None and not found.converged and limits.expired:
            note = f"Stopped by the time limit. {note}"
        return Computed(found, note, warm=warm, master=master)
    except (Overdue, KeyboardInterrupt) as stop:
        note, interrupted = f"Stopped by the {stopped_by(stop)}.", not isinstance(stop, Overdue)
        return Computed(replace(best, converged=False), note, interrupted, warm)


def _certify(method: BoundMethod, request: Request) -> Certificate:
    """The method's certificate, or the criterion's ceiling where its arithmetic breaks down."""
    criterion = request.criterion
    region = request.region
    whole = region.s == region.n
    cut = criterion.ceiling()
    try:
        if whole:
            # There is one subset, at which every relaxation is exact.
            value = Conditioning.of(criterion).given(np.ones(region.n, np.int8))[1]
            size = abs(value) + float(np.abs(cut.slope).sum()) + 40.0 * region.n
            cut = Cut(value + 8 * EPS * size, np.zeros(region.n))
        else:
            # Overflow under an extreme scaling is dealt with where it lands.
            with np.errstate(all="ignore"):
                if not np.isnan((found := method.certify(request)).bound):
                    return found
    except (DomainError, np.linalg.LinAlgError):
        whole = False
    top = maximise(region, cut, request.limits)
    found = replace(diagonal(criterion, region.s, top.bound, method), cut=cut, z=request.start)
    if whole:
        z = request.start if top.z is None else top.z
        return replace(found, value=top.bound, z=z, converged=True)
    return found


def diagonal(criterion: Criterion, s: int, bound: float, method: BoundMethod) -> Certificate:
    """A certificate that rests on the criterion's ceiling alone."""
    n = criterion.n
    parts = len(method.names)
    x = np.full(n, s / n)
    psi = np.zeros(n * parts)
    weights = (1 / parts,) * parts
    return Certificate(bound, -np.inf, criterion.ceiling(), x, psi, False, weights)


def _loose_rows(master: Master, found: Certificate) -> str:
    z = master.expand(found.z) if master.nonlinear else found.z
    names = [row.name for row in master.nonlinear if not row.satisfied(z, 1e-3)]
    return f"Relaxed to valid linear cuts, so x may violate: {', '.join(names[:5])}." * bool(names)
