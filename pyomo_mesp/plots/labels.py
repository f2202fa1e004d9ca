"""Naming points on a map so that the names cover neither each other nor the points.

This module imports matplotlib, so it is itself imported only when a map is drawn.
"""

from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.text import Text

from pyomo_mesp.support.arrays import Array


class LabelParams:
    """Where a name may go. Distances are in points.

    Attributes:
        radii: The distances from a point to its name that are tried, nearest first.
        directions: The number of directions that are tried at each distance.
        marker_radius: The space that is kept clear around each point.
        unnamed_weight: The cost of covering a point without a name, relative to covering a name.
    """

    radii = 8, 18, 32, 50, 72, 100
    directions = 12
    marker_radius = 5
    unnamed_weight = 0.01


class PointNames(Artist):
    """Adds the names to the Axes, and moves them each time before they are drawn.

    Only then is the layout of the figure known. A name that is moved far gets a line to its point.
    The ``others`` are points without names, which are kept clear too.
    """

    zorder = 0

    def __init__(self, ax: Axes, points: Array, names: list[str], box: Any, others: Array) -> None:
        super().__init__()
        self._points = np.vstack((points, others))
        line = {"arrowstyle": "-", "color": "0.25", "linewidth": 0.6, "shrinkA": 0, "shrinkB": 5}
        style: dict[str, Any] = {"size": 8, "ha": "center", "va": "center", "zorder": 4}
        style |= {"textcoords": "offset points", "bbox": box, "arrowprops": line}
        self._texts = [
            ax.annotate(name, tuple(point), (0, 0), **style)
            for point, name in zip(points, names, strict=True)
        ]
        for text in self._texts:
            text.set_in_layout(False)
        ax.add_artist(self).set_in_layout(False)
        self._ax = ax

    def draw(self, renderer: Any) -> None:
        pixels = renderer.points_to_pixels(1.0)
        anchors = self._ax.transData.transform(self._points) / pixels
        frame = self._ax.bbox.get_points() / pixels
        # Each rectangle that is taken is its centre, and half of its width and height.
        centres = anchors
        halves = np.full(anchors.shape, float(LabelParams.marker_radius))
        for text, anchor in zip(self._texts, anchors, strict=False):
            half = np.array(Text.get_window_extent(text, renderer).size) / pixels / 2 + 1.5
            offsets = _offsets(half)
            tried = anchor + offsets
            overlaps = (half + halves - np.abs(tried[:, None] - centres)).clip(0).prod(axis=2)
            outside = ((tried - half < frame[0]) | (tried + half > frame[1])).any(axis=1)
            overlaps[:, len(self._texts) : len(anchors)] *= LabelParams.unnamed_weight
            best = int((overlaps.sum(axis=1) + outside).argmin())
            text.xyann = tuple(offsets[best])
            if text.arrow_patch is not None:
                text.arrow_patch.set_visible(best >= LabelParams.directions)
            centres = np.vstack((centres, tried[best]))
            halves = np.vstack((halves, half))


def _offsets(half: Array) -> Array:
    """The offsets to try for the centre of a name of this half size, from the nearest on."""
    angles = np.pi / 6 + np.linspace(0, 2 * np.pi, LabelParams.directions, endpoint=False)
    ways = np.column_stack((np.cos(angles), np.sin(angles)))
    to_edge = ways / np.abs(ways).max(axis=1, keepdims=True) * half
    return np.vstack([radius * ways + to_edge for radius in LabelParams.radii])
