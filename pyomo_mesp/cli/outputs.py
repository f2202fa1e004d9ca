"""Where results go: checked before the computation, and written after it."""

from collections.abc import Hashable
from pathlib import Path

import pandas as pd

from pyomo_mesp import plots
from pyomo_mesp.cli import formats, terminal
from pyomo_mesp.cli.formats import Result
from pyomo_mesp.cli.parser import Arguments
from pyomo_mesp.errors import InvalidInputError
from pyomo_mesp.io import writing
from pyomo_mesp.io.sites import Sites
from pyomo_mesp.results import Bound, Evaluation, Fixing, Status

_SUFFIXES = {
    "output": (".json", ".csv", ".tsv", ".xlsx", ".txt"),
    "plot": (".png", ".pdf", ".svg"),
}


def _inputs(args: Arguments) -> list[str]:
    return [*args.files, *args.given("constraints", "sites").values()]


def check(args: Arguments) -> None:
    """Refuse now whatever could not be written later."""
    taken: dict[str, Path] = {}
    for flag, path in args.given("output", "plot", "checkpoint").items():
        target = writing.check_output(path, _inputs(args))
        for other, used in taken.items():
            if target == used or (target.exists() and used.exists() and target.samefile(used)):
                raise InvalidInputError(f"--{other} and --{flag} are the same file. Rename one.")
        taken[flag] = target
    for flag, path in args.given(*_SUFFIXES).items():
        if Path(path).suffix.lower() not in _SUFFIXES[flag]:
            raise InvalidInputError(f"--{flag} {path} must end in {', '.join(_SUFFIXES[flag])}.")
    if args.plot:
        plots.require("matplotlib.figure")


def deliver(args: Arguments, result: Result, labels: list[Hashable], sites: Sites | None) -> None:
    """Print and save. If either fails, the other still keeps the result."""
    data, text = formats.as_data(result), formats.as_text(result)
    try:
        terminal.show(writing.to_json(data) if args.json else text)
    finally:
        suffix = Path(args.output or "").suffix.lower()
        if suffix == ".json":
            writing.write_json(args.output, data, _inputs(args))
        elif suffix == ".txt":
            writing.write_text(args.output, text, _inputs(args))
        elif suffix:
            table = formats.as_table(result, labels, sites, args.repeats not in (None, 1))
            writing.write_table(args.output, table, _inputs(args))
    if args.plot:
        draw(args, result, sites)


def draw(args: Arguments, result: Result, sites: Sites | None) -> None:
    # A bare Figure needs no backend, and so no display.
    figure = plots.require("matplotlib.figure").Figure(layout="constrained")
    if isinstance(result, pd.DataFrame):
        proven = args.exact and result["status"].isin([Status.OPTIMAL, Status.INFEASIBLE]).all()
        panels = 1 if proven else 2
    else:
        panels = 1 if isinstance(result, Fixing | Evaluation) or sites is None else 2
    figure.set_size_inches(6 * panels, 5)
    axes = figure.subplots(1, panels, squeeze=False)[0]
    if isinstance(result, pd.DataFrame):
        plots.plot_entropy(result, ax=axes[0])
        if panels == 2:
            plots.plot_gaps(result, ax=axes[1])
    elif isinstance(result, Fixing | Evaluation):
        plots.plot_sites(sites, result, ax=axes[0])
    else:
        if sites is not None:
            plots.plot_sites(sites, result, ax=axes[0])
        if isinstance(result, Bound):
            plots.plot_scaling(result, ax=axes[-1])
        else:
            plots.plot_search(result, ax=axes[-1])
    with writing.atomic(args.plot, _inputs(args)) as draft:
        figure.savefig(draft, dpi=130)
