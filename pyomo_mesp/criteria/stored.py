"""Compatibility with the criteria that release 0.1.0 stored in its pickles and checkpoints.

That release wrote every criterion but plain entropy as a sum of entropies, which is here called the
*old form*. An entropy is the log-determinant of a principal submatrix of a covariance. *Targets*
are variables that cannot be chosen, and about which the chosen ones should give information.

``upgraded`` converts an unpickled old form to a present criterion. ``digested`` goes the other way,
because a checkpoint recognises its problem by a hash (digest) of the old form's arrays. That
repeats the release's arithmetic to the last bit, so none of the arithmetic or constants here may
change with the rest of the package.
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
# Release 0.1.0 added this share of each candidate's variance as noise, if the joint covariance of
# the candidates and the targets was singular.
_OLD_NOISE_SHARE = 1e-9


class EntropyTerm:
    """An old term: the entropy of the chosen ``variables`` or, if ``flipped``, of the unchosen."""

    covariance: Covariance
    variables: Indices
    flipped: bool


class RemoteTerm(EntropyTerm):
    """An old term: the entropy of the chosen variables, minus their entropy given the targets.

    ``remote`` is the covariance given the targets.
    """

    remote: Covariance


class DesignTerm(EntropyTerm):
    """An old term for a D-optimal design.

    Attributes:
        basis: The candidates' rows and then the prior's rows, after a change of parameters that
            makes the columns orthonormal.
        noise: About the size of the rounding error in ``basis``.
    """

    basis: Array
    noise: float


class EntropySum:
    """An old criterion, as it is unpickled: ``constant`` plus the sum of the ``terms``."""

    n: int
    labels: list[Hashable]
    terms: tuple[EntropyTerm, ...]
    constant: float


class _OldForm(NamedTuple):
    """The parts of a criterion's old form that enter a checkpoint's digest.

    Attributes:
        terms: For each term, its variables, its ``flipped`` flag and its matrices.
        exact: Whether release 0.1.0 computed accurate values from this form. It did not if the data
            were ill-conditioned.
    """

    terms: list[tuple[Indices, bool, list[Array]]]
    constant: float = 0.0
    exact: bool = True


# For each criterion that ``upgraded`` made, the old form that was in the pickle.
_PICKLED: WeakKeyDictionary[Criterion, _OldForm] = WeakKeyDictionary()


def upgraded(old: Any) -> Criterion | None:
    """Convert the object that a block of release 0.1.0 pickled into a present criterion.

    Returns None if the object is the user's raw data, from which no criterion had been built yet.
    """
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
        new = _upgraded_with_targets(old, first)
        exact = _least_unexplained_share(first.remote, first.covariance) > 1e-6
    else:
        new = AboutTheRest(_embedded(first.covariance.matrix, first.variables, old.labels))
        exact = True
    terms = [
        (
            term.variables,
            term.flipped,
            [
                covariance.matrix
                for covariance in (term.covariance, vars(term).get("remote"))
                if covariance
            ],
        )
        for term in old.terms
    ]
    _PICKLED[new] = _OldForm(terms, old.constant, exact)
    return new


def _embedded(C: Array, variables: Indices, labels: list[Hashable]) -> Covariance:
    """Return a covariance of all the labels, which is C on ``variables`` and zero elsewhere."""
    whole = np.zeros((len(labels), len(labels)))
    whole[np.ix_(variables, variables)] = C
    covariance = Covariance(whole)
    covariance.labels = labels
    return covariance


def _least_unexplained_share(remote: Covariance, covariance: Covariance) -> float:
    """The least share of variance that the targets leave in any combination of candidates.

    It is measured as the smallest eigenvalue of ``remote``, the covariance given the targets, after
    scaling each variable by its unconditional standard deviation.
    """
    root = np.sqrt(covariance.variances)
    return float(np.linalg.eigvalsh(remote.matrix / root / root[:, None])[0])


def _upgraded_with_targets(old: EntropySum, term: RemoteTerm) -> Criterion:
    """Convert an old criterion for the information about targets.

    The pickle has the candidates' covariance with and without conditioning on the targets, but not
    the targets themselves. So this constructs independent targets that explain the same covariance.
    Any noise that the release added is removed.
    """
    C = term.covariance.matrix
    root = np.sqrt(term.covariance.variances)
    values, vectors = np.linalg.eigh((C - term.remote.matrix) / root / root[:, None])
    W = (vectors * np.sqrt(np.maximum(values, 0.0)) * root[:, None])[
        :, values >= min(1e-12, values[-1])
    ]
    if (
        0.99
        < (share := _least_unexplained_share(term.remote, term.covariance)) / _OLD_NOISE_SHARE
        < 1.01
    ):
        C = C - np.diag(share * root**2)
    targets = old.n + np.arange(W.shape[1])
    joint = np.block([[C, W], [W.T, np.eye(len(targets))]])
    labels = [*old.labels, *(("target", k) for k in range(len(targets)))]
    return AboutTargets(_embedded(joint, np.append(term.variables, targets), labels), targets)


def digested(
    blocks: Sequence[Criterion], weights: Sequence[float], s: int, columns: Sequence[int]
) -> tuple[list[np.ndarray], bool]:
    """Return the arrays that release 0.1.0 hashed for this objective, and an accuracy flag.

    The flag is False if that release's values of the criteria were inexact, so that its proof
    cannot be trusted.

    Args:
        blocks: The criterion of each of the model's blocks.
        weights: Their weights in the objective.
        s: The size of the subset.
        columns: The indices of the variables that hold the blocks' values. It is empty unless there
            are several blocks and they have such variables.
    """
    if isinstance(blocks[0], Entropy):
        return [blocks[0].covariance.matrix], True
    arrays = []
    constant = 0.0
    exact = True
    for block, weight in zip(blocks, weights, strict=True):
        is_wrapped = type(block) is WeightedSum
        criterion, places, _, size = (
            block.parts[0] if type(block) is WeightedSum else (block, np.arange(block.n), 1, s)
        )
        if not is_wrapped and criterion.n > len(criterion.labels):
            criterion = Repeats.of(criterion).once
            size = None
        form = _PICKLED.get(criterion) or _old_form(criterion)
        weight = 0.0 if columns else weight
        constant = constant + form.constant * weight
        exact = exact and form.exact
        for variables, flipped, matrices in form.terms:
            count = (size or 0) * (len(variables) == criterion.n)
            arrays += [places[variables], np.array([weight, flipped, count]), *matrices]
    return [np.array([constant, *columns]), *arrays], exact


def _old_form(criterion: Criterion) -> _OldForm:
    """Rebuild a criterion's old form. It has no terms if release 0.1.0 lacked the criterion."""
    every = np.arange(criterion.n)
    if isinstance(criterion, Entropy):
        return _OldForm([(every, False, [criterion.covariance.matrix])])
    if isinstance(criterion, AboutTheRest):
        entropy, varying, *_ = criterion.terms[0]
        C = cast(Entropy, entropy).covariance.matrix
        root = np.sqrt(C.diagonal())
        pivots = lapack.dpstrf((C / root / root[:, None]).T, tol=0.0)[0].diagonal() ** 2
        whole = float(np.log(pivots).sum() + np.log(C.diagonal()).sum())
        return _OldForm([(varying, False, [C]), (varying, True, [C])], -whole, pivots[-1] > 1e-7)
    if isinstance(criterion, RowDesign) and criterion.data[0].ndim == 2:
        stacked = np.vstack((criterion.data[0], prior_root(criterion.data[1])))
        n, m = criterion.data[0].shape
        units = np.linalg.norm(stacked, axis=0)
        Q, R, _ = qr(stacked / units, mode="economic", pivoting=True)
        C = (1.0 + 8 * (len(stacked) + m) * _EPS) * np.eye(n) - Q[:n] @ Q[:n].T
        pivots = np.abs(R.diagonal())
        constant = 2.0 * float(np.log(pivots).sum() + np.log(units).sum())
        return _OldForm(
            [(every, True, [Covariance(C).matrix])], constant, _EPS / pivots.min() < 1e-10
        )
    if isinstance(criterion, AboutTargets):
        return _old_form_with_targets(criterion)
    return _OldForm([])


def _old_form_with_targets(criterion: AboutTargets) -> _OldForm:
    """Rebuild the old form of the information about targets, with the noise that it added."""
    covariance = criterion.joint
    varying = (covariance.variances[criterion.candidates] > 0).nonzero()[0]
    targets = _independent(covariance, criterion.aimed)
    others = criterion.candidates[varying]
    joint = covariance.block(np.append(targets, others))
    k = len(targets)
    if len(_independent(covariance, np.append(targets, others))) < len(joint):
        joint[k:, k:] += np.diag(
            _OLD_NOISE_SHARE * joint.diagonal()[k:] + 2 * covariance.ridge[others]
        )
    unconditional = Covariance(joint[k:, k:])
    remote = Covariance(schur(joint, k)[0])
    return _OldForm(
        [(varying, False, [unconditional.matrix, remote.matrix])],
        0.0,
        _least_unexplained_share(remote, unconditional) > 1e-6,
    )


def _independent(covariance: CovarianceForm, rows: Indices) -> Indices:
    """A largest linearly independent set among these variables, as release 0.1.0 chose it."""
    rows = rows[covariance.variances[rows] > 0]
    if len(rows) < 2 or covariance.invertible:
        return rows
    root = np.sqrt(covariance.variances[rows])
    floor = float((covariance.noise[rows] / root**2).max())
    _, order, rank, _ = lapack.dpstrf(covariance.block(rows) / root / root[:, None], tol=8 * floor)
    return rows[order[:rank] - 1]
