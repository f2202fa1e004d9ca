"""The options of one search, and the reasons for which a search may stop early.

A *node* is a set of subsets with an upper bound on their values. It is *open* until it is split, or
shown to hold no subset that matters. The *frontier* is the open nodes, so the search has a proof
once it is empty.
"""

from __future__ import annotations

from collections.abc import Callable
from enum import StrEnum
from typing import Any, NamedTuple

import numpy as np

from pyomo_mesp.methods.gap import Gap
from pyomo_mesp.methods.state import SearchState
from pyomo_mesp.methods.tree.chosen import ChosenBound
from pyomo_mesp.methods.workspace import Workspace
from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.limits import Limits


class SettingsParams:
    """The effort of a search that seeks only a good subset.

    Attributes:
        heuristic_restarts: The random restarts that ``heuristic`` makes. ``solve`` makes none
            before it starts to branch, unless it has a work limit.
    """

    heuristic_restarts = 4


class StopReason(StrEnum):
    """Why a search stopped while it still had open nodes."""

    TIME = "time limit"
    WORK = "work limit"
    NODES = "node limit"
    INTERRUPT = "interrupt"
    # Too many subsets had other variables that could not be solved for.
    UNDECIDED = "undecided subsets"
    # Only a feasible subset was asked for, and one was found.
    FOUND = "found"


class ExternalSearch(NamedTuple):
    """Another solver's integer search, which takes the place of the exact methods.

    Attributes:
        name: The solver's name.
        run: Makes the search, and empties the state's frontier if it has a proof. It returns a
            sentence on why it stopped, or "" if that was a proof, the time limit or the work limit.
    """

    name: str
    run: Callable[[Workspace, SearchState], str]


class Settings(NamedTuple):
    """How to search. The fields that are not described here are the arguments of ``solve``.

    Attributes:
        deadline: When to stop, by ``time.monotonic``.
        effort: The number of random restarts of the heuristics before the proof. With 0 they make
            only their first starts, and None switches them off.
        start: A point to try first, with NaN for each of the other variables that has no value.
        first: Whether to stop at the first feasible subset, once the heuristics have run.
        chosen: The only bound to use, if the user chose one.
        external: The solver that makes the search, if the user chose one.
        memory: ``memory_limit`` in bytes.
    """

    gap: Gap = Gap()
    deadline: float = np.inf
    node_limit: float = np.inf
    workers: int = 1
    executor: Any = None
    checkpoint: Any = None
    checkpoint_interval: float = 10.0
    seed: int = 0
    effort: int | None = 0
    start: Array | None = None
    first: bool = False
    work_limit: float = np.inf
    chosen: ChosenBound | None = None
    external: ExternalSearch | None = None
    memory: float = Limits().memory

    def for_proof(self, heuristics: bool) -> Settings:
        """The same settings, with the effort of ``solve``.

        Under a work limit it begins as ``heuristic`` does, so that it cannot end with a worse
        subset. If ``heuristics`` is False, they are switched off.
        """
        effort = SettingsParams.heuristic_restarts if self.work_limit < np.inf else 0
        return self._replace(effort=effort if heuristics else None)

    def heuristic(self) -> Settings:
        """The same settings, for finding a good subset without a proof."""
        return self._replace(effort=SettingsParams.heuristic_restarts, first=True)
