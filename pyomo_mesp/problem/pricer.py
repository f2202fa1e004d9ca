"""The interface for bounding a problem that has too many variables for a dense relaxation.

x has an entry in [0, 1] for each variable. A *cut* is a linear function of x that is at least the
criterion at every subset of size s. Some relaxations have a positive *scaling* of each variable,
which is tuned to tighten the bound, and psi is its logarithm. The relaxation is solved on a small
*working set* of the variables. A *pricer* then extends its cut to all the others.
"""

from abc import ABC, abstractmethod

from pyomo_mesp.relaxations.base import Relaxation
from pyomo_mesp.support.arrays import Array, Indices
from pyomo_mesp.support.results import Cut


class Pricer(ABC):
    """Solves a relaxation on a working set of variables, and then prices all the others.

    To price a variable is to find its coefficient in the cut, as in column generation.
    """

    @abstractmethod
    def relaxation(self, inside: Indices, s: int) -> Relaxation:
        """The relaxation on the variables ``inside`` the working set, with the others at zero."""

    @abstractmethod
    def extend(
        self, relaxation: Relaxation, x: Array, psi: Array, inside: Indices, held: Array | None
    ) -> tuple[Cut, Array]:
        """Extend the relaxation's cut at x and the log-scaling psi to all the variables.

        Returns the cut and the log-scaling of all the variables. If ``held`` is given, it is the
        log-scaling that the variables outside the working set must keep.
        """
