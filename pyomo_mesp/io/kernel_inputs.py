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
from pyomo_mesp.io.formats.crs import CoordinateSystem, unwrapped_longitudes
from pyomo_mesp.io.sites import Sites, read_sites
from pyomo_mesp.io.tables import vocabulary
from pyomo_mesp.support import options
from pyomo_mesp.support.arrays import Array, as_pandas
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.messages import counted, listing

Trend = tuple[Hashable, ...] | None


class KernelInputParams:
    """The evidence that two tables of sites are in different coordinate systems.

    Attributes:
        least_explained_share: The stations are out of reach if their readings explain less than
            this share of the variance at every place, and the gap between the two tables' bounding
            boxes is longer than either diagonal.
    """

    least_explained_share = 1e-6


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
    is_geographic = places.geographic
    if system is not None:
        places = places.in_system(system)
        if geographic is None and places.geographic != system.degrees:
            raise _unlike_the_fit(places)
    if given is None or not (isinstance(given, str | PathLike | Sites) or len(given)):
        return places, None
    stations = given
    if not isinstance(stations, Sites):
        geographic = is_geographic if isinstance(given, np.ndarray | list | tuple) else geographic
        stations = read_sites(given, geographic=geographic, least=1, **reading)
    stations = stations if system is None else stations.in_system(system)
    places = places.in_system(stations.system)
    if not places.has_coordinates_like(stations):
        raise InvalidInputError(
            "The given sites have other coordinates than the sites. Give both the same columns, in "
            "degrees or in the plane, or name the system of the planar ones with crs."
        )
    return places, stations


def _unlike_the_fit(places: Sites) -> InvalidInputError:
    """The error for degrees under a kernel that was fitted in a plane, or the other way round."""
    kinds = "planar coordinates", "latitude and longitude"
    advice = "" if places.geographic else " If they are degrees, pass geographic=True."
    return InvalidInputError(
        f"The kernel was fitted to {kinds[not places.geographic]}, but the sites have "
        f"{kinds[places.geographic]}.{advice} To convert them, name the planar system with crs"
        f"{' in fit_kernel' * places.geographic}. If the planar unit is the kilometre, pass "
        f"geographic={places.geographic}."
    )


def check_assumed_system(
    found: KernelCovariance, places: Sites, stations: Sites, system: CoordinateSystem | None
) -> None:
    """Refuse places that lie out of the stations' reach, if a planar system had to be assumed.

    ``found`` is the places' covariance given the stations. ``system`` is the one in which the
    kernel was fitted, if that is known.
    """
    is_known = places.stated or stations.stated or (system and system.definition)
    if places.geographic or not is_known or (_has_own_system(places) and _has_own_system(stations)):
        return
    gap, width = places.gap_to(stations)
    if gap > width and found.largest_explained_share() < KernelInputParams.least_explained_share:
        what = "stations" if _has_own_system(places) else "sites"
        raise InvalidInputError(
            f"The sites lie {gap:.3g} from the stations, too far for their readings to say "
            f"anything. The {what} state no coordinate system of their own. Check their units, and "
            "give them as a GeoDataFrame or a GIS file that states it."
        )


def _has_own_system(sites: Sites) -> bool:
    """Whether the sites' source states their system, which the option ``crs`` does not count as.

    For sites that did not come from a table, any stated system counts.
    """
    if sites.table is None:
        return sites.stated is not None
    return bool(sites.table.axes and sites.table.axes.system.definition)


def covariates(sites: Sites, trend: Trend, what: str, near: Sites | None = None) -> Array | None:
    """A row for each site with its covariates, or None. ``what`` names the sites in an error.

    The result is None if there is no trend. Longitudes are taken within 180 degrees of the centre
    of the sites ``near``, or of these sites. A slope in longitude then does not depend on how each
    table counts it.
    """
    if trend is None:
        return None
    columns = [sites.numbers(name, what) for name in trend]
    for k, name in enumerate(trend):
        if sites.geographic and vocabulary.axis_name(name) == "lon":
            columns[k] = unwrapped_longitudes(columns[k], (near or sites).points[:, 0])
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
