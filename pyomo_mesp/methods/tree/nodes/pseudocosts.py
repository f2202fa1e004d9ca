"""Pseudocosts: how far the bound has fallen for each unit by which a branch moved a column."""

import numpy as np

from pyomo_mesp.methods.frontier import Node
from pyomo_mesp.support.arrays import Array

# A child that a worker takes never reports its bound, so pending records are dropped at this count.
_MOST_WAITING = 100_000


class Pseudocosts:
    """Each column's mean fall in the bound. Row 0 is for branching down, and row 1 for up."""

    def __init__(self, size: int) -> None:
        self._falls = np.zeros((2, size))
        self._counts = np.zeros((2, size))
        # For each child that is still open: its side, its column, and how far that was moved.
        self._origins: dict[int, tuple[int, int, float]] = {}

    def falls(self, steps: Array, guess: Array | float) -> Array:
        """The expected falls for these steps. ``guess`` is the cost of a column with no record."""
        means = self._falls / np.maximum(self._counts, 1)
        return np.where(self._counts > 0, means, guess) * steps

    def note_branch(self, children: list[Node], column: int, steps: Array) -> None:
        if len(self._origins) > _MOST_WAITING:
            self._origins.clear()
        for side, child in enumerate(children):
            self._origins[_key(child)] = side, column, steps[side, column]

    def learn(self, node: Node, bound: float) -> None:
        """Note how far the branch that made this node has lowered the bound."""
        if (origin := self._origins.pop(_key(node), None)) and np.isfinite(node.bound - bound):
            side, column, step = origin
            self._falls[side, column] += max(node.bound - bound, 0.0) / step
            self._counts[side, column] += 1


def _key(node: Node) -> int:
    return hash((node.state.tobytes(), node.box.tobytes()))
