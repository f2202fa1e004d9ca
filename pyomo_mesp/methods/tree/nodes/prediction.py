"""Predicts the best variable to branch on, and the children's solutions, from a quadratic model.

The model is that of a node's concave relaxation at its solution x, the fractional choice of the
free variables. H is minus the Hessian there, and w = x (1 - x) measures how undecided each variable
is.
"""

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


class PredictionNodeParams:
    """The constants in the branching scores.

    Attributes:
        barrier_weight: The weight of the barrier that stands for the bounds 0 <= x <= 1.
        least_correlated: This is added to the factor ``correlated``, so that an isolated variable's
            score stays above zero.
        least_coupled: This is added to the divisor ``coupled``, so that an isolated variable's
            score stays finite.
    """

    barrier_weight = 0.003
    least_correlated = 0.02
    least_coupled = 1e-4


def predict(
    criterion: Criterion, H: Array, rows: Array, solved: WarmStart
) -> tuple[Array, float, Callable[[Array, Mask], WarmStart]]:
    """Score the variables for branching, and build a predictor of the children's solutions.

    For the entropy of one matrix, a score is the product of these factors. Their powers are those
    that gave the smallest trees in experiments.

    - ``w * x * x``: The variable is undecided and likely to be chosen. Choosing it is the branch
      that changes the problem most.
    - ``stiffness**3``: Stiffness is the curvature in one variable when all the others adjust to it,
      within the active rows and a barrier for their bounds. Fixing a stiff variable lowers the
      bound at once.
    - ``correlated``: The variable is correlated with other undecided variables, so fixing it also
      lowers the bounds deeper in the tree.
    - ``1 / (own * sqrt(coupled))``: These are the diagonal of H and a weighted sum of its squared
      off-diagonal entries. Curvature that the bound already reflects predicts less of a fall.

    Args:
        rows: The constraint rows that are active at the solution.

    Returns:
        The scores, an estimate of how far one good branching lowers the bound, and a function that
        predicts a descendant's warm start. That function takes the change in x of the variables
        that become fixed, and a mask of those that stay free.
    """
    x = solved.x
    diagonal = slice(None, None, len(H) + 1)
    w = np.maximum(x * (1.0 - x), 1e-6)
    softened = H.copy()
    softened.flat[diagonal] += PredictionNodeParams.barrier_weight / w
    T = lapack.dtrtri(factorise(softened), lower=1)[0]
    for direction in _orthonormal(rows @ T.T):
        T -= direction[:, None] * (direction @ T)
    variance = np.maximum(np.vecdot(T.T, T.T), 1e-12)
    stiffness = np.maximum(1.0 / variance - PredictionNodeParams.barrier_weight / w, 1e-3)
    if not isinstance(criterion, MatrixEntropy):
        # For other criteria, leaving a variable out may matter as much as choosing it. So the score
        # is symmetric in x and 1 - x, and uses only the curvature.
        scores = w * np.sqrt(w) * stiffness
    else:
        own = H.diagonal()
        C = criterion.covariance.matrix
        coupled = np.abs((H * H) @ w - own**2 * w) + PredictionNodeParams.least_coupled
        correlated = (
            (C * C) @ ((x + w) / C.diagonal()) / C.diagonal()
            - (x + w)
            + PredictionNodeParams.least_correlated
        )
        scores = w * x * x * stiffness**3 * correlated / (own * np.sqrt(coupled))

    def predict_start(change: Array, kept: Mask) -> WarmStart:
        return solved._replace(x=x + (T @ (change / variance)) @ T).keep(kept)

    return scores, 0.5 * float((w * stiffness).max()), predict_start


def _orthonormal(rows: Array) -> Array:
    """Orthonormal rows that span these rows."""
    if len(rows) == 1:
        return rows / np.sqrt(rows[0] @ rows[0])
    return np.linalg.qr(rows.T)[0].T
