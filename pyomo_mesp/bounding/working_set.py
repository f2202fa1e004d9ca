"""A bound for large n: its optimal x is sparse, so solve on a few variables and price the rest."""

from dataclasses import replace

import numpy as np

from pyomo_mesp.bounding.joint import tune
from pyomo_mesp.constraints.linear import maximise, price
from pyomo_mesp.problem.certificate import Certificate, Request, ScaledRelaxation
from pyomo_mesp.problem.gains import greedy
from pyomo_mesp.results import Array, Indices, Mask
from pyomo_mesp.runtime import blas_threads

# On a larger set, each Newton step takes many seconds and the bound gains little.
_LARGEST = 1500


def pays(n: int, s: int) -> bool:
    """Whether a few solves on a working set cost less than one on all n variables."""
    return n > 3 * s + 100


def solve_sparse(request: Request, psi: Array | None) -> Certificate:
    """The bound of the criterion's pricer at the scaling ``psi``, or g-scaled if that is None."""
    criterion, region, limits = request.criterion, request.region, request.limits
    pricer = criterion.pricer
    assert pricer is not None
    n, s = region.n, region.s
    allowed = region.upper[:n] > 0
    chosen = region.lower[:n] > 0
    count = min(s + s // 4 + 5, int(allowed.sum()))
    chosen[greedy(criterion.adding(count), count, region.gain[:n], allowed, np.zeros(0, int))] = (
        True
    )
    if (vertex := maximise(region, criterion.ceiling(), limits).z) is not None:
        chosen |= vertex[:n] > 0
    scale = np.zeros(n) if psi is None else psi
    z, best, left = request.start.copy(), None, limits.iterations(2000)
    largest = n if n <= 2 * _LARGEST else max(_LARGEST, 3 * s)
    tol, gap = max(1e-2, limits.tol), None
    while True:
        inside = chosen.nonzero()[0]
        columns = np.concatenate((inside, np.arange(n, region.size)))
        relaxation, steps = pricer.relaxation(inside, s), list[Certificate]()
        part = ScaledRelaxation(
            relaxation, "generalized" if psi is None else "fixed", scale[inside]
        )
        small = region.fix(np.zeros(n, bool), ~chosen)
        with blas_threads(len(inside)):
            inner = replace(limits, tol=tol / 2, max_iter=left)
            found = tune([part], small, z[columns], inner, steps.append, gap)
        left -= len(steps) + 1
        z = np.zeros(region.size)
        z[columns] = found.z
        cut, scale = pricer.extend(relaxation, found.z[: len(inside)], found.psi, inside, psi)
        top = maximise(region, cut, limits)
        if best is None or top.bound < best.bound:
            best = Certificate(top.bound, found.value, cut, z, scale, False)
        request.report(best)
        if best.bound - found.value <= limits.tol:
            return replace(best, z=z, value=found.value, converged=found.converged)
        reduced = cut.slope + price(region, top.multipliers)[0]
        free = region.lower[:n] < region.upper[:n]
        # Smooth kernels spread x widely, so the set grows geometrically, as far as it may.
        most = min(max(s // 2 + 10, len(inside) // 2), largest - len(inside))
        entering = _entering(reduced, chosen, free, s - int(region.lower[:n].sum()), most)
        if left <= 0 or limits.expired or (not len(entering) and (tol <= limits.tol or most <= 0)):
            return best
        chosen[entering] = True
        gap = min(max(top.bound - found.value, 1e-3), 10.0)
        tol = limits.tol if len(entering) < 10 else tol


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
