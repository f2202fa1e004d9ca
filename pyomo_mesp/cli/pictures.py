"""The figure that ``--plot`` draws for each kind of result."""

from collections.abc import Callable
from functools import partial
from typing import Any

import pandas as pd

from pyomo_mesp.api.prediction import Predictor
from pyomo_mesp.cli.formats import Presentation
from pyomo_mesp.plots import figures as plots
from pyomo_mesp.support.results import Bound, Solution, Status

# Draws on the Axes that is given as ``ax``.
Panel = Callable[..., Any]


def figure(answer: Presentation, exact: bool) -> Any:
    result = answer.result
    network = answer.network
    panels = _sweep(answer, result, exact) if isinstance(result, pd.DataFrame) else _maps(answer)
    if isinstance(result, Bound):
        panels.append(partial(plots.plot_scaling, result))
    elif network is not None and answer.accuracy is not None:
        panels += [network.kernel.plot, network.kernel.plot_left_out]
    elif isinstance(result, Solution):
        panels.append(partial(plots.plot_search, result))
    # A bare Figure needs no backend, and so no display.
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


def _sweep(answer: Presentation, table: pd.DataFrame, exact: bool) -> list[Panel]:
    proven = exact and table["status"].isin([Status.OPTIMAL, Status.INFEASIBLE]).all()
    panels: list[Panel] = [partial(plots.plot_entropy, table)] * (answer.network is None)
    if "error" in table:
        errors = table
        if answer.network is not None:
            before = Predictor(answer.network.given.data, answer.labels).typical([])
            errors = pd.concat([pd.DataFrame({"s": [0], "error": before}), table])
        panels.append(partial(plots.plot_errors, errors))
    return panels + [partial(plots.plot_gaps, table)] * (not proven)


def _maps(answer: Presentation) -> list[Panel]:
    """The errors before and after. Where all were alike before, only after."""
    if answer.places is None:
        return []
    stations = answer.network and answer.network.stations
    accuracy = answer.accuracy
    if accuracy is None or not accuracy.unchosen.any():
        sites = answer.places.ordered(answer.labels)
        return [partial(plots.plot_sites, sites, answer.result, stations=stations)]
    before = accuracy.table["error_before"]
    after = accuracy.table["error_after"][accuracy.unchosen]
    alike = stations is None and before.min() == before.max()
    # With no readings before, one scale for both would leave the second map blank.
    limits = None if stations is None else (after.min(), before.max())

    def panel(when: str, selected: Any, errors: pd.Series, ax: Any) -> None:
        plots.plot_sites(
            answer.places, selected, errors=errors, limits=limits, stations=stations, ax=ax
        )
        typical = accuracy.summary["typical"][when]
        scale = " (on its own scale)" * (when == "after" and not (limits or alike))
        where = " at the targets" * (len(answer.labels) < len(before))
        title = f"{when.title()}: typical error {typical:#.4g}{where}{scale}"
        ax.set_title(title, loc="left", pad=26)

    both = partial(panel, "before", [], before), partial(panel, "after", answer.result, after)
    return list(both[1:] if alike else both)
