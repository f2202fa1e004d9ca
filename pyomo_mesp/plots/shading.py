"""Colour a map by a value at each site. Sites on a grid fill their cells, and others are dots."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pyomo_mesp.support.arrays import Array, Mask

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The colour map is light for small values. Errors are small near the stations, so the stations'
# markers stand out.
COLOURS = "YlOrRd"
_CORNERS = np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)]) / 2


def shade(
    ax: Axes,
    points: Array,
    values: Array,
    lowest: list[int],
    limits: tuple[float, float] | None,
    name: str,
) -> None:
    """Colour the points by their values, and add a colour bar with the label ``name``.

    ``limits`` gives the ends of the colour scale, which by default spans the values. The points at
    the positions in ``lowest`` get the colour of its low end, and their entries of ``values`` are
    overwritten.
    """
    from matplotlib.collections import PolyCollection

    low, high = limits or (np.nanmin(values, initial=np.inf), np.nanmax(values, initial=0))
    values[lowest] = low = min(low, high)
    style: dict[str, Any] = {"cmap": COLOURS, "rasterized": len(points) > 1000, "zorder": 1}
    sizes = cell_sizes(points)
    cells = ~np.isnan(sizes[:, 0])
    layers = list[Any]()
    if cells.any():
        corners = (points[:, None] + sizes[:, None] * _CORNERS)[cells]
        # Smoothed edges would leave pale seams between the cells.
        plain: dict[str, Any] = {"linewidths": 0, "antialiased": False, **style}
        layers.append(ax.add_collection(PolyCollection(corners, array=values[cells], **plain)))
        ax.autoscale_view()
    if not cells.all():
        area = float(np.clip(20_000 / len(points), 2 + 18 * cells.any(), 110))
        style |= {"edgecolors": "0.45", "linewidths": 0.5 * (area >= 20)}
        if cells.any():
            ax.plot([], [], "o", color="0.45", fillstyle="none", label="listed site")
        layers.append(
            ax.scatter(points[~cells, 0], points[~cells, 1], area, values[~cells], **style)
        )
    for drawn in layers:
        drawn.set_clim(low, high)
    ax.figure.colorbar(layers[0], ax=ax, label=name, shrink=0.85, pad=0.02)


def cell_sizes(points: Array) -> Array:
    """For each point, the width and height of its grid cell, or NaN if it is not on a grid.

    The grid is inferred from the points. Those with the same y form a row, and each row may have
    its own width of cell, as on the globe.
    """
    sizes = np.full(points.shape, np.nan)
    heights, rows = np.unique(points[:, 1], return_inverse=True)
    order = np.lexsort((points[:, 0], rows))
    steps = np.diff(points[order, 0])
    beside = ((np.diff(rows[order]) == 0) & (steps > 0)).nonzero()[0]
    steps = steps[beside]
    step_rows = rows[order[beside]]
    median_steps = pd.Series(steps).groupby(step_rows).quantile(0.5, interpolation="lower")
    widths = median_steps.reindex(range(len(heights))).to_numpy()
    # Trust a row's median step as its cell width only if that step occurs at least twice. A row
    # that touches only two distant parts of the region has no neighbouring cells.
    known = np.bincount(step_rows, _is_near(steps / widths[step_rows], 1), len(heights)) > 1
    if known.sum() < 2:
        return sizes
    known_heights = heights[known]
    widths = np.interp(heights, heights[known], widths[known])
    height = np.quantile(np.diff(known_heights), 0.5, method="lower")
    steps = steps / widths[step_rows]
    if _is_near(np.append(steps, np.diff(known_heights) / height), 1).mean() < 0.7:
        return sizes
    nearest = known_heights[((known_heights[1:] + known_heights[:-1]) / 2).searchsorted(heights)]
    rises = np.abs(heights - nearest) / height
    in_step = ~known[rows]
    whole = beside[_is_near(steps, steps.round())]
    in_step[order[whole]] = in_step[order[whole + 1]] = True
    cells = in_step & (known | _is_near(rises, rises.round().clip(1)))[rows]
    sizes[cells, 0] = widths[rows[cells]]
    sizes[cells, 1] = height
    return sizes


def _is_near(ratios: Array, whole: Array | int) -> Mask:
    """A mask of the ratios that are within 0.02 of the given integers."""
    return np.abs(ratios - whole) < 0.02
