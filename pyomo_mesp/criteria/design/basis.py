"""The change to parameters in which all the candidates and the prior together have information I.

Raw powers, such as those of calendar years, are ill-conditioned only in their basis. Any triangular
T changes every log-determinant by the same known constant, so T may be rough, as long as the
product A T is not.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack, qr

from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.rounding import EPS, congruence, precise_product

_CENTRE = "Centre and scale each factor before you take its powers or products"
# A plain product is accurate enough for a change of basis that magnifies by less than this.
_MILD = 100.0
# The most that the rounding which the data came with may move a row, in the new basis.
_MOST_DOUBT = 1e-4


class Basis(NamedTuple):
    """A design's value is ``constant`` plus the ldet of the information in ``root`` and its rows.

    Attributes:
        rows: For each candidate, rows whose outer products add up to its information.
        error: A bound on the norm of the rounding in ``rows`` and ``root``.
        doubt: The same for the rounding that the data came with. Less than that counts as zero.
        lost: A bound on the norm of the information that finding the rows and the root may have
            dropped.
    """

    rows: Array
    root: Array
    constant: float
    error: float
    doubt: float
    lost: float = 0.0


def prior_root(P: Array) -> Array:
    """Rows whose outer products add up to P."""
    root = np.sqrt(np.where(P.diagonal() > 0, P.diagonal(), 1.0))
    U, order, rank, _ = lapack.dpstrf(P / root / root[:, None])
    return np.triu(U)[:rank, np.argsort(order)] * root


def whitened(A: Array, P: Array) -> Basis:
    """For candidates that are the rows of A, and the prior P."""
    n, m = A.shape
    stacked = np.vstack((A, prior_root(P)))
    units, T, constant = _change(stacked)
    stacked = stacked * units
    size = float(np.linalg.norm(T))
    precise = size > _MILD * np.sqrt(m)
    B = precise_product(stacked, T)[0] if precise else stacked @ T
    error = EPS * np.sqrt(m) * (1.0 if precise else m * size)
    doubt = EPS * float(np.linalg.norm(T[_is_rounded(stacked[:n])]))
    root, more, lost = _corrected(B[n:], P * units * units[:, None], T)
    _check_doubt(doubt + more)
    return Basis(np.ascontiguousarray(B[:n, None]), root, constant, error, doubt, lost)


def in_basis(A: Array, P: Array, rows: Array) -> Array:
    """Any rows in the parameters that ``whitened`` takes."""
    units, T, _ = _change(np.vstack((A, prior_root(P))))
    precise = np.linalg.norm(T) > _MILD * np.sqrt(len(T))
    return precise_product(rows * units, T)[0] if precise else (rows * units) @ T


def whitened_matrices(F: Array, P: Array) -> Basis:
    """For candidates that each bring the information matrix F_i."""
    m = len(P)
    prior = prior_root(P)
    units, T, constant = _change(np.vstack((prior_root(F.sum(axis=0)), prior)))
    F = F * units * units[:, None]
    size = float(np.linalg.norm(T))
    precise = size > _MILD * np.sqrt(m)
    G = np.array([congruence(T, own) for own in F]) if precise else T.T @ F @ T
    values, vectors = np.linalg.eigh(G)
    # An eigenvalue within the rounding of its matrix is zero.
    magnified = np.einsum("ijk,jk->i", np.abs(F), np.abs(T) @ np.abs(T).T)
    rounded = _is_rounded(F.reshape(len(F), -1).T) | (not precise)
    noise = EPS * (4 * m * values[:, -1] + 2 * magnified * rounded)
    root = precise_product(prior * units, T)[0]
    root, more, lost = _corrected(root, P * units * units[:, None], T)
    _check_doubt(float(np.maximum(noise, -values[:, 0]).sum()) + more)
    kept = values > np.maximum(noise, -2 * values[:, 0])[:, None]
    rows = (vectors * np.sqrt(values * kept)[:, None]).mT[:, -max(kept.sum(axis=1).max(), 1) :]
    lost += float((noise + np.abs(values * ~kept).max(axis=1)).sum())
    return Basis(np.ascontiguousarray(rows), root, constant, m * EPS, m * EPS, lost)


def _change(stacked: Array) -> tuple[Array, Array, float]:
    """Units and a triangular T that make these rows about orthonormal, and the ldet lost."""
    # Powers of two change no digit.
    m = stacked.shape[1]
    units = np.ldexp(1.0, -np.frexp(np.linalg.norm(stacked, axis=0))[1])
    padded = np.vstack((stacked * units, np.zeros(m)))
    R, order = qr(padded, mode="raw", pivoting=True, check_finite=False)[1:]
    rank = int((np.abs(R.diagonal()) > 4 * min(len(stacked), 1000) * EPS).sum())
    if rank < m:
        raise InvalidInputError(
            f"All the candidates together determine only {rank} of the {m} parameters, so every "
            f"design is singular. Drop a parameter that the others imply, or give a prior. If the "
            f"columns are merely alike, as powers of a year are: {_CENTRE.lower()}."
        )
    inverse = lapack.dtrtri(R[:m])[0]
    constant = -2.0 * float(np.log(np.abs(inverse.diagonal())).sum() + np.log(units).sum())
    return units, inverse[np.argsort(order)], constant


def _check_doubt(doubt: float) -> None:
    if doubt > _MOST_DOUBT:
        raise InvalidInputError(
            "The columns are so nearly dependent that the rounding in their last digits decides "
            f"the determinant. {_CENTRE}, and give any prior in those units."
        )


def _is_rounded(A: Array) -> np.ndarray:
    """For each column: whether it uses its last bits, as exact data hardly ever do."""
    return (np.ldexp(np.frexp(A)[0], 50) % 1 != 0).any(axis=0)


def _corrected(root: Array, P: Array, T: Array) -> tuple[Array, float, float]:
    """The prior's root in the new basis, the rounding that the prior came with, and what is lost.

    Factorising it in the old basis has cost digits, unless it is diagonal or the change is mild.
    """
    if np.array_equal(P, np.diag(P.diagonal())):
        return root, 0.0, 0.0
    exact = congruence(T, P)
    if np.abs(missed := exact - root.T @ root).max() <= 1e-13:
        return root, 0.0, float(np.linalg.norm(missed))
    values, vectors = np.linalg.eigh(exact)
    rounded = np.abs(P) * _is_rounded(P)
    doubt = max(EPS * float(np.trace(np.abs(T).T @ rounded @ np.abs(T))), -float(values[0]))
    kept = values > max(doubt, 8 * len(P) * EPS * values[-1])
    lost = float(np.abs(values * ~kept).max() + EPS * len(P) * values[-1])
    return (vectors[:, kept] * np.sqrt(values[kept])).T, doubt, lost
