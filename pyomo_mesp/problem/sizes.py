"""How many are chosen: a number, or a range in which the model decides."""

from dataclasses import replace
from typing import Any, NamedTuple

from pyomo_mesp.covariances.dense import Covariance, whole_size
from pyomo_mesp.criteria.information import RemoteTerm
from pyomo_mesp.criteria.sums import Criterion, EntropySum, Term
from pyomo_mesp.errors import InvalidInputError

UNITS = (
    "The model chose the size, so the entropy depends on the units of the covariance: multiplying "
    "it by c adds log c for each variable chosen."
)


class Sizes(NamedTuple):
    least: int
    most: int


def checked_sizes(criterion: Criterion, s: Any) -> Sizes:
    """From a number, a pair or None. Sizes at which every subset is singular are left out."""
    if s is not None and not isinstance(s, tuple | list):
        return Sizes(size := criterion.check_size(s), size)
    n = len(criterion.labels)
    if s is not None and len(s) != 2:
        raise InvalidInputError(f"s must be a number, None, or a pair (least, most), not {s!r}.")
    least, most = (0, n) if s is None else s
    least, most = whole_size(least or 0, n, 0), whole_size(n if most is None else most, n)
    if least > most:
        raise InvalidInputError(f"s = ({least}, {most}) is empty. Give it as (least, most).")
    if isinstance(criterion, Covariance):
        criterion.check_size(max(least, 1))
        return Sizes(least, criterion.rank(most))
    return Sizes(least, criterion.check_size(most))


def with_slacks(criterion: Criterion, sizes: Sizes) -> Criterion:
    """The criterion on an x that always sums to the most."""
    if slacks := sizes.most - sizes.least:
        own = EntropySum.of(criterion).sized(None)
        return replace(own, n=own.n + slacks)
    return criterion.resized(sizes.most)


def depends_on_units(criterion: Criterion) -> bool:
    """Whether rescaling a covariance could change which subset is best, through the size."""
    if isinstance(criterion, Covariance):
        return False
    free = [k for k in criterion.terms if k.size is None and not isinstance(k, RemoteTerm)]
    mirrored = [k.covariance for k in free if k.flipped]
    return any(type(k) is Term and not k.flipped and k.covariance not in mirrored for k in free)
