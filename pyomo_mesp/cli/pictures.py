"""The figure that ``--plot`` draws for each kind of result."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pyomo_mesp.cli.formats import Presentation
from pyomo_mesp.plots import figures as plots
from pyomo_mesp.plots.maps import plot_sites
from pyomo_mesp.support.messages import counted
from pyomo_mesp.support.results import Bound, Solution, Status

# What the pictures call the unit of errors under ``--log``.
LOG_UNIT = "natural logarithm"
# A panel is a function that draws one plot on the Matplotlib Axes that it is given as ``ax``.
Panel = Callable[..., Any]


def figure(answer: Presentation, exact: bool, unit: str) -> Any:
    """Draw the panels that suit the result, and return the Matplotlib figure.

    ``exact`` says whether a sweep was run with ``--exact``, and ``unit`` is that of the errors.
    """
    result = answer.shown
    network = answer.network
    panels = (
        _sweep_panels(answer, result, exact, unit)
        if isinstance(result, pd.DataFrame)
        else _map_panels(answer, unit)
    )
    if isinstance(result, Bound):
        panels.append(partial(plots.plot_scaling, result))
    elif network is not None and answer.accuracy is not None:
        panels += [network.kernel.plot, network.kernel.plot_left_out]
    elif isinstance(result, Solution):
        panels.append(partial(plots.plot_search, result))
    # A Figure made without pyplot needs no backend, so this works without a display.
    drawn = plots.require("matplotlib.figure").Figure(layout="constrained")
    if len(panels) == 4:
        drawn.set_size_inches(12, 9.5)
        rows = drawn.subfigures(2, 1, height_ratios=(5, 3))
        axes = [ax for row in rows for ax in row.subplots(1, 2)]
    else:
        drawn.set_size_inches(6 * len(panels), 5)
        axes = drawn.subplots(1, len(panels), squeeze=False)[0]
    for panel, ax in zip(panels, axes, strict=True):
        panel(ax=ax)
    return drawn


def _sweep_panels(answer: Presentation, table: pd.DataFrame, exact: bool, unit: str) -> list[Panel]:
    """The panels that plot a sweep's value, prediction error and gap against the subset's size.

    When stations are being added, the value is left out, and unless some close, the errors start
    with the present network at s = 0. The gap is left out if an exact sweep proved every size.
    """
    proven = exact and table["status"].isin([Status.OPTIMAL, Status.INFEASIBLE]).all()
    panels: list[Panel] = [partial(plots.plot_entropy, table)] * (answer.network is None)
    if "error" in table:
        errors = table
        if answer.network is not None and not answer.network.close:
            before = answer.present_error
            errors = pd.concat([pd.DataFrame({"s": [0], "error": before}), table])
        panels.append(partial(_errors_by_size, answer, errors, unit))
    return panels + [partial(plots.plot_gaps, table)] * (not proven)


def _errors_by_size(answer: Presentation, table: pd.DataFrame, unit: str, ax: Any) -> None:
    """Plot a sweep's errors. If stations close, the axis says that s counts sites after that."""
    plots.plot_errors(table, ax=ax)
    if unit == LOG_UNIT:
        ax.set_ylabel(f"error ({unit})")
    if answer.network is not None and answer.network.close:
        ax.set_xlabel(f"new sites, after closing {counted(answer.network.close, 'station')}")


def _map_panels(answer: Presentation, unit: str) -> list[Panel]:
    """The panels that map the sites. There are none if the coordinates are unknown.

    Two maps show the standard errors of prediction before and after the chosen sites are measured.
    The first is left out if there are no existing stations and all its errors are equal. If there
    are no errors to show, a single map shows the result alone.
    """
    if answer.places is None:
        return []
    network = answer.network
    stations = network and network.stations
    accuracy = answer.accuracy
    draw = partial(
        plot_sites, stations=stations, region=network and network.region, avoid=answer.avoid
    )
    if accuracy is None or not accuracy.unchosen.any():
        return [partial(draw, answer.places.ordered(answer.labels), answer.result)]
    # Stations that could close have markers of their own, so they are shaded only if they are all
    # that there is.
    count = len(answer.places.labels) - len(network.present if network else ())
    shaded = np.arange(count or len(answer.places.labels))
    places = answer.places.take(shaded)
    before = accuracy.table["error_before"].iloc[shaded]
    after = accuracy.table["error_after"].iloc[shaded][accuracy.unchosen[shaded]]
    uniform_before = stations is None and before.min() == before.max()
    # The maps share a colour scale only if stations exist. Without stations, the errors before are
    # so much larger that a shared scale would make the second map look blank.
    limits = (
        None
        if stations is None
        else (min(after.min(), before.min()), max(after.max(), before.max()))
    )

    def panel(when: str, selected: Any, errors: pd.Series, ax: Any) -> None:
        closed = answer.closed if when == "after" else None
        draw(places, selected, errors=errors, limits=limits, closed=closed or (), unit=unit, ax=ax)
        typical = accuracy.summary["typical"][when]
        scale = " (on its own scale)" * (when == "after" and not (limits or uniform_before))
        where = " at the targets" * (len(answer.labels) < len(accuracy.table))
        kind = "weighted" if accuracy.is_weighted else "typical"
        title = f"{when.title()}: {kind} error {typical:#.4g}{where}{scale}"
        ax.set_title(title, loc="left", pad=26)

    both = partial(panel, "before", [], before), partial(panel, "after", answer.shown, after)
    return list(both[1:] if uniform_before else both)
