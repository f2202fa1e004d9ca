"""Interior-point steps that keep a matrix inside the cone of positive definite matrices."""

from scipy.linalg import lapack

from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.errors import DomainError


def step_inside(A: Array, change: Array, longest: float) -> float:
    """A step length, at most ``longest``, that keeps ``A + step * change`` positive definite.

    A step that is a tenth longer would do so too. Raises ``DomainError`` if none is found.
    """
    step = longest
    for _ in range(40):
        if not lapack.dpotrf((A + 1.1 * step * change).T, lower=1, overwrite_a=1, clean=0)[1]:
            return step
        step *= 0.75
    raise DomainError("no step keeps the matrix positive definite")


def dual_step(Z: Array, inverse: Array, diagonal: Array, mu: float) -> tuple[Array, float]:
    """Step the dual matrix Z in the direction of Helmberg, Kojima and Monteiro.

    ``inverse`` is the inverse of the primal matrix, whose own direction is Diag(``diagonal``).
    ``mu`` is the barrier parameter. Returns the new Z and the step length.
    """
    product = (Z * diagonal) @ inverse
    change = mu * inverse - Z - (product + product.T) / 2
    step = step_inside(Z, change, 1.0)
    return Z + step * change, step
