"""The information that the chosen variables have about those left out, or about targets."""

from collections.abc import Iterable
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_mesp.covariances.dense import Covariance
from pyomo_mesp.covariances.factorization import cholesky, invert
from pyomo_mesp.covariances.form import CovarianceForm
from pyomo_mesp.criteria.entropy.criterion import Entropy, LeftOut
from pyomo_mesp.criteria.information.targets import NUGGET, AboutTargets
from pyomo_mesp.criteria.sums.criterion import WeightedSum
from pyomo_mesp.problem.certificate import MAX_DENSE_ORDER
from pyomo_mesp.problem.criterion import Criterion, Term
from pyomo_mesp.support import options
from pyomo_mesp.support.arrays import Indices
from pyomo_mesp.support.errors import DomainError, InvalidInputError


def information(covariance: Any, targets: Any = None) -> Criterion:
    """``targets`` are labels. Without them, it is about whichever variables are left out."""
    covariance = Covariance.of(covariance)
    if targets is None:
        _check_order(covariance.n, "candidates")
        return AboutTheRest(covariance)
    if isinstance(targets, str) or not isinstance(targets, Iterable):
        targets = [targets]
    aimed = np.unique(options.positions("targets", targets, covariance.labels))
    if not 0 < len(aimed) < covariance.n - 1:
        raise InvalidInputError(
            f"There are {len(aimed)} targets among {covariance.n} variables. Name at least one, "
            "and leave at least two candidates."
        )
    _check_order(covariance.n - len(aimed), "candidates")
    _check_order(len(aimed), "targets")
    return AboutTargets(covariance, aimed)


def _check_order(count: int, what: str) -> None:
    if count > MAX_DENSE_ORDER:
        raise InvalidInputError(
            f"{count:,} {what} are too large a number for the information, whose limit is "
            f"{MAX_DENSE_ORDER:,}. Thin them out, or maximise the entropy."
        )


def _is_clear(covariance: CovarianceForm, rows: Indices) -> bool:
    """Whether each keeps more than noise given all the others, so that no subset is singular."""
    C = covariance.block(rows)
    noise = covariance.noise[rows]
    with suppress(DomainError):
        cholesky(C - np.diag(noise))
        return True
    with suppress(DomainError):
        return bool((invert(C)[0].diagonal() * noise < 1).all())
    return False


def _part(covariance: CovarianceForm, rows: Indices) -> Covariance:
    """These variables as a matrix, by which checkpoints know them."""
    own = Covariance(covariance.block(rows))
    own.origin = None if isinstance(covariance, Covariance) else covariance.among(rows)
    return own


class AboutTheRest(WeightedSum):
    """The entropy of the chosen, plus that of the unchosen, less that of all."""

    source: CovarianceForm | None = None

    def __init__(self, covariance: CovarianceForm) -> None:
        varying = covariance.variances.nonzero()[0]
        if (rank := covariance.rank(covariance.n)) < max(len(varying), 2):
            raise InvalidInputError(
                f"The covariance is singular (rank {rank} of {covariance.n}), so the information "
                f"about the unchosen can be infinite. {NUGGET}"
            )
        if not _is_clear(covariance, varying):
            raise InvalidInputError(
                "The other variables determine one of them to within rounding, so the "
                f"covariance's last digits decide the information about the unchosen. {NUGGET}"
            )
        entropy = Entropy(covariance if rank == covariance.n else _part(covariance, varying))
        terms = Term(entropy, varying), Term(LeftOut(entropy), varying)
        super().__init__(covariance.n, covariance.labels, terms, -entropy.value(np.arange(rank)))
        self.source = covariance

    def sites(self) -> CovarianceForm | None:
        return self.source

    @cached_property
    def constant_rounding(self) -> float:  # type: ignore[override]
        entropy = self.parts[0].criterion
        return entropy.rounding(np.arange(entropy.n))
