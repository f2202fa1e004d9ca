"""The protocol that every continuous solver follows."""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

from pyomo_mesp.problem.region import Region
from pyomo_mesp.relaxations.base import Relaxation
from pyomo_mesp.results import Array
from pyomo_mesp.runtime import Limits


class Solver(Protocol):
    """Maximises ``relaxation.at(x, psi).value + region.gain @ z`` over the continuous region.

    It starts from ``start``, a z within the variable bounds at which the relaxation is defined,
    calls ``on_iterate`` with each iterate, and returns its last z, converged or not. Nothing
    that a solver says is trusted: the caller certifies the result with a cut.
    """

    def __call__(
        self,
        relaxation: Relaxation,
        psi: Array,
        region: Region,
        start: Array,
        limits: Limits,
        on_iterate: Callable[[Array], None] | None = None,
    ) -> Array: ...
