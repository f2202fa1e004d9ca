"""The tolerance within which a subset counts as optimal.

The *incumbent* is the best subset found so far. The search always maximises, and the user's
objective is the instance's ``weight`` times the search's. A *node* is a part of the problem in
branch and bound.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_mesp.constraints.instance import Instance


class Gap(NamedTuple):
    """How far the best subset's value may be below the bound in a proof of optimality.

    Attributes:
        absolute: A gap of this size is always allowed.
        relative: A gap of this share of the value is allowed too, up to ``most``.
        most: The limit on the gap that ``relative`` allows.
        literal: Whether the user's ``absolute`` is meant as an absolute gap even for a variance.
            Otherwise it becomes a relative gap for a quantity that has the units of the data.
    """

    absolute: float = 1e-6
    relative: float = 0.0
    most: float = np.inf
    literal: bool = False

    def on(self, instance: Instance) -> Gap:
        """Convert a gap in the user's units to one for the objective that the search maximises."""
        if self.literal or not instance.in_data_units:
            return self._replace(absolute=self.absolute / abs(instance.weight))
        low, high = instance.gap_scales()
        share = self.absolute
        most = np.inf if self.relative or high == np.inf else share * high
        return Gap(share * low, self.relative or share, most)

    def target(self, value: float) -> float:
        """The highest bound at which a node is pruned, when the incumbent has this value.

        Only 99% of the gap is used, so that rounding cannot push the reported gap past the limit.
        """
        if value == -np.inf:
            return value
        relative = min(min(self.relative, 1.0) * abs(value), self.most)
        return value + 0.99 * max(self.absolute, relative)
