"""A region as polygons in a plane: either polygons that were given, or the convex hull of sites.

A *ring* is an array of the (x, y) corners of a closed outline. A polygon is a list of rings: its
outer boundary, and then its holes. A *height* is a value of y.

On the globe, x is longitude and y is latitude. Each ring is then *unwrapped*: multiples of 360 are
added to its longitudes, so that it has no jump at the antimeridian (longitude 180).
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import nnls
from scipy.spatial import ConvexHull, QhullError

from pyomo_mesp.io.formats import crs as systems
from pyomo_mesp.io.formats.crs import CoordinateSystem
from pyomo_mesp.io.regions import Polygons, read_polygons
from pyomo_mesp.io.sites import EARTH_RADIUS_KM, Sites, read_sites
from pyomo_mesp.io.stations import check_units
from pyomo_mesp.support.arrays import Array, Indices, Mask, ranges
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.messages import option


class AreaParams:
    """How outlines on the globe are turned into polygons in longitude and latitude.

    Attributes:
        crossing_degrees: An edge that spans more degrees of longitude than this is taken to go the
            short way, across the antimeridian, unless it is the top or bottom of a shape as wide as
            the whole map. Any other edge is a straight line in longitude and latitude, as GeoJSON
            specifies.
        points_per_arc: The number of corners that approximate each great-circle edge of a hull.
        pieces_across: A straight edge is curved in another coordinate system. So before it is
            converted, it is cut into pieces of which this many would span the region.
        conversion_error: A conversion is assumed to move the outline by at most this share of the
            shorter side of the region's bounding box.
        most_widths: A region that is over this many times as wide as the sites that it goes with is
            cut down to their surroundings before it is converted.
    """

    crossing_degrees = 270
    points_per_arc = 256
    pieces_across = 200
    conversion_error = 1e-3
    most_widths = 10


class Area(NamedTuple):
    """A region in which candidate sites may lie.

    Attributes:
        polygons: For each polygon, its outer ring and then its holes.
        system: The coordinate system. Its ``degrees`` is never None.
        name: A phrase for the region in messages, such as "the polygon".
        notes: Sentences for the user about how the region was read.
        inaccuracy: How far a conversion from another system may have moved the outline.
    """

    polygons: list[list[Array]]
    system: CoordinateSystem
    name: str
    notes: list[str]
    inaccuracy: float = 0.0

    @property
    def geographic(self) -> bool:
        return bool(self.system.degrees)

    @classmethod
    def of(
        cls,
        source: Any,
        geographic: bool | None = None,
        crs: Any = None,
        like: CoordinateSystem | None = None,
        around: Array | None = None,
        **dialect: Any,
    ) -> "Area":
        """Read the region's polygons or, if the source holds sites, take their convex hull.

        Args:
            geographic: The user's option, which says whether the coordinates are degrees.
            crs: The user's coordinate system for a source that names none.
            like: The system of the sites that the region goes with. The region is converted to it.
            around: Those sites' points, if the region matters only near them.
            dialect: The file's ``member`` and ``table``.
        """
        if isinstance(source, Area):
            return source
        if not isinstance(source, Sites) and (found := read_polygons(source, **dialect)):
            area = cls._of_polygons(found, _system_of(found, geographic, systems.chosen(crs), like))
            if like is not None and around is not None and area.system.differs_from(like):
                area = area._near(like.converted(around[:, :2], area.system))
            return area if like is None else area._in_system(like)
        if isinstance(source, dict) and "features" not in source:
            raise InvalidInputError("The region has only points. Give those as a table.")
        sites = source
        if not isinstance(sites, Sites):
            sites = read_sites(source, geographic=geographic, crs=crs, **dialect)
        if like is None:
            check_units(sites)
        elif sites.maybe_degrees and like.degrees:
            sites = read_sites(source, geographic=True, **dialect)
        sites = sites if like is None else sites.in_system(like)
        area = cls([[_hull(sites)]], sites.system, "the sites' hull", [])
        return area if like is None else area._in_system(like)

    def _near(self, points: Array) -> "Area":
        """The part of a far wider region that is near these points, or else the whole region.

        A map's system holds only for a part of the globe, and would tear an outline beyond that.
        """
        if self.geographic:
            longitudes = systems.unwrapped_longitudes(points[:, 0], points[:, 0])
            points = np.column_stack((longitudes, points[:, 1]))
        width = np.ptp(points, axis=0).max()
        if not 0 < AreaParams.most_widths * width < np.ptp(np.vstack(self.rings), axis=0).max():
            return self
        low = points.min(axis=0) - width
        high = points.max(axis=0) + width
        shifts = (-720, -360, 0, 360) if self.geographic else (0,)
        parts = [
            [_clipped(ring + (shift, 0), low, high) for ring in polygon]
            for polygon in self.polygons
            for shift in shifts
        ]
        kept = [[ring for ring in part if len(ring) > 2] for part in parts if len(part[0]) > 2]
        return self._replace(polygons=kept or self.polygons)

    def _in_system(self, system: CoordinateSystem) -> "Area":
        """The same region in the coordinate system of the sites that it goes with."""
        if not self.system.differs_from(system):
            if self.geographic != system.degrees:
                kind = "longitude and latitude" if system.degrees else "planar coordinates"
                raise InvalidInputError(
                    f"The region is not in {kind}, as the sites are. Name the system of the planar "
                    "ones with crs (--crs), or save both in the same system."
                )
            return self
        step = np.ptp(np.vstack(self.rings), axis=0).max() / AreaParams.pieces_across
        rings = [_subdivided(ring, step) for ring in self.rings]
        corners = self.system.converted(np.vstack(rings), system)
        converted = iter(np.split(corners, np.cumsum([len(ring) for ring in rings])))
        parts = [[next(converted) for _ in polygon] for polygon in self.polygons]
        note = f"Converted the region from {self.system.title} to {system.title}."
        polygons = self._of_polygons(Polygons(parts, system), system).polygons
        inaccuracy = AreaParams.conversion_error * float(np.ptp(corners, axis=0).min())
        return Area(polygons, system, self.name, [*self.notes, note], inaccuracy)

    @classmethod
    def _of_polygons(cls, found: Polygons, system: CoordinateSystem) -> "Area":
        name = "the polygon" if len(found.parts) == 1 else f"the {len(found.parts):,} polygons"
        if not system.degrees:
            return cls(found.parts, system, name, [system.about] * bool(system.about))
        rings = [ring for polygon in found.parts for ring in polygon]
        spans = np.abs(np.concatenate([_steps(ring) for ring in rings]))
        notes = [
            f"An edge that spans {spans[long].max():g} degrees of longitude was taken the {way}."
            for long, way in (
                (
                    (spans > 180) & (spans <= AreaParams.crossing_degrees),
                    "long way round, as GeoJSON has it",
                ),
                (
                    (spans > AreaParams.crossing_degrees) & (spans < 360),
                    "short way, across the antimeridian",
                ),
            )
            if long.any()
        ]
        polygons = [[_unwrapped(k, _crossings(k)) for k in polygon] for polygon in found.parts]
        return cls(polygons, system, name, notes)

    @property
    def rings(self) -> list[Array]:
        return [ring for polygon in self.polygons for ring in polygon]

    def spans(self, heights: Array) -> Iterator[list[tuple[Indices, Array, Array]]]:
        """Yield, for each polygon, the intervals in which horizontal lines lie inside its rings.

        ``heights`` gives the lines, in ascending order. Each item is a list with three arrays for
        each ring. They hold each interval's line, as a position in ``heights``, the x at which the
        line enters the ring, and the x at which it leaves.
        """
        for polygon in self.polygons:
            yield [_spans(ring, heights) for ring in polygon]

    def contains(self, points: Array) -> Mask:
        """A mask of the points that lie inside some polygon, and outside that polygon's holes."""
        order = points[:, 1].argsort()
        x = points[order, 0]
        found = np.zeros(len(points), bool)
        for rings in self.spans(points[order, 1]):
            inside = []
            for rows, enter, leave in rings:
                past = (x[rows] - enter) % 360 if self.geographic else x[rows] - enter
                inside.append(rows[(past >= 0) & (past <= leave - enter)])
            found[order[np.setdiff1d(inside[0], np.concatenate([[], *inside[1:]]))]] = True
        return found


def _system_of(
    found: Polygons,
    geographic: bool | None,
    default: CoordinateSystem | None,
    like: CoordinateSystem | None,
) -> CoordinateSystem:
    """Decide on the polygons' coordinate system. ``default`` is the one that ``crs`` names.

    ``geographic`` and ``like`` are as in ``Area.of``. GeoJSON that names no system is in WGS 84 if
    its numbers allow that, unless it goes with planar sites that have no system either. Any other
    source is in degrees only if something says so.
    """
    fits = systems.could_be_degrees(np.vstack([ring for part in found.parts for ring in part]))
    own = found.system
    if own is not None and own.definition:
        system = own
    elif own is None and fits and (geographic is None or (like is not None and like.definition)):
        planar = like is not None and not (like.degrees or like.definition)
        system = CoordinateSystem(not planar)
    elif default is not None and (fits or not default.degrees):
        system = default
    elif geographic is not None:
        system = CoordinateSystem(bool(geographic))
    elif own is not None and own.degrees is None and fits and (like is None or like.degrees):
        raise InvalidInputError(
            f"{own.about} If the region is in longitude and latitude, pass "
            f"{option('geographic', True)}. If it is planar, pass {option('geographic', False)}, "
            "or name its system with crs (--crs)."
        )
    else:
        system = CoordinateSystem(False)
    contradicted = like is None and geographic is not None and bool(geographic) != system.degrees
    if contradicted or (system.degrees and not fits):
        kind = "planar coordinates" if system.degrees and fits else "longitude and latitude"
        raise InvalidInputError(f"The region is not in {kind}. Check its coordinate system.")
    return system


def _clipped(ring: Array, low: Array, high: Array) -> Array:
    """The part of a ring between the corners of a box, by Sutherland and Hodgman's algorithm."""
    for axis, limit, sign in ((0, low, 1), (1, low, 1), (0, high, -1), (1, high, -1)):
        depth = sign * (ring[:, axis] - limit[axis])
        next_depth = np.roll(depth, -1)
        crosses = (depth < 0) != (next_depth < 0)
        share = depth / np.where(crosses, depth - next_depth, 1.0)
        crossings = ring + share[:, None] * (np.roll(ring, -1, axis=0) - ring)
        ring = np.stack((ring, crossings), axis=1)[np.column_stack((depth >= 0, crosses))]
    return ring


def _subdivided(ring: Array, step: float) -> Array:
    """The ring with further corners along its edges, so that no edge is longer than ``step``."""
    moves = np.roll(ring, -1, axis=0) - ring
    pieces = np.ceil(np.linalg.norm(moves, axis=1) / (step or 1.0)).clip(1).astype(np.intp)
    edges, places = ranges(0 * pieces, pieces)
    return ring[edges] + moves[edges] * (places / pieces[edges])[:, None]


def _spans(ring: Array, heights: Array) -> tuple[Indices, Array, Array]:
    """The intervals in which horizontal lines at these ascending heights lie inside one ring.

    Returns three arrays: each interval's position in ``heights``, its left x and its right x. An
    edge includes its lower end but not its upper end, so that a line through a corner crosses the
    ring an even number of times.
    """
    x, y = ring.T
    next_x, next_y = np.roll(ring, -1, axis=0).T
    first, last = (heights.searchsorted(end(y, next_y)) for end in (np.minimum, np.maximum))
    edges, rows = ranges(first, last)
    crossing_x = x[edges] + (heights[rows] - y[edges]) / (next_y - y)[edges] * (next_x - x)[edges]
    order = np.lexsort((crossing_x, rows))
    return rows[order][::2], crossing_x[order][::2], crossing_x[order][1::2]


def _steps(ring: Array) -> Array:
    """The change in x along each edge of the ring, including the edge that closes it."""
    return np.roll(ring[:, 0], -1) - ring[:, 0]


def _crossings(ring: Array) -> Mask:
    """A mask of the ring's edges that cross the antimeridian.

    An edge that spans all 360 degrees and adjoins a north-south edge does not count. It is the top
    or bottom of a shape that covers the map's whole width.
    """
    steps = _steps(ring)
    has_length = (np.roll(ring, -1, axis=0) != ring).any(axis=1)
    upright = np.abs(steps[has_length]) < 1e-9
    beside_upright = np.zeros(len(ring), bool)
    beside_upright[has_length] = np.roll(upright, 1) | np.roll(upright, -1)
    return (np.abs(steps) > AreaParams.crossing_degrees) & ~(
        beside_upright & (np.abs(steps) > 360 - 1e-6)
    )


def _unwrapped(ring: Array, crossings: Mask) -> Array:
    """Close the ring, and shift its longitudes to remove the jumps at the edges in ``crossings``.

    A ring that goes right round the globe is closed by way of the nearer pole.
    """
    turns = np.append(0, np.cumsum(-np.sign(_steps(ring)) * crossings))
    closed = np.vstack((ring, ring[:1]))
    closed[:, 0] += 360 * turns
    if not turns[-1]:
        return closed
    pole = np.copysign(90, np.diff(closed[:, 0]) @ closed[1:, 1] * turns[-1])
    return np.vstack((closed, [(closed[-1, 0], pole), (closed[0, 0], pole)]))


def _hull(sites: Sites) -> Array:
    """The sites' convex hull, as a ring.

    On the globe its edges are great circles. The hull is then found in the gnomonic projection, in
    which great circles are straight lines.
    """
    if sites.points.shape[1] != 2:
        raise InvalidInputError(
            f"A grid needs two coordinates, and the sites have {sites.points.shape[1]}."
        )
    if not sites.geographic:
        return sites.points[_corners(sites.points - sites.points.mean(axis=0))]
    unit = sites.positions / EARTH_RADIUS_KM
    # Centre the projection on the smallest spherical cap that holds all the sites. The cap's centre
    # lies in the direction of the point of their 3-D convex hull that is nearest to the Earth's
    # centre.
    centre = unit.T @ nnls(np.vstack((unit.T, np.ones(len(unit)))), [0, 0, 0, 1])[0]
    if np.linalg.norm(centre) < 1e-6 or (heights := unit @ centre).min() <= 0:
        raise InvalidInputError(
            "The sites span more than a hemisphere, so they have no hull. Give a polygon."
        )
    corners = unit[_corners(unit @ null_space(centre[None]) / heights[:, None])]
    along = np.linspace(0, 1, AreaParams.points_per_arc, endpoint=False)[:, None, None]
    arcs = (1 - along) * corners + along * np.roll(corners, -1, axis=0)
    x, y, z = arcs.swapaxes(0, 1).reshape(-1, 3).T
    ring = np.degrees(np.column_stack((np.arctan2(y, x), np.arctan2(z, np.hypot(x, y)))))
    return _unwrapped(ring, np.abs(_steps(ring)) > 180)


def _corners(points: Array) -> Indices:
    """The positions of the points that are corners of their convex hull, in order around it."""
    try:
        return ConvexHull(points).vertices
    except QhullError:
        raise InvalidInputError(
            "The sites lie on one line, so their hull has no area. Give a polygon."
        ) from None
