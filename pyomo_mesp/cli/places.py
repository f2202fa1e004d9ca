"""The places of a study that adds stations: the listed candidates, and the cells of a grid.

New sites are chosen from the ``--candidates`` file or from the cells of ``--grid``. If both are
given, the cells are *targets*: places to predict, which cannot be chosen. The *stations* are the
sites that exist already.
"""

from collections.abc import Hashable, Iterable

import numpy as np
from scipy.spatial import KDTree

from pyomo_mesp.cli.arguments import Arguments
from pyomo_mesp.cli.geography import Geography
from pyomo_mesp.io import cells
from pyomo_mesp.io.sites import Sites
from pyomo_mesp.siting.grid import candidate_grid
from pyomo_mesp.support.arrays import Mask
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.messages import listing


class PlacesParams:
    """The tolerance for comparing candidates with stations.

    Attributes:
        same_place: A candidate is dropped as a duplicate of a station if their distance is at most
            this fraction of the network's width.
    """

    same_place = 1e-6


class Places:
    """Reads the places, in the stations' coordinate system and with the columns of any trend.

    Attributes:
        region: The region of ``--within``, or None.
        avoid: The region of ``--avoid``, or None.
        listed: The candidates of ``--candidates``, or None.
        grid: The cells of ``--grid``, or None.
        left_out: For each place that was left out, words that complete "those that ...".
    """

    def __init__(self, args: Arguments, geography: Geography) -> None:
        self._geography = geography
        self._trend = args.trend or ()
        self.left_out = dict[Hashable, str]()
        listed = None if args.candidates is None else geography.candidates()
        self.region = geography.area("within", [listed] if listed and args.grid is None else None)
        self.listed = None if listed is None else self._usable(args, listed)
        self.grid = None if args.grid is None else self._cells(args.grid)
        self.avoid = geography.area("avoid", filter(None, (self.listed, self.grid)))
        if self.listed and self.grid:
            refuse_shared_labels(self.listed, self.grid, "a cell")

    def _usable(self, args: Arguments, found: Sites) -> Sites:
        """The candidates, without those outside the region, at a station, or lacking trend data."""
        path = args.candidates
        if self.region is not None:
            outside = ~self.region.contains(found.points)
            found = self._without(found, outside, path, f"are outside {args.within}")
        stations = self._geography.anchor.positions
        nearest = KDTree(stations).query(found.positions)[0]
        taken = nearest <= PlacesParams.same_place * np.ptp(stations, axis=0).max()
        found = self._without(found, taken, path, "have a station already")
        return self._with_trend(found, "candidates", path)

    def _cells(self, spacing: float) -> Sites:
        stations = self._geography.anchor
        frame = candidate_grid(self.region or stations, spacing)
        self._geography.notes += frame.attrs["notes"]
        if len(frame) < 2 and self.listed is None:
            raise InvalidInputError("The grid has only one cell. Choose a smaller spacing.")
        labels = frame.index.tolist()
        grid = Sites(labels, frame.to_numpy(), stations.geographic, [], stated=stations.stated)
        return self._with_trend(grid, "cells", "The grid")

    def _with_trend(self, sites: Sites, what: str, source: str) -> Sites:
        """The sites with the trend's columns, without those that lack a value in one."""
        sites = self._geography.with_columns(sites, self._trend, what)
        for name in self._trend:
            sites = self._without(sites, np.isnan(sites.values[name]), source, f"have no {name!r}")
        return sites

    def _without(self, sites: Sites, unfit: Mask, source: str, why: str) -> Sites:
        """The sites without those in the mask ``unfit``, with a note that gives the reason."""
        if not unfit.any():
            return sites
        labels = [sites.labels[i] for i in unfit.nonzero()[0]]
        self.left_out |= dict.fromkeys(labels, why)
        note = f"{source}: Left out {len(labels):,} that {why}: {listing(labels)}."
        self._geography.notes.append(note)
        if (~unfit).sum() < 2:
            raise InvalidInputError(f"{source}: Fewer than two are left; the rest {why}.")
        return sites.take(np.flatnonzero(~unfit))


def refuse_shared_labels(sites: Sites, others: Sites, what: str) -> None:
    """Refuse a candidate that has the label of one of the ``others``, each of which is ``what``."""
    for label, place in zip(sites.labels, cells.match(sites.labels, others.labels), strict=True):
        if place is not None:
            raise InvalidInputError(f"The candidate {label!r} is named like {what}. Rename it.")


def joined(parts: list[Sites], like: Sites, columns: Iterable[Hashable]) -> Sites:
    """These sites one after another, in the system of ``like`` and with these columns."""
    labels = [label for part in parts for label in part.labels]
    values = {name: np.concatenate([part.numbers(name) for part in parts]) for name in columns}
    points = np.vstack([part.points for part in parts])
    return Sites(labels, points, like.geographic, [], stated=like.stated, values=values)
