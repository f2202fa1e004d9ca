"""The change to parameters in which all the candidates and the prior together have information I.

Raw powers, such as those of calendar years, are ill-conditioned only in their basis. Any triangular
T changes every log-determinant by the same known constant, so T may be rough, as long as the
product A T is not.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack, qr

from pyomo_mesp.errors import InvalidInputError
from pyomo_mesp.results import Array
from pyomo_mesp.rounding import EPS, congruence, precise_product

_CENTRE = "Centre and scale each factor before you take its powers or products"
# A plain product is accurate enough for a change of basis that magnifies by less than this.
_MILD = 100.0
# The most that the rounding which the data came with may move a row, in the new basis.
_MOST_DOUBT = 1e-4


class Basis(NamedTuple):
    """ldet(prior + A[S]'A[S]) is ``constant`` + ldet(root'root + rows[S]'rows[S]).

    Attributes:
        error: A bound on the norm of the rounding in ``rows`` and ``root``.
        doubt: The same for the rounding that the data came with. Less than that counts as zero.
    """

    rows: Array
    root: Array
    constant: float
    error: float
    doubt: float


def prior_root(P: Array) -> Array:
    """Rows whose outer products add up to P."""
    root = np.sqrt(np.where(P.diagonal() > 0, P.diagonal(), 1.0))
    U, order, rank, _ = lapack.dpstrf(P / root / root[:, None])
    return np.triu(U)[:rank, np.argsort(order)] * root


def whitened(A: Array, P: Array) -> Basis:
    (n, m), stacked = A.shape, np.vstack((A, prior_root(P)))
    # Powers of two change no digit.
    units = np.ldexp(1.0, -np.frexp(np.linalg.norm(stacked, axis=0))[1])
    stacked, P = stacked * units, P * units * units[:, None]
    R, order = qr(stacked, mode="r", pivoting=True, check_finite=False)
    rank = int((np.abs(R.diagonal()) > 4 * min(len(stacked), 1000) * EPS).sum())
    if rank < m:
        raise InvalidInputError(
            f"All the candidates together determine only {rank} of the {m} parameters, so every "
            f"design is singular. Drop a parameter that the others imply, or give a prior. If the "
            f"columns are merely alike, as powers of a year are: {_CENTRE.lower()}."
        )
    inverse = lapack.dtrtri(R[:m])[0]
    T, size = inverse[np.argsort(order)], float(np.linalg.norm(inverse))
    precise = size > _MILD * np.sqrt(m)
    B = precise_product(stacked, T)[0] if precise else stacked @ T
    error = EPS * np.sqrt(m) * (1.0 if precise else m * size)
    doubt = EPS * float(np.linalg.norm(T[_is_rounded(stacked[:n])]))
    root, more = _corrected(B[n:], P, T)
    if doubt + more > _MOST_DOUBT:
        raise InvalidInputError(
            "The columns are so nearly dependent that the rounding in their last digits decides "
            f"the determinant. {_CENTRE}, and give any prior in those units."
        )
    constant = -2.0 * float(np.log(np.abs(inverse.diagonal())).sum() + np.log(units).sum())
    return Basis(np.ascontiguousarray(B[:n]), root, constant, error, doubt)


def _is_rounded(A: Array) -> np.ndarray:
    """For each column: whether it uses its last bits, as exact data hardly ever do."""
    return (np.ldexp(np.frexp(A)[0], 50) % 1 != 0).any(axis=0)


def _corrected(root: Array, P: Array, T: Array) -> tuple[Array, float]:
    """The prior's root in the new basis, and how much rounding the prior came with.

    Factorising it in the old basis has cost digits, unless it is diagonal or the change is mild.
    """
    if np.array_equal(P, np.diag(P.diagonal())):
        return root, 0.0
    exact = congruence(T, P)
    if np.abs(exact - root.T @ root).max() <= 1e-13:
        return root, 0.0
    values, vectors = np.linalg.eigh(exact)
    rounded = np.abs(P) * _is_rounded(P)
    doubt = max(EPS * float(np.trace(np.abs(T).T @ rounded @ np.abs(T))), -float(values[0]))
    kept = values > max(doubt, 8 * len(P) * EPS * values[-1])
    return (vectors[:, kept] * np.sqrt(values[kept])).T, doubt
