"""Maximises a concave quadratic over the unit box and a few rows, by primal-dual active sets.

The *unit box* is [0, 1]^n, and a *row* is a linear constraint.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from pyomo_mesp.support.arrays import Array, Indices


class QuadraticSolution(NamedTuple):
    """The maximiser, the multiplier of every row, and the indices of the active rows."""

    x: Array
    duals: Array
    active: Indices


def maximise_quadratic(
    H: Array, g: Array, x: Array, rows: Array, sides: Array, m: int, multipliers: Array
) -> QuadraticSolution | None:
    """Maximise g.d - d.H d / 2, where d is the move from x to a new point in [0, 1]^n.

    The new point must satisfy ``rows @ new <= sides`` in the first m rows, and equality in the
    others. ``multipliers`` has an entry for each row but the last, and its positive entries are the
    first guess at the active inequalities. If H is not positive definite, its diagonal is raised in
    place. Returns None if the active sets keep changing.
    """
    low = x <= 1e-6
    high = x >= 1.0 - 1e-6
    active = np.append(multipliers > 0, True)
    active[m:] = True
    linear = g + H @ x
    for attempt in range(25):
        free = (~(low | high)).nonzero()[0]
        new = high.astype(float)
        duals = np.zeros(len(sides))
        if not len(free):
            # Every x is at a bound. Release the most promising one at each end.
            low[np.where(low, g, -np.inf).argmax()] = False
            high[np.where(high, g, np.inf).argmin()] = False
            continue
        R = rows[active]
        Hf = H.take(free, axis=0)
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
        reduced_gradient = linear - H @ new - duals @ rows
        below = new < -1e-9
        above = new > 1.0 + 1e-9
        release = (low & (reduced_gradient > 1e-7)) | (high & (reduced_gradient < -1e-7))
        flip = np.where(active, duals < 0, rows @ new > sides + 1e-9)[:m]
        outside = below.any() or above.any() or (flip & ~active[:m]).any()
        if not (outside or release.any() or flip.any()):
            return QuadraticSolution(
                np.minimum(np.maximum(new, 0.0), 1.0), duals, active.nonzero()[0]
            )
        # Changing everything at once can cycle, so later rounds restore feasibility first.
        if attempt >= 5 and outside:
            release = release & False
            flip = flip & ~active[:m]
        low = (low & ~release) | below
        high = (high & ~release) | above
        active[:m] ^= flip
    return None
