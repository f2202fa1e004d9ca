"""Converting a command's result to text, JSON data, a table or points on a map.

A result that is a DataFrame comes from ``sweep``, and has a row for each subset size. *Targets* are
sites to predict that cannot be chosen.
"""

from collections import Counter
from collections.abc import Hashable
from dataclasses import fields, replace
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import pandas as pd

from pyomo_mesp.cli.accuracy import Accuracy
from pyomo_mesp.cli.siting import Network
from pyomo_mesp.io.area import Area
from pyomo_mesp.io.sites import Sites
from pyomo_mesp.support.results import Bound, Evaluation, Fixing, Precision, Solution, figure

Result: TypeAlias = Solution | Bound | Fixing | Evaluation | pd.DataFrame

# The version of the JSON output. Increase it when a key is removed or changes its meaning, but not
# when a key is added.
FORMAT_VERSION = 1


class FormatParams:
    """The limit on printed text.

    Attributes:
        most_parameters: The most parameters of a design whose standard errors are printed.
    """

    most_parameters = 50


class Presentation(NamedTuple):
    """A result, with what is needed to present it.

    Attributes:
        result: What the library function returned.
        labels: The labels of the variables that can be chosen.
        places: The coordinates of those variables and of any targets, or None if they are unknown.
        accuracy: The prediction errors before and after the chosen sites are measured, or None if
            they were not computed.
        network: The existing stations and their fitted kernel, or None unless stations are being
            added or closed.
        parameters: How well a design's solution determines each parameter.
        run_sheet: The design's runs in random order, if ``--run-sheet`` asks for them.
        avoid: The area in which no site could be added, or None.
        present_error: For a sweep that adds or closes stations, the root mean square standard error
            of the present network.
    """

    result: Result
    labels: list[Hashable]
    places: Sites | None = None
    accuracy: Accuracy | None = None
    network: Network | None = None
    parameters: tuple[Precision, ...] = ()
    run_sheet: pd.DataFrame | None = None
    avoid: Area | None = None
    present_error: float | None = None

    @property
    def closed(self) -> list[Hashable] | None:
        """The stations that a solution or evaluation closes under ``--close``, and else None."""
        network = self.network
        if network and network.close and isinstance(self.result, Solution | Evaluation):
            return network.closed(self.result.selected)
        return None

    @property
    def shown(self) -> Result:
        """The result as the user sees it.

        Under ``--close``, a subset also holds the stations that stay, and those are removed here. A
        ``Bound`` or a ``Fixing`` is never changed.
        """
        result = self.result
        network = self.network
        if not (network and network.close):
            return result
        if isinstance(result, pd.DataFrame):
            subsets = result["selected"]
            return result.assign(
                s=result["s"] - (len(network.present) - network.close),
                selected=[*map(network.new, subsets)],
                closed=[*map(network.closed, subsets)],
            )
        if isinstance(result, Solution | Evaluation):
            return replace(result, selected=network.new(result.selected))
        return result


def as_text(answer: Presentation) -> str:
    """The result as the command prints it, followed by any new sites and prediction errors."""
    result = answer.shown
    accuracy = answer.accuracy
    if isinstance(result, pd.DataFrame):
        return _sweep_as_text(as_table(answer))
    if answer.parameters:
        return f"{result!r}\n\n{_parameters_as_text(answer.parameters)}"
    if accuracy is None:
        return f"{result!r}\n"
    # Leave the errors out of an Evaluation's own text, because the accuracy table gives them in
    # full.
    plain = replace(result, errors={}, rmse=None) if isinstance(result, Evaluation) else result
    parts = [f"{plain!r}\n"]
    if answer.network is not None:
        table = as_table(answer)
        parts.append(_sites_as_text(table[table["selected"] > 0], "new_site", "error_before"))
        if answer.closed:
            parts.append(_sites_as_text(table[table["closed"] > 0], "closed", "error_after"))
        parts = list(filter(None, parts))
    return "\n".join(parts + [str(accuracy)] * bool(accuracy.unchosen.any()))


def _parameters_as_text(parameters: tuple[Precision, ...]) -> str:
    """Format the first parameters' standard errors and variance inflation factors as a table."""
    shown = parameters[: FormatParams.most_parameters]
    table = pd.DataFrame(shown, columns=["parameter", "standard error", "variance inflation"])
    text = table.to_string(index=False, na_rep="", float_format="{:#.4g}".format)
    more = len(parameters) - len(shown)
    rest = f"and {more:,} more, which --json lists\n" * bool(more)
    return f"{text}\n{rest}The standard errors are in units of one run's standard deviation.\n"


def _sites_as_text(table: pd.DataFrame, heading: str, error: str) -> str:
    """Format some rows of ``as_table``, with their coordinates and one column of errors."""
    if table.empty:
        return ""
    styles = {error: "{:#.4g}", "longitude": "{:.5f}", "latitude": "{:.5f}"}
    unwanted = {"selected", "closed", "error_before", "error_after"} - {error}
    table = table.drop(columns=list(unwanted), errors="ignore").rename(columns={"label": heading})
    formatters = {name: styles.get(name, "{:.8g}").format for name in table.columns[1:]}
    return table.to_string(index=False, formatters=formatters) + "\n"


def _sweep_as_text(table: pd.DataFrame) -> str:
    """Format a sweep's table, with the subsets left-aligned in the last column."""
    shown = partial(figure, small=table.attrs.get("quantity") == "variance")
    styles = {"gap": "{:.3g}", "seconds": "{:.2f}", "error": "{:#.4g}", "rmse": "{:#.4g}"}
    formatters: dict[Any, Any] = {name: style.format for name, style in styles.items()}
    formatters |= {"value": shown, "bound": shown}
    lines = table.drop(columns="selected").to_string(index=False, formatters=formatters)
    pairs = zip(lines.splitlines(), ["selected", *table["selected"]], strict=True)
    return "".join(f"{line}  {selected}".rstrip() + "\n" for line, selected in pairs)


def as_data(answer: Presentation) -> Any:
    """The result as data for JSON: a dictionary, or for a sweep a list with one for each size."""
    if isinstance(result := answer.shown, pd.DataFrame):
        return result.assign(format_version=FORMAT_VERSION).to_dict("records")
    data = {"format_version": FORMAT_VERSION, **_fields(result)}
    if answer.parameters:
        data["parameters"] = answer.parameters
    for key in {"history", "constraints", "methods", "parameters"} & data.keys():
        data[key] = [entry._asdict() for entry in data[key]]
    if "cut" in data:
        data["cut"] = _fields(data["cut"])
    if answer.accuracy is not None:
        data["accuracy"] = answer.accuracy.summary
    if answer.network is not None:
        names: tuple[str, ...] = (
            "kernel",
            "nu",
            "length_scale",
            "variance",
            "nugget",
            "rmse",
            "unsettled",
        )
        names += "direction", "ratio", "trend"
        data["kernel"] = {name: getattr(answer.network.kernel, name) for name in names}
        if answer.accuracy is not None:
            table = as_table(answer)
            data["sites"] = table[table["selected"] > 0].to_dict("records")
        if answer.closed is not None:
            data["closed"] = answer.closed
    if answer.places is not None and answer.places.stated is not None:
        data["crs"] = answer.places.stated.definition
    return data


def as_features(answer: Presentation) -> tuple[Sites, pd.DataFrame]:
    """The chosen sites and any closed stations, and a row of attributes for each."""
    assert answer.places is not None
    table = as_table(answer)
    table = table[table["selected"] + table.get("closed", 0) > 0]
    axes = _coordinate_names(answer.places)
    return replace(answer.places, points=table[axes].to_numpy()), table.drop(columns=axes)


def _coordinate_names(sites: Sites) -> list[str]:
    """The names of the output's columns of coordinates."""
    return list(("longitude", "latitude") if sites.geographic else "xyz")[: sites.points.shape[1]]


def _fields(result: Any) -> dict[str, Any]:
    """A dataclass's fields as a dictionary, without copying or converting their values."""
    return {field.name: getattr(result, field.name) for field in fields(result)}


def as_table(answer: Presentation, repeats: bool = False) -> pd.DataFrame:
    """The result as a table, with a row for each variable or, for a sweep, for each size.

    If stations are being added and there are prediction errors, the targets get rows too.
    ``repeats`` says that a variable may be chosen more than once. The table of ``fix`` then has a
    column ``least``, with the number of times that each variable is certainly chosen.
    """
    _, labels, sites, accuracy, network, *_ = answer
    if isinstance(result := answer.shown, pd.DataFrame):
        subsets = result.filter(["selected", "closed"]).items()
        return result.assign(**{k: [", ".join(map(str, row)) for row in v] for k, v in subsets})
    labels = network.main_input.labels if network and accuracy else labels
    table = pd.DataFrame({"label": labels})
    if isinstance(result, Solution | Evaluation):
        table["selected"] = _counts(result.selected, labels)
        if answer.closed is not None:
            table["closed"] = _counts(answer.closed, labels)
        if isinstance(result, Evaluation):
            table["adds"] = [result.contributions.get(label) for label in labels]
    elif isinstance(result, Fixing):
        state = dict.fromkeys(result.ones, "in") | dict.fromkeys(result.zeros, "out")
        table["fixed"] = [state.get(label, "free") for label in labels]
        if repeats:
            table["least"] = _counts(result.ones, labels)
    else:
        # A bound's x is called "relaxed", because the name "x" is taken by a coordinate.
        table["relaxed"] = result.x
        table["slope"] = result.cut.slope
    if sites is not None:
        points = (sites if sites.labels == labels else sites.ordered(labels)).points
        table = table.assign(**dict(zip(_coordinate_names(sites), points.T, strict=False)))
    return table if accuracy is None else table.join(accuracy.table, on="label")


def _counts(chosen: list[Hashable], labels: list[Hashable]) -> list[int]:
    """How often each label occurs in ``chosen``."""
    counts = Counter(chosen)
    return [counts.get(label, 0) for label in labels]
