"""Pseudocosts, which predict how far branching on a column of a linear program lowers the bound.

A branch moves a fractional column down or up to an integer, and the distance is its *step*. The
column's pseudocost is the mean fall in the bound for each unit of step, over the earlier branches.
Arrays have a row for branching down and then a row for branching up.
"""

import numpy as np

from pyomo_mesp.methods.frontier import Node
from pyomo_mesp.support.arrays import Array


class PseudocostParams:
    """The limit on the memory for pseudocosts.

    Attributes:
        most_pending: The records of children that have not been bounded yet are dropped at this
            count. They pile up because a child that another worker takes never reports its bound
            here.
    """

    most_pending = 100_000


class Pseudocosts:
    """The pseudocosts of ``size`` columns, which are learnt as the children are bounded."""

    def __init__(self, size: int) -> None:
        self._falls = np.zeros((2, size))
        self._counts = np.zeros((2, size))
        # For each child that is still open: its direction (0 for down, 1 for up), the column that
        # was branched on, and that column's step.
        self._origins: dict[int, tuple[int, int, float]] = {}

    def falls(self, steps: Array, guess: Array | float) -> Array:
        """The expected falls for these steps. ``guess`` stands in for an unknown pseudocost."""
        means = self._falls / np.maximum(self._counts, 1)
        return np.where(self._counts > 0, means, guess) * steps

    def note_branch(self, children: list[Node], column: int, steps: Array) -> None:
        """Remember the branch that made these children, down and then up, for ``learn`` to use."""
        if len(self._origins) > PseudocostParams.most_pending:
            self._origins.clear()
        for side, child in enumerate(children):
            self._origins[_key(child)] = side, column, steps[side, column]

    def learn(self, node: Node, bound: float) -> None:
        """Record the fall from the bound that the node inherited to its newly computed bound."""
        if (origin := self._origins.pop(_key(node), None)) and np.isfinite(node.bound - bound):
            side, column, step = origin
            self._falls[side, column] += max(node.bound - bound, 0.0) / step
            self._counts[side, column] += 1


def _key(node: Node) -> int:
    return hash((node.state.tobytes(), node.box.tobytes()))
