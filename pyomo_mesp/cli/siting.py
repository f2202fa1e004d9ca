"""The route that adds stations: fit a kernel to those that exist, and list the candidates."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from pyomo_mesp.cli import inputs
from pyomo_mesp.cli.parser import KERNEL, Arguments
from pyomo_mesp.cli.rules import split
from pyomo_mesp.io import cells
from pyomo_mesp.io.sites import Sites, read_sites
from pyomo_mesp.io.stations import check_units, located, read_readings
from pyomo_mesp.siting.fit import FittedKernel, fit_kernel
from pyomo_mesp.siting.grid import candidate_grid
from pyomo_mesp.siting.region import Area
from pyomo_mesp.support.arrays import Mask
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.messages import listing

# A candidate this close to a station, as a share of the network's width, is that station.
_SAME_PLACE = 1e-6


class Network(NamedTuple):
    """The stations that exist, their kernel, and the places' covariance given them."""

    stations: Sites
    kernel: FittedKernel
    given: inputs.Input


def network(args: Arguments) -> Network:
    """Everything is read and checked before the fit, which takes longest."""
    read = read_readings(args.files, **inputs.reading_options(args))
    stations, notes = _sites(args, "sites", wanted=read.labels)
    if (idle := len(stations.labels) - len(read.labels)) > 0:
        notes.append(f"{args.sites}: {idle:,} of the sites have no readings, and are not stations.")
    stations = located(stations, read)
    region = None if args.within is None else _region(args, stations)
    listed = None if args.candidates is None else _candidates(args, stations, region, notes)
    grid = None
    if args.grid is not None:
        cells_of = candidate_grid(region or stations, args.grid)
        grid = Sites(cells_of.index.tolist(), cells_of.to_numpy(), stations.geographic, [])
        notes += cells_of.attrs["notes"]
    elif region is not None:
        notes += region.notes
    places = _joined(listed, grid)
    _check_named(args, stations, places)
    kernel = fit_kernel(stations, read._replace(notes=[]), **args.given(*KERNEL, "nugget"))
    covariance = kernel.covariance(places, given=stations)
    notes += [*kernel.notes, f"The {len(stations.labels):,} stations stay, and s counts new sites."]
    if listed and grid:
        covariance.attrs["targets"] = grid.labels
        notes.append(f"The sites are chosen from {args.candidates}, and the grid is the targets.")
    given = inputs.Input(covariance, places.labels, read.notes + notes, places, stations)
    return Network(stations, kernel, given)


def _check_named(args: Arguments, stations: Sites, places: Sites) -> None:
    for flag, words in args.given("include", "exclude", "selected", "targets").items():
        names = [name for word in words for name in split(word)]
        matches = (cells.match(names, sites.labels) for sites in (stations, places))
        for name, station, place in zip(names, *matches, strict=True):
            if station is not None and place is None:
                raise InvalidInputError(
                    f"--{flag} names {name!r}, which is a station. All the stations stay, and only "
                    "candidates can be named. To do without one, leave it out of --columns."
                )


def _sites(args: Arguments, flag: str, **options: object) -> tuple[Sites, list[str]]:
    path = getattr(args, flag)
    options |= inputs.table_options(args, f"{flag}_")
    with inputs.own_flags(flag):
        found = read_sites(path, geographic=args.geographic, **options)  # type: ignore[arg-type]
    check_units(found)
    return found, [f"{path}: {inputs.prefixed(note, flag)}" for note in found.notes]


def _region(args: Arguments, stations: Sites) -> Area:
    region = Area.of(args.within, stations.geographic)
    if stations.points.shape[1] != 2:
        raise InvalidInputError("--within needs stations with two coordinates.")
    _check_near(args.within, replace(stations, points=np.vstack(region.rings)), stations)
    return region


def _check_near(path: str, places: Sites, stations: Sites) -> None:
    """Places that are far from every station are in other units, or have their axes swapped."""
    low = stations.positions.min(axis=0)
    high = stations.positions.max(axis=0)
    points = places.positions
    apart = np.maximum(points.min(axis=0) - high, low - points.max(axis=0)).clip(0)
    around = places.geographic and np.ptp(places.points, axis=0).max() > 90
    width = max(np.linalg.norm(high - low), np.linalg.norm(np.ptp(points, axis=0)))
    if np.linalg.norm(apart) > 5 * width and not around:
        raise InvalidInputError(
            f"{path} lies {np.linalg.norm(apart):.3g}{' km' * places.geographic} from the "
            "stations, too far for their readings to say anything. Check that both have the same "
            "coordinate system, and the same order of the axes."
        )


def _candidates(args: Arguments, stations: Sites, region: Area | None, notes: list[str]) -> Sites:
    found, own_notes = _sites(args, "candidates")
    notes += own_notes
    if (found.geographic, found.points.shape[1]) != (stations.geographic, stations.points.shape[1]):
        raise InvalidInputError(
            f"{args.candidates} has other coordinates than {args.sites}. Give both the same "
            "columns, in degrees or in the plane."
        )
    _check_near(args.candidates, found, stations)

    def leave_out(unfit: Mask, why: str) -> Sites:
        labels = [label for label, out in zip(found.labels, unfit, strict=True) if not out]
        if unfit.any():
            names = listing(found.labels[i] for i in unfit.nonzero()[0])
            notes.append(f"{args.candidates}: Left out {unfit.sum():,} that {why}: {names}.")
        if len(labels) < 2:
            raise InvalidInputError(f"{args.candidates}: Fewer than two are left; the rest {why}.")
        return replace(found, labels=labels, points=found.points[~unfit])

    if region is not None:
        found = leave_out(~region.contains(found.points), f"are outside {args.within}")
    nearest = KDTree(stations.positions).query(found.positions)[0]
    width = np.ptp(stations.positions, axis=0).max()
    return leave_out(nearest <= _SAME_PLACE * width, "have a station already")


def _joined(listed: Sites | None, grid: Sites | None) -> Sites:
    parts = [part for part in (listed, grid) if part is not None]
    if listed and grid:
        for label, place in zip(
            listed.labels, cells.match(listed.labels, grid.labels), strict=True
        ):
            if place is not None:
                raise InvalidInputError(f"The candidate {label!r} is named like a cell. Rename it.")
    labels = [label for part in parts for label in part.labels]
    if len(labels) < 2:
        raise InvalidInputError("The grid has only one cell. Choose a smaller spacing.")
    return Sites(labels, np.vstack([part.points for part in parts]), parts[0].geographic, [])
