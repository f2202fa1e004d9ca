"""A change of parameters that makes a D-optimal design well conditioned.

A design has m parameters. Each candidate run is a row a of A and brings the information a a', or
else it brings a matrix F_i. P is the prior information, and a *root* of P is a matrix R with R'R =
P. The value of a design is the log-determinant (ldet) of its total information.

To *whiten* is to change to a basis in which all the candidates and the prior together have
information I. Raw powers, such as those of calendar years, are ill-conditioned only because of
their basis. Any triangular change T moves every log-determinant by the same known constant, so T
need not be accurate, as long as the product A T is.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack, qr

from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.rounding import EPS, congruence, precise_product


class BasisParams:
    """The thresholds on the accuracy of the change of basis.

    Attributes:
        mild_magnification: If T magnifies by less than this, an ordinary product with T is accurate
            enough. Otherwise the product is computed in extended precision.
        most_data_error: The data are refused if the rounding in their own last digits could move a
            whitened row by more than this.
    """

    mild_magnification = 100.0
    most_data_error = 1e-4


_CENTRING_ADVICE = "Centre and scale each factor before you take its powers or products"


class Basis(NamedTuple):
    """A whitened design.

    A subset's value is ``constant + ldet(root' root + the sum of rows[i]' rows[i])``, where i runs
    over the subset.

    Attributes:
        rows: For each candidate, one or more rows whose outer products add up to its information.
        root: A root of the prior.
        error: A bound on the norm of the rounding error that whitening left in ``rows`` and
            ``root``.
        doubt: The same for the rounding error that was already in the user's data. A singular value
            below it counts as zero.
        lost: A bound on the norm of the information that was dropped when matrices were factorised
            into ``rows`` and ``root``.
    """

    rows: Array
    root: Array
    constant: float
    error: float
    doubt: float
    lost: float = 0.0


def prior_root(P: Array) -> Array:
    """Return R with R'R = P, by pivoted Cholesky. R has as many rows as P's numerical rank."""
    root = np.sqrt(np.where(P.diagonal() > 0, P.diagonal(), 1.0))
    U, order, rank, _ = lapack.dpstrf(P / root / root[:, None])
    return np.triu(U)[:rank, np.argsort(order)] * root


def whitened(A: Array, P: Array) -> Basis:
    """Whiten a design whose candidates are the rows of A, and whose prior is P."""
    n, m = A.shape
    stacked = np.vstack((A, prior_root(P)))
    units, T, constant = _whitening(stacked)
    stacked = stacked * units
    size = float(np.linalg.norm(T))
    precise = size > BasisParams.mild_magnification * np.sqrt(m)
    B = precise_product(stacked, T)[0] if precise else stacked @ T
    error = EPS * np.sqrt(m) * (1.0 if precise else m * size)
    data_error = EPS * float(np.linalg.norm(T[_is_rounded(stacked[:n])]))
    root, prior_error, lost = _corrected_root(B[n:], P * units * units[:, None], T)
    _check_data_error(data_error + prior_error)
    return Basis(np.ascontiguousarray(B[:n, None]), root, constant, error, data_error, lost)


def in_basis(A: Array, P: Array, rows: Array) -> Array:
    """Express further ``rows`` in the basis that is made from A, which has rows or matrices.

    P is the prior. The basis is that of ``whitened`` or ``whitened_matrices``.
    """
    known = A if A.ndim == 2 else prior_root(A.sum(axis=0))
    units, T, _ = _whitening(np.vstack((known, prior_root(P))))
    precise = np.linalg.norm(T) > BasisParams.mild_magnification * np.sqrt(len(T))
    return precise_product(rows * units, T)[0] if precise else (rows * units) @ T


def whitened_matrices(F: Array, P: Array) -> Basis:
    """Whiten a design whose candidates bring the information matrices F, and whose prior is P."""
    m = len(P)
    prior = prior_root(P)
    units, T, constant = _whitening(np.vstack((prior_root(F.sum(axis=0)), prior)))
    F = F * units * units[:, None]
    size = float(np.linalg.norm(T))
    precise = size > BasisParams.mild_magnification * np.sqrt(m)
    G = np.array([congruence(T, matrix) for matrix in F]) if precise else T.T @ F @ T
    values, vectors = np.linalg.eigh(G)
    # An eigenvalue that is no larger than its matrix's rounding error, ``noise``, counts as zero.
    magnified = np.einsum("ijk,jk->i", np.abs(F), np.abs(T) @ np.abs(T).T)
    rounded = _is_rounded(F.reshape(len(F), -1).T) | (not precise)
    noise = EPS * (4 * m * values[:, -1] + 2 * magnified * rounded)
    root = precise_product(prior * units, T)[0]
    root, prior_error, lost = _corrected_root(root, P * units * units[:, None], T)
    _check_data_error(float(np.maximum(noise, -values[:, 0]).sum()) + prior_error)
    kept = values > np.maximum(noise, -2 * values[:, 0])[:, None]
    rows = (vectors * np.sqrt(values * kept)[:, None]).mT[:, -max(kept.sum(axis=1).max(), 1) :]
    lost += float((noise + np.abs(values * ~kept).max(axis=1)).sum())
    return Basis(np.ascontiguousarray(rows), root, constant, m * EPS, m * EPS, lost)


def _whitening(stacked: Array) -> tuple[Array, Array, float]:
    """Return (units, T, constant) such that ``(stacked * units) @ T`` has orthonormal columns.

    That holds only approximately. T is triangular up to the order of its rows. Adding the constant
    to an ldet in the new basis gives the ldet in the old one. Raises ``InvalidInputError`` if
    ``stacked`` lacks full column rank.
    """
    m = stacked.shape[1]
    # The units are powers of two, so scaling by them causes no rounding.
    units = np.ldexp(1.0, -np.frexp(np.linalg.norm(stacked, axis=0))[1])
    padded = np.vstack((stacked * units, np.zeros(m)))
    R, order = qr(padded, mode="raw", pivoting=True, check_finite=False)[1:]
    rank = int((np.abs(R.diagonal()) > 4 * min(len(stacked), 1000) * EPS).sum())
    if rank < m:
        raise InvalidInputError(
            f"All the candidates together determine only {rank} of the {m} parameters, so every "
            f"design is singular. Drop a parameter that the others imply, or give a prior. If the "
            f"columns are merely alike, as powers of a year are: {_CENTRING_ADVICE.lower()}."
        )
    inverse = lapack.dtrtri(R[:m])[0]
    constant = -2.0 * float(np.log(np.abs(inverse.diagonal())).sum() + np.log(units).sum())
    return units, inverse[np.argsort(order)], constant


def _check_data_error(data_error: float) -> None:
    """Refuse data whose own rounding error, after whitening, could decide the determinant."""
    if data_error > BasisParams.most_data_error:
        raise InvalidInputError(
            "The columns are so nearly dependent that the rounding in their last digits decides "
            f"the determinant. {_CENTRING_ADVICE}, and give any prior in those units."
        )


def _is_rounded(A: Array) -> np.ndarray:
    """For each column, whether some entry seems to have been rounded to double precision.

    The sign of that is a nonzero bit among the last three, which exact data such as integers hardly
    ever have.
    """
    return (np.ldexp(np.frexp(A)[0], 50) % 1 != 0).any(axis=0)


def _corrected_root(root: Array, P: Array, T: Array) -> tuple[Array, float, float]:
    """Check the prior's whitened ``root`` against T'PT, and compute it anew if it is inaccurate.

    The given root was factorised in the old basis, which loses digits unless P is diagonal or T is
    well conditioned. Returns the root to use, a bound on the rounding error that P came with, and a
    bound on the information that the root omits. Both bounds are in the new basis. The first is 0
    if the given root is kept, and a diagonal P is kept unchecked.
    """
    if np.array_equal(P, np.diag(P.diagonal())):
        return root, 0.0, 0.0
    exact = congruence(T, P)
    if np.abs(missed := exact - root.T @ root).max() <= 1e-13:
        return root, 0.0, float(np.linalg.norm(missed))
    values, vectors = np.linalg.eigh(exact)
    rounded = np.abs(P) * _is_rounded(P)
    data_error = max(EPS * float(np.trace(np.abs(T).T @ rounded @ np.abs(T))), -float(values[0]))
    kept = values > max(data_error, 8 * len(P) * EPS * values[-1])
    lost = float(np.abs(values * ~kept).max() + EPS * len(P) * values[-1])
    return (vectors[:, kept] * np.sqrt(values[kept])).T, data_error, lost
