"""Deciding from a coordinate reference system whether coordinates are degrees or planar."""

import math
import re
from typing import NamedTuple

from pyomo_mesp.io.files import require
from pyomo_mesp.support.errors import SolverUnavailableError

# WGS 84 and the systems in degrees that lie within a few metres of it. They need no look-up.
_WGS_84 = re.compile(r"(.*[:/])?(CRS:?8[34]h?|4326|4258|4269|4283|4979)", re.IGNORECASE)


class CoordinateSystem(NamedTuple):
    """What the readers need to know about a coordinate reference system.

    Attributes:
        degrees: True for longitude and latitude, False for planar coordinates, and None if the
            system is unknown or is neither.
        about: A sentence for the user that describes the system, or says why ``degrees`` is None.
            It may be empty.
        scale: The factor that converts the system's angles to degrees. It is 1 for a planar system.
    """

    degrees: bool | None
    about: str = ""
    scale: float = 1.0

    @property
    def names(self) -> list[str]:
        """The names to give the two columns of coordinates."""
        return ["longitude", "latitude"] if self.degrees else ["x", "y"]


def system(name: str) -> CoordinateSystem:
    """Look up a system by a code such as EPSG:4674, a URN, or its well-known text (WKT).

    All but the commonest systems need pyproj. Without it, the result's ``degrees`` is None.
    """
    if _WGS_84.fullmatch(name.strip()):
        return CoordinateSystem(True)
    if name.startswith("LOCAL_CS["):
        return CoordinateSystem(False)
    shown = f"The coordinate system {name[:60]!r}"
    try:
        pyproj = require("pyproj", "Coordinate systems", "geo")
    except SolverUnavailableError:
        return CoordinateSystem(None, f'{shown} is unknown without pyproj: pip install ".[geo]".')
    try:
        found = pyproj.CRS.from_user_input(name)
    except pyproj.exceptions.CRSError:
        return CoordinateSystem(None, f"{shown} is unknown.")
    if found.is_geocentric or found.is_vertical and not found.is_compound or not found.axis_info:
        return CoordinateSystem(None, f"{shown} is neither latitude and longitude, nor a map's.")
    axis = found.axis_info[0]
    if found.is_geographic:
        scale = round(math.degrees(axis.unit_conversion_factor), 12)
        return CoordinateSystem(True, f"The coordinate system is {found.name}.", scale)
    about = f"The coordinate system is {found.name}, whose unit is the {axis.unit_name}."
    if "Pseudo-Mercator" in found.name:
        about += " It stretches distances away from the equator."
    return CoordinateSystem(False, about)
