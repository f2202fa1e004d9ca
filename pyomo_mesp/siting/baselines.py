"""Space-filling and random networks, which are the baselines for judging an optimised one.

They use only the sites' Cartesian positions. A *station* exists already. A *candidate* may get a
new station, and the *targets* are the places to predict.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from pyomo_mesp.support.arrays import Array, Indices


class BaselineParams:
    """The effort that goes into a space-filling network.

    Attributes:
        most_targets: It covers an evenly spaced sample of at most this many targets.
        rounds: The number of rounds of Lloyd's algorithm.
    """

    most_targets = 5000
    rounds = 30


class Choice(NamedTuple):
    """The indices of the stations that stay, and of the candidates that are added."""

    kept: Indices
    added: Indices


class Baselines(NamedTuple):
    """The sites that a baseline chooses from. Each array has a row of coordinates for each site.

    Attributes:
        add: How many candidates to add.
        close: How many stations to close.
        distance: The least distance from a new site to another, or to a station that stays.
    """

    stations: Array
    candidates: Array
    targets: Array
    add: int
    close: int = 0
    distance: float = 0.0

    def space_filling(self) -> Choice | None:
        """A network that makes the mean square distance from a target to its nearest site small.

        Stations are closed one at a time, by what that costs. The new sites start far from all the
        others, and are moved by Lloyd's algorithm. Each then takes the nearest candidate that is
        unused and keeps ``distance``. Returns None if no such candidate is left for one.
        """
        targets = self.targets[:: -(-len(self.targets) // BaselineParams.most_targets)]
        kept = np.arange(len(self.stations))
        for _ in range(self.close):
            distances, nearest = KDTree(self.stations[kept]).query(targets, 2)
            losses = np.bincount(nearest[:, 0], np.diff(distances**2)[:, 0], len(kept))
            kept = np.delete(kept, losses.argmin())
        centres = self.stations[kept]
        gaps = KDTree(centres).query(targets)[0]
        for _ in range(self.add):
            centres = np.vstack((centres, targets[gaps.argmax()]))
            gaps = np.minimum(gaps, np.linalg.norm(targets - centres[-1], axis=1))
        for _ in range(BaselineParams.rounds * bool(self.add)):
            owners = KDTree(centres).query(targets)[1]
            for k in np.unique(owners[owners >= len(kept)]):
                centres[k] = targets[owners == k].mean(axis=0)
        costs = (
            np.linalg.norm(self.candidates - centre, axis=1) for centre in centres[len(kept) :]
        )
        return self._placed(kept, costs)

    def random(self, rng: np.random.Generator) -> Choice | None:
        """A random network, or None if it runs out of candidates that keep ``distance``."""
        kept = np.sort(rng.permutation(len(self.stations))[self.close :])
        return self._placed(kept, [rng.random(len(self.candidates))] * self.add)

    def _placed(self, kept: Indices, costs: Iterable[Array]) -> Choice | None:
        """For each array of costs in turn, add the cheapest candidate that keeps the distance."""
        free = np.ones(len(self.candidates), bool)
        if self.distance and len(free):
            free = KDTree(self.stations[kept]).query(self.candidates)[0] >= self.distance
        added = []
        for own in costs:
            if not free.any():
                return None
            added.append(best := int(np.where(free, own, np.inf).argmin()))
            free[best] = False
            if self.distance:
                free &= (
                    np.linalg.norm(self.candidates - self.candidates[best], axis=1) >= self.distance
                )
        return Choice(kept, np.array(added, np.intp))
