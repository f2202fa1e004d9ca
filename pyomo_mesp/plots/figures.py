"""Plots of results: curves against the subset size, and the progress of a solve.

Each ``plot_`` function draws on ``ax``, or on a new pyplot figure if that is None, and returns the
Axes. s is the number of variables that are selected. A *sweep* is the table that the function
``sweep`` returns, with a row for each s. The *gap* is the distance between the bound and the value
of the best subset found.
"""

from __future__ import annotations

from collections.abc import Mapping
from importlib import import_module
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.errors import InvalidInputError, SolverUnavailableError
from pyomo_mesp.support.results import Bound, Solution, figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class FigureParams:
    """The limits on what a plot shows.

    Attributes:
        closed_gap: A gap of at most this size counts as zero. For a variance it is relative to the
            largest value compared. It is near the solvers' default tolerance, so a ratio of such
            gaps would be noise.
    """

    closed_gap = 1e-5


# The colours for what was found, for bounds, and for everything else. They are from Okabe and Ito's
# palette, which suits colour-blind readers.
FOUND = "#0072B2"
BOUND = "#D55E00"
REST = "#999999"


def require(module: str) -> Any:
    """Import and return a module of matplotlib, or raise an error that says how to install it."""
    try:
        return import_module(module)
    except ImportError:
        raise SolverUnavailableError('Plots need matplotlib: pip install ".[plot]".') from None


def plot_entropy(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Plot the best value found and its bound against the subset size s, from a ``sweep``."""
    value = _by_size(table, "value")
    bound = _by_size(table, "bound")
    ax = axes(ax, "s", table.attrs.get("quantity", "entropy"), integer_x=True)
    ax.fill_between(value.index, value, bound, color=BOUND, alpha=0.15, linewidth=0)
    ax.plot(bound, "_--", color=BOUND, label="bound")
    ax.plot(value, "o-", color=FOUND, markersize=4, label="best subset found")
    return _finish(ax)


def plot_errors(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Plot the typical standard error of prediction against the subset size s, from a ``sweep``.

    If the table has a column ``rmse``, of the errors on held-out readings, that is plotted too.
    """
    ax = axes(ax, "s", "error, in the units of the readings", integer_x=True)
    ax.plot(
        _by_size(table, "error"), "o-", color=FOUND, markersize=4, label="typical standard error"
    )
    if "rmse" in table:
        ax.plot(
            _by_size(table, "rmse"), "s--", color=BOUND, markersize=4, label="on held-out readings"
        )
    return _finish(ax)


def plot_gaps(tables: pd.DataFrame | Mapping[str, pd.DataFrame], *, ax: Axes | None = None) -> Axes:
    """Plot the gap between the bound and the best value found against the subset size s.

    ``tables`` is the result of one ``sweep``, or a dictionary of several by name.
    """
    named = tables if isinstance(tables, Mapping) else {"": tables}
    gaps = {name: _by_size(table, "gap") for name, table in named.items()}
    ax = axes(ax, "s", "gap between bound and best subset", integer_x=True)
    for (name, gap), marker in zip(gaps.items(), cycle("os^vD")):
        ax.plot(gap, marker=marker, markersize=3, linewidth=1.2, label=verbatim(name))
    ax.update_datalim([(0, 0)], updatex=False)
    ax.autoscale_view()
    return _finish(ax)


def plot_gap_decrease(
    before: pd.DataFrame, after: pd.DataFrame, *, label: str = "", ax: Axes | None = None
) -> Axes:
    """Plot ``(gap before - gap after) / gap before`` against the subset size s, from two sweeps.

    A size is left out if one sweep lacks it, or if its gap was already closed in ``before``. To
    compare several pairs, call this again with the same ``ax`` and another ``label``.
    """
    old, new = _by_size(before, "gap").align(_by_size(after, "gap"), join="inner")
    if old.empty:
        raise InvalidInputError("The two sweeps have no size in common.")
    ratio = (old - new) / old.where(
        old > FigureParams.closed_gap * _objective_scale(before.attrs.get("quantity"), old)
    )
    ax = axes(ax, "s", "gap decrease ratio", integer_x=True)
    ax.plot(ratio, marker="o", markersize=3, linewidth=1.2, label=verbatim(label))
    return _finish(ax, "No gap to decrease")


def plot_scaling(bound: Bound, *, label: str = "", ax: Axes | None = None) -> Axes:
    """Plot how the optimisation of a bound's scaling converged.

    The plot shows the distance of each iteration's bound from the final bound, on a log scale.
    """
    _expect(bound, Bound, "bound")
    ax = axes(ax, "iteration", "distance from the final bound", integer_x=True)
    steps = pd.Series({step.iteration: abs(step.value - bound.value) for step in bound.history})
    steps = _finite(steps).loc[lambda distance: distance > 0]
    name = label or f"{bound.relaxation}, final bound {figure(bound.value)}"
    ax.plot(steps, marker="o", markersize=4, label=verbatim(name))
    if len(steps):
        ax.set_yscale("log")
    return _finish(ax, "No iteration improved the bound")


def plot_search(solution: Solution, *, ax: Axes | None = None) -> Axes:
    """Plot the best value found and the bound against time, from the result of ``solve``.

    If the first bound is so loose that it would flatten the curves, it is left outside the axes.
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
        if (known != first).any() and FigureParams.closed_gap * _objective_scale(
            solution.quantity, rest
        ) < span < max(first - high, low - first):
            # Leave more room on the side from which the first bound enters the plot.
            below, above = (0.05, 0.25) if first > high else (0.25, 0.05)
            ax.set_ylim(low - below * span, high + above * span)
    return _finish(ax)


def _objective_scale(quantity: str | None, values: pd.Series) -> float:
    """The scale by which ``FigureParams.closed_gap`` is multiplied for this kind of objective.

    A variance depends on the readings' units, so its scale is the largest of the values. Any other
    objective has the scale 1.
    """
    return float(values.max()) if quantity == "variance" else 1.0


def _expect(result: Any, kind: type, function: str) -> None:
    """Raise an error unless ``result`` has the type ``kind``, which the named function returns."""
    if not isinstance(result, kind):
        raise InvalidInputError(f"Expected the result of {function}, not {type(result).__name__}.")


def _finite(values: pd.Series) -> pd.Series:
    """The values with NaN in place of infinities, so that a plotted line breaks there."""
    return values.astype(float).replace([np.inf, -np.inf], np.nan)


def _by_size(table: Any, column: str) -> pd.Series:
    """One column of a sweep, indexed and sorted by s, with NaN where infinite or infeasible."""
    if not isinstance(table, pd.DataFrame) or not {"s", column} <= set(table.columns):
        raise InvalidInputError(f"Expected the result of sweep, with the columns s and {column}.")
    rows = table.drop_duplicates("s").set_index("s").sort_index()
    # Hide the infeasible sizes, because their gap of zero would make them look solved.
    return _finite(rows[column]).where(rows.get("status", rows[column]) != "infeasible")


def verbatim(label: object) -> str:
    """Escape a label so that matplotlib shows it as it is.

    Matplotlib would read text between dollar signs as a formula, and would leave a label that
    starts with an underscore out of the legend.
    """
    text = str(label).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def name_points(
    ax: Axes, points: Array, names: list[str], boxed: bool = False, others: Array | None = None
) -> None:
    """Name these points, without covering the ``others``. ``boxed`` adds a white ground."""
    from pyomo_mesp.plots.labels import PointNames

    box = {"color": "white", "alpha": 0.75, "pad": 1, "linewidth": 0}
    PointNames(ax, points, names, box if boxed else None, points[:0] if others is None else others)


def axes(ax: Axes | None, x_label: str, y_label: str, integer_x: bool = False) -> Axes:
    """Label and style ``ax``, or a new figure's Axes if it is None, and return the Axes.

    With ``integer_x``, the x axis has ticks only at integers.
    """
    if ax is None:
        ax = require("matplotlib.pyplot").subplots(layout="constrained")[1]
    ax.set(xlabel=x_label, ylabel=y_label, axisbelow=True)
    ax.grid(True, color="0.92")
    ax.spines[["top", "right"]].set_visible(False)
    if integer_x:
        ticks = require("matplotlib.ticker").MaxNLocator
        ax.xaxis.set_major_locator(ticks("auto", integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
    return ax


def _finish(ax: Axes, empty: str = "No feasible subset is known") -> Axes:
    """Add a legend if anything is labelled, and show the text ``empty`` if no data were drawn."""
    if not np.isfinite(ax.dataLim.x0):
        ax.text(0.5, 0.5, empty, ha="center", transform=ax.transAxes, color="0.4")
    if ax.get_legend_handles_labels()[0]:
        ax.legend(frameon=False)
    return ax
