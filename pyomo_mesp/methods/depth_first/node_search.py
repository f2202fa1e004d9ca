"""A finisher's search, as the tree is handed it."""

from typing import NamedTuple

from pyomo_mesp.constraints.objective import View
from pyomo_mesp.methods.depth_first.tables import ExactSearch
from pyomo_mesp.problem.criterion import State
from pyomo_mesp.support.results import Indices


class Finishing(NamedTuple):
    """A search, and where its problem sits: on the ``free`` variables of a state, under a view.

    It keeps a node for about this much ``work``, and then what is left of it becomes open nodes.
    """

    search: ExactSearch
    state: State
    free: Indices
    view: View
    work: float

    def whole(self, values: State) -> State:
        state = self.state.copy()
        state[self.free] = values
        return state
