"""Steps that keep a matrix inside the cone of positive definite matrices."""

from scipy.linalg import lapack

from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.errors import DomainError


def step_inside(A: Array, change: Array, longest: float) -> float:
    """A step, at most ``longest``, that keeps A + step * change well inside the cone."""
    step = longest
    for _ in range(40):
        if not lapack.dpotrf((A + 1.1 * step * change).T, lower=1, overwrite_a=1, clean=0)[1]:
            return step
        step *= 0.75
    raise DomainError("no step keeps the matrix positive definite")


def dual_step(Z: Array, inverse: Array, diagonal: Array, mu: float) -> tuple[Array, float]:
    """The dual matrix after a step in Helmberg, Kojima and Monteiro's direction, and its length.

    ``inverse`` is that of the primal matrix, whose own direction is Diag(``diagonal``).
    """
    push = (Z * diagonal) @ inverse
    change = mu * inverse - Z - (push + push.T) / 2
    step = step_inside(Z, change, 1.0)
    return Z + step * change, step
