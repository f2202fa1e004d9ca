"""A finisher's place in the tree, and the protocol that the finishers of this folder follow."""

from typing import NamedTuple

from pyomo_mesp.constraints.objective import View
from pyomo_mesp.problem.criterion import State
from pyomo_mesp.problem.finisher import (
    DONE,
    LEAF,
    LOWEST,
    PAUSED,
    Context,
    Descent,
    ExactSearch,
    Finisher,
    affords_linx,
)
from pyomo_mesp.results import Indices

__all__ = [
    "Context",
    "DONE",
    "Descent",
    "ExactSearch",
    "Finisher",
    "Finishing",
    "LEAF",
    "LOWEST",
    "PAUSED",
    "affords_linx",
]


class Finishing(NamedTuple):
    """A search, and where its problem sits: on the ``free`` variables of a state, under a view.

    It keeps a node for about ``seconds``, and then what is left of it becomes open nodes.
    """

    search: ExactSearch
    state: State
    free: Indices
    view: View
    seconds: float

    def whole(self, values: State) -> State:
        state = self.state.copy()
        state[self.free] = values
        return state
