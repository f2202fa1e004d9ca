"""The relaxation that bounds a node, and the point from which to solve it."""

from __future__ import annotations

from typing import NamedTuple

from pyomo_mesp.bounds.registry import METHODS
from pyomo_mesp.problem.certificate import BoundMethod, ScaledRelaxation
from pyomo_mesp.problem.criterion import Criterion
from pyomo_mesp.problem.region import Region
from pyomo_mesp.support.arrays import Array, Mask


class WarmStart(NamedTuple):
    """A bound's name, and a start on the free variables. ``psi`` has a row for each scaling.

    A bound that the user chose has no name. Its ``scaling`` has rows on all the variables, since
    that of a grey box matters for the fixed ones too.
    """

    name: str
    x: Array
    psi: Array
    multipliers: Array
    scaling: Array | None = None

    def keep(self, kept: Mask) -> WarmStart:
        return WarmStart(self.name, self.x[kept], self.psi[:, kept], self.multipliers, self.scaling)

    @property
    def method(self) -> BoundMethod:
        return METHODS[self.name]

    def relax(self, criterion: Criterion, region: Region, scaling: str | Array) -> ScaledRelaxation:
        """The function of a smooth bound."""
        part = self.method.relax(criterion, region, scaling)
        assert part is not None
        return part
