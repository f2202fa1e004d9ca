"""A bound for large n, by column generation.

The relaxed choice x of s of the n variables is sparse at the optimum. So the relaxation is solved
on a small *working set* of variables. The criterion's *pricer* then extends the solution's tangent
to a *cut*, a linear upper bound that holds for all n. Variables with high reduced gains in that cut
enter the set, and unused ones leave.

psi is the logarithm of the *scaling*, a vector of parameters of the relaxation. Every scaling gives
a valid bound, so it is tuned to make the bound low. A *certificate* holds the cut, its bound and
the relaxed solution. *Slacks* are dummy variables after the real candidates, which fill up x to the
size s when the model decides how many are chosen.
"""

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
from pyomo_mesp.problem.certificate import Certificate, Request, ScaledRelaxation, fits_working_set
from pyomo_mesp.problem.criterion import FREE, State
from pyomo_mesp.problem.gains import greedy
from pyomo_mesp.problem.reduction import initial_state
from pyomo_mesp.problem.sampling import sample
from pyomo_mesp.support.arrays import Array, Indices, Mask
from pyomo_mesp.support.blas import blas_threads
from pyomo_mesp.support.errors import DomainError, Overdue
from pyomo_mesp.support.work import charge


class WorkingSetParams:
    """The sizes and tolerances of the working set.

    Attributes:
        largest_set: The default limit on the set's size, or 3 s if that is more. It applies if n is
            over twice this. On a larger set, each Newton step takes many seconds and the bound
            gains little.
        sample_size: With over twice this many free variables, a sample of this size is solved
            first. The size is raised to 8 s if that is more.
        negligible_share: An x below this share of the mean counts as zero.
        quick_size: Up to this size of set, a round is quick, so more accuracy costs little.
            Variables leave only a larger set, and only on a larger one may tuning psi be skipped. A
            sample is solved on a set of at most this size, or 2 s if that is more.
        gap_shares: When there is a target, the bound may exceed its best possible value by this
            share of the gap to the target. The first is for a quick set, and the second for a
            larger one.
    """

    largest_set = 1500
    sample_size = 12_000
    negligible_share = 0.05
    quick_size = 300
    gap_shares = 1e-3, 2e-2


def pays(n: int, s: int) -> bool:
    """Whether a few solves on a working set cost less than one on all n variables."""
    return n > 3 * s + 100


def solve_sparse(
    request: Request, psi: Array | None, target: float | None = None, largest: int = 0
) -> Certificate:
    """Compute the bound on a changing working set, and return the best certificate.

    Args:
        psi: The log-scaling to hold fixed, or None to tune each of its entries. With None and a
            target, a large set is solved unscaled all the same.
        target: The value that the bound must fall to in order to prune. If it is given, the bound
            is computed only as accurately as its distance from this value requires.
        largest: The limit on the set's size, or 0 for the default.
    """
    criterion = request.criterion
    region = request.region
    limits = request.limits
    pricer = BoundAdvice.of(criterion).pricer
    n = region.n
    assert pricer is not None
    state = initial_state(criterion, region.lower, region.upper)
    # Slacks that are fixed to 1 add nothing, and there may be thousands, so keep them out of the
    # set.
    fixed_slacks = (state == 1) & (np.arange(n) >= len(criterion.labels))
    free = region.lower[:n] < region.upper[:n]
    s = region.s - int(fixed_slacks.sum())
    if not fits_working_set(n, s):
        raise DomainError("the working set would be too large to store")
    in_set, z, gap = _first_set(request, state, fixed_slacks, psi)
    scale = np.zeros(n) if psi is None else psi
    best = None
    steps_left = limits.iterations(2000)
    seconds_per_variable = 0.0
    largest = largest or (
        n if n <= 2 * WorkingSetParams.largest_set else max(WorkingSetParams.largest_set, 3 * s)
    )
    tol = final_tol = max(1e-2, limits.tol)
    while True:
        inside = in_set.nonzero()[0]
        columns = np.concatenate((inside, np.arange(n, region.size)))
        steps = list[Certificate]()
        # Reserve time to price the variables afterwards, since a solve is of no use without that.
        reserve = (
            seconds_per_variable * len(inside)
            if best
            else min(limits.remaining / 2, 2e-8 * n * len(inside))
        )
        inner = replace(
            limits, tol=tol / 2, max_iter=steps_left, deadline=limits.deadline - reserve
        )
        try:
            relaxation = pricer.relaxation(inside, s)
            part = ScaledRelaxation(
                relaxation, "generalized" if psi is None else "fixed", scale[inside]
            )
            if (
                psi is None
                and target is not None
                and len(inside) > max(WorkingSetParams.quick_size, 4 * s)
            ):
                # A scaling gains little where every x is small, and would triple the time.
                part = ScaledRelaxation(relaxation, "fixed", np.zeros(len(inside)))
            small = region.fix(fixed_slacks, ~(in_set | fixed_slacks))
            with blas_threads(len(inside)):
                found = tune([part], small, z[columns], inner, steps.append, gap)
            began = monotonic()
            cut, scale = pricer.extend(relaxation, found.z[: len(inside)], found.psi, inside, psi)
        except Overdue:
            if best is None:
                raise
            return best
        steps_left = steps_left - len(steps) - 1
        seconds_per_variable = (monotonic() - began) / len(inside)
        z = np.append(fixed_slacks, np.zeros(region.extras))
        z[columns] = found.z
        charge(1e-3 + n * (1e-7 + 2e-8 * len(inside)))
        top = maximise(region, cut, limits)
        if best is None or top.bound < best.bound:
            best = Certificate(top.bound, found.value, cut, z, scale, False)
        request.report(best)
        share = WorkingSetParams.gap_shares[len(inside) > WorkingSetParams.quick_size]
        final_tol = max(limits.tol, 0.0 if target is None else share * min(found.value - target, s))
        if best.bound - found.value <= final_tol:
            return replace(best, z=z, value=found.value, converged=found.converged)
        reduced = cut.slope + price(region, top.multipliers)[0]
        # Drop variables only from a set that is much larger than s. Otherwise they would soon have
        # to return.
        if len(inside) > max(WorkingSetParams.quick_size, 2 * s) and top.bound <= best.bound:
            in_set &= ~_leaving(reduced, z[:n], in_set & free, top.z)
        # Smooth covariance kernels spread x widely, so the set grows geometrically, up to its
        # limit.
        size = int(in_set.sum())
        most = min(max(s // 2 + 10, size // 2), largest - size)
        entering = _entering(reduced, in_set, free, s - int((in_set & ~free).sum()), most)
        stuck = (not len(entering) and tol <= final_tol) or largest <= len(inside) < n
        if (
            steps_left <= 0
            or stuck
            or limits.expired
            or limits.remaining <= 1.5 * seconds_per_variable * (size + len(entering))
        ):
            return best
        in_set[entering] = True
        gap = min(max(top.bound - found.value, 1e-3), 10.0)
        tol = final_tol if len(entering) < 10 else max(min(tol, gap / 10), final_tol, gap / 50)


def _first_set(
    request: Request, state: State, fixed_slacks: Mask, psi: Array | None
) -> tuple[Mask, Array, float | None]:
    """Choose the first working set, greedily or by solving on a random sample of the variables.

    Returns the set as a mask, a starting point, and a guess at how far that point is from optimal
    (None for a cold start).
    """
    criterion = request.criterion
    region = request.region
    limits = request.limits
    n = region.n
    s = region.s - int(fixed_slacks.sum())
    in_set = region.lower[:n] > 0
    z = request.start.copy()
    gap = None
    # Include the support of a feasible vertex, so that the constraints can be met within the set.
    if (vertex := maximise(region, criterion.ceiling(), limits).z) is not None:
        in_set |= vertex[:n] > 0
    size = max(WorkingSetParams.sample_size, 8 * s)
    if (state == FREE)[: len(criterion.labels)].sum() <= 2 * size:
        allowed = (region.upper[:n] > 0) & ~fixed_slacks
        count = min(s + s // 4 + 5, int(allowed.sum()))
        none = np.zeros(0, np.intp)
        in_set[greedy(Gains.of(criterion).adding(count), count, region.gain[:n], allowed, none)] = (
            True
        )
        return in_set & ~fixed_slacks, z, gap
    kept = in_set.copy()
    kept[sample(criterion, state, region.gain[:n], size, np.random.default_rng(0))] = True
    variables = (kept & ~fixed_slacks).nonzero()[0]
    columns = np.append(variables, np.arange(n, region.size))
    rough = replace(limits.share(0.4), tol=max(5e-3 * s, limits.tol))
    small = region.fix(fixed_slacks, ~kept)
    part = Request(
        Conditioning.of(criterion).among(variables), small, "", centre(small, z[columns]), rough
    )
    found = solve_sparse(
        part,
        None if psi is None else psi[variables],
        -np.inf,
        max(WorkingSetParams.quick_size, 2 * s),
    )
    z[:n] = fixed_slacks
    z[columns] = found.z
    in_set |= z[:n] > WorkingSetParams.negligible_share * min(s / np.count_nonzero(found.z), 1.0)
    return in_set & ~fixed_slacks, z, 1.0


def _leaving(reduced: Array, x: Array, inside: Mask, vertex: Array | None) -> Mask:
    """A mask of the variables to drop from the set ``inside``.

    They have a negligible x and a reduced gain below the set's median, and are not used by
    ``vertex``, the point that maximises the cut.
    """
    light = inside & (x < WorkingSetParams.negligible_share * x[inside].mean())
    light &= reduced < np.median(reduced[inside])
    return light if vertex is None else light & (vertex[: len(x)] <= 0)


def _entering(reduced: Array, in_set: Mask, free: Mask, count: int, most: int) -> Indices:
    """Up to ``most`` variables to add to the set, chosen by their reduced gains.

    ``count`` free variables are still to be chosen. The result is empty unless some variable
    outside the set has a higher reduced gain than the set's ``count``-th best.
    """
    ranked = np.sort(reduced[in_set & free])[::-1]
    threshold = ranked[min(count, len(ranked)) - 1] if len(ranked) and count > 0 else np.inf
    outside = (free & ~in_set).nonzero()[0]
    outside = outside[np.argsort(-reduced[outside], kind="stable")]
    wanted = int(np.count_nonzero(reduced[outside] > threshold))
    if not wanted or most <= 0:
        return outside[:0]
    if wanted > 4 * most:
        # The very best are often neighbours that can replace one another, so take a spread from the
        # whole ranking.
        return outside[
            np.arange(most) + (np.linspace(0, 1, most) ** 2 * (wanted - most)).astype(int)
        ]
    # Also take those just below the threshold, since they usually pass it in the next round.
    return outside[:most][reduced[outside[:most]] > threshold - 0.02]
