"""What adding, dropping and swapping variables would gain, kept up to date as they are made."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from pyomo_mesp.support.arrays import Array, Indices, Mask
from pyomo_mesp.support.limits import overdue
from pyomo_mesp.support.work import charge

Valuer = Callable[[Indices], float]
# Stands for the value of a singular subset, so that differences stay finite.
_SINGULAR = -1e3
# What a clash costs, and the steps times variables that are always finished.
_CLASH = 1e4
_BRIEF = 1e5


class Steps(ABC):
    """A subset that grows, or shrinks, one variable at a time."""

    @abstractmethod
    def gains(self) -> Array:
        """What taking each variable would add to the value. Any number for one already taken."""

    @abstractmethod
    def take(self, i: int) -> None:
        """Add variable i, or drop it."""


def greedy(
    steps: Steps,
    count: int,
    gain: Array,
    allowed: Mask,
    first: Indices,
    clashes: Callable[[int], Mask] | None = None,
    slacks: int | None = None,
) -> Indices:
    """Take ``first``, then whichever allowed variable adds most with its gain, up to ``count``.

    What ``clashes`` with one that is taken comes last. Once time is up, gains are left as they are.
    The variables from ``slacks`` on change nothing, so once one is best they fill what they can.
    """
    bonus = np.where(allowed, gain, -np.inf)
    order = np.empty(count, np.intp)
    stale = None
    for k in range(count):
        if stale is None and count * len(gain) > _BRIEF and overdue():
            stale = steps.gains()
        if stale is not None and clashes is None and k >= len(first):
            return np.append(order[:k], np.argsort(-(stale + bonus), kind="stable")[: count - k])
        if k < len(first):
            i = int(first[k])
        else:
            i = int(((steps.gains() if stale is None else stale) + bonus).argmax())
            if slacks is not None and i >= slacks:
                spare = slacks + (bonus[slacks:] > -np.inf).nonzero()[0]
                if len(spare) >= count - k:
                    return np.append(order[:k], spare[: count - k])
        if stale is None:
            steps.take(i)
        charge(2e-5 + len(gain) * (3e-8 + 5e-10 * k))
        order[k], bonus[i] = i, -np.inf
        if clashes is not None:
            bonus[clashes(i)] -= _CLASH
    return order


class Swaps(ABC):
    """A subset's ``members`` and ``value``, for local search. They steer, and prove nothing."""

    members: Indices
    value: float

    @abstractmethod
    def refresh(self) -> None:
        """Compute everything anew from ``members``, or raise ``DomainError``."""

    @abstractmethod
    def ratios(self) -> Array:
        """A new array whose entry (p, j) is e to the gain of replacing member p by outsider j."""

    @abstractmethod
    def flips(self) -> Array:
        """For each variable, e to the gain of adding it or, if it is a member, dropping it."""

    def swap(self, p: int, j: int) -> None:
        """Replace member p by j."""
        self.members[p] = j
        self.refresh()

    def interactions(self, places: Indices, entering: Indices) -> list[tuple[Array, float]]:
        """Weighted matrices G on these members and outsiders, if the criterion has them.

        Flipping any set U of those variables adds the weighted sum of ldet G[U,U] to the value.
        """
        return []

    def walk(self, *arguments: object) -> bool:
        """Steps of compiled tabu search, for a criterion that has ``compiled_swaps``."""
        raise NotImplementedError


def _flipped(value: Valuer, members: Indices, n: int) -> Array:
    """The value with each variable in turn added or dropped."""
    return np.maximum([value(np.setxor1d(members, [i])) for i in range(n)], _SINGULAR)


class StepsByValue(Steps):
    """For any criterion, by valuing every neighbour."""

    def __init__(self, value: Valuer, n: int, members: Indices) -> None:
        self.valuer = value
        self.n = n
        self.members = members

    def gains(self) -> Array:
        before = max(self.valuer(self.members), _SINGULAR)
        return _flipped(self.valuer, self.members, self.n) - before

    def take(self, i: int) -> None:
        self.members = np.setxor1d(self.members, [i])


class SwapsByValue(Swaps):
    """For any criterion, by valuing every neighbour."""

    def __init__(self, value: Valuer, n: int, members: Indices) -> None:
        self.valuer = value
        self.n = n
        self.members = members.copy()
        self.refresh()

    def refresh(self) -> None:
        self.value = max(self.valuer(self.members), _SINGULAR)

    def _factors(self, members: Indices) -> Array:
        return np.exp(np.clip(_flipped(self.valuer, members, self.n) - self.value, -200, 200))

    def ratios(self) -> Array:
        rows = [self._factors(np.delete(self.members, p)) for p in range(len(self.members))]
        return np.reshape(rows, (-1, self.n))

    def flips(self) -> Array:
        return self._factors(self.members)


class StepsAmong(Steps):
    """A larger criterion's steps, on its ``free`` variables alone, once these are ``taken``."""

    def __init__(self, whole: Steps, free: Indices, taken: Indices) -> None:
        self.whole = whole
        self.free = free
        for i in taken.tolist():
            whole.take(i)

    def gains(self) -> Array:
        return self.whole.gains()[self.free]

    def take(self, i: int) -> None:
        self.whole.take(int(self.free[i]))


class SwapsAmong(Swaps):
    """A larger criterion's swaps, on its ``free`` variables alone. Its fixed members come last."""

    def __init__(self, whole: Swaps, free: Indices, members: Indices) -> None:
        self.whole = whole
        self.free = free
        self.members = members.copy()
        self.value = whole.value

    def refresh(self) -> None:
        self.whole.members[: len(self.members)] = self.free[self.members]
        self.whole.refresh()
        self.value = self.whole.value

    def ratios(self) -> Array:
        return self.whole.ratios()[: len(self.members)].take(self.free, axis=1)

    def flips(self) -> Array:
        return self.whole.flips()[self.free]

    def swap(self, p: int, j: int) -> None:
        self.whole.swap(p, int(self.free[j]))
        self.members[p], self.value = j, self.whole.value

    def interactions(self, places: Indices, entering: Indices) -> list[tuple[Array, float]]:
        return self.whole.interactions(places, self.free[entering])
