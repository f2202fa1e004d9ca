"""Whether variables that others seem to determine really have nothing to add.

Information does not depend on scale, so a tiny residual can say as much as any variable. If
x1 = x0 + d z, its variance d^2 is lost in rounding long before its covariance with z, which is d.
So that covariance tells a near copy from a true one.
"""

import numpy as np
from scipy.linalg import blas, lapack

from pyomo_mesp.covariances.form import CovarianceForm
from pyomo_mesp.support.arrays import Indices, Mask
from pyomo_mesp.support.rounding import precise_product

# The most information that may be overlooked. Data with few digits may leave this many times their
# own noise.
_NEGLIGIBLE = 1e-7
_NOISES = 1e4


def spanned(joint: CovarianceForm, basis: Indices, others: Indices) -> Mask:
    """Which of the ``others`` keep no more variance, given the basis, than rounding could leave."""
    if not len(basis):
        return joint.variances[others] == 0
    cross = joint.between(basis, others)
    _, regressions, failed = lapack.dposv(joint.block(basis), cross)
    left = joint.variances[others] - (cross * regressions).sum(axis=0)
    noise = joint.noise[others] + joint.noise[basis] @ regressions**2
    return (left <= 2 * noise) | bool(failed)


def leak(
    joint: CovarianceForm, whole: Indices, basis: Indices, others: Indices, together: bool = True
) -> float:
    """About the most that ``whole`` says of the ``others`` beyond what its ``basis`` does.

    Each residual is given the least variance that could be told from zero. The result is inf
    unless it is negligible. Without ``together``, the others count one by one.
    """
    spare = np.zeros(joint.n, bool)
    variances = joint.variances
    spare[whole] = variances[whole] > 0
    spare[basis] = False
    dropped = spare.nonzero()[0]
    others = others[variances[others] > 0]
    if not (len(dropped) and len(others)):
        return 0.0
    own = np.append(basis, dropped)
    k = len(basis)
    d = len(dropped)
    rows = np.append(own, others)
    noise = joint.noise_share(own, fine=True)[k:]
    # Powers of two change no digit.
    units = np.ldexp(1.0, -np.frexp(np.sqrt(variances[rows]))[1])
    C = joint.between(rows, own) * units[:, None] * units[: k + d]
    _, regressions, failed = lapack.dposv(C[:k, :k], C[k:, :k].T)
    Z = np.vstack((-regressions[:, :d], np.eye(d)))
    V = regressions[:, d:]
    if together and not failed:
        scale = units[k + d :]
        L, failed = lapack.dpotrf(joint.block(others) * scale * scale[:, None] - C[k + d :, :k] @ V)
    if failed:
        return np.inf
    for precise in (False, True):
        # The errors of the two regressions enter the residuals' covariances only as a product.
        products = precise_product(C, Z)[0] if precise else C @ Z
        cross = (products[k + d :] - V.T @ products[:k]) / np.sqrt(noise * C.diagonal()[k:])
        squares = (blas.dtrsm(1.0, L, cross, trans_a=1) if together else cross) ** 2
        if (lost := float(squares.sum() if together else squares.max())) <= _NEGLIGIBLE / 1e3:
            break
    return lost if lost <= max(_NEGLIGIBLE, _NOISES * noise.max()) else np.inf
