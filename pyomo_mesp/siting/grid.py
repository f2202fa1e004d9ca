"""``candidate_grid``: evenly spaced candidate sites inside a region.

The grid is built row by row. Each row is a horizontal line, and its *height* is its y or its
latitude. The candidates are the centres of the cells that lie inside the region's polygons.
"""

import math
from typing import Any

import numpy as np
import pandas as pd

from pyomo_mesp.io.area import Area
from pyomo_mesp.io.formats.objects import record_system
from pyomo_mesp.io.sites import EARTH_RADIUS_KM
from pyomo_mesp.support.arrays import Array, Indices, ranges
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.options import amount


class CandidateGridParams:
    """The limit on the size of a grid.

    Attributes:
        most_cells: A spacing that gives more cells than this is refused.
    """

    most_cells = 2_000_000


# Each cell is identified by one integer, its key: its row times this, plus its place in the row.
_ROW_STRIDE = 2**40


def candidate_grid(
    region: Any, spacing: float, *, geographic: bool | None = None, crs: Any = None
) -> pd.DataFrame:
    """The centres of the cells of a grid that lie inside a region, labelled G1, G2 and so on.

    The columns are ``x`` and ``y``, or ``longitude`` and ``latitude``. On the globe each row has
    its own step in longitude, so that all cells have the same area. ``attrs["notes"]`` says what
    was done. The grid is in the region's coordinate system, which ``attrs["crs"]`` remembers.

    Args:
        region: Polygons, which may have holes: GeoJSON as a path or a dictionary, a Shapely or
            GeoPandas object, or the path of a shapefile or a GeoPackage. It may also be sites, as a
            DataFrame, an array or a path, and the region is then their convex hull.
        spacing: The side of a cell, in the units of the coordinates, or in kilometres if they are
            geographic.
        geographic: Whether the coordinates are degrees. By default the coordinate system or the
            names of the columns decide. GeoJSON without a coordinate system is taken to be in
            degrees if its numbers allow that, and a Shapely geometry is taken to be planar.
        crs: The coordinate system of a region that names none, such as ``"EPSG:25832"``.
    """
    if (spacing := amount("spacing", spacing, positive=True)) == math.inf:
        raise InvalidInputError("spacing must be finite.")
    area = Area.of(region, geographic, crs)
    size = f"{spacing:g}{' km' * area.geographic}"
    points = _centres(area, spacing, size)
    if not len(points):
        raise InvalidInputError(
            f"No cell of a grid with a spacing of {size} has its centre inside {area.name}. Choose "
            "a smaller spacing, or check its units."
        )
    labels = pd.Index([f"G{k}" for k in range(1, len(points) + 1)], name="site")
    grid = pd.DataFrame(
        points, labels, ["longitude", "latitude"] if area.geographic else ["x", "y"]
    )
    made = f"Made a grid of {len(grid):,} candidates, {size} apart, inside {area.name}."
    grid.attrs["notes"] = [*area.notes, made]
    record_system(grid, area.system)
    return grid


def _centres(area: Area, spacing: float, spacing_text: str) -> Array:
    """The centres of the cells inside the area, by rows from the south and from the west in each.

    ``spacing_text`` is the spacing with its unit, for an error message.
    """
    too_many = InvalidInputError(
        f"A spacing of {spacing_text} gives too many cells in {area.name}: the limit is "
        f"{CandidateGridParams.most_cells:,}. Choose a larger spacing, or check its units."
    )
    corners = np.vstack([polygon[0] for polygon in area.polygons])
    west, south = corners.min(axis=0)
    east, north = corners.max(axis=0)
    step = spacing
    if area.geographic:
        # Convert the spacing to degrees of latitude. Distances on the globe are measured along
        # chords, and not along the surface.
        step = math.degrees(2 * math.asin(min(spacing / (2 * EARTH_RADIUS_KM), 1)))
        west, east = _longitudes(area)
    if not max(north - south, east - west) < CandidateGridParams.most_cells * step:
        raise too_many
    # A region that is a whole number of cells wide must keep that number after a conversion.
    spare = 1e-9 + min(area.inaccuracy / step, 0.1)
    rows = max(math.ceil((north - south) / step - spare), 1)
    heights = (south + north) / 2 + step * (np.arange(rows) - (rows - 1) / 2)
    if area.geographic:
        # Choose each row's step so that a whole number of cells goes round its circle of latitude.
        sine = spacing / (2 * EARTH_RADIUS_KM * np.cos(np.radians(heights)))
        cells_around = np.where(sine > 1, 1, np.pi / np.arcsin(sine.clip(0, 1))).astype(np.int64)
        steps = 360 / cells_around
        offset = 0.5
    else:
        cells_around = np.full(rows, _ROW_STRIDE)
        steps = np.full(rows, step)
        offset = 0.5 * (math.ceil((east - west) / step - spare) % 2 == 0)
    middle = (west + east) / 2
    found = []
    count = 0

    def keys(row: Indices, enter: Array, leave: Array) -> Indices:
        """The keys of the cells whose centres lie from x = ``enter`` to ``leave`` in these rows."""
        first, last = (
            np.ceil((x - middle) / steps[row] - offset).astype(np.int64) for x in (enter, leave)
        )
        if count + (last - first).sum() > 5 * CandidateGridParams.most_cells:
            raise too_many
        intervals, places = ranges(first, last)
        row = row[intervals]
        return row * _ROW_STRIDE + (places + cells_around[row] // 2) % cells_around[row]

    for outer, *holes in area.spans(heights):
        cut_out = np.concatenate([np.zeros(0, np.int64), *(keys(*hole) for hole in holes)])
        found.append(np.setdiff1d(keys(*outer), cut_out))
        count += len(found[-1])
    row, places = np.divmod(np.unique(np.concatenate(found)), _ROW_STRIDE)
    if len(row) > CandidateGridParams.most_cells:
        raise too_many
    x = middle + (places - cells_around[row] // 2 + offset) * steps[row]
    return np.column_stack(((x + 180) % 360 - 180 if area.geographic else x, heights[row]))


def _longitudes(area: Area) -> tuple[float, float]:
    """The west and east ends of the shortest range of longitudes that holds all the polygons."""
    ends = np.array([(outer[:, 0].min(), outer[:, 0].max()) for outer, *_ in area.polygons])
    ends -= ends[:, :1] // 360 * 360
    wests, easts = ends[ends[:, 0].argsort()].T
    easts = np.maximum.accumulate(np.maximum(easts, easts.max() - 360))
    widest = int((np.append(wests[1:], wests[0] + 360) - easts).argmax())
    west = np.append(wests[1:] - 360, wests[0])[widest]
    return float(west), float(easts[widest])
