"""From a table of readings, with or without gaps, to correlations and standard deviations.

X is the table, with a row for each observation, a column for each variable, and NaN for each *gap*
(missing reading). The mask ``known`` is False at the gaps. The argument ``gaps`` says how to treat
them: "em" estimates them by expectation-maximisation, "complete" drops the rows that have any,
"pairwise" uses for each pair of variables the rows that have both, and "mean" fills in each
variable's mean. Sentences for the user about what was done are appended to the list ``notes``.
"""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from pyomo_mesp.covariances import em
from pyomo_mesp.covariances.components import principal_factor
from pyomo_mesp.covariances.dense import Covariance, symmetric
from pyomo_mesp.support.arrays import Array, Mask
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.messages import listing, option


class CovarianceEstimationParams:
    """The limits for estimating a covariance from readings with gaps.

    Attributes:
        pairwise_order: The most variables for the pairwise estimate, which needs several n-by-n
            arrays and a factorization. With more, the gaps are filled with the means.
        few_readings_share: A note names each variable that has readings in less than this share of
            the rows.
        few_readings_count: The note also names each variable that has gaps and fewer readings than
            this.
    """

    pairwise_order = 4000
    few_readings_share = 0.5
    few_readings_count = 20


GAPS = ("em", "complete", "pairwise", "mean")


class Estimate(NamedTuple):
    """An estimated covariance, as correlations and standard deviations.

    Attributes:
        varies: Marks the variables whose readings are not all equal.
        Z: The readings with their gaps filled, as centred columns of norm at most 1.
    """

    correlations: Array
    deviations: Array
    varies: Mask
    Z: Array


class _Centred(NamedTuple):
    """A table of readings after centring and scaling.

    Attributes:
        Z: The centred columns, scaled to norm 1, with zeros in the gaps.
        known: Marks the readings that are present.
        varies: Marks the variables whose readings are not all equal. The other columns are zero.
        deviations: Each variable's standard deviation.
        missing: A sentence for the user that says how many readings are missing.
    """

    Z: Array
    known: Mask
    varies: Mask
    deviations: Array
    missing: str


def _centred(X: Array, labels: list[Hashable], gaps: str, notes: list[str]) -> _Centred:
    """Centre and scale the columns of X, overwriting it. "complete" first drops rows with gaps."""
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
    """Estimate a low-rank covariance from the leading ``rank`` principal components of X.

    X is overwritten.

    Returns:
        A factor F such that F F' approximates the covariance, each variable's whole variance, and
        the readings as centred columns of norm 1 with zeros in the gaps. If ``standardize`` is
        True, the first two describe the variables scaled to variance 1.
    """
    Z, known, varies, deviations, missing = _centred(X, labels, gaps, notes)
    if gaps == "pairwise" and not known.all():
        raise InvalidInputError(f"Pairwise covariances have no factor. Use {option('gaps', 'em')}.")
    deviations = varies.astype(float) if standardize else deviations
    # Scaling to norm 1 enlarged the readings of a variable with gaps. Undo that if the fit will
    # fill the gaps, since the filled values then supply the rest of the norm.
    sizes = np.sqrt((known.sum(axis=0) - 1) / (len(Z) - 1)) if gaps == "em" else 1.0
    F, share = principal_factor(Z * (deviations * sizes), known | ~varies, rank, gaps == "em")
    if not known.all():
        how = "from the components" if gaps == "em" else "with its variable's mean"
        notes.append(f"{missing} Each gap was filled {how}.")
    notes.append(f"Kept {rank} principal components, which have {share:.2%} of the variance.")
    return F, deviations**2, Z


def estimate(X: Array, labels: list[Hashable], gaps: str, notes: list[str]) -> Estimate:
    """Estimate the correlations and standard deviations of X's columns. X is overwritten."""
    X, known, varies, deviations, missing = _centred(X, labels, gaps, notes)
    counts = known.sum(axis=0)
    if gaps == "em" and not known[:, varies].all():
        C, deviations, how = _by_em(X, known, varies, deviations)
    else:
        C = symmetric(X.shape[1], lambda rows, columns: X[:, rows].T @ X[:, columns])
        how = ""
        if gaps != "em" and not known.all():
            C, how = _pairwise_or_mean(C, X, known, gaps)
    if how:
        notes.append(f"{missing} {how}")
        thin = (counts < len(X)) & (
            counts
            < max(
                CovarianceEstimationParams.few_readings_share * len(X),
                CovarianceEstimationParams.few_readings_count,
            )
        )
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
    """Estimate by expectation-maximisation, and fill the gaps of Z in place.

    Returns:
        The correlations, the revised standard deviations, and a sentence on the method.
    """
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
            f"With over {em.EMParams.max_order:,} variables, each gap was filled by one regression "
            "on the variables most like its own, in place of the whole EM algorithm."
        )
    else:
        how = "The covariance was estimated by maximum likelihood (EM)"
        how += ", regularised as rows are few" * (found.prior > 0)
        how += "." if found.converged else f", stopped after {found.rounds} rounds."
    return C, deviations * norms / np.sqrt(count - 1), how


def _pairwise_or_mean(C: Array, Z: Array, known: Mask, gaps: str) -> tuple[Array, str]:
    """The correlations for the "pairwise" or "mean" treatment of gaps, and a sentence on them.

    Z has centred columns of norm 1 with zeros in the gaps, and C is Z'Z. So C is already the "mean"
    estimate. It is also returned if the pairwise estimate is too large or is not valid.
    """
    pairs = gaps == "pairwise"
    if (
        pairs
        and len(C) <= CovarianceEstimationParams.pairwise_order
        and (pairwise := _pairwise(C, Z, known)) is not None
    ):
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
    """Each pair's covariance over the rows that have both readings, in standardised units.

    ``products`` is Z'Z. Returns None if some pair shares fewer than two rows, or if the matrix is
    not positive semidefinite.
    """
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
    """The share, from 0 to 1, by which to shrink the sample correlations r_ij towards zero.

    It is ``sum Var(r_ij) / sum r_ij^2`` over i != j, which minimises the estimated squared error. Z
    has centred columns of norm at most 1. Only the smaller of Z'Z and ZZ' is formed.
    """
    count = len(Z)
    squares = Z**2
    gram = Z @ Z.T if count < Z.shape[1] else Z.T @ Z
    size = np.vdot(gram, gram) - (squares.sum(axis=0) ** 2).sum()
    spread = (squares.sum(axis=1) ** 2).sum() - np.vdot(squares, squares) - size / count
    return float(np.clip(spread * count / (count - 1) / size, 0, 1)) if size > 0 else 1.0
