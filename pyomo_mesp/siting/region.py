"""A region as polygons in a plane: either polygons that were given, or the convex hull of sites.

A *ring* is an array of the (x, y) corners of a closed outline. A polygon is a list of rings: its
outer boundary, and then its holes. A *height* is a value of y.

On the globe, x is longitude and y is latitude. Each ring is then *unwrapped*: multiples of 360 are
added to its longitudes, so that it has no jump at the antimeridian (longitude 180).
"""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import nnls
from scipy.spatial import ConvexHull, QhullError

from pyomo_mesp.io.regions import could_be_degrees, read_polygons
from pyomo_mesp.io.sites import EARTH_RADIUS_KM, Sites, read_sites
from pyomo_mesp.io.stations import check_units
from pyomo_mesp.support.arrays import Array, Indices, Mask
from pyomo_mesp.support.errors import InvalidInputError


class SitingAreaParams:
    """How outlines on the globe are turned into polygons in longitude and latitude.

    Attributes:
        crossing_degrees: An edge that spans more degrees of longitude than this is taken to go the
            short way, across the antimeridian. Any other edge is a straight line in longitude and
            latitude, as GeoJSON specifies.
        points_per_arc: The number of corners that approximate each great-circle edge of a hull.
    """

    crossing_degrees = 270
    points_per_arc = 256


class Area(NamedTuple):
    """A region in which candidate sites may lie.

    Attributes:
        polygons: For each polygon, its outer ring and then its holes.
        geographic: Whether the coordinates are longitude and latitude.
        name: A phrase for the region in messages, such as "the polygon".
        notes: Sentences for the user about how the region was read.
    """

    polygons: list[list[Array]]
    geographic: bool
    name: str
    notes: list[str]

    @classmethod
    def of(cls, source: Any, geographic: bool | None = None) -> "Area":
        """Read the region's polygons or, if the source holds sites, take their convex hull."""
        if isinstance(source, Area):
            return source
        if isinstance(source, Sites) or (found := read_polygons(source)) is None:
            if isinstance(source, Mapping):
                raise InvalidInputError("The region has only points. Give those as a table.")
            sites = (
                source if isinstance(source, Sites) else read_sites(source, geographic=geographic)
            )
            check_units(sites)
            return cls([[_hull(sites)]], sites.geographic, "the sites' hull", [])
        degrees = found.geographic if geographic is None else bool(geographic)
        rings = [ring for polygon in found.parts for ring in polygon]
        if (found.stated and degrees != found.geographic) or (
            degrees and not could_be_degrees(np.vstack(rings))
        ):
            kinds = "planar coordinates", "longitude and latitude"
            raise InvalidInputError(
                f"The region is not in {kinds[degrees]}, as the sites are. Save both in the same "
                "coordinate system."
            )
        name = "the polygon" if len(found.parts) == 1 else f"the {len(found.parts):,} polygons"
        if not degrees:
            return cls(found.parts, False, name, [])
        spans = np.abs(np.concatenate([_steps(ring) for ring in rings]))
        notes = [
            f"An edge that spans {spans[long].max():g} degrees of longitude was taken the {way}."
            for long, way in (
                (
                    (spans > 180) & (spans <= SitingAreaParams.crossing_degrees),
                    "long way round, as GeoJSON has it",
                ),
                (
                    (spans > SitingAreaParams.crossing_degrees) & (spans < 360),
                    "short way, across the antimeridian",
                ),
            )
            if long.any()
        ]
        polygons = [[_unwrapped(k, _crossings(k)) for k in polygon] for polygon in found.parts]
        return cls(polygons, True, name, notes)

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


def ranges(starts: Indices, stops: Indices) -> tuple[Indices, Indices]:
    """List the integers of all the ranges ``starts[k]:stops[k]``, one range after another.

    Returns two arrays of equal length: the k of each integer's range, and the integer itself.
    """
    counts = stops - starts
    owners = np.repeat(np.arange(len(counts)), counts)
    return owners, np.arange(counts.sum()) + (stops - counts.cumsum())[owners]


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
    return (np.abs(steps) > SitingAreaParams.crossing_degrees) & ~(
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
    along = np.linspace(0, 1, SitingAreaParams.points_per_arc, endpoint=False)[:, None, None]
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
