"""A factorization bound at a node, with its scaling inherited, by active-set Newton steps.

An eigendecomposition costs many Cholesky factorisations, so each quadratic model is solved
exactly before the next is built.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from pyomo_mesp.problem.region import Region
from pyomo_mesp.relaxations import registry
from pyomo_mesp.relaxations.augmented import holding
from pyomo_mesp.results import Array, Indices
from pyomo_mesp.search.nodes.base import Relaxed, Warm, all_rows, free_bound, is_settled
from pyomo_mesp.solvers.newton import factorise

_STEPS = 8
# Curvature added in every direction, since the Hessian can have rank one.
_PROXIMAL = 0.02
# The weight of the barrier that stands for the bounds when children are predicted.
_SOFTNESS = 0.003


def solve(C: Array, region: Region, warm: Warm, target: float) -> Relaxed | float | None:
    """A bound at or below the target, or what branching needs. None if the steps don't settle."""
    relaxation, psi = holding(registry.create(warm.name, C, region.s))[0], warm.psi[0]
    x, multipliers, best = _onto_simplex(warm.x, region.s), warm.multipliers, np.inf
    rows, sides = all_rows(region)
    for _ in range(_STEPS):
        point = relaxation.at(x, psi)
        cut = point.strongest()
        bound = free_bound(region, cut, multipliers)
        if bound <= target:
            return bound
        H, g = point.curvature(), point.gradient + region.gain
        H.flat[:: len(x) + 1] += _PROXIMAL
        step = _quadratic_step(H, g, x, rows, sides, len(region.b), multipliers)
        if step is None:
            return None
        multipliers = step.duals[:-1]
        if region.rows and (bound := free_bound(region, cut, multipliers)) <= target:
            return bound
        best, d = min(best, bound), step.x - x
        estimate = point.value + region.offset + float(region.gain @ x + d @ (g - 0.5 * H @ d))
        x = step.x
        if is_settled(best, estimate, target):
            break
    else:
        return None
    solved = Warm(warm.name, x, warm.psi, multipliers)
    return Relaxed(best, estimate, point, solved, *predict(C, H, rows[step.active], solved))


def predict(
    C: Array, H: Array, rows: Array, solved: Warm
) -> tuple[Array, float, Callable[[Array], Warm]]:
    """Branching scores, a typical drop, and the children's starts. H is overwritten.

    A variable's stiffness is the curvature left when all others adjust to it, within the active
    rows and a soft version of their bounds. Stiff variables lower the bound at once. Those that
    are strongly correlated with other undecided ones go on doing so further down.
    """
    x, diagonal = solved.x, slice(None, None, len(H) + 1)
    w = np.maximum(x * (1.0 - x), 1e-6)
    own, coupled = H.diagonal().copy(), (H * H) @ w
    H.flat[diagonal] += _SOFTNESS / w
    T = lapack.dtrtri(factorise(H), lower=1)[0]
    for direction in _orthonormal(rows @ T.T):
        T -= direction[:, None] * (direction @ T)
    variance = np.maximum(np.vecdot(T.T, T.T), 1e-12)
    stiffness = np.maximum(1.0 / variance - _SOFTNESS / w, 1e-3)
    correlated = (C * C) @ ((x + w) / C.diagonal()) / C.diagonal() - (x + w) + 0.02
    coupled = np.abs(coupled - own**2 * w) + 1e-4
    scores = w * x * x * stiffness**3 * correlated / (own * np.sqrt(coupled))

    def towards(change: Array) -> Warm:
        return solved._replace(x=x + (T @ (change / variance)) @ T)

    return scores, 0.5 * float((w * stiffness).max()), towards


def _orthonormal(rows: Array) -> Array:
    if len(rows) == 1:
        return rows / np.sqrt(rows[0] @ rows[0])
    return np.linalg.qr(rows.T)[0].T


def _onto_simplex(x: Array, s: int) -> Array:
    """A nearby x in [0, 1] that sums to s, and that keeps its zeros and ones if it can."""
    x = np.minimum(np.maximum(x, 0.0), 1.0)
    short, w = s - float(x.sum()), x * (1.0 - x)
    if abs(short) < 0.9 * w.sum():
        return x + w * (short / w.sum())
    return x * (s / x.sum()) if short <= 0 else x + (1.0 - x) * (short / (len(x) - x.sum()))


class _Quadratic(NamedTuple):
    x: Array
    duals: Array
    active: Indices


def _quadratic_step(
    H: Array, g: Array, x: Array, rows: Array, sides: Array, m: int, multipliers: Array
) -> _Quadratic | None:
    """Maximise g.d - d.H d / 2 over the rows and the box, by primal-dual active sets."""
    low, high = x <= 1e-6, x >= 1.0 - 1e-6
    active = np.append(multipliers > 0, True)
    active[m:] = True
    linear = g + H @ x
    for attempt in range(25):
        free = (~(low | high)).nonzero()[0]
        new, duals = high.astype(float), np.zeros(len(sides))
        if not len(free):
            low[np.where(low, g, -np.inf).argmax()] = high[np.where(high, g, np.inf).argmin()] = (
                False
            )
            continue
        R, Hf = rows[active], H.take(free, axis=0)
        Rf = R[:, free]
        right = np.vstack((linear[free] - Hf @ new, Rf))
        _, solved, failed = lapack.dposv(Hf.take(free, axis=1).T, right.T, lower=1, overwrite_a=1)
        if failed:
            H.flat[:: len(x) + 1] += 0.1 * H.diagonal().mean()
            linear = g + H @ x
            continue
        products = Rf @ solved
        excess = products[:, 0] + R @ new - sides[active]
        schur = products[:, 1:]
        schur.flat[:: len(schur) + 1] += 1e-7
        duals[active] = lapack.dgesv(schur, excess)[2]
        new[free] = solved[:, 0] - solved[:, 1:] @ duals[active]
        pull = linear - H @ new - duals @ rows
        below, above = new < -1e-9, new > 1.0 + 1e-9
        release = (low & (pull > 1e-7)) | (high & (pull < -1e-7))
        flip = np.where(active, duals < 0, rows @ new > sides + 1e-9)[:m]
        outside = below.any() or above.any() or (flip & ~active[:m]).any()
        if not (outside or release.any() or flip.any()):
            return _Quadratic(np.minimum(np.maximum(new, 0.0), 1.0), duals, active.nonzero()[0])
        # Changing everything at once can cycle, so later rounds restore feasibility first.
        if attempt >= 5 and outside:
            release, flip = release & False, flip & ~active[:m]
        low, high = (low & ~release) | below, (high & ~release) | above
        active[:m] ^= flip
    return None
