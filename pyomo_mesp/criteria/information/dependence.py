"""Testing whether variables that seem to be determined by others really add no information.

``joint`` is the covariance of all the variables. A *basis* is a linearly independent set of them,
and a variable's *residual* is what is left after regressing it on the basis.

Mutual information does not depend on scale, so a tiny residual can be as informative as any
variable. If x1 = x0 + d z for a small d, the residual's variance d^2 is lost in rounding long
before its covariance with z, which is d. So that covariance tells a near copy from a true one.
"""

import numpy as np
from scipy.linalg import blas, lapack

from pyomo_mesp.covariances.form import CovarianceForm
from pyomo_mesp.support.arrays import Indices, Mask
from pyomo_mesp.support.rounding import precise_product


class DependenceParams:
    """How much information may be overlooked when nearly dependent variables are dropped.

    Attributes:
        negligible: Up to this much information is always negligible.
        noise_multiple: For data with few digits, so is up to this many times their relative
            rounding error.
    """

    negligible = 1e-7
    noise_multiple = 1e4


def spanned(joint: CovarianceForm, basis: Indices, others: Indices) -> Mask:
    """Mark the ``others`` whose variance, given the basis, is no more than rounding could leave.

    All are marked if the basis's covariance cannot be factorised.
    """
    if not len(basis):
        return joint.variances[others] == 0
    cross = joint.between(basis, others)
    _, regressions, failed = lapack.dposv(joint.block(basis), cross)
    residual_variances = joint.variances[others] - (cross * regressions).sum(axis=0)
    noise = joint.noise[others] + joint.noise[basis] @ regressions**2
    return (residual_variances <= 2 * noise) | bool(failed)


def information_lost(
    joint: CovarianceForm, whole: Indices, basis: Indices, others: Indices, together: bool = True
) -> float:
    """Estimate the information about ``others`` that is lost if ``basis`` replaces ``whole``.

    ``basis`` is a part of the variables ``whole``, and seems to determine the rest of them. Each
    residual is assumed to have the least variance that could be told from zero, so the estimate
    errs on the high side. Returns the estimate if it is negligible, and otherwise inf. If
    ``together`` is False, the ``others`` are considered one at a time, and only the largest loss
    through any one residual counts.
    """
    is_dropped = np.zeros(joint.n, bool)
    variances = joint.variances
    is_dropped[whole] = variances[whole] > 0
    is_dropped[basis] = False
    dropped = is_dropped.nonzero()[0]
    others = others[variances[others] > 0]
    if not (len(dropped) and len(others)):
        return 0.0
    basis_then_dropped = np.append(basis, dropped)
    k = len(basis)
    d = len(dropped)
    rows = np.append(basis_then_dropped, others)
    noise = joint.noise_share(basis_then_dropped, fine=True)[k:]
    # The units are powers of two, so scaling by them causes no rounding.
    units = np.ldexp(1.0, -np.frexp(np.sqrt(variances[rows]))[1])
    C = joint.between(rows, basis_then_dropped) * units[:, None] * units[: k + d]
    _, regressions, failed = lapack.dposv(C[:k, :k], C[k:, :k].T)
    Z = np.vstack((-regressions[:, :d], np.eye(d)))
    V = regressions[:, d:]
    if together and not failed:
        scale = units[k + d :]
        L, failed = lapack.dpotrf(joint.block(others) * scale * scale[:, None] - C[k + d :, :k] @ V)
    if failed:
        return np.inf
    for precise in (False, True):
        # ``cross`` has the covariances between the residuals of the others and of the dropped
        # variables. The errors of their two regressions, V and Z, enter it only as a product.
        products = precise_product(C, Z)[0] if precise else C @ Z
        cross = (products[k + d :] - V.T @ products[:k]) / np.sqrt(noise * C.diagonal()[k:])
        squares = (blas.dtrsm(1.0, L, cross, trans_a=1) if together else cross) ** 2
        if (
            lost := float(squares.sum() if together else squares.max())
        ) <= DependenceParams.negligible / 1e3:
            break
    return (
        lost
        if lost <= max(DependenceParams.negligible, DependenceParams.noise_multiple * noise.max())
        else np.inf
    )
