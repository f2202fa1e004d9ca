"""The command's input when it changes a network, with ``--grid``, ``--candidates`` or ``--close``.

*Stations* are the sites that exist already. FILE has their readings and ``--sites`` has their
coordinates, and a kernel (a covariance function of distance) is fitted to those. *Places* are the
candidates for new sites, and any *targets*, which are to be predicted and cannot be chosen.

If all the stations stay, the covariance is that of the places, given the stations. With ``--close``
the stations are candidates too, and come after the places. The chosen subset is then the whole new
network: the stations that stay, and the new sites.
"""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pyomo_mesp.cli import inputs
from pyomo_mesp.cli.arguments import KERNEL, Arguments
from pyomo_mesp.cli.geography import Geography, sites_file
from pyomo_mesp.cli.places import Places, joined, refuse_shared_labels
from pyomo_mesp.cli.reading_flags import reading_options, split_commas
from pyomo_mesp.cli.rules import Surroundings
from pyomo_mesp.io import cells, kernel_inputs
from pyomo_mesp.io.area import Area
from pyomo_mesp.io.sites import Sites
from pyomo_mesp.io.stations import read_readings, sites_of_readings
from pyomo_mesp.siting.fit import FittedKernel, fit_kernel
from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.errors import InvalidInputError

# The name under which the sensors' noise is kept among the sites' columns.
_NOISE = "the sensors' noise"


class Network(NamedTuple):
    """An existing network, ready for choosing new sites.

    Attributes:
        stations: The stations that exist.
        kernel: The kernel that was fitted to their readings.
        main_input: The places, and their covariance.
        region: The region of ``--within``, or None.
        close: How many stations are to be closed.
    """

    stations: Sites
    kernel: FittedKernel
    main_input: inputs.MainInput
    region: Area | None = None
    close: int = 0

    @property
    def present(self) -> list[Hashable]:
        """The present network as a subset: all the stations under ``--close``, and else empty."""
        return self.stations.labels if self.close else []

    def new(self, selected: list[Hashable]) -> list[Hashable]:
        """The new sites in a subset."""
        present = set(self.present)
        return [label for label in selected if label not in present]

    def closed(self, selected: list[Hashable]) -> list[Hashable]:
        """The stations that a subset closes. An empty list means no subset, and closes none."""
        chosen = set(selected)
        return [label for label in self.present if chosen and label not in chosen]


def network(args: Arguments) -> Network:
    """Read the stations and the places, fit the kernel, and build the covariance.

    The fit is the slowest step, so the files are read and checked before it.
    """
    read = read_readings(args.files, **reading_options(args))
    stations, notes = sites_file(args, "sites", wanted=read.labels)
    if (unused := len(stations.labels) - len(read.labels)) > 0:
        notes.append(
            f"{args.sites}: {unused:,} of the sites have no readings, and are not stations."
        )
    geography = Geography(args, sites_of_readings(stations, read), notes)
    places = Places(args, geography)
    stations = geography.with_columns(geography.anchor, args.trend or (), "stations")
    parts = {"candidates": places.listed, "cells": places.grid}
    parts["stations"] = stations if args.close else None
    variables = {what: sites for what, sites in parts.items() if sites is not None}
    if args.close:
        _check_closing(args, stations, variables)
    everything = joined(list(variables.values()), stations, args.trend or ())
    _refuse_named(args, stations, everything, places.left_out)
    targets = _targets(args, places)
    weights = _weights(args, geography, variables)
    noise = None
    if args.noise is not None:
        stations, everything = _with_noise(args, geography, stations, variables, everything)
        noise = _NOISE
    settings = args.given(*KERNEL, "nugget", "trend", "anisotropic")
    kernel = fit_kernel(stations, read._replace(notes=[]), noise=noise, **settings)
    covariance = kernel.covariance(everything, None if args.close else stations, noise=noise)
    notes += [*kernel.notes, *kernel_inputs.dropped_note(covariance)]
    if covariance.has_wide_prior and args.criterion_name != "variance":
        notes.append(
            "The trend has a wide prior, which adds a large constant to the value. Only the "
            "differences between values have a meaning."
        )
    count = len(stations.labels)
    fate = (
        f"{args.close:,} of the {count:,} stations close"
        if args.close
        else f"The {count:,} stations stay"
    )
    notes.append(f"{fate}, and s counts new sites.")
    if places.listed and places.grid:
        notes.append(f"The sites are chosen from {args.candidates}, and the grid is the targets.")
    options = {"targets": targets, "weights": weights}
    main_input = inputs.MainInput(
        covariance,
        everything.labels,
        read.notes + notes,
        everything,
        Surroundings(stations, args.close or 0, places.avoid, places.left_out),
        {name: value for name, value in options.items() if value is not None},
    )
    return Network(stations, kernel, main_input, places.region, args.close or 0)


def _targets(args: Arguments, places: Places) -> list[Hashable] | None:
    """The labels of the grid's cells if they are the targets, and otherwise None.

    They are if there is ``--candidates`` too, or s is 0. The criterion must take targets, and
    ``--targets`` must not name any.
    """
    if places.grid is None or args.targets or "targets" not in args.criterion_input.options:
        return None
    return places.grid.labels if places.listed or args.s == 0 else None


def _weights(args: Arguments, geography: Geography, variables: dict[str, Sites]) -> Array | None:
    """A weight for each variable, or None if all that are predicted count equally.

    ``variables`` has any "candidates", "cells" and "stations", in order. A grid covers the region
    by itself, so beside one the other sites have weight 0, unless ``--targets`` is given.
    """
    counted = ["cells"] if "cells" in variables and not args.targets else list(variables)
    beside_grid = "stations" in variables and "stations" not in counted
    if "weights" not in args.criterion_input.options or not (args.weights or beside_grid):
        return None
    parts = []
    for what, sites in variables.items():
        weighted = args.weights and what in counted
        plain = np.full(len(sites.labels), float(what in counted))
        parts.append(geography.weights(sites, what) if weighted else plain)
    return np.concatenate(parts)


def _with_noise(
    args: Arguments,
    geography: Geography,
    stations: Sites,
    variables: dict[str, Sites],
    everything: Sites,
) -> tuple[Sites, Sites]:
    """The stations and all the variables, each with the column of ``--noise``.

    Beside new sites, the stations have such noise only if their own table has that column.
    """
    has_column = isinstance(args.noise, str) and stations.column(args.noise) is not None
    own: Any = np.zeros(len(stations.labels))
    if has_column or list(variables) == ["stations"]:
        own = geography.noise(stations, "stations")
    parts: list[Any] = []
    for what, sites in variables.items():
        if what == "stations":
            parts.append(own)
        elif what == "cells" and "candidates" in variables:
            parts.append(np.zeros(len(sites.labels)))
        else:
            parts.append(geography.noise(sites, what))
    return (
        replace(stations, values=stations.values | {_NOISE: own}),
        replace(everything, values=everything.values | {_NOISE: np.concatenate(parts)}),
    )


def _check_closing(args: Arguments, stations: Sites, variables: dict[str, Sites]) -> None:
    """Refuse to close too many stations, or stations that cannot be told from other places."""
    least = 1 + len(args.trend or ())
    if len(stations.labels) - args.close < least:
        raise InvalidInputError(
            f"--close {args.close} is too many: {least} of the {len(stations.labels)} stations "
            "must stay."
        )
    for sites in variables.values():
        if sites is not stations:
            refuse_shared_labels(sites, stations, "a station")


def _refuse_named(
    args: Arguments, stations: Sites, variables: Sites, left_out: dict[Hashable, str]
) -> None:
    """Refuse a flag such as ``--include`` if it names a site that it cannot apply to."""
    for flag, words in args.given("include", "exclude", "selected", "targets").items():
        names = [name for word in words for name in split_commas(word)]
        lists = stations.labels, variables.labels, list(left_out)
        matches = (cells.match(names, labels) for labels in lists)
        for name, station, variable, dropped in zip(names, *matches, strict=True):
            is_rule = flag in ("include", "exclude")
            if station is not None and (variable is None or (args.close and not is_rule)):
                advice = "With --close, --include keeps a station and --exclude closes it."
                raise InvalidInputError(f"--{flag} names {name!r}, which is a station. {advice}")
            if variable is None and dropped is not None and flag != "exclude":
                why = list(left_out.values())[dropped]
                raise InvalidInputError(f"--{flag} names {name!r}, one of those that {why}.")


def count_stations_in(args: Arguments, own: Network) -> None:
    """Rewrite ``-s`` and ``--selected``, which are about new sites, for the whole new network."""
    staying = len(own.present) - own.close
    if args.command == "sweep":
        args.s = [range(k.start + staying, k.stop + staying, k.step) for k in args.s]
    elif isinstance(args.s, tuple):
        args.s = tuple(None if end is None else end + staying for end in args.s)
    elif args.s is not None:
        args.s += staying
    if args.command == "evaluate":
        names = [name for word in args.exclude or () for name in (word, *split_commas(word))]
        closing = set(cells.match(names, own.present))
        kept = [str(label) for i, label in enumerate(own.present) if i not in closing]
        if len(kept) != staying:
            raise InvalidInputError(f"Name the {own.close} stations to close with --exclude.")
        args.selected = [*(args.selected or ()), *kept]
