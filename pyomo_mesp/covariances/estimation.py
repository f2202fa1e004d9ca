"""From a table of readings, with or without gaps, to correlations and standard deviations."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from pyomo_mesp.covariances import em
from pyomo_mesp.covariances.components import principal_factor
from pyomo_mesp.covariances.dense import Covariance, symmetric
from pyomo_mesp.support.arrays import Array, Mask
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.messages import listing, option

GAPS = ("em", "complete", "pairwise", "mean")
# The pairwise estimate needs several n-by-n arrays and a factorization.
_PAIRWISE_ORDER = 4000
# A variable with gaps rests on little data below this share of the rows, or below this many.
_THIN_SHARE = 0.5
_THIN_COUNT = 20


class Estimate(NamedTuple):
    """``Z`` has the readings as centred columns of norm 1 or less, with their gaps filled."""

    correlations: Array
    deviations: Array
    varies: Mask
    Z: Array


class _Centred(NamedTuple):
    """Z has columns of norm 1 and zeros in its gaps. ``missing`` is a sentence on those."""

    Z: Array
    known: Mask
    varies: Mask
    deviations: Array
    missing: str


def _centred(X: Array, labels: list[Hashable], gaps: str, notes: list[str]) -> _Centred:
    """X is overwritten."""
    known = ~np.isnan(X)
    missing = f"{known.size - known.sum():,} of {known.size:,} readings are missing."
    if gaps == "complete" and not known.all():
        X = _complete_rows(X, known)
        notes.append(f"{missing} Only the {len(X):,} rows that have none missing were used.")
        known = np.ones(X.shape, bool)
    counts = known.sum(axis=0)
    varies = np.nanmax(X, axis=0) > np.nanmin(X, axis=0)
    if not varies.all():
        constant = listing(labels[j] for j in np.flatnonzero(~varies))
        notes.append(f"These never vary, so they cannot be chosen: {constant}.")
    X -= np.nanmean(X, axis=0)
    X[~(known & varies)] = 0.0
    norms = np.linalg.norm(X, axis=0)
    X /= np.where(norms > 0, norms, 1.0)
    return _Centred(X, known, varies, norms / np.sqrt(counts - 1), missing)


def estimate_factor(
    X: Array, labels: list[Hashable], gaps: str, rank: int, standardize: bool, notes: list[str]
) -> tuple[Array, Array, Array]:
    """The leading components as a factor of the covariance, the variances, and ``Estimate.Z``."""
    Z, known, varies, deviations, missing = _centred(X, labels, gaps, notes)
    if gaps == "pairwise" and not known.all():
        raise InvalidInputError(f"Pairwise covariances have no factor. Use {option('gaps', 'em')}.")
    deviations = varies.astype(float) if standardize else deviations
    # Readings of a variable with gaps keep their size, so that the fit can fill those in.
    sizes = np.sqrt((known.sum(axis=0) - 1) / (len(Z) - 1)) if gaps == "em" else 1.0
    F, share = principal_factor(Z * (deviations * sizes), known | ~varies, rank, gaps == "em")
    if not known.all():
        how = "from the components" if gaps == "em" else "with its variable's mean"
        notes.append(f"{missing} Each gap was filled {how}.")
    notes.append(f"Kept {rank} principal components, which have {share:.2%} of the variance.")
    return F, deviations**2, Z


def estimate(X: Array, labels: list[Hashable], gaps: str, notes: list[str]) -> Estimate:
    """X is overwritten."""
    X, known, varies, deviations, missing = _centred(X, labels, gaps, notes)
    counts = known.sum(axis=0)
    if gaps == "em" and not known[:, varies].all():
        C, deviations, how = _by_em(X, known, varies, deviations)
    else:
        C = symmetric(X.shape[1], lambda rows, columns: X[:, rows].T @ X[:, columns])
        how = ""
        if gaps != "em" and not known.all():
            C, how = _simply(C, X, known, gaps)
    if how:
        notes.append(f"{missing} {how}")
        thin = (counts < len(X)) & (counts < max(_THIN_SHARE * len(X), _THIN_COUNT))
        if thin.any():
            order = [j for j in np.argsort(counts, kind="stable") if thin[j]]
            shown = ", ".join(f"{labels[j]!r} ({counts[j]:,})" for j in order[:20])
            more = f", and {len(order) - 20} more" * (len(order) > 20)
            notes.append(f"These rest on little data, of {len(X):,} rows: {shown}{more}.")
    return Estimate(C, deviations, varies, X)


def _complete_rows(X: Array, known: Mask) -> Array:
    if (rows := known.all(axis=1)).sum() < 2:
        raise InvalidInputError(
            f"Only {rows.sum()} of {len(X):,} rows have no gap, and two are needed. Use "
            f"{option('gaps', 'em')}."
        )
    return X[rows]


def _by_em(Z: Array, known: Mask, varies: Mask, deviations: Array) -> tuple[Array, Array, str]:
    count, n = Z.shape
    found = em.complete(Z[:, varies] * np.sqrt(known.sum(axis=0) - 1)[varies], known[:, varies])
    Z[:, varies] = found.filled
    C = symmetric(n, lambda rows, columns: Z[:, rows].T @ Z[:, columns])
    inner = varies.nonzero()[0]
    C[(inner, inner) if found.spread.ndim == 1 else np.ix_(inner, inner)] += found.spread
    norms = np.sqrt(np.where(varies, C.diagonal(), 1.0))
    for row, norm in zip(C, norms, strict=True):
        row /= norm * norms
    Z /= norms
    if not found.rounds:
        how = (
            f"With over {em.MAX_ORDER:,} variables, each gap was filled by one regression on the "
            "variables most like its own, in place of the whole EM algorithm."
        )
    else:
        how = "The covariance was estimated by maximum likelihood (EM)"
        how += ", regularised as rows are few" * (found.prior > 0)
        how += "." if found.converged else f", stopped after {found.rounds} rounds."
    return C, deviations * norms / np.sqrt(count - 1), how


def _simply(C: Array, Z: Array, known: Mask, gaps: str) -> tuple[Array, str]:
    """From the products of centred columns of norm 1, with zeros in the gaps."""
    pairs = gaps == "pairwise"
    if pairs and len(C) <= _PAIRWISE_ORDER and (pairwise := _pairwise(C, Z, known)) is not None:
        return pairwise, (
            "Each covariance uses the rows that have both readings, and the result is positive "
            "semidefinite as it stands."
        )
    return C, (
        f"{'To make the result positive semidefinite, each' if pairs else 'Each'} gap was filled "
        "with its variable's mean, and the variances were kept. That weakens the correlations of "
        f"variables with many gaps, and so favours them, which {option('gaps', 'em')} does not."
    )


def _pairwise(products: Array, Z: Array, known: Mask) -> Array | None:
    """Covariances over the rows that each pair shares, if together they form a covariance."""
    present = known.astype(float)
    shared = present.T @ present
    sums = Z.T @ present
    if shared.min() < 2:
        return None
    root = np.sqrt(shared.diagonal() - 1)
    C = (products - sums * sums.T / shared) / (shared - 1) * np.outer(root, root)
    try:
        Covariance(C)
    except InvalidInputError:
        return None
    return C


def best_shrinkage(Z: Array) -> float:
    """``sum Var(r_ij) / sum r_ij^2`` over i != j, from the smaller of Z'Z and ZZ'."""
    count = len(Z)
    squares = Z**2
    gram = Z @ Z.T if count < Z.shape[1] else Z.T @ Z
    size = np.vdot(gram, gram) - (squares.sum(axis=0) ** 2).sum()
    spread = (squares.sum(axis=1) ** 2).sum() - np.vdot(squares, squares) - size / count
    return float(np.clip(spread * count / (count - 1) / size, 0, 1)) if size > 0 else 1.0
