"""The gains of adding, dropping or swapping variables in a weighted sum of criteria.

Each *term* of the sum is a criterion on some of the sum's n variables, with a weight. A gain is a
change in value, so the sum's gains are the weighted sums of the terms' gains. The *members* are the
variables in the present subset. ``problem/gains.py`` documents the methods.
"""

from collections.abc import Sequence

import numpy as np

from pyomo_mesp.problem.capabilities import (
    Gains,
)
from pyomo_mesp.problem.criterion import Term
from pyomo_mesp.problem.gains import Steps, Swaps
from pyomo_mesp.support.arrays import Array, Indices


def _places(term: Term, n: int) -> Indices:
    """For each of the sum's n variables, its index in the term, or -1 if the term lacks it."""
    places = np.full(n, -1)
    places[term.variables] = np.arange(len(term.variables))
    return places


def _logs(factors: Array) -> Array:
    """Turn factors exp(gain) into gains, which stay finite even if a factor is zero."""
    return np.log(np.maximum(factors, 1e-30))


class SumSteps(Steps):
    """Tracks the gains of a growing or shrinking subset, from one ``Steps`` for each term."""

    def __init__(self, n: int, terms: Sequence[Term], steps: Sequence[Steps]) -> None:
        self.n = n
        self.parts = [
            (term, _places(term, n), term_steps)
            for term, term_steps in zip(terms, steps, strict=True)
        ]

    def gains(self) -> Array:
        total = np.zeros(self.n)
        for term, _, steps in self.parts:
            total[term.variables] += term.weight * steps.gains()
        return total

    def take(self, i: int) -> None:
        for _, places, steps in self.parts:
            if places[i] >= 0:
                steps.take(int(places[i]))


class SumSwaps(Swaps):
    """Tracks the gains of swaps, from one ``Swaps`` for each term.

    Each term lists its members in the same order as the sum does. If a term contains only one of
    the two swapped variables, the swap is an addition or a removal for that term.
    """

    def __init__(self, n: int, terms: Sequence[Term], constant: float, members: Indices) -> None:
        self.n = n
        self.terms = terms
        self.constant = constant
        self.members = members.copy()
        self.places = [_places(term, n) for term in terms]
        self.refresh()

    def _term_swaps(self, k: int) -> Swaps:
        """Build the ``Swaps`` of term k for the present members."""
        indices = self.places[k][self.members]
        return Gains.of(self.terms[k].criterion).swapping(indices[indices >= 0])

    def _update_value(self) -> None:
        pairs = zip(self.terms, self.parts, strict=True)
        self.value = self.constant + sum(term.weight * part.value for term, part in pairs)

    def refresh(self) -> None:
        self.parts = [self._term_swaps(k) for k in range(len(self.terms))]
        self._update_value()

    def ratios(self) -> Array:
        total = np.zeros((len(self.members), self.n))
        for term, places, part in zip(self.terms, self.places, self.parts, strict=True):
            if len(term.variables) == self.n:
                total += term.weight * _logs(part.ratios()).take(places, axis=1)
                continue
            flips = np.append(_logs(part.flips()), 0.0)[places]
            inside = places[self.members] >= 0
            term_gains = flips[self.members, None] + flips
            term_gains[np.ix_(inside, term.variables)] = _logs(part.ratios())
            total += term.weight * term_gains
        return np.exp(np.clip(total, -200, 200))

    def flips(self) -> Array:
        total = np.zeros(self.n)
        for term, part in zip(self.terms, self.parts, strict=True):
            total[term.variables] += term.weight * _logs(part.flips())
        return np.exp(np.clip(total, -200, 200))

    def swap(self, p: int, j: int) -> None:
        i = self.members[p]
        self.members[p] = j
        for k, places in enumerate(self.places):
            if places[i] >= 0 and places[j] >= 0:
                self.parts[k].swap(int((places[self.members[:p]] >= 0).sum()), int(places[j]))
            elif places[i] >= 0 or places[j] >= 0:
                self.parts[k] = self._term_swaps(k)
        self._update_value()

    def interactions(self, places: Indices, entering: Indices) -> list[tuple[Array, float]]:
        """Return pairs (G, weight) that give the gain of adding and dropping several variables.

        The rows of G stand for ``members[places]`` and then for ``entering``. Changing a set U of
        those gains the sum of weight * ldet G[U,U]. Each G comes from one term, and has the
        identity's row and column for a variable outside that term. The list is empty if any term
        has no such matrices.
        """
        flipped = np.append(self.members[places], entering)
        found = []
        for term, indices, part in zip(self.terms, self.places, self.parts, strict=True):
            inside = indices[self.members] >= 0
            in_term = indices[flipped] >= 0
            leaving = (np.cumsum(inside) - 1)[places[inside[places]]]
            joining = indices[entering]
            if not (matrices := part.interactions(leaving, joining[joining >= 0])):
                return []
            for block, weight in matrices:
                G = np.eye(len(flipped))
                G[np.ix_(in_term, in_term)] = block
                found.append((G, term.weight * weight))
        return found
