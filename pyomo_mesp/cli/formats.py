"""Converting a command's result to text, JSON data, a table or GeoJSON.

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
from pyomo_mesp.io.features import feature_collection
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
            added.
        parameters: How well a design's solution determines each parameter.
        run_sheet: The design's runs in random order, if ``--run-sheet`` asks for them.
    """

    result: Result
    labels: list[Hashable]
    places: Sites | None = None
    accuracy: Accuracy | None = None
    network: Network | None = None
    parameters: tuple[Precision, ...] = ()
    run_sheet: pd.DataFrame | None = None


def as_text(answer: Presentation) -> str:
    """The result as the command prints it, followed by any new sites and prediction errors."""
    result = answer.result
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
        parts.append(_new_sites_as_text(_chosen_rows(answer)))
    return "\n".join(parts + [str(accuracy)] * bool(accuracy.unchosen.any()))


def _parameters_as_text(parameters: tuple[Precision, ...]) -> str:
    """Format the first parameters' standard errors and variance inflation factors as a table."""
    shown = parameters[: FormatParams.most_parameters]
    table = pd.DataFrame(shown, columns=["parameter", "standard error", "variance inflation"])
    text = table.to_string(index=False, na_rep="", float_format="{:#.4g}".format)
    more = len(parameters) - len(shown)
    rest = f"and {more:,} more, which --json lists\n" * bool(more)
    return f"{text}\n{rest}The standard errors are in units of one run's standard deviation.\n"


def _new_sites_as_text(table: pd.DataFrame) -> str:
    """Format the rows of the chosen sites, with their coordinates and present standard errors."""
    styles = {"error_before": "{:#.4g}", "longitude": "{:.5f}", "latitude": "{:.5f}"}
    table = table.drop(columns=["selected", "error_after"]).rename(columns={"label": "new_site"})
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
    if isinstance(result := answer.result, pd.DataFrame):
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
        names = "kernel", "nu", "length_scale", "variance", "nugget", "rmse", "unsettled"
        data["kernel"] = {name: getattr(answer.network.kernel, name) for name in names}
        if answer.accuracy is not None:
            data["sites"] = _chosen_rows(answer).to_dict("records")
    return data


def as_features(answer: Presentation) -> dict[str, Any]:
    """The chosen sites as GeoJSON."""
    assert answer.places is not None
    table = _chosen_rows(answer)
    sites = replace(answer.places, points=table[_coordinate_names(answer.places)].to_numpy())
    return feature_collection(sites, table.drop(columns=_coordinate_names(sites)))


def _chosen_rows(answer: Presentation) -> pd.DataFrame:
    """The rows of ``as_table`` for the variables that are chosen."""
    return (table := as_table(answer))[table["selected"] > 0]


def _coordinate_names(sites: Sites) -> list[str]:
    """The names of the output's columns of coordinates."""
    return list(("longitude", "latitude") if sites.geographic else "xyz")[: sites.points.shape[1]]


def _fields(result: Any) -> dict[str, Any]:
    """A dataclass's fields as a dictionary, without copying or converting their values."""
    return {field.name: getattr(result, field.name) for field in fields(result)}


def as_table(answer: Presentation, repeats: bool = False) -> pd.DataFrame:
    """The result as a table, with a row for each variable or, for a sweep, for each size.

    When stations are being added, the targets get rows too. ``repeats`` says that a variable may be
    chosen more than once. The table of ``fix`` then has a column ``least``, with the number of
    times that each variable is certainly chosen.
    """
    result, labels, sites, accuracy, network, *_ = answer
    if isinstance(result, pd.DataFrame):
        return result.assign(selected=[", ".join(map(str, row)) for row in result["selected"]])
    labels = network.main_input.labels if network and accuracy else labels
    table = pd.DataFrame({"label": labels})
    if isinstance(result, Solution | Evaluation):
        table["selected"] = _counts(result.selected, labels)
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
