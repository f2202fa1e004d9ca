"""Building an information criterion, and the information about the variables left out.

The criterion is twice the Gaussian mutual information between the chosen variables and either the
unchosen ones or some *targets*, which cannot be chosen. The *entropy* of a set S is ldet C[S,S],
the log-determinant of its covariance.
"""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_mesp.covariances.dense import Covariance
from pyomo_mesp.covariances.factorization import cholesky, invert
from pyomo_mesp.covariances.form import CovarianceForm
from pyomo_mesp.criteria.entropy.criterion import Entropy, LeftOut
from pyomo_mesp.criteria.information.targets import NUGGET_ADVICE, AboutTargets
from pyomo_mesp.criteria.sums.criterion import WeightedSum
from pyomo_mesp.problem.certificate import CertificateParams
from pyomo_mesp.problem.criterion import Criterion, Term
from pyomo_mesp.support import options
from pyomo_mesp.support.arrays import Indices
from pyomo_mesp.support.errors import DomainError, InvalidInputError


def information(covariance: Any, targets: Any = None) -> Criterion:
    """Build the criterion for the information about the variables with the labels ``targets``.

    If ``targets`` is None, the information is about whichever variables are left out.
    """
    covariance = Covariance.of(covariance)
    if targets is None:
        _check_order(covariance.n, "candidates")
        return AboutTheRest(covariance)
    if isinstance(targets, Mapping):
        raise InvalidInputError(
            "The information has no weights. List the targets, or weight them in a VarianceBlock."
        )
    if isinstance(targets, str) or not isinstance(targets, Iterable):
        targets = [targets]
    target_indices = np.unique(options.positions("targets", targets, covariance.labels))
    if not 0 < len(target_indices) < covariance.n - 1:
        raise InvalidInputError(
            f"There are {len(target_indices)} targets among {covariance.n} variables. Name at "
            "least one, and leave at least two candidates."
        )
    _check_order(covariance.n - len(target_indices), "candidates")
    _check_order(len(target_indices), "targets")
    return AboutTargets(covariance, target_indices)


def _check_order(count: int, what: str) -> None:
    """Refuse more candidates, or more targets, than dense matrices can hold."""
    if count > CertificateParams.max_dense_order:
        raise InvalidInputError(
            f"{count:,} {what} are too large a number for the information, whose limit is "
            f"{CertificateParams.max_dense_order:,}. Thin them out, or maximise the entropy."
        )


def _is_clearly_nonsingular(covariance: CovarianceForm, rows: Indices) -> bool:
    """Whether each of these variables, given all the others, has a variance above rounding level.

    If so, no subset of them is singular.
    """
    C = covariance.block(rows)
    noise = covariance.noise[rows]
    with suppress(DomainError):
        cholesky(C - np.diag(noise))
        return True
    with suppress(DomainError):
        return bool((invert(C)[0].diagonal() * noise < 1).all())
    return False


def _submatrix(covariance: CovarianceForm, rows: Indices) -> Covariance:
    """Return the covariance of these variables as a stored matrix.

    A checkpoint recognises its problem by a hash of that matrix's entries. If the entries were
    computed, as from a kernel, ``origin`` keeps their source, which can give them more precisely.
    """
    part = Covariance(covariance.block(rows))
    part.origin = None if isinstance(covariance, Covariance) else covariance.among(rows)
    return part


class AboutTheRest(WeightedSum):
    """The information that the chosen variables have about the unchosen ones.

    It is the entropy of the chosen, plus that of the unchosen, minus that of all the variables.
    Variables with zero variance are in none of the three. ``source`` is the covariance as it was
    given, and is None in some older pickles.
    """

    source: CovarianceForm | None = None

    def __init__(self, covariance: CovarianceForm) -> None:
        varying = covariance.variances.nonzero()[0]
        if (rank := covariance.rank(covariance.n)) < max(len(varying), 2):
            raise InvalidInputError(
                f"The covariance is singular (rank {rank} of {covariance.n}), so the information "
                f"about the unchosen can be infinite. {NUGGET_ADVICE}"
            )
        if not _is_clearly_nonsingular(covariance, varying):
            raise InvalidInputError(
                "The other variables determine one of them to within rounding, so the "
                "covariance's last digits decide the information about the unchosen. "
                f"{NUGGET_ADVICE}"
            )
        entropy = Entropy(covariance if rank == covariance.n else _submatrix(covariance, varying))
        terms = Term(entropy, varying), Term(LeftOut(entropy), varying)
        super().__init__(covariance.n, covariance.labels, terms, -entropy.value(np.arange(rank)))
        self.source = covariance

    def sites(self) -> CovarianceForm | None:
        return self.source

    @cached_property
    def constant_rounding(self) -> float:  # type: ignore[override]
        entropy = self.parts[0].criterion
        return entropy.rounding(np.arange(entropy.n))
