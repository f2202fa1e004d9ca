"""Checking s, the size of the subset. It is a number, or a range in which the model decides.

A subset is *singular* if its matrix has determinant zero, so that its value is -inf.
"""

from numbers import Integral
from typing import Any, NamedTuple

from pyomo_mesp.problem.capabilities import (
    Repeats,
    Reporting,
    Screening,
)
from pyomo_mesp.problem.criterion import Criterion
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.messages import option


class Sizes(NamedTuple):
    """The smallest and the largest number of variables that may be chosen."""

    least: int
    most: int

    @property
    def fixed(self) -> int | None:
        """The size if only one is allowed, and otherwise None."""
        return self.most if self.least == self.most else None


def checked_size(criterion: Criterion, s: Any) -> int:
    """Return s as an int. Raise ``InvalidInputError`` if the criterion cannot take that size."""
    size = _whole_size(s, criterion)
    return Screening.of(criterion).largest_size(size, size)


def checked_sizes(criterion: Criterion, s: Any) -> Sizes:
    """Turn the user's s into a range of sizes, or raise ``InvalidInputError``.

    s is a number, a pair (least, most), or None for any size. The top of the range is lowered to
    leave out sizes at which every subset is singular.
    """
    if s is not None and not isinstance(s, tuple | list):
        return Sizes(size := checked_size(criterion, s), size)
    n = Repeats.of(criterion).most_chosen
    if s is not None and len(s) != 2:
        raise InvalidInputError(f"s must be a number, None, or a pair (least, most), not {s!r}.")
    least, most = (0, n) if s is None else s
    least = _whole_size(least or 0, criterion, 0)
    most = _whole_size(n if most is None else most, criterion)
    if least > most:
        raise InvalidInputError(f"s = ({least}, {most}) is empty. Give it as (least, most).")
    return Sizes(least, Screening.of(criterion).largest_size(least, most))


def _whole_size(s: Any, criterion: Criterion, least: int = 1) -> int:
    """Check that s is a whole number from ``least`` to the most labels that can be chosen."""
    n = Repeats.of(criterion).most_chosen
    whole = isinstance(s, Integral) or (isinstance(s, float) and s.is_integer())
    if isinstance(s, bool) or not whole:
        raise InvalidInputError(f"s must be a whole number, not {s!r}.")
    if int(s) > n and Reporting.of(criterion).experiment() is not None:
        raise InvalidInputError(
            f"s = {int(s)} is out of range, as the candidates allow only {n} runs. To let a "
            f"candidate be run more often, pass {option('repeats', int(s))}."
        )
    if not least <= int(s) <= n:
        raise InvalidInputError(
            f"s = {int(s)} is out of range: choose between {least} and {n} of the {n} variables."
        )
    return int(s)
