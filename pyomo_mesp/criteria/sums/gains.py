"""The gains of a sum, from those of its terms."""

from collections.abc import Sequence

import numpy as np

from pyomo_mesp.problem.capabilities import (
    Gains,
)
from pyomo_mesp.problem.criterion import Term
from pyomo_mesp.problem.gains import Steps, Swaps
from pyomo_mesp.support.arrays import Array, Indices


def _places(term: Term, n: int) -> Indices:
    """Each of the sum's variables among the term's, or -1."""
    places = np.full(n, -1)
    places[term.variables] = np.arange(len(term.variables))
    return places


def _logs(factors: Array) -> Array:
    return np.log(np.maximum(factors, 1e-30))


class SumSteps(Steps):
    def __init__(self, n: int, terms: Sequence[Term], steps: Sequence[Steps]) -> None:
        self.n = n
        self.parts = [(k, _places(k, n), own) for k, own in zip(terms, steps, strict=True)]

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
    """Each term keeps its members in the sum's order. To a term, a swap may be an add or a drop."""

    def __init__(self, n: int, terms: Sequence[Term], constant: float, members: Indices) -> None:
        self.n = n
        self.terms = terms
        self.constant = constant
        self.members = members.copy()
        self.places = [_places(term, n) for term in terms]
        self.refresh()

    def _fresh(self, k: int) -> Swaps:
        own = self.places[k][self.members]
        return Gains.of(self.terms[k].criterion).swapping(own[own >= 0])

    def _add_up(self) -> None:
        pairs = zip(self.terms, self.parts, strict=True)
        self.value = self.constant + sum(term.weight * part.value for term, part in pairs)

    def refresh(self) -> None:
        self.parts = [self._fresh(k) for k in range(len(self.terms))]
        self._add_up()

    def ratios(self) -> Array:
        total = np.zeros((len(self.members), self.n))
        for term, places, part in zip(self.terms, self.places, self.parts, strict=True):
            if len(term.variables) == self.n:
                total += term.weight * _logs(part.ratios()).take(places, axis=1)
                continue
            flips = np.append(_logs(part.flips()), 0.0)[places]
            inside = places[self.members] >= 0
            own = flips[self.members, None] + flips
            own[np.ix_(inside, term.variables)] = _logs(part.ratios())
            total += term.weight * own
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
                self.parts[k] = self._fresh(k)
        self._add_up()

    def interactions(self, places: Indices, entering: Indices) -> list[tuple[Array, float]]:
        """A variable that is not in a term has a unit row in its matrices."""
        flipped = np.append(self.members[places], entering)
        found = []
        for term, own, part in zip(self.terms, self.places, self.parts, strict=True):
            inside = own[self.members] >= 0
            held = own[flipped] >= 0
            leaving = (np.cumsum(inside) - 1)[places[inside[places]]]
            joining = own[entering]
            if not (matrices := part.interactions(leaving, joining[joining >= 0])):
                return []
            for block, weight in matrices:
                G = np.eye(len(flipped))
                G[np.ix_(held, held)] = block
                found.append((G, term.weight * weight))
        return found
