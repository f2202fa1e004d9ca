"""D-optimal design as an entropy.

With G = prior + A'A and the hat matrix H = A G^-1 A', leaving out the rows T gives the determinant
det G det (I - H)[T,T].
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.linalg import lapack, qr, svdvals

from pyomo_mesp.covariances.dense import MAX_ORDER, Covariance
from pyomo_mesp.criteria.sums import EntropySum, Term, steadied
from pyomo_mesp.errors import InvalidInputError
from pyomo_mesp.results import Array, Indices
from pyomo_mesp.rounding import EPS

_MEND = "Drop a parameter that the others imply, or give a prior."


def d_optimal(candidates: Any, prior: Any = None) -> EntropySum:
    A, labels = _rows(candidates)
    (n, m), columns = A.shape, getattr(candidates, "columns", None)
    stacked = np.vstack((A, _root(prior, m, columns)))
    units = np.linalg.norm(stacked, axis=0)
    Q, R, _ = qr(stacked / np.where(units > 0, units, 1.0), mode="economic", pivoting=True)
    pivots = np.abs(R.diagonal())
    if (rank := int((pivots > 8 * len(stacked) * EPS).sum())) < m:
        raise InvalidInputError(
            f"All the candidates together determine only {rank} of the {m} parameters, so every "
            f"design is singular. {_MEND}"
        )
    # This much outweighs the rounding in H, whose entries are at most 1.
    C = (1.0 + 8 * (len(stacked) + m) * EPS) * np.eye(n) - Q[:n] @ Q[:n].T
    term = DesignTerm(Covariance(C), np.arange(n), flipped=True, basis=Q, noise=EPS / pivots.min())
    return EntropySum(n, labels, (term,), 2.0 * float(np.log(pivots).sum() + np.log(units).sum()))


def _rows(candidates: Any) -> tuple[Array, list[Hashable]]:
    try:
        values = np.asarray(candidates.toarray() if hasattr(candidates, "toarray") else candidates)
        if values.dtype.kind == "c" or np.ma.is_masked(candidates):
            raise TypeError("they are complex or masked")
        A = values.astype(float)
    except (TypeError, ValueError) as error:
        raise InvalidInputError(f"The candidates must be a matrix of numbers: {error}") from None
    if A.ndim != 2 or not (2 <= len(A) <= MAX_ORDER and A.shape[1]):
        raise InvalidInputError(
            f"The candidates have shape {A.shape}. Give a row for each of 2 to {MAX_ORDER:,} "
            "candidate runs, and a column for each parameter."
        )
    labels = candidates.index.tolist() if hasattr(candidates, "loc") else list(range(len(A)))
    if len(set(labels)) < len(labels):
        raise InvalidInputError("The candidates' labels must be unique, also for repeated runs.")
    if not (np.abs(A) < 1e140).all():
        row = labels[int((np.abs(A) < 1e140).all(axis=1).argmin())]
        raise InvalidInputError(f"The candidate {row!r} has an entry that is NaN, inf or huge.")
    return A, labels


def _root(prior: Any, m: int, columns: Any) -> Array:
    """Rows whose outer products add up to the prior, which is a matrix or a multiple of I."""
    if prior is None:
        return np.zeros((0, m))
    try:
        if hasattr(prior, "columns") and columns is not None:
            prior = prior.loc[columns, columns]
        P = np.asarray(prior, dtype=float)
        P = P * np.eye(m) if P.ndim == 0 else P
        if P.shape != (m, m):
            raise ValueError(f"its shape is {P.shape}")
        P = Covariance(np.pad(P, (0, 1))).matrix[:m, :m]
    except (TypeError, ValueError, KeyError) as error:
        cause = str(error).replace("covariance", "prior")
        raise InvalidInputError(
            f"The prior must be a number, or the information matrix of the {m} parameters: {cause}"
        ) from None
    root = np.sqrt(np.where(P.diagonal() > 0, P.diagonal(), 1.0))
    U, order, rank, _ = lapack.dpstrf(P / root / root[:, None])
    return np.triu(U)[:rank, np.argsort(order)] * root


@dataclass(frozen=True, eq=False)
class DesignTerm(Term):
    """The entropy of the rows that are left out, under I - H.

    Attributes:
        basis: The candidates and then the prior's rows, in units in which G is I.
        noise: The rounding in those.
    """

    basis: Array = field(kw_only=True)
    noise: float = EPS

    def value(self, picks: Indices) -> float:
        """From the rows themselves, as I - H has lost the digits that tell a singular design."""
        rows = np.delete(self.basis, picks, axis=0)
        sigma = svdvals(rows, check_finite=False) if len(rows) >= rows.shape[1] else np.zeros(1)
        singular = sigma[-1] <= 4 * len(self.basis) * self.noise
        return -np.inf if singular else 2.0 * float(np.log(sigma).sum())

    def ranges(self) -> tuple[Array, Array]:
        return np.full(len(self.variables), 4 * np.log(EPS)), super().ranges()[1]

    def matrices(self) -> list[tuple[Array, float]]:
        return [(steadied(self.covariance.dominant(), 1.0), 1.0)]

    def check(self, size: int) -> None:
        rows, m = self.basis.shape
        if size < (least := m - (rows - self.covariance.n)):
            raise InvalidInputError(
                f"s = {size} runs cannot determine {m} parameters, so every design is singular. "
                f"Choose at least {least}, or give a prior."
            )
