"""How many are chosen: a number, or a range in which the model decides."""

from numbers import Integral
from typing import Any, NamedTuple

from pyomo_mesp.problem.capabilities import (
    Screening,
)
from pyomo_mesp.problem.criterion import Criterion
from pyomo_mesp.support.errors import InvalidInputError


class Sizes(NamedTuple):
    least: int
    most: int

    @property
    def fixed(self) -> int | None:
        """The size, if there is only one."""
        return self.most if self.least == self.most else None


def checked_size(criterion: Criterion, s: Any) -> int:
    """One size as an int, or the reason why it cannot be solved."""
    size = _whole_size(s, len(criterion.labels))
    return Screening.of(criterion).largest_size(size, size)


def checked_sizes(criterion: Criterion, s: Any) -> Sizes:
    """From a number, a pair or None. Sizes at which every subset is singular are left out."""
    if s is not None and not isinstance(s, tuple | list):
        return Sizes(size := checked_size(criterion, s), size)
    n = len(criterion.labels)
    if s is not None and len(s) != 2:
        raise InvalidInputError(f"s must be a number, None, or a pair (least, most), not {s!r}.")
    least, most = (0, n) if s is None else s
    least = _whole_size(least or 0, n, 0)
    most = _whole_size(n if most is None else most, n)
    if least > most:
        raise InvalidInputError(f"s = ({least}, {most}) is empty. Give it as (least, most).")
    return Sizes(least, Screening.of(criterion).largest_size(least, most))


def _whole_size(s: Any, n: int, least: int = 1) -> int:
    whole = isinstance(s, Integral) or (isinstance(s, float) and s.is_integer())
    if isinstance(s, bool) or not whole:
        raise InvalidInputError(f"s must be a whole number, not {s!r}.")
    if not least <= int(s) <= n:
        raise InvalidInputError(
            f"s = {int(s)} is out of range: choose between {least} and {n} of the {n} variables."
        )
    return int(s)
