"""The interfaces by which heuristics learn what adding, dropping or swapping a variable gains.

A *gain* is the change in the criterion's value. The *members* are the variables in the present
subset, and n is the number of all variables. To *flip* a variable is to add it or, if it is a
member, to drop it. ``Steps`` serves the greedy choice and ``Swaps`` serves local search. Both keep
their gains up to date as moves are made.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from pyomo_mesp.support.arrays import Array, Indices, Mask
from pyomo_mesp.support.limits import overdue
from pyomo_mesp.support.work import charge


class GainsParams:
    """The constants of the greedy choice and of the default gains.

    Attributes:
        singular_value: The default gains raise any lower value to this, above all the -inf of a
            singular subset, so that differences of values stay finite.
        clash_penalty: What ``greedy`` subtracts from a variable's gain for each conflict with a
            variable that is already taken.
        uninterrupted_size: ``greedy`` ignores the time and work limits if its number of steps times
            the number of variables is at most this.
    """

    singular_value = -1e3
    clash_penalty = 1e4
    uninterrupted_size = 1e5


Valuer = Callable[[Indices], float]


class Steps(ABC):
    """Tracks the gains while a subset grows, or shrinks, one variable at a time.

    To *take* a variable is to add it to a growing subset, or to drop it from a shrinking one.
    """

    @abstractmethod
    def gains(self) -> Array:
        """The gain of taking each variable. The entry of one already taken is arbitrary."""

    @abstractmethod
    def take(self, i: int) -> None:
        """Add variable i if the subset is growing, and drop it if the subset is shrinking."""


def greedy(
    steps: Steps,
    count: int,
    gain: Array,
    allowed: Mask,
    first: Indices,
    clashes: Callable[[int], Mask] | None = None,
    slacks: int | None = None,
) -> Indices:
    """Take ``count`` variables greedily, and return them in the order in which they were taken.

    Once the time or work limit and its grace period have passed, the gains are no longer updated
    between steps, unless the problem is small.

    Args:
        gain: Each variable's linear term in the objective, which is added to its gain from
            ``steps``.
        allowed: Marks the variables that may be picked.
        first: Variables to take before any is picked. They count towards ``count``.
        clashes: Given a variable, marks those that conflict with it. After it is taken, they are
            picked only as a last resort.
        slacks: The index of the first slack. Slacks are the last variables, and do not change the
            value. So once a slack is the best pick, slacks fill all the remaining places if there
            are enough of them.
    """
    bonus = np.where(allowed, gain, -np.inf)
    order = np.empty(count, np.intp)
    frozen_gains = None
    for k in range(count):
        if (
            frozen_gains is None
            and count * len(gain) > GainsParams.uninterrupted_size
            and overdue()
        ):
            frozen_gains = steps.gains()
        if frozen_gains is not None and clashes is None and k >= len(first):
            return np.append(
                order[:k], np.argsort(-(frozen_gains + bonus), kind="stable")[: count - k]
            )
        if k < len(first):
            i = int(first[k])
        else:
            i = int(((steps.gains() if frozen_gains is None else frozen_gains) + bonus).argmax())
            if slacks is not None and i >= slacks:
                allowed_slacks = slacks + (bonus[slacks:] > -np.inf).nonzero()[0]
                if len(allowed_slacks) >= count - k:
                    return np.append(order[:k], allowed_slacks[: count - k])
        if frozen_gains is None:
            steps.take(i)
        charge(2e-5 + len(gain) * (3e-8 + 5e-10 * k))
        order[k] = i
        bonus[i] = -np.inf
        if clashes is not None:
            bonus[clashes(i)] -= GainsParams.clash_penalty
    return order


class Swaps(ABC):
    """Tracks the gains of the swaps from one subset, for local search.

    Its numbers only guide the search. They may be inexact, so no proof may rest on them.

    Attributes:
        members: The variables in the subset.
        value: The subset's value, which may be approximate.
    """

    members: Indices
    value: float

    @abstractmethod
    def refresh(self) -> None:
        """Compute everything anew from ``members``, or raise ``DomainError``."""

    @abstractmethod
    def ratios(self) -> Array:
        """A new array whose entry (p, j) is exp(gain) for replacing ``members[p]`` by j.

        Only the columns j of non-members have a meaning.
        """

    @abstractmethod
    def flips(self) -> Array:
        """For each variable, exp(gain) for adding it or, if it is a member, dropping it."""

    def swap(self, p: int, j: int) -> None:
        """Replace ``members[p]`` by variable j, and update the value and the gains."""
        self.members[p] = j
        self.refresh()

    def interactions(self, places: Indices, entering: Indices) -> list[tuple[Array, float]]:
        """Return pairs (G, weight) that give the gain of flipping several variables at once.

        The rows and columns of each matrix G stand for ``members[places]`` and then for the
        non-members ``entering``. Flipping any set U of those variables gains the sum over the pairs
        of weight * ldet G[U,U], where ldet is the log-determinant. The list is empty if the
        criterion has no such matrices.
        """
        return []

    def walk(self, *arguments: object) -> bool:
        """Take steps of tabu search in compiled code, and return False once the search is over.

        Only a criterion with ``compiled_swaps`` implements this. The arguments are those after
        ``members`` of the function ``walk`` in ``criteria/compiled/tabu.py``.
        """
        raise NotImplementedError


def _values_after_flips(value: Valuer, members: Indices, n: int) -> Array:
    """For each of the n variables, the subset's value after flipping that variable alone."""
    return np.maximum(
        [value(np.setxor1d(members, [i])) for i in range(n)], GainsParams.singular_value
    )


class StepsByValue(Steps):
    """The default ``Steps``, which evaluates the criterion afresh for every possible step."""

    def __init__(self, value: Valuer, n: int, members: Indices) -> None:
        self.valuer = value
        self.n = n
        self.members = members

    def gains(self) -> Array:
        before = max(self.valuer(self.members), GainsParams.singular_value)
        return _values_after_flips(self.valuer, self.members, self.n) - before

    def take(self, i: int) -> None:
        self.members = np.setxor1d(self.members, [i])


class SwapsByValue(Swaps):
    """The default ``Swaps``, which evaluates the criterion afresh for every possible move."""

    def __init__(self, value: Valuer, n: int, members: Indices) -> None:
        self.valuer = value
        self.n = n
        self.members = members.copy()
        self.refresh()

    def refresh(self) -> None:
        self.value = max(self.valuer(self.members), GainsParams.singular_value)

    def _factors(self, members: Indices) -> Array:
        """For each variable, exp(the value of ``members`` with it flipped - the present value)."""
        return np.exp(
            np.clip(_values_after_flips(self.valuer, members, self.n) - self.value, -200, 200)
        )

    def ratios(self) -> Array:
        rows = [self._factors(np.delete(self.members, p)) for p in range(len(self.members))]
        return np.reshape(rows, (-1, self.n))

    def flips(self) -> Array:
        return self._factors(self.members)


class StepsAmong(Steps):
    """Restricts the ``Steps`` of a larger criterion to its ``free`` variables.

    The larger criterion's variables in ``taken`` are fixed, and the constructor takes them first.
    """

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
    """Restricts the ``Swaps`` of a larger criterion to its ``free`` variables.

    ``members`` are positions in ``free``. The larger subset, ``whole.members``, must list those
    same variables first, and then the variables that are fixed as chosen.
    """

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
        self.members[p] = j
        self.value = self.whole.value

    def interactions(self, places: Indices, entering: Indices) -> list[tuple[Array, float]]:
        return self.whole.interactions(places, self.free[entering])
