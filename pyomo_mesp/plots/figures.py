"""Pictures of results. Each draws on ``ax``, or on a new pyplot figure, and returns the Axes."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping
from importlib import import_module
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pyomo_mesp.io.cells import match
from pyomo_mesp.io.sites import Sites, read_sites
from pyomo_mesp.plots.shading import shade
from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.errors import InvalidInputError, SolverUnavailableError
from pyomo_mesp.support.results import Bound, Evaluation, Fixing, Solution, figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# From Okabe and Ito's palette, which suits colour-blind readers.
FOUND, BOUND, REST = "#0072B2", "#D55E00", "#999999"
_MOST_NAMES = 40
# More markers than this go into a PDF or an SVG as one image.
_MOST_VECTORS = 5000
# Gaps below the solvers' default tolerance are noise, and so is any ratio of them.
_CLOSED = 1e-5


def require(module: str) -> Any:
    try:
        return import_module(module)
    except ImportError:
        raise SolverUnavailableError('Plots need matplotlib: pip install ".[plot]".') from None


def plot_sites(
    coordinates: Any,
    selected: Solution | Evaluation | Fixing | Bound | Iterable[Hashable],
    *,
    geographic: bool | None = None,
    errors: Mapping[Hashable, float] | pd.Series | None = None,
    limits: tuple[float, float] | None = None,
    stations: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """A map of the candidates. Up to 40 chosen sites are named.

    Args:
        coordinates: A DataFrame, an array or a path, as for ``covariance_from_coordinates``.
        selected: A solution or its labels. A ``Fixing`` shows what is in and out, and a
            ``Bound`` shows its x as the markers' area.
        geographic: Whether the coordinates are degrees. By default the columns' names decide.
        errors: Standard errors by label, as in ``Evaluation.errors``, to colour the sites by. The
            cells of a grid are filled.
        limits: The ends of the colour scale, so that two maps can share it.
        stations: Those that exist already, in the form of ``coordinates``.
    """
    sites = _sites(coordinates, geographic)
    places = {name: _locate(sites, labels) for name, labels in _groups(selected).items()}
    points = sites.points
    n = len(sites.labels)
    if stations is not None:
        known = _sites(
            stations, sites.geographic if isinstance(stations, np.ndarray) else geographic
        )
        if (known.geographic, known.points.shape[1]) != (sites.geographic, points.shape[1]):
            raise InvalidInputError("The stations have other coordinates than the sites.")
        points = np.vstack((points, known.points))
    names = ("longitude", "latitude") if sites.geographic else ("x", "y")
    ax = axes(ax, *names)
    x, y = (plane := _plane(points, sites.geographic)).T
    area = float(np.clip(4000 / n, 1, 22))
    many = n > _MOST_VECTORS
    if errors is None:
        ax.scatter(x[:n], y[:n], area, color=REST, linewidths=0, label="candidate", rasterized=many)
    else:
        values = np.full(n, np.nan)
        values[_locate(sites, list(errors.keys()))] = [error for _, error in errors.items()]
        # A chosen site has no error left.
        shade(ax, plane[:n], values, places.get("chosen", []), limits, "standard error")
    if stations is not None:
        mark = float(np.clip(2000 / (len(x) - n), 18, 40))
        white: dict[str, Any] = {"edgecolors": "white", "linewidths": 0.5, "zorder": 2}
        ax.scatter(x[n:], y[n:], mark, "0.15", marker="^", label="existing station", **white)
    backing = None if errors is None else {"color": "white", "alpha": 0.7, "pad": 1, "linewidth": 0}
    for name, rows in places.items():
        style: dict[str, Any] = {"color": FOUND, "edgecolors": "white", "linewidths": 0.6}
        size: Any = max(3.5 * area, 16)
        if name == "chosen" and (errors is not None or stations is not None):
            if not rows:
                continue
            size = float(np.clip(4000 / len(rows), 16, 110))
            style["linewidths"] = 1.2
        if name == "out":
            style = {"color": BOUND, "marker": "x", "linewidths": 1}
            size = 1.5 * area
        elif isinstance(selected, Bound):
            size = 2 * size * np.nan_to_num(selected.x).clip(0, 1)
            style["linewidths"] = 0
        style["rasterized"], counts = len(rows) > _MOST_VECTORS, Counter(rows)
        ax.scatter(x[rows], y[rows], s=size, label=name, zorder=3, **style)
        if name in ("chosen", "in") and len(counts) <= _MOST_NAMES:
            for i, count in counts.items():
                text = verbatim(sites.labels[i]) + f" ×{count}" * (count > 1)
                place = (x[i], y[i])
                ax.annotate(text, place, (6, 6), textcoords="offset points", size=8, bbox=backing)
    # A degree of longitude shrinks towards the poles.
    latitude = min(abs(y.min() + y.max()) / 2, 80) * sites.geographic
    ax.set_aspect(1 / np.cos(np.radians(latitude)), adjustable="datalim")
    ax.margins(0.08)
    # Projected coordinates have six or seven digits.
    ax.locator_params("x", nbins=5)
    if sites.geographic and x.max() > 180:
        ax.xaxis.set_major_formatter(lambda at, _: f"{at - 360 * (at > 180):g}")
    # Above the frame, where it can hide no site.
    if ax.get_legend_handles_labels()[0]:
        ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=4, frameon=False, borderaxespad=0)
    return ax


def _sites(source: Any, geographic: bool | None) -> Sites:
    return (
        source if isinstance(source, Sites) else read_sites(source, geographic=geographic, least=1)
    )


def _groups(selected: Any) -> dict[str, list[Hashable]]:
    if isinstance(selected, Fixing):
        return {"in": selected.ones, "out": selected.zeros}
    if isinstance(selected, Bound):
        return {"relaxed x": selected.labels}
    labels = getattr(selected, "selected", selected)
    if isinstance(labels, str) or not isinstance(labels, Iterable):
        raise InvalidInputError(f"selected must be a result or a list of labels, not {labels!r}.")
    return {"chosen": list(labels)}


def _locate(sites: Sites, labels: list[Hashable]) -> list[int]:
    found = match(labels, sites.labels)
    if None in found:
        missing = labels[found.index(None)]
        raise InvalidInputError(f"There are no coordinates for {missing!r}. Add that site.")
    return [i for i in found if i is not None]


def _plane(points: Array, geographic: bool) -> Array:
    """The first two coordinates. Sites on a line get y = 0."""
    points = np.pad(points, ((0, 0), (0, 1)))[:, :2]
    # A network that straddles the date line stays in one piece.
    if geographic and np.ptp(points[:, 0] % 360) < np.ptp(points[:, 0]) - 90:
        points[:, 0] %= 360
    return points


def plot_entropy(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """The best value found and its bound against s, from a ``sweep``."""
    value = _by_size(table, "value")
    bound = _by_size(table, "bound")
    ax = axes(ax, "s", table.attrs.get("quantity", "entropy"), whole=True)
    ax.fill_between(value.index, value, bound, color=BOUND, alpha=0.15, linewidth=0)
    ax.plot(bound, "_--", color=BOUND, label="bound")
    ax.plot(value, "o-", color=FOUND, markersize=4, label="best subset found")
    return _finish(ax)


def plot_errors(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """The typical standard error against s, from a ``sweep``, and that on any held-out readings."""
    ax = axes(ax, "s", "error, in the units of the readings", whole=True)
    ax.plot(
        _by_size(table, "error"), "o-", color=FOUND, markersize=4, label="typical standard error"
    )
    if "rmse" in table:
        ax.plot(
            _by_size(table, "rmse"), "s--", color=BOUND, markersize=4, label="on held-out readings"
        )
    return _finish(ax)


def plot_gaps(tables: pd.DataFrame | Mapping[str, pd.DataFrame], *, ax: Axes | None = None) -> Axes:
    """The gap against s, from a ``sweep`` or from several in a dictionary by name."""
    named = tables if isinstance(tables, Mapping) else {"": tables}
    gaps = {name: _by_size(table, "gap") for name, table in named.items()}
    ax = axes(ax, "s", "gap between bound and best subset", whole=True)
    for (name, gap), marker in zip(gaps.items(), cycle("os^vD")):
        ax.plot(gap, marker=marker, markersize=3, linewidth=1.2, label=verbatim(name))
    ax.update_datalim([(0, 0)], updatex=False)
    ax.autoscale_view()
    return _finish(ax)


def plot_gap_decrease(
    before: pd.DataFrame, after: pd.DataFrame, *, label: str = "", ax: Axes | None = None
) -> Axes:
    """``(gap before - gap after) / gap before`` against s, from two sweeps.

    Sizes that one sweep lacks, or whose gap was closed before, are left out. Call it again on the
    same ``ax``, with another ``label``, to compare.
    """
    old, new = _by_size(before, "gap").align(_by_size(after, "gap"), join="inner")
    if old.empty:
        raise InvalidInputError("The two sweeps have no size in common.")
    ratio = (old - new) / old.where(old > _CLOSED * _size(before.attrs.get("quantity"), old))
    ax = axes(ax, "s", "gap decrease ratio", whole=True)
    ax.plot(ratio, marker="o", markersize=3, linewidth=1.2, label=verbatim(label))
    return _finish(ax, "No gap to decrease")


def plot_scaling(bound: Bound, *, label: str = "", ax: Axes | None = None) -> Axes:
    """How the scaling converged: each iteration's distance from the final bound, on a log scale."""
    _expect(bound, Bound, "bound")
    ax = axes(ax, "iteration", "distance from the final bound", whole=True)
    steps = pd.Series({step.iteration: abs(step.value - bound.value) for step in bound.history})
    steps = _finite(steps).loc[lambda distance: distance > 0]
    name = label or f"{bound.relaxation}, final bound {figure(bound.value)}"
    ax.plot(steps, marker="o", markersize=4, label=verbatim(name))
    if len(steps):
        ax.set_yscale("log")
    return _finish(ax, "No iteration improved the bound")


def plot_search(solution: Solution, *, ax: Axes | None = None) -> Axes:
    """The incumbent and the bound against time, from ``solve``.

    A first bound that would flatten the rest lies beyond the axis.
    """
    _expect(solution, Solution, "solve")
    history = pd.DataFrame(solution.history, columns=["seconds", "nodes", "value", "bound"])
    history = history.set_index("seconds")
    value = _finite(history["value"])
    bound = _finite(history["bound"])
    ax = axes(ax, "seconds", "objective")
    for line, colour, name in ((bound, BOUND, "bound"), (value, FOUND, "best subset found")):
        ax.plot(line, "o-", drawstyle="steps-post", markevery=[-1], color=colour, label=name)
    ax.fill_between(value.index, value, bound, step="post", color=BOUND, alpha=0.12, linewidth=0)
    ax.set_xlim(0, 1.04 * solution.seconds or None)
    if len(known := bound.dropna()):
        first = known.iloc[0]
        rest = pd.concat([known[known != first], value.dropna()])
        low = rest.min()
        high = rest.max()
        span = high - low
        if (known != first).any() and _CLOSED * _size(solution.quantity, rest) < span < max(
            first - high, low - first
        ):
            # More room on the side from which the bound comes in.
            below, above = (0.05, 0.25) if first > high else (0.25, 0.05)
            ax.set_ylim(low - below * span, high + above * span)
    return _finish(ax)


def _size(quantity: str | None, values: pd.Series) -> float:
    """What counts as 1. A variance has the readings' units."""
    return float(values.max()) if quantity == "variance" else 1.0


def _expect(result: Any, kind: type, function: str) -> None:
    if not isinstance(result, kind):
        raise InvalidInputError(f"Expected the result of {function}, not {type(result).__name__}.")


def _finite(values: pd.Series) -> pd.Series:
    """Infinities become breaks in the line."""
    return values.astype(float).replace([np.inf, -np.inf], np.nan)


def _by_size(table: Any, column: str) -> pd.Series:
    if not isinstance(table, pd.DataFrame) or not {"s", column} <= set(table.columns):
        raise InvalidInputError(f"Expected the result of sweep, with the columns s and {column}.")
    rows = table.drop_duplicates("s").set_index("s").sort_index()
    # An infeasible size has a gap of zero, which would read as solved.
    return _finite(rows[column]).where(rows.get("status", rows[column]) != "infeasible")


def verbatim(label: object) -> str:
    """Text that matplotlib takes neither for a formula nor, by its underscore, for hidden."""
    text = str(label).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def axes(ax: Axes | None, across: str, up: str, whole: bool = False) -> Axes:
    if ax is None:
        ax = require("matplotlib.pyplot").subplots(layout="constrained")[1]
    ax.set(xlabel=across, ylabel=up, axisbelow=True)
    ax.grid(True, color="0.92")
    ax.spines[["top", "right"]].set_visible(False)
    if whole:
        ticks = require("matplotlib.ticker").MaxNLocator
        ax.xaxis.set_major_locator(ticks("auto", integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
    return ax


def _finish(ax: Axes, empty: str = "No feasible subset is known") -> Axes:
    if not np.isfinite(ax.dataLim.x0):
        ax.text(0.5, 0.5, empty, ha="center", transform=ax.transAxes, color="0.4")
    if ax.get_legend_handles_labels()[0]:
        ax.legend(frameon=False)
    return ax
