"""What a solved relaxation hands to the scaling optimisers, and what they hand on."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from pyomo_mesp.relaxations.base import Relaxation
from pyomo_mesp.results import Array, Cut
from pyomo_mesp.runtime import Limits


class Part(NamedTuple):
    """A relaxation, and its scaling: "fixed" at psi, or "ordinary" or "generalized" from psi."""

    relaxation: Relaxation
    scaling: str
    psi: Array


def restarted(parts: Sequence[Part], psi: Array) -> list[Part]:
    """The parts, those that tune their scaling starting from their share of this joined one."""
    scales = np.split(psi, np.cumsum([len(part.psi) for part in parts])[:-1])
    pairs = zip(parts, scales, strict=True)
    return [part if part.scaling == "fixed" else part._replace(psi=new) for part, new in pairs]


@dataclass(frozen=True, eq=False)
class Outcome:
    """A certified bound on the maximised objective, linear terms included.

    Attributes:
        bound: The maximum of ``cut`` over the region; -inf if the region is empty.
        value: The relaxation's objective at ``z``, which estimates its maximum from below.
        cut: Valid for every subset of size s.
        z: The solution, x first.
        psi: The log-scaling at which the cut was taken.
        converged: Whether the tolerance was met.
        weights: For a mix, the weight of each part.
        names: The parts, if the optimiser chose them.
    """

    bound: float
    value: float
    cut: Cut
    z: Array
    psi: Array
    converged: bool
    weights: tuple[float, ...] = (1.0,)
    names: tuple[str, ...] = ()


# Hears the best outcome so far, so that Ctrl-C loses nothing.
Report = Callable[[Outcome], None]


class Subproblem(Protocol):
    """A relaxation over a region, which warm-starts each solve from the one before."""

    def solve(self, psi: Array, limits: Limits) -> tuple[Outcome, Array]:
        """Maximise at a fixed scaling. Also returns the objective's gradient in psi."""
