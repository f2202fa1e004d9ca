"""Criteria as release 0.1.0 stored them: in its pickles, and in the digests of its checkpoints.

That release wrote every criterion but plain entropy as a sum of entropies. Its arithmetic is done
again here to the last bit, so none of it may change with the rest of the package.
"""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple, cast
from weakref import WeakKeyDictionary

import numpy as np
from scipy.linalg import lapack, qr

from pyomo_mesp.covariances.dense import Covariance
from pyomo_mesp.covariances.factorization import schur
from pyomo_mesp.covariances.form import CovarianceForm
from pyomo_mesp.criteria.design.basis import Basis, prior_root
from pyomo_mesp.criteria.design.runs import RowDesign
from pyomo_mesp.criteria.entropy.criterion import Entropy
from pyomo_mesp.criteria.information.criterion import AboutTheRest
from pyomo_mesp.criteria.information.targets import AboutTargets
from pyomo_mesp.criteria.sums.criterion import WeightedSum
from pyomo_mesp.problem.capabilities import (
    Repeats,
)
from pyomo_mesp.problem.criterion import Criterion
from pyomo_mesp.support.arrays import Array, Indices

_EPS = 2.0**-52
# The share of each variance that was added to candidates that depend on each other.
_NOISE = 1e-9


class EntropyTerm:
    """The entropy of the chosen ``variables`` or, if ``flipped``, of the others."""

    covariance: Covariance
    variables: Indices
    flipped: bool


class RemoteTerm(EntropyTerm):
    """Less their entropy given the targets."""

    remote: Covariance


class DesignTerm(EntropyTerm):
    """``basis`` has the candidates and then the prior's rows, off by about ``noise``."""

    basis: Array
    noise: float


class EntropySum:
    n: int
    labels: list[Hashable]
    terms: tuple[EntropyTerm, ...]
    constant: float


class _Sum(NamedTuple):
    """Each term's variables, flip and matrices. ``exact`` says whether its values were true."""

    terms: list[tuple[Indices, bool, list[Array]]]
    constant: float = 0.0
    exact: bool = True


# What each criterion that came from a pickle was in it.
_PICKLED: WeakKeyDictionary[Criterion, _Sum] = WeakKeyDictionary()


def upgraded(old: Any) -> Criterion | None:
    """The criterion for what a pickled block held. None if that was still the user's data."""
    if not isinstance(old, EntropySum):
        return Entropy(old) if isinstance(old, Covariance) else None
    new: Criterion
    first = old.terms[0]
    if isinstance(first, DesignTerm):
        rows, root = np.split(np.ascontiguousarray(first.basis), [old.n])
        basis = Basis(rows[:, None], root, old.constant, first.noise, first.noise)
        new = RowDesign(basis, old.labels, [rows, root])
        exact = first.noise < 1e-10
    elif isinstance(first, RemoteTerm):
        new = _targets(old, first)
        exact = _least_share(first.remote, first.covariance) > 1e-6
    else:
        new = AboutTheRest(_embedded(first.covariance.matrix, first.variables, old.labels))
        exact = True
    terms = [
        (
            k.variables,
            k.flipped,
            [own.matrix for own in (k.covariance, vars(k).get("remote")) if own],
        )
        for k in old.terms
    ]
    _PICKLED[new] = _Sum(terms, old.constant, exact)
    return new


def _embedded(C: Array, variables: Indices, labels: list[Hashable]) -> Covariance:
    """The covariance of all the labels, of which the others are constant."""
    whole = np.zeros((len(labels), len(labels)))
    whole[np.ix_(variables, variables)] = C
    covariance = Covariance(whole)
    covariance.labels = labels
    return covariance


def _least_share(remote: Covariance, covariance: Covariance) -> float:
    root = np.sqrt(covariance.variances)
    return float(np.linalg.eigvalsh(remote.matrix / root / root[:, None])[0])


def _targets(old: EntropySum, term: RemoteTerm) -> Criterion:
    """The targets were not stored, so independent ones that explain as much stand in for them."""
    C = term.covariance.matrix
    root = np.sqrt(term.covariance.variances)
    values, vectors = np.linalg.eigh((C - term.remote.matrix) / root / root[:, None])
    W = (vectors * np.sqrt(np.maximum(values, 0.0)) * root[:, None])[
        :, values >= min(1e-12, values[-1])
    ]
    if 0.99 < (share := _least_share(term.remote, term.covariance)) / _NOISE < 1.01:
        C = C - np.diag(share * root**2)
    targets = old.n + np.arange(W.shape[1])
    joint = np.block([[C, W], [W.T, np.eye(len(targets))]])
    labels = [*old.labels, *(("target", k) for k in range(len(targets)))]
    return AboutTargets(_embedded(joint, np.append(term.variables, targets), labels), targets)


def digested(
    blocks: Sequence[Criterion], weights: Sequence[float], s: int, columns: Sequence[int]
) -> tuple[list[np.ndarray], bool]:
    """The arrays in a checkpoint's digest, and whether its search had true values to go by.

    ``columns`` are those of the blocks' values, if there are several blocks and they have any.
    """
    if isinstance(blocks[0], Entropy):
        return [blocks[0].covariance.matrix], True
    arrays = []
    constant = 0.0
    exact = True
    for block, weight in zip(blocks, weights, strict=True):
        placed = type(block) is WeightedSum
        own, places, _, size = block.parts[0] if placed else (block, np.arange(block.n), 1, s)  # type: ignore[attr-defined]
        if not placed and own.n > len(own.labels):
            own = Repeats.of(own).once
            size = None
        form = _PICKLED.get(own) or _as_sum(own)
        weight = 0.0 if columns else weight
        constant = constant + form.constant * weight
        exact = exact and form.exact
        for variables, flipped, matrices in form.terms:
            count = (size or 0) * (len(variables) == own.n)
            arrays += [places[variables], np.array([weight, flipped, count]), *matrices]
    return [np.array([constant, *columns]), *arrays], exact


def _as_sum(criterion: Criterion) -> _Sum:
    every = np.arange(criterion.n)
    if isinstance(criterion, Entropy):
        return _Sum([(every, False, [criterion.covariance.matrix])])
    if isinstance(criterion, AboutTheRest):
        entropy, varying, *_ = criterion.terms[0]
        C = cast(Entropy, entropy).covariance.matrix
        root = np.sqrt(C.diagonal())
        pivots = lapack.dpstrf((C / root / root[:, None]).T, tol=0.0)[0].diagonal() ** 2
        whole = float(np.log(pivots).sum() + np.log(C.diagonal()).sum())
        return _Sum([(varying, False, [C]), (varying, True, [C])], -whole, pivots[-1] > 1e-7)
    if isinstance(criterion, RowDesign) and criterion.data[0].ndim == 2:
        stacked = np.vstack((criterion.data[0], prior_root(criterion.data[1])))
        n, m = criterion.data[0].shape
        units = np.linalg.norm(stacked, axis=0)
        Q, R, _ = qr(stacked / units, mode="economic", pivoting=True)
        C = (1.0 + 8 * (len(stacked) + m) * _EPS) * np.eye(n) - Q[:n] @ Q[:n].T
        pivots = np.abs(R.diagonal())
        constant = 2.0 * float(np.log(pivots).sum() + np.log(units).sum())
        return _Sum([(every, True, [Covariance(C).matrix])], constant, _EPS / pivots.min() < 1e-10)
    if isinstance(criterion, AboutTargets):
        return _targets_as_sum(criterion)
    return _Sum([])


def _targets_as_sum(criterion: AboutTargets) -> _Sum:
    covariance = criterion.joint
    varying = (covariance.variances[criterion.candidates] > 0).nonzero()[0]
    targets = _independent(covariance, criterion.aimed)
    others = criterion.candidates[varying]
    joint = covariance.block(np.append(targets, others))
    k = len(targets)
    if len(_independent(covariance, np.append(targets, others))) < len(joint):
        joint[k:, k:] += np.diag(_NOISE * joint.diagonal()[k:] + 2 * covariance.ridge[others])
    own = Covariance(joint[k:, k:])
    remote = Covariance(schur(joint, k)[0])
    return _Sum(
        [(varying, False, [own.matrix, remote.matrix])], 0.0, _least_share(remote, own) > 1e-6
    )


def _independent(covariance: CovarianceForm, rows: Indices) -> Indices:
    rows = rows[covariance.variances[rows] > 0]
    if len(rows) < 2 or covariance.invertible:
        return rows
    root = np.sqrt(covariance.variances[rows])
    floor = float((covariance.noise[rows] / root**2).max())
    _, order, rank, _ = lapack.dpstrf(covariance.block(rows) / root / root[:, None], tol=8 * floor)
    return rows[order[:rank] - 1]
