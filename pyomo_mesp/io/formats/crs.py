"""Coordinate reference systems: looking one up, and converting points from one to another.

Points are rows (x, y), or (longitude, latitude) in degrees. Anything beyond the commonest systems
in degrees needs pyproj.
"""

from __future__ import annotations

import math
import re
from typing import Any, NamedTuple

import numpy as np

from pyomo_mesp.io.files import require
from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.errors import InvalidInputError, SolverUnavailableError

_WGS_84_CODE = "EPSG:4326"
# WGS 84 and the systems in degrees that lie within a few metres of it. They need no look-up.
_WGS_84 = re.compile(r"(?:.*[:/])?(?:CRS:?8[34]h?|(4326|4258|4269|4283|4979))", re.IGNORECASE)
# How GDAL writes a plane with no position on the Earth, and a GeoPackage's "undefined" systems.
_LOCAL = ("LOCAL_CS[", "ENGCRS[")
_UNDEFINED = ('GEOGCS["Undefined', 'GEOGCRS["Undefined', 'LOCAL_CS["Undefined SRS')


class CoordinateSystem(NamedTuple):
    """What the readers need to know about a coordinate reference system.

    Attributes:
        degrees: True for longitude and latitude, False for planar coordinates, and None if the
            system is unknown or is neither.
        about: A sentence for the user that describes the system, or says why ``degrees`` is None.
            It may be empty.
        scale: The factor that converts the system's angles to degrees. It is 1 for a planar system.
        definition: Its code or well-known text (WKT). It is empty if the source states no system.
        name: What messages call it.
        unit: The unit of planar coordinates, such as "metre", if it is known.
    """

    degrees: bool | None
    about: str = ""
    scale: float = 1.0
    definition: str = ""
    name: str = ""
    unit: str = ""

    @property
    def names(self) -> list[str]:
        """The names to give the two columns of coordinates."""
        return ["longitude", "latitude"] if self.degrees else ["x", "y"]

    def differs_from(self, other: CoordinateSystem) -> bool:
        """Whether points must be converted between the two. That needs both to be known.

        Degrees with no stated system are taken to be those of WGS 84. The common systems in degrees
        that lie within a few metres of WGS 84, such as ETRS89, count as equal to it.
        """
        codes = [k.definition or _WGS_84_CODE * bool(k.degrees) for k in (self, other)]
        if not all(codes) or codes[0] == codes[1] or all(map(_WGS_84.fullmatch, codes)):
            return False
        return not self._crs().equals(other._crs(), ignore_axis_order=True)

    def converted(self, points: Array, to: CoordinateSystem) -> Array:
        """The points, which are in this system, in the system ``to``."""
        if not self.differs_from(to):
            return points
        pyproj = _pyproj()
        try:
            transformer = pyproj.Transformer.from_crs(self._crs(), to._crs(), always_xy=True)
            plane = np.column_stack(transformer.transform(*(points[:, :2] / self.scale).T))
        except pyproj.exceptions.ProjError as error:
            cause = f"There is no conversion from {self.title} to {to.title} ({error})"
            raise InvalidInputError(f"{cause}. Save both in one system.") from None
        for x, y in points[~np.isfinite(plane).all(axis=1), :2][:1]:
            raise InvalidInputError(
                f"The point ({x:g}, {y:g}) of {self.title} has no place in {to.title}. Check the "
                "coordinate system, and the order of the axes."
            )
        return np.column_stack((plane * to.scale, points[:, 2:]))

    def has_unit(self, units: str) -> bool:
        """Whether ``units``, the attribute of a netCDF or xarray coordinate, suits this system.

        It does if it is empty, or spells the system's unit. Only metres and feet are recognised.
        """
        spellings = {"metre": "m|met(er|re)s?"}.get(self.unit, "(us.survey.)?(ft|foot|feet)")
        is_usual = self.unit == "metre" or "foot" in self.unit
        return not units or (is_usual and bool(re.fullmatch(spellings, units.lower())))

    @property
    def title(self) -> str:
        return self.name or "WGS 84"

    @property
    def urn(self) -> str:
        """The name by which GeoJSON knows the system: a URN if it has a code, and otherwise WKT."""
        found = self._crs()
        code = found.to_authority(min_confidence=100)
        return f"urn:ogc:def:crs:{code[0]}::{code[1]}" if code else str(found.to_wkt())

    def _crs(self) -> Any:
        return _pyproj().CRS.from_user_input(self.definition or _WGS_84_CODE)


WGS_84 = CoordinateSystem(True, definition=_WGS_84_CODE, name="WGS 84")
UNSTATED = CoordinateSystem(None, "It names no coordinate system.")


def _pyproj() -> Any:
    return require("pyproj", "Coordinate systems", "geo")


def system(name: str) -> CoordinateSystem:
    """Look up a system by a code such as EPSG:4674, a URN, or its well-known text.

    If it is unknown, or needs pyproj and that is missing, the result's ``degrees`` is None.
    """
    if found := _WGS_84.fullmatch(name.strip()):
        code = f"EPSG:{found[1] or 4326}"
        return WGS_84 if code == _WGS_84_CODE else CoordinateSystem(True, "", 1.0, code, code)
    if name.startswith(_UNDEFINED):
        return UNSTATED
    if name.startswith(_LOCAL):
        return CoordinateSystem(False)
    shown = f"The coordinate system {name[:60]!r}"
    try:
        pyproj = _pyproj()
    except SolverUnavailableError:
        return CoordinateSystem(None, f'{shown} is unknown without pyproj: pip install ".[geo]".')
    try:
        crs = pyproj.CRS.from_user_input(name)
    except pyproj.exceptions.CRSError:
        return CoordinateSystem(None, f"{shown} is unknown.")
    if crs.is_geocentric or crs.is_vertical and not crs.is_compound or not crs.axis_info:
        return CoordinateSystem(None, f"{shown} is neither latitude and longitude, nor a map's.")
    axis = crs.axis_info[0]
    if crs.is_geographic:
        scale = round(math.degrees(axis.unit_conversion_factor), 12)
        return CoordinateSystem(
            True, f"The coordinate system is {crs.name}.", scale, name, crs.name
        )
    about = f"The coordinate system is {crs.name}, whose unit is the {axis.unit_name}."
    about += " It stretches distances away from the equator." * _is_mercator(crs)
    return CoordinateSystem(False, about, 1.0, name, crs.name, axis.unit_name)


def _is_mercator(crs: Any) -> bool:
    """Whether a system has Mercator's projection in its normal aspect, in any of its variants."""
    crs = crs.sub_crs_list[0] if crs.is_compound else crs
    crs = crs.source_crs if crs.is_bound else crs
    method = crs.coordinate_operation.method_name if crs.coordinate_operation else ""
    return "Mercator" in method and "Transverse" not in method and "Oblique" not in method


def of_object(crs: Any) -> CoordinateSystem:
    """The system of a code, of text, or of an object of pyproj or rasterio."""
    if hasattr(crs, "to_string"):
        return system(crs.to_string())
    return system(f"EPSG:{crs}" if str(crs).isdecimal() else str(crs))


def chosen(crs: Any) -> CoordinateSystem | None:
    """The system that the user's option ``crs`` names, or None for None. It must be a known one."""
    if crs is None or isinstance(crs, CoordinateSystem):
        return crs
    if (found := of_object(crs)).degrees is None:
        raise InvalidInputError(f"{found.about} Give crs (--crs) a code such as EPSG:25832.")
    return found


def unwrapped_longitudes(longitudes: Array, near: Array) -> Array:
    """The longitudes, moved by whole turns to within 180 degrees of the centre of ``near``."""
    centre = np.angle(np.exp(1j * np.radians(near)).sum(), deg=True)
    return np.asarray(longitudes - 360 * np.round((longitudes - centre) / 360))


def could_be_degrees(points: Array) -> bool:
    """Whether every row (x, y) has x within about ±360 and y within about ±90. NaN passes."""
    return not (np.abs(points) > (360.001, 90.001)).any()
