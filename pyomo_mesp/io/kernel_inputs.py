"""Reading and checking the arguments of ``Kernel.covariance``.

The *places* are the sites whose covariance is wanted. The *stations* are the given sites, on whose
readings it is conditioned. A *trend* is a mean that is linear in some columns of their tables,
which are the *covariates*.
"""

from collections.abc import Hashable, Iterable
from numbers import Real
from os import PathLike
from typing import Any

import numpy as np

from pyomo_mesp.covariances.stationary import KernelCovariance
from pyomo_mesp.io.formats.crs import CoordinateSystem
from pyomo_mesp.io.sites import Sites, read_sites
from pyomo_mesp.support import options
from pyomo_mesp.support.arrays import Array, as_pandas
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.messages import counted, listing

Trend = tuple[Hashable, ...] | None


def trend_names(trend: Any) -> Trend:
    """The argument ``trend`` as a tuple of columns' names, or None if there is no trend."""
    if trend is None:
        return None
    is_list = isinstance(trend, Iterable) and getattr(trend, "ndim", 1) == 1
    names = list(trend) if is_list and not isinstance(trend, str) else [trend]
    if not all(type(name) is int or isinstance(name, str) for name in names):
        raise InvalidInputError("trend must list columns of the sites' table, as in ['elev'].")
    return tuple(dict.fromkeys(names))


def read(
    sites: Any,
    given: Any,
    geographic: bool | None,
    crs: Any,
    trend: Trend,
    system: CoordinateSystem | None,
) -> tuple[Sites, Sites | None]:
    """Read the places and any stations, and convert them to ``system`` or else to the stations'."""
    reading: dict[str, Any] = {"crs": crs, "covariates": trend or ()}
    places = (
        sites if isinstance(sites, Sites) else read_sites(sites, geographic=geographic, **reading)
    )
    if given is None or not (isinstance(given, str | PathLike | Sites) or len(given)):
        return places if system is None else places.in_system(system), None
    stations = given
    if not isinstance(stations, Sites):
        geographic = (
            places.geographic if isinstance(given, np.ndarray | list | tuple) else geographic
        )
        stations = read_sites(given, geographic=geographic, least=1, **reading)
    stations = stations if system is None else stations.in_system(system)
    places = places.in_system(stations.system)
    if not places.has_coordinates_like(stations):
        raise InvalidInputError(
            "The given sites have other coordinates than the sites. Give both the same columns, in "
            "degrees or in the plane, or name the system of the planar ones with crs."
        )
    return places, stations


def covariates(sites: Sites, trend: Trend, what: str) -> Array | None:
    """A row for each site with its covariates, or None. ``what`` names the sites in an error."""
    if trend is None:
        return None
    columns = [sites.numbers(name, what) for name in trend]
    return np.array(columns).reshape(len(trend), len(sites.labels)).T


def sensor_noise(
    noise: Any, places: Sites, stations: Sites | None
) -> tuple[Array | None, Array | None]:
    """The variance of the sensors' own noise at the places, and at the stations if known."""
    noise = as_pandas(noise)
    if noise is None:
        return None, None
    at_places = noise
    at_stations: Any = None
    if isinstance(noise, str):
        at_places = places.numbers(noise)
        if stations is not None and stations.column(noise) is not None:
            at_stations = stations.numbers(noise, "given sites")
    elif isinstance(noise, Real):
        at_places = np.full(len(places.labels), noise)
    elif hasattr(noise, "items") and stations is not None:
        # Where both lists have a label, as when both are numbered, it means the place.
        shared = set(places.labels)
        at_stations = [0.0 if k in shared else noise.get(k, 0.0) for k in stations.labels]
    if stations is not None and at_stations is not None:
        at_stations = options.for_each("noise", at_stations, stations.labels)
    return options.for_each("noise", at_places, places.labels), at_stations


def conditioning_notes(found: KernelCovariance, trend: Trend) -> list[str]:
    """Sentences on the stations and the trend of a covariance."""
    notes = []
    if count := len(found.given):
        notes.append(f"It is given readings at {count:,} other sites.")
    if trend is not None:
        linear = f"linear in {listing(trend)}" if trend else "constant"
        notes.append(f"The mean is {linear}, and is estimated from the readings.")
    if found.has_wide_prior:
        notes.append(
            "No given sites determine that mean, so it has a wide prior. The variances are huge "
            f"until {found.trend_width} or more sites are chosen."
        )
    return notes + dropped_note(found)


def dropped_note(found: KernelCovariance) -> list[str]:
    """A list of one sentence on the stations that the conditioning dropped, if there are any."""
    if not found.dropped:
        return []
    return [
        f"Dropped {counted(len(found.dropped), 'given site')} whose readings the others determine "
        f"to within rounding: {listing(found.given_labels[i] for i in found.dropped)}. With a "
        "nugget, every reading counts."
    ]
