"""A region as plane polygons: those that were given, or the hull of some sites.

On the globe the plane is that of longitude and latitude, and each ring is unwrapped so that it has
no jump at the antimeridian.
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

# GeoJSON's edges are straight in longitude, but one that spans more than this is meant to cross
# the antimeridian.
_CROSSING = 270
# Corners along each great circle of a hull.
_ARC = 256


class Area(NamedTuple):
    """Each polygon is its outer ring and then its holes. ``name`` is for messages."""

    polygons: list[list[Array]]
    geographic: bool
    name: str
    notes: list[str]

    @classmethod
    def of(cls, source: Any, geographic: bool | None = None) -> "Area":
        """From polygons, or from sites."""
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
                ((spans > 180) & (spans <= _CROSSING), "long way round, as GeoJSON has it"),
                ((spans > _CROSSING) & (spans < 360), "short way, across the antimeridian"),
            )
            if long.any()
        ]
        polygons = [[_unwrapped(k, _crossings(k)) for k in polygon] for polygon in found.parts]
        return cls(polygons, True, name, notes)

    @property
    def rings(self) -> list[Array]:
        return [ring for polygon in self.polygons for ring in polygon]

    def spans(self, heights: Array) -> Iterator[list[tuple[Indices, Array, Array]]]:
        """For each ring of each polygon, where lines at these rising heights are inside it.

        That is the line's number, and the x at which it enters and at which it leaves.
        """
        for polygon in self.polygons:
            yield [_spans(ring, heights) for ring in polygon]

    def contains(self, points: Array) -> Mask:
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
    """An edge counts from its lower end up to, but without, its upper one."""
    x, y = ring.T
    next_x, next_y = np.roll(ring, -1, axis=0).T
    first, last = (heights.searchsorted(end(y, next_y)) for end in (np.minimum, np.maximum))
    edges, rows = ranges(first, last)
    across = x[edges] + (heights[rows] - y[edges]) / (next_y - y)[edges] * (next_x - x)[edges]
    order = np.lexsort((across, rows))
    return rows[order][::2], across[order][::2], across[order][1::2]


def ranges(starts: Indices, stops: Indices) -> tuple[Indices, Indices]:
    """Every number of every range, after the range that it is from."""
    counts = stops - starts
    owners = np.repeat(np.arange(len(counts)), counts)
    return owners, np.arange(counts.sum()) + (stops - counts.cumsum())[owners]


def _steps(ring: Array) -> Array:
    return np.roll(ring[:, 0], -1) - ring[:, 0]


def _crossings(ring: Array) -> Mask:
    """Which edges cross the antimeridian. One that runs round the whole map's frame does not."""
    steps = _steps(ring)
    real = (np.roll(ring, -1, axis=0) != ring).any(axis=1)
    upright = np.abs(steps[real]) < 1e-9
    framing = np.zeros(len(ring), bool)
    framing[real] = np.roll(upright, 1) | np.roll(upright, -1)
    return (np.abs(steps) > _CROSSING) & ~(framing & (np.abs(steps) > 360 - 1e-6))


def _unwrapped(ring: Array, crossings: Mask) -> Array:
    """One that goes right round the globe is closed over the nearer pole."""
    turns = np.append(0, np.cumsum(-np.sign(_steps(ring)) * crossings))
    closed = np.vstack((ring, ring[:1]))
    closed[:, 0] += 360 * turns
    if not turns[-1]:
        return closed
    pole = np.copysign(90, np.diff(closed[:, 0]) @ closed[1:, 1] * turns[-1])
    return np.vstack((closed, [(closed[-1, 0], pole), (closed[0, 0], pole)]))


def _hull(sites: Sites) -> Array:
    """On the globe its edges are great circles, which the gnomonic projection makes straight."""
    if sites.points.shape[1] != 2:
        raise InvalidInputError(
            f"A grid needs two coordinates, and the sites have {sites.points.shape[1]}."
        )
    if not sites.geographic:
        return sites.points[_corners(sites.points - sites.points.mean(axis=0))]
    unit = sites.positions / EARTH_RADIUS_KM
    # The hull's nearest point to the Earth's centre is under the middle of the least cap.
    centre = unit.T @ nnls(np.vstack((unit.T, np.ones(len(unit)))), [0, 0, 0, 1])[0]
    if np.linalg.norm(centre) < 1e-6 or (heights := unit @ centre).min() <= 0:
        raise InvalidInputError(
            "The sites span more than a hemisphere, so they have no hull. Give a polygon."
        )
    corners = unit[_corners(unit @ null_space(centre[None]) / heights[:, None])]
    along = np.linspace(0, 1, _ARC, endpoint=False)[:, None, None]
    arcs = (1 - along) * corners + along * np.roll(corners, -1, axis=0)
    x, y, z = arcs.swapaxes(0, 1).reshape(-1, 3).T
    ring = np.degrees(np.column_stack((np.arctan2(y, x), np.arctan2(z, np.hypot(x, y)))))
    return _unwrapped(ring, np.abs(_steps(ring)) > 180)


def _corners(points: Array) -> Indices:
    try:
        return ConvexHull(points).vertices
    except QhullError:
        raise InvalidInputError(
            "The sites lie on one line, so their hull has no area. Give a polygon."
        ) from None
