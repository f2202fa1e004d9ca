"""Mutual information, with the unchosen or with targets, in units of ldet: twice the nats."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.linalg import lapack

from pyomo_mesp.covariances.dense import Covariance, label_mask
from pyomo_mesp.criteria.sums import EntropySum, Term, schur, steadied
from pyomo_mesp.errors import DomainError, InvalidInputError
from pyomo_mesp.results import Array, Indices

# The noise, as a share of each variance, that keeps dependent candidates apart.
_NOISE = 1e-9
# A subset that leaves a target no more than this many times that noise determines it.
_EXACT = 1e3
_MEND = "Add the variance of the measurement noise to the diagonal, as a nugget."


def information(covariance: Covariance, targets: Any = None) -> EntropySum:
    if targets is None:
        return _with_the_unchosen(covariance)
    if isinstance(targets, str) or not isinstance(targets, Iterable):
        targets = [targets]
    aimed = label_mask("targets", targets, covariance.labels, covariance.n)
    if not 0 < aimed.sum() < covariance.n - 1:
        raise InvalidInputError(
            f"There are {aimed.sum()} targets among {covariance.n} variables. Name at least one, "
            "and leave at least two candidates."
        )
    return _with_targets(covariance, aimed.nonzero()[0], (~aimed).nonzero()[0])


def _with_the_unchosen(covariance: Covariance) -> EntropySum:
    """The entropy of the chosen, plus that of the unchosen, less that of all."""
    varying = covariance.variances.nonzero()[0]
    if (rank := covariance.rank(covariance.n)) < max(len(varying), 2):
        raise InvalidInputError(
            f"The covariance is singular (rank {rank} of {covariance.n}), so the information about "
            f"the unchosen can be infinite. {_MEND}"
        )
    own = covariance if rank == covariance.n else Covariance(covariance.block(varying))
    terms = Term(own, varying), Term(own, varying, flipped=True)
    return EntropySum(covariance.n, covariance.labels, terms, -own.entropy(np.arange(rank)))


def _with_targets(covariance: Covariance, targets: Indices, others: Indices) -> EntropySum:
    labels, varying = [covariance.labels[i] for i in others], covariance.variances[others] > 0
    if varying.sum() < 2:
        raise InvalidInputError("Fewer than two of the candidates have any variance.")
    targets, others = _independent(covariance, targets), others[varying]
    joint = covariance.block(np.append(targets, others))
    k, rank = len(targets), len(_independent(covariance, np.append(targets, others)))
    noise = np.zeros(len(others)) if rank == len(joint) else _NOISE * joint.diagonal()[k:]
    joint[k:, k:] += np.diag(noise + 2 * covariance.ridge[others] * noise.any())
    try:
        remote = Covariance(schur(joint, k)[0])
    except InvalidInputError:
        raise InvalidInputError(f"The targets leave the candidates no variance. {_MEND}") from None
    # If the ranks add up, no subset determines any combination of the targets.
    finite = rank == k + len(_independent(covariance, others))
    most = None if finite else rank - k
    term = RemoteTerm(Covariance(joint[k:, k:]), varying.nonzero()[0], remote=remote, most=most)
    return EntropySum(len(labels), labels, (term,))


def _independent(covariance: Covariance, rows: Indices) -> Indices:
    """As many of these variables as are independent, which say all that the rest do."""
    rows = rows[covariance.variances[rows] > 0]
    if len(rows) < 2 or covariance.invertible:
        return rows
    root = np.sqrt(covariance.variances[rows])
    floor = float((covariance.noise[rows] / root**2).max())
    _, order, rank, _ = lapack.dpstrf(covariance.block(rows) / root / root[:, None], tol=8 * floor)
    return rows[order[:rank] - 1]


@dataclass(frozen=True, eq=False)
class RemoteTerm(Term):
    """The picks' entropy, less their entropy given the targets, which is that under ``remote``.

    Unlike a sum of entropies, it is not submodular: one variable can make another more useful.

    Attributes:
        most: The largest size that does not determine the targets, if some size does.
    """

    remote: Covariance = field(kw_only=True)
    most: int | None = None

    @property
    def covariances(self) -> tuple[Covariance, ...]:
        return self.covariance, self.remote

    @property
    def lowered(self) -> Array:
        """``remote`` less its ridge, as it is subtracted."""
        return self.remote.matrix - np.diag(self.remote.ridge)

    def value(self, picks: Indices) -> float:
        value = self.covariance.entropy(picks) - self.remote.entropy(picks)
        if not value < np.inf or (self.most is not None and self._determines(picks)):
            raise InvalidInputError(
                f"Some {len(picks)} candidates determine a target exactly, so the information is "
                f"infinite. {_MEND}"
            )
        return value

    def _determines(self, picks: Indices) -> bool:
        rows = np.ix_(picks, picks)
        shares = np.linalg.solve(self.covariance.matrix[rows], self.remote.matrix[rows])
        return bool(np.linalg.eigvals(shares).real.min(initial=1.0) < _EXACT * _NOISE)

    def ranges(self) -> tuple[Array, Array]:
        """A pick's variance given the targets is at least that given all other candidates too."""
        try:
            precisions = np.linalg.inv(self.lowered).diagonal()
        except np.linalg.LinAlgError as error:
            raise DomainError(str(error)) from None
        precisions = np.where(precisions > 0, precisions * (1 + 1e-6), 1e3 / self.remote.noise)
        return 0 * precisions, self.covariance.diagonal_cut().slope + np.log(precisions)

    def matrices(self) -> list[tuple[Array, float]]:
        scale = self.covariance.variances / 100
        return [
            (steadied(self.covariance.matrix, scale), 1.0),
            (steadied(self.remote.matrix, scale), -1.0),
        ]

    def given(self, ones: Indices, free: Indices) -> tuple[Term, float]:
        (term, entropy), rows = super().given(ones, free), np.append(ones, free)
        C, lost = schur(self.lowered[np.ix_(rows, rows)], len(ones))
        assert isinstance(term, RemoteTerm)
        return replace(term, remote=Covariance.of_dominant(C)), entropy - lost

    def check(self, size: int) -> None:
        if self.most is not None and size > self.most:
            raise InvalidInputError(
                f"The covariance is singular: more than {self.most} candidates determine a target "
                f"exactly, so with {size} the information is infinite. {_MEND}"
            )
