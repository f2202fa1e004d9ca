"""A bound for large n: its optimal x is sparse, so solve on a few variables and price the rest."""

from dataclasses import replace
from time import monotonic

import numpy as np

from pyomo_mesp.bounds.cutting_planes import centre
from pyomo_mesp.bounds.joint import tune
from pyomo_mesp.constraints.linear import maximise, price
from pyomo_mesp.problem.capabilities import (
    BoundAdvice,
    Conditioning,
    Gains,
)
from pyomo_mesp.problem.certificate import Certificate, Request, ScaledRelaxation
from pyomo_mesp.problem.criterion import FREE, State
from pyomo_mesp.problem.gains import greedy
from pyomo_mesp.problem.reduction import initial_state
from pyomo_mesp.problem.sampling import sample
from pyomo_mesp.support.arrays import Array, Indices, Mask
from pyomo_mesp.support.blas import blas_threads
from pyomo_mesp.support.errors import Overdue
from pyomo_mesp.support.work import charge

# On a larger set, each Newton step takes many seconds and the bound gains little.
_LARGEST = 1500
# With over twice this many free variables, a sample of this size is solved first.
_SAMPLE = 12_000
# An x below this share of the mean counts as none.
_NEGLIGIBLE = 0.05
# Up to this size a round is quick, so more accuracy costs little.
_QUICK = 300
# Against a target, the bound may be short of its best by this share of the gap: on a quick set, and
# on a larger one.
_SHARES = 1e-3, 2e-2


def pays(n: int, s: int) -> bool:
    """Whether a few solves on a working set cost less than one on all n variables."""
    return n > 3 * s + 100


def solve_sparse(
    request: Request, psi: Array | None, target: float | None = None, largest: int = 0
) -> Certificate:
    """The bound of the criterion's pricer at the scaling ``psi``, or g-scaled if that is None.

    Given the ``target`` that it would have to reach, it is only as accurate as that calls for.
    ``largest`` caps the set.
    """
    criterion = request.criterion
    region = request.region
    limits = request.limits
    pricer = BoundAdvice.of(criterion).pricer
    n = region.n
    assert pricer is not None
    state = initial_state(criterion, region.lower, region.upper)
    # Slacks that are set add nothing, and there may be thousands.
    idle = (state == 1) & (np.arange(n) >= len(criterion.labels))
    free = region.lower[:n] < region.upper[:n]
    s = region.s - int(idle.sum())
    chosen, z, gap = _first_set(request, state, idle, psi)
    scale = np.zeros(n) if psi is None else psi
    best = None
    left = limits.iterations(2000)
    pricing = 0.0
    largest = largest or (n if n <= 2 * _LARGEST else max(_LARGEST, 3 * s))
    tol = final = max(1e-2, limits.tol)
    while True:
        inside = chosen.nonzero()[0]
        columns = np.concatenate((inside, np.arange(n, region.size)))
        steps = list[Certificate]()
        # A solve that leaves no time to price it would be of no use.
        reserve = (
            pricing * len(inside) if best else min(limits.remaining / 2, 2e-8 * n * len(inside))
        )
        inner = replace(limits, tol=tol / 2, max_iter=left, deadline=limits.deadline - reserve)
        try:
            relaxation = pricer.relaxation(inside, s)
            part = ScaledRelaxation(
                relaxation, "generalized" if psi is None else "fixed", scale[inside]
            )
            if psi is None and target is not None and len(inside) > max(_QUICK, 4 * s):
                # A scaling gains little where every x is small, and would triple the time.
                part = ScaledRelaxation(relaxation, "fixed", np.zeros(len(inside)))
            small = region.fix(idle, ~(chosen | idle))
            with blas_threads(len(inside)):
                found = tune([part], small, z[columns], inner, steps.append, gap)
            began = monotonic()
            cut, scale = pricer.extend(relaxation, found.z[: len(inside)], found.psi, inside, psi)
        except Overdue:
            if best is None:
                raise
            return best
        left = left - len(steps) - 1
        pricing = (monotonic() - began) / len(inside)
        z = np.append(idle, np.zeros(region.extras))
        z[columns] = found.z
        charge(1e-3 + n * (1e-7 + 2e-8 * len(inside)))
        top = maximise(region, cut, limits)
        if best is None or top.bound < best.bound:
            best = Certificate(top.bound, found.value, cut, z, scale, False)
        request.report(best)
        share = _SHARES[len(inside) > _QUICK]
        final = max(limits.tol, 0.0 if target is None else share * min(found.value - target, s))
        if best.bound - found.value <= final:
            return replace(best, z=z, value=found.value, converged=found.converged)
        reduced = cut.slope + price(region, top.multipliers)[0]
        # On a set that is not much larger than s, those that leave would soon have to return.
        if len(inside) > max(_QUICK, 2 * s) and top.bound <= best.bound:
            chosen &= ~_leaving(reduced, z[:n], chosen & free, top.z)
        # Smooth kernels spread x widely, so the set grows geometrically, as far as it may.
        size = int(chosen.sum())
        most = min(max(s // 2 + 10, size // 2), largest - size)
        entering = _entering(reduced, chosen, free, s - int((chosen & ~free).sum()), most)
        stuck = (not len(entering) and tol <= final) or largest <= len(inside) < n
        if (
            left <= 0
            or stuck
            or limits.expired
            or limits.remaining <= 1.5 * pricing * (size + len(entering))
        ):
            return best
        chosen[entering] = True
        gap = min(max(top.bound - found.value, 1e-3), 10.0)
        tol = final if len(entering) < 10 else max(min(tol, gap / 10), final, gap / 50)


def _first_set(
    request: Request, state: State, idle: Mask, psi: Array | None
) -> tuple[Mask, Array, float | None]:
    """The variables to start with, a point, and a guess at how far that is from optimal."""
    criterion = request.criterion
    region = request.region
    limits = request.limits
    n = region.n
    s = region.s - int(idle.sum())
    chosen = region.lower[:n] > 0
    z = request.start.copy()
    gap = None
    # A vertex makes sure that the rows can be met.
    if (vertex := maximise(region, criterion.ceiling(), limits).z) is not None:
        chosen |= vertex[:n] > 0
    size = max(_SAMPLE, 8 * s)
    if (state == FREE)[: len(criterion.labels)].sum() <= 2 * size:
        allowed = (region.upper[:n] > 0) & ~idle
        count = min(s + s // 4 + 5, int(allowed.sum()))
        none = np.zeros(0, np.intp)
        chosen[greedy(Gains.of(criterion).adding(count), count, region.gain[:n], allowed, none)] = (
            True
        )
        return chosen & ~idle, z, gap
    kept = chosen.copy()
    kept[sample(criterion, state, region.gain[:n], size, np.random.default_rng(0))] = True
    variables = (kept & ~idle).nonzero()[0]
    columns = np.append(variables, np.arange(n, region.size))
    rough = replace(limits.share(0.4), tol=max(5e-3 * s, limits.tol))
    small = region.fix(idle, ~kept)
    part = Request(
        Conditioning.of(criterion).among(variables), small, "", centre(small, z[columns]), rough
    )
    found = solve_sparse(part, None if psi is None else psi[variables], -np.inf, max(_QUICK, 2 * s))
    z[:n], z[columns] = idle, found.z
    chosen |= z[:n] > _NEGLIGIBLE * min(s / np.count_nonzero(found.z), 1.0)
    return chosen & ~idle, z, 1.0


def _leaving(reduced: Array, x: Array, inside: Mask, vertex: Array | None) -> Mask:
    """The variables that carry no weight, and whose prices are among the lowest."""
    light = inside & (x < _NEGLIGIBLE * x[inside].mean())
    light &= reduced < np.median(reduced[inside])
    return light if vertex is None else light & (vertex[: len(x)] <= 0)


def _entering(reduced: Array, chosen: Mask, free: Mask, count: int, most: int) -> Indices:
    """The best variables outside the set, if any of them would displace one inside it."""
    levels = np.sort(reduced[chosen & free])[::-1]
    level = levels[min(count, len(levels)) - 1] if len(levels) and count > 0 else np.inf
    outside = (free & ~chosen).nonzero()[0]
    outside = outside[np.argsort(-reduced[outside], kind="stable")]
    wanted = int(np.count_nonzero(reduced[outside] > level))
    if not wanted or most <= 0:
        return outside[:0]
    if wanted > 4 * most:
        # The very best are often neighbours that stand in for one another, so spread the choice.
        return outside[
            np.arange(most) + (np.linspace(0, 1, most) ** 2 * (wanted - most)).astype(int)
        ]
    # Those that nearly qualify usually do in the next round.
    return outside[:most][reduced[outside[:most]] > level - 0.02]
