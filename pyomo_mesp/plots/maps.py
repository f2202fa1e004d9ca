"""Maps of sites: the candidates, those that are chosen, the existing stations and the region."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pyomo_mesp.io.area import Area
from pyomo_mesp.io.cells import match
from pyomo_mesp.io.sites import Sites, read_sites
from pyomo_mesp.plots.figures import BOUND, FOUND, REST, axes, name_points, verbatim
from pyomo_mesp.plots.shading import shade
from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.results import Bound, Evaluation, Fixing, Solution

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class MapParams:
    """The limits on what a map shows.

    Attributes:
        most_names: The chosen sites and closed stations are named only if there are at most this
            many in all.
        most_kept_clear: Names and markers cover no station if there are at most this many.
        most_vector_markers: More markers than this go into a PDF or an SVG as one raster image.
    """

    most_names = 40
    most_kept_clear = 500
    most_vector_markers = 5000


def plot_sites(
    coordinates: Any,
    selected: Solution | Evaluation | Fixing | Bound | Iterable[Hashable],
    *,
    geographic: bool | None = None,
    errors: Mapping[Hashable, float] | pd.Series | None = None,
    limits: tuple[float, float] | None = None,
    stations: Any = None,
    ax: Axes | None = None,
    closed: Iterable[Hashable] = (),
    region: Any = None,
    avoid: Any = None,
    unit: str = "",
) -> Axes:
    """Draw a map of the candidate sites, and mark the chosen ones.

    The chosen sites and any closed stations are named, unless there are over 40 in all.

    Args:
        coordinates: A DataFrame, an array or a path, as for ``covariance_from_coordinates``.
        selected: A solution or its labels. For a ``Fixing``, the map shows which sites are fixed in
            and out. For a ``Bound``, each marker's area shows the site's x in the relaxation.
        geographic: Whether the coordinates are degrees. By default the coordinate system or the
            columns' names decide.
        errors: Standard errors by label, as in ``Evaluation.errors``, to colour the sites by. If
            the sites form a grid, its cells are filled.
        limits: The ends of the colour scale, so that two maps can share it.
        stations: The stations that already exist, in the same form as ``coordinates``.
        closed: The labels of those stations that are closed.
        region: A region to outline, in any form that :func:`candidate_grid` takes.
        avoid: An area to hatch, in the same form. It is one in which no site may be built.
        unit: The unit of the errors, for the colour bar.
    """
    sites = _sites(coordinates, geographic)
    places = {name: _locate(sites, labels) for name, labels in _groups(selected).items()}
    existing = None if stations is None else _stations(stations, sites, geographic)
    if (closed := list(closed)) and existing is None:
        raise InvalidInputError("closed names stations, so give stations too.")
    x_title, y_title = _axis_titles(sites)
    ax = axes(ax, x_title, y_title)
    n = len(sites.labels)
    points = sites.points if existing is None else np.vstack((sites.points, existing.points))
    plane = _plane(points, sites.geographic)
    if errors is None:
        style: dict[str, Any] = {"color": REST, "linewidths": 0, "label": "candidate"}
        _scatter(ax, plane[:n], _area(n), **style)
    else:
        values = np.full(n, np.nan)
        values[_locate(sites, list(errors.keys()))] = [error for _, error in errors.items()]
        # A chosen site is measured and has no error of prediction, so it gets the lowest colour.
        title = f"standard error ({verbatim(unit)})" if unit else "standard error"
        shade(ax, plane[:n], values, places.get("chosen", []), limits, title)
    names = dict[int, str]()
    if existing is not None:
        rows = _locate(existing, closed)
        _draw_stations(ax, plane[n:], rows)
        names |= {n + i: verbatim(existing.labels[i]) for i in rows}
    for name, rows in places.items():
        prominent = name == "chosen" and (errors is not None or existing is not None)
        prominent |= name == "in" and existing is not None
        _mark(ax, name, plane[rows], n, prominent, selected)
        for i, count in Counter(rows).items() if name in ("chosen", "in") else ():
            names[i] = verbatim(sites.labels[i]) + f" ×{count}" * (count > 1)
    for source, hatched in ((region, False), (avoid, True)):
        if source is not None:
            area = Area.of(source, like=sites.system, around=points if hatched else None)
            _draw_area(ax, area, plane, hatched)
    if 0 < len(names) <= MapParams.most_names:
        others = plane[n:] if len(plane) - n <= MapParams.most_kept_clear else None
        name_points(ax, plane[list(names)], list(names.values()), errors is not None, others)
    _frame(ax, plane, sites.geographic)
    return ax


def _area(candidates: int) -> float:
    """The area of a candidate's marker on a map of so many."""
    return float(np.clip(4000 / candidates, 1, 22))


def _axis_titles(sites: Sites) -> list[str]:
    if sites.geographic:
        return ["longitude (°)", "latitude (°)"]
    return [name + f" ({sites.unit})" * bool(sites.unit) for name in "xy"]


def _stations(source: Any, sites: Sites, geographic: bool | None) -> Sites:
    """Read the existing stations, in the coordinate system of the ``sites``."""
    found = _sites(source, sites.geographic if isinstance(source, np.ndarray) else geographic)
    if not (found := found.in_system(sites.system)).has_coordinates_like(sites):
        raise InvalidInputError("The stations have other coordinates than the sites.")
    return found


def _draw_stations(ax: Axes, points: Array, closed: list[int]) -> None:
    """Mark the stations. Those at the positions in ``closed`` are hollow."""
    area = float(np.clip(2000 / len(points), 18, 40))
    style: dict[str, Any] = {"marker": "^", "edgecolors": "white", "linewidths": 0.5}
    style["zorder"] = 3.5 if len(points) <= MapParams.most_kept_clear else 2
    _scatter(ax, np.delete(points, closed, 0), area, c="0.15", label="existing station", **style)
    if closed:
        style |= {"marker": "v", "edgecolors": "0.15", "linewidths": 1.2, "zorder": 3.2}
        _scatter(ax, points[closed], 2 * area, c="white", label="closed", **style)


def _mark(ax: Axes, name: str, points: Array, n: int, prominent: bool, selected: Any) -> None:
    """Mark one of the ``_groups`` among n candidates. ``prominent`` markers suit a busy map.

    If the result ``selected`` is a ``Bound``, each marker's area is proportional to its x.
    """
    style: dict[str, Any] = {"color": FOUND, "edgecolors": "white", "linewidths": 0.6}
    size: Any = max(3.5 * _area(n), 16)
    if prominent:
        if not len(points):
            return
        size = float(np.clip(4000 / len(points), 16, 110))
        style["linewidths"] = 1.2
    if name == "out":
        style = {"color": BOUND, "marker": "x", "linewidths": 1}
        size = 1.5 * _area(n)
    elif isinstance(selected, Bound):
        size = 2 * size * np.nan_to_num(selected.x).clip(0, 1)
        style["linewidths"] = 0
    _scatter(ax, points, size, label=name, zorder=3, **style)


def _scatter(ax: Axes, points: Array, areas: Any, **style: Any) -> None:
    many = len(points) > MapParams.most_vector_markers
    ax.scatter(points[:, 0], points[:, 1], areas, rasterized=many, **style)


def _draw_area(ax: Axes, area: Area, plane: Array, hatched: bool) -> None:
    """Outline an area near the points ``plane``. A ``hatched`` one does not widen the map."""
    from matplotlib.patches import PathPatch
    from matplotlib.path import Path

    outlines = []
    for polygon in area.polygons:
        turns = round((plane[:, 0].mean() - polygon[0][:, 0].mean()) / 360) * area.geographic
        for k, ring in enumerate(polygon):
            # Matplotlib leaves a hole empty only if it runs against the outer ring.
            x, y = (ring - ring[0]).T
            anticlockwise = x @ np.roll(y, -1) > y @ np.roll(x, -1)
            corners = (ring if anticlockwise == (k == 0) else ring[::-1]) + (360 * turns, 0)
            outlines.append(Path(np.vstack((corners, corners[:1])), closed=True))
    style: dict[str, Any] = {"facecolor": "none", "edgecolor": "0.25", "zorder": 1.5}
    path = Path.make_compound_path(*outlines)
    if hatched:
        ax.add_artist(PathPatch(path, hatch="///", linewidth=0.5, label="not to build in", **style))
    else:
        ax.add_patch(PathPatch(path, linewidth=1.0, **style))
        ax.autoscale_view()


def _frame(ax: Axes, plane: Array, geographic: bool) -> None:
    """Set the map's aspect, ticks and legend."""
    x, y = plane.T
    # Set the aspect for the middle latitude, as a degree of longitude shrinks towards the poles.
    latitude = min(abs(y.min() + y.max()) / 2, 80) * geographic
    ax.set_aspect(1 / np.cos(np.radians(latitude)), adjustable="datalim")
    ax.margins(0.08)
    # Use few ticks, because projected coordinates have labels of six or seven digits.
    ax.locator_params("x", nbins=5)
    ax.ticklabel_format(useOffset=False, scilimits=(-4, 8))
    if geographic and x.max() > 180:
        ax.xaxis.set_major_formatter(lambda at, _: f"{at - 360 * (at > 180):g}")
    # Put the legend above the frame, where it cannot hide a site.
    if entries := len(ax.get_legend_handles_labels()[0]):
        ax.legend(
            fontsize="small" if entries > 3 else None,
            handlelength=1.0 if entries > 3 else None,
            loc="lower left",
            bbox_to_anchor=(0, 1),
            ncols=5,
            frameon=False,
            columnspacing=1,
            handletextpad=0.4,
            borderaxespad=0,
        )


def _sites(source: Any, geographic: bool | None) -> Sites:
    return (
        source if isinstance(source, Sites) else read_sites(source, geographic=geographic, least=1)
    )


def _groups(selected: Any) -> dict[str, list[Hashable]]:
    """The labels of the sites to mark, keyed by the name of their entry in the legend."""
    if isinstance(selected, Fixing):
        return {"in": selected.ones, "out": selected.zeros}
    if isinstance(selected, Bound):
        return {"relaxed x": selected.labels}
    labels = getattr(selected, "selected", selected)
    if isinstance(labels, str) or not isinstance(labels, Iterable):
        raise InvalidInputError(f"selected must be a result or a list of labels, not {labels!r}.")
    return {"chosen": list(labels)}


def _locate(sites: Sites, labels: list[Hashable]) -> list[int]:
    """The position of each label among the sites. An unknown label is an error."""
    found = match(labels, sites.labels)
    if None in found:
        missing = labels[found.index(None)]
        raise InvalidInputError(f"There are no coordinates for {missing!r}. Add that site.")
    return [i for i in found if i is not None]


def _plane(points: Array, geographic: bool) -> Array:
    """The x and y at which to draw: the first two coordinates, with y = 0 if there is only one."""
    points = np.pad(points, ((0, 0), (0, 1)))[:, :2]
    # Use longitudes from 0 to 360 if that keeps a network across the date line in one piece.
    if geographic and np.ptp(points[:, 0] % 360) < np.ptp(points[:, 0]) - 90:
        points[:, 0] %= 360
    return points
