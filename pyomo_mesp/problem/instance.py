"""One whole problem as plain data, whether it came from arrays or from a Pyomo model."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from pyomo_mesp.problem.covariance import Covariance
from pyomo_mesp.problem.region import Region
from pyomo_mesp.results import Array

if TYPE_CHECKING:
    from pyomo_mesp.problem.nonlinear.row import NonlinearRow


@dataclass(frozen=True, eq=False)
class Instance:
    """Maximise ``ldet C[S,S] + region.gain @ z + region.offset`` over the constraints.

    Attributes:
        covariance: The matrix and its labels.
        region: The linear constraints and objective terms.
        nonlinear: The other constraints, on the same z.
        weight: The user's objective is this times ours. Negative when they minimise.
        extra_names: The name of each entry of y.
        entropy_column: The entry of z that must equal ``ldet C[S,S]``, if any constraint or
            bound speaks of the entropy. Its gain is zero.
        extra_units: The user's variables are the entries of y times these.
    """

    covariance: Covariance
    region: Region
    nonlinear: tuple[NonlinearRow, ...] = ()
    weight: float = 1.0
    extra_names: tuple[str, ...] = ()
    entropy_column: int | None = None
    extra_units: tuple[float, ...] = ()

    @property
    def sense(self) -> str:
        return "maximize" if self.weight > 0 else "minimize"

    def in_user_units(self, z: Array) -> Array:
        return z * np.append(np.ones(self.region.n), self.extra_units)
