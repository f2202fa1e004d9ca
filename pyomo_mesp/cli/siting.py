"""The command's input when it adds stations to a network, with ``--grid`` or ``--candidates``.

*Stations* are the sites that exist already. FILE has their readings and ``--sites`` has their
coordinates, and a kernel (a covariance function of distance) is fitted to those. New sites are
chosen from the ``--candidates`` file or from the cells of a grid. If both are given, the grid's
cells are the *targets*: places to predict, which cannot be chosen. *Places* are the candidates and
the targets together.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from pyomo_mesp.cli import inputs
from pyomo_mesp.cli.parser import KERNEL, Arguments
from pyomo_mesp.cli.rules import split_commas
from pyomo_mesp.io import cells
from pyomo_mesp.io.sites import Sites, read_sites
from pyomo_mesp.io.stations import check_units, read_readings, sites_of_readings
from pyomo_mesp.siting.fit import FittedKernel, fit_kernel
from pyomo_mesp.siting.grid import candidate_grid
from pyomo_mesp.siting.region import Area
from pyomo_mesp.support.arrays import Mask
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.messages import listing


class AddingStationsParams:
    """The tolerance for comparing candidates with stations.

    Attributes:
        same_place: A candidate is dropped as a duplicate of a station if their distance is at most
            this fraction of the network's width.
    """

    same_place = 1e-6


class Network(NamedTuple):
    """An existing network, ready for choosing new sites.

    Attributes:
        stations: The stations that exist.
        kernel: The kernel that was fitted to their readings.
        main_input: The places, and their covariance conditional on readings at the stations.
    """

    stations: Sites
    kernel: FittedKernel
    main_input: inputs.MainInput


def network(args: Arguments) -> Network:
    """Read the stations and the places, fit the kernel, and build the places' covariance.

    The fit is the slowest step, so the files are read and checked before it.
    """
    read = read_readings(args.files, **inputs.reading_options(args))
    stations, notes = _sites(args, "sites", wanted=read.labels)
    if (unused := len(stations.labels) - len(read.labels)) > 0:
        notes.append(
            f"{args.sites}: {unused:,} of the sites have no readings, and are not stations."
        )
    stations = sites_of_readings(stations, read)
    region = None if args.within is None else _region(args, stations)
    listed = None if args.candidates is None else _candidates(args, stations, region, notes)
    grid = None
    if args.grid is not None:
        grid_cells = candidate_grid(region or stations, args.grid)
        grid = Sites(grid_cells.index.tolist(), grid_cells.to_numpy(), stations.geographic, [])
        notes += grid_cells.attrs["notes"]
    elif region is not None:
        notes += region.notes
    places = _joined(listed, grid)
    _refuse_named_stations(args, stations, places)
    kernel = fit_kernel(stations, read._replace(notes=[]), **args.given(*KERNEL, "nugget"))
    covariance = kernel.covariance(places, given=stations)
    notes += [*kernel.notes, f"The {len(stations.labels):,} stations stay, and s counts new sites."]
    if listed and grid:
        covariance.attrs["targets"] = grid.labels
        notes.append(f"The sites are chosen from {args.candidates}, and the grid is the targets.")
    main_input = inputs.MainInput(covariance, places.labels, read.notes + notes, places, stations)
    return Network(stations, kernel, main_input)


def _refuse_named_stations(args: Arguments, stations: Sites, places: Sites) -> None:
    """Refuse a flag such as ``--include`` if it names an existing station and not a place."""
    for flag, words in args.given("include", "exclude", "selected", "targets").items():
        names = [name for word in words for name in split_commas(word)]
        matches = (cells.match(names, sites.labels) for sites in (stations, places))
        for name, station, place in zip(names, *matches, strict=True):
            if station is not None and place is None:
                raise InvalidInputError(
                    f"--{flag} names {name!r}, which is a station. All the stations stay, and only "
                    "candidates can be named. To do without one, leave it out of --columns."
                )


def _sites(args: Arguments, flag: str, **options: object) -> tuple[Sites, list[str]]:
    """Read the sites in the file of ``--sites`` or ``--candidates``, as ``flag`` says.

    Returns the sites, and the reader's notes with the file's path before each.
    """
    path = getattr(args, flag)
    options |= inputs.table_options(args, f"{flag}_")
    with inputs.prefixed_errors(flag):
        found = read_sites(path, geographic=args.geographic, **options)  # type: ignore[arg-type]
    check_units(found)
    return found, [f"{path}: {inputs.prefix_flags(note, flag)}" for note in found.notes]


def _region(args: Arguments, stations: Sites) -> Area:
    """Read the ``--within`` region, and check that it lies near the stations."""
    region = Area.of(args.within, stations.geographic)
    if stations.points.shape[1] != 2:
        raise InvalidInputError("--within needs stations with two coordinates.")
    _check_near(args.within, replace(stations, points=np.vstack(region.rings)), stations)
    return region


def _check_near(path: str, places: Sites, stations: Sites) -> None:
    """Refuse the places of the file ``path`` if they are all far from the stations.

    That usually means that the file has other units, or has its axes swapped. "Far" means that the
    gap between the two bounding boxes is over five times the longer of their diagonals. Geographic
    places that span over 90 degrees are never refused.
    """
    low = stations.positions.min(axis=0)
    high = stations.positions.max(axis=0)
    points = places.positions
    apart = np.maximum(points.min(axis=0) - high, low - points.max(axis=0)).clip(0)
    spans_globe = places.geographic and np.ptp(places.points, axis=0).max() > 90
    width = max(np.linalg.norm(high - low), np.linalg.norm(np.ptp(points, axis=0)))
    if np.linalg.norm(apart) > 5 * width and not spans_globe:
        raise InvalidInputError(
            f"{path} lies {np.linalg.norm(apart):.3g}{' km' * places.geographic} from the "
            "stations, too far for their readings to say anything. Check that both have the same "
            "coordinate system, and the same order of the axes."
        )


def _candidates(args: Arguments, stations: Sites, region: Area | None, notes: list[str]) -> Sites:
    """Read ``--candidates``, leaving out those outside the region or at an existing station.

    Sentences for the user are appended to ``notes``.
    """
    found, own_notes = _sites(args, "candidates")
    notes += own_notes
    if (found.geographic, found.points.shape[1]) != (stations.geographic, stations.points.shape[1]):
        raise InvalidInputError(
            f"{args.candidates} has other coordinates than {args.sites}. Give both the same "
            "columns, in degrees or in the plane."
        )
    _check_near(args.candidates, found, stations)

    def leave_out(unfit: Mask, why: str) -> Sites:
        """The candidates without those marked ``unfit``. ``why`` is the reason for the note."""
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
    return leave_out(nearest <= AddingStationsParams.same_place * width, "have a station already")


def _joined(listed: Sites | None, grid: Sites | None) -> Sites:
    """The listed candidates followed by the grid's cells. Either may be None, but not both."""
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
