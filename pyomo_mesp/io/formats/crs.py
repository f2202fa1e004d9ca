"""What a coordinate reference system says: degrees on the globe, or lengths in a plane."""

import math
import re
from typing import NamedTuple

from pyomo_mesp.io.files import require
from pyomo_mesp.support.errors import SolverUnavailableError

# WGS 84 and the systems in degrees that lie within a few metres of it. They need no look-up.
_WGS_84 = re.compile(r"(.*[:/])?(CRS:?8[34]h?|4326|4258|4269|4283|4979)", re.IGNORECASE)


class System(NamedTuple):
    """``about`` is a sentence on the system. If ``degrees`` is None, it says why that is unknown.

    Angles are in degrees once they are multiplied by ``scale``.
    """

    degrees: bool | None
    about: str = ""
    scale: float = 1.0

    @property
    def names(self) -> list[str]:
        return ["longitude", "latitude"] if self.degrees else ["x", "y"]


def system(name: str) -> System:
    """From a code such as EPSG:4674, a URN, or well-known text."""
    if _WGS_84.fullmatch(name.strip()):
        return System(True)
    if name.startswith("LOCAL_CS["):
        return System(False)
    shown = f"The coordinate system {name[:60]!r}"
    try:
        pyproj = require("pyproj", "Coordinate systems", "geo")
    except SolverUnavailableError:
        return System(None, f'{shown} is unknown without pyproj: pip install ".[geo]".')
    try:
        found = pyproj.CRS.from_user_input(name)
    except pyproj.exceptions.CRSError:
        return System(None, f"{shown} is unknown.")
    if found.is_geocentric or found.is_vertical and not found.is_compound or not found.axis_info:
        return System(None, f"{shown} is neither latitude and longitude, nor a map's.")
    axis = found.axis_info[0]
    if found.is_geographic:
        scale = round(math.degrees(axis.unit_conversion_factor), 12)
        return System(True, f"The coordinate system is {found.name}.", scale)
    about = f"The coordinate system is {found.name}, whose unit is the {axis.unit_name}."
    if "Pseudo-Mercator" in found.name:
        about += " It stretches distances away from the equator."
    return System(False, about)
