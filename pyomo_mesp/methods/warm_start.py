"""The choice of a relaxation to bound a node, and the point from which to start solving it.

A *scaling* is a vector of positive weights on the variables. It changes a relaxation's bound but no
subset's value, so it is optimised to lower the bound. psi is the log of the scaling. A *grey box*
is Pyomo's wrapper for a function that is evaluated in Python. Here that function is a relaxation.
"""

from __future__ import annotations

from typing import NamedTuple

from pyomo_mesp.bounds.registry import METHODS
from pyomo_mesp.problem.certificate import BoundMethod, ScaledRelaxation
from pyomo_mesp.problem.criterion import Criterion
from pyomo_mesp.problem.region import Region
from pyomo_mesp.support.arrays import Array, Mask


class WarmStart(NamedTuple):
    """A relaxation's name, and a starting point on the node's free variables.

    Attributes:
        name: The relaxation's key in ``bounds/registry.py``. It is empty if the user chose the
            bound.
        x: The fractional values of the free variables.
        psi: The log of the scaling, with a row for each scaling vector that the relaxation has.
        multipliers: The Lagrange multipliers of the node's linear constraints.
        scaling: For a bound that the user chose, this takes the place of ``psi``. It has a column
            for every variable, because the bound of a Pyomo grey box depends on the scaling of the
            fixed variables too.
    """

    name: str
    x: Array
    psi: Array
    multipliers: Array
    scaling: Array | None = None

    def keep(self, kept: Mask) -> WarmStart:
        """The start on only those free variables that ``kept`` marks."""
        return WarmStart(self.name, self.x[kept], self.psi[:, kept], self.multipliers, self.scaling)

    @property
    def method(self) -> BoundMethod:
        return METHODS[self.name]

    def relax(self, criterion: Criterion, region: Region, scaling: str | Array) -> ScaledRelaxation:
        """Build the named bound's concave function of x. The bound must be a smooth one."""
        relaxation = self.method.relax(criterion, region, scaling)
        assert relaxation is not None
        return relaxation
