"""From a quadratic model at a node: what to branch on, and where the children's solutions lie."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack

from pyomo_mesp.bounds.solvers.newton import factorise
from pyomo_mesp.methods.warm_start import WarmStart
from pyomo_mesp.problem.criterion import Criterion
from pyomo_mesp.problem.structures import (
    MatrixEntropy,
)
from pyomo_mesp.support.arrays import Array, Mask

# The weight of the barrier that stands for the bounds on x.
_SOFTNESS = 0.003
# Floors that keep an isolated variable's score finite and above zero.
_LEAST_CORRELATED = 0.02
_LEAST_COUPLED = 1e-4


def predict(
    criterion: Criterion, H: Array, rows: Array, solved: WarmStart
) -> tuple[Array, float, Callable[[Array, Mask], WarmStart]]:
    """Branching scores, a typical drop, and the children's starts.

    A score is the product of these factors, whose powers gave the smallest trees:

    - ``w * x * x``: x is undecided, and likely to be in, which is the child that changes most.
    - ``stiffness**3``: the curvature left when all others adjust, within the active rows and a
      soft version of their bounds. A stiff variable lowers the bound at once.
    - ``correlated``: with other undecided variables, so it goes on lowering it further down.
    - ``1 / (own * sqrt(coupled))``: curvature that the bound has seen already tells less.
    """
    x = solved.x
    diagonal = slice(None, None, len(H) + 1)
    w = np.maximum(x * (1.0 - x), 1e-6)
    softened = H.copy()
    softened.flat[diagonal] += _SOFTNESS / w
    T = lapack.dtrtri(factorise(softened), lower=1)[0]
    for direction in _orthonormal(rows @ T.T):
        T -= direction[:, None] * (direction @ T)
    variance = np.maximum(np.vecdot(T.T, T.T), 1e-12)
    stiffness = np.maximum(1.0 / variance - _SOFTNESS / w, 1e-3)
    if not isinstance(criterion, MatrixEntropy):
        # In and out may both be picks, so nothing but the curvature is known to matter.
        scores = w * np.sqrt(w) * stiffness
    else:
        own = H.diagonal()
        C = criterion.covariance.matrix
        coupled = np.abs((H * H) @ w - own**2 * w) + _LEAST_COUPLED
        correlated = (C * C) @ ((x + w) / C.diagonal()) / C.diagonal() - (x + w) + _LEAST_CORRELATED
        scores = w * x * x * stiffness**3 * correlated / (own * np.sqrt(coupled))

    def towards(change: Array, kept: Mask) -> WarmStart:
        return solved._replace(x=x + (T @ (change / variance)) @ T).keep(kept)

    return scores, 0.5 * float((w * stiffness).max()), towards


def _orthonormal(rows: Array) -> Array:
    if len(rows) == 1:
        return rows / np.sqrt(rows[0] @ rows[0])
    return np.linalg.qr(rows.T)[0].T
