"""A value at each site as colour on a map: whole cells for a grid, and dots for other sites."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_mesp.results import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Light for small values, so that markers show up where the stations are.
COLOURS = "YlOrRd"


def shade(
    ax: Axes, points: Array, values: Array, lowest: list[int], limits: tuple[float, float] | None,
    name: str,
) -> None:  # fmt: skip
    """Draw them, with a colour bar. The ``lowest`` sites take the end of its scale."""
    from matplotlib.collections import PolyCollection

    low, high = limits or (np.nanmin(values, initial=np.inf), np.nanmax(values, initial=0))
    values[lowest] = low = min(low, high)
    style: dict[str, Any] = {"cmap": COLOURS, "rasterized": len(points) > 1000, "zorder": 1}
    if (sizes := cell_sizes(points)) is None:
        area = float(np.clip(20_000 / len(points), 2, 110))
        style |= {"edgecolors": "0.45", "linewidths": 0.5 * (area > 20)}
        drawn: Any = ax.scatter(points[:, 0], points[:, 1], area, values, **style)
    else:
        corners = points[:, None] + sizes[:, None] * [(-1, -1), (1, -1), (1, 1), (-1, 1)] / 2
        # Smoothed edges would leave pale seams between the cells.
        drawn = PolyCollection(corners, array=values, linewidths=0, antialiased=False, **style)  # type: ignore[arg-type]
        ax.add_collection(drawn)
        ax.autoscale_view()
    drawn.set_clim(low, high)
    ax.figure.colorbar(drawn, ax=ax, label=name, shrink=0.85, pad=0.02)


def cell_sizes(points: Array) -> Array | None:
    """Each cell's width and height, if the points are a grid. Each row may have its own width."""
    heights, rows = np.unique(points[:, 1], return_inverse=True)
    if not 1 < len(heights) <= len(points) / 2:
        return None
    order = np.lexsort((points[:, 0], rows))
    beside = np.diff(rows[order]) == 0
    steps, own = np.diff(points[order, 0])[beside], rows[order][1:][beside]
    widths = np.full(len(heights), np.inf)
    np.minimum.at(widths, own, steps)
    height = np.diff(heights).min()
    if not widths.min() > 0:
        return None
    # A row that only touches two far parts of a region has no neighbouring cells.
    known = np.isfinite(widths) & (np.bincount(own, steps < 1.01 * widths[own], len(widths)) > 1)
    if not known.any():
        return None
    widths = np.interp(heights, heights[known], widths[known])
    regular = np.append(steps / widths[own], np.diff(heights) / height)
    if (np.abs(regular - 1) < 0.02).mean() < 0.7:
        return None
    return np.column_stack((widths[rows], np.full(len(rows), height)))
