"""A result as text, as JSON data, as a table and as GeoJSON."""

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
from pyomo_mesp.support.results import Bound, Evaluation, Fixing, Solution, figure

Result: TypeAlias = Solution | Bound | Fixing | Evaluation | pd.DataFrame

# Raise it when a key is removed or changes its meaning. New keys do not count.
FORMAT_VERSION = 1


class Presentation(NamedTuple):
    """A result, with what is needed to present it.

    Attributes:
        labels: Those of the variables.
        places: Where they and any targets are, if that is known.
        accuracy: For a subset of a covariance's variables.
        network: The stations to which the subset is added.
    """

    result: Result
    labels: list[Hashable]
    places: Sites | None = None
    accuracy: Accuracy | None = None
    network: Network | None = None


def as_text(answer: Presentation) -> str:
    result = answer.result
    accuracy = answer.accuracy
    if isinstance(result, pd.DataFrame):
        return _sweep_as_text(as_table(answer))
    if accuracy is None:
        return f"{result!r}\n"
    # The lines below say more about the errors.
    plain = replace(result, errors={}, rmse=None) if isinstance(result, Evaluation) else result
    parts = [f"{plain!r}\n"]
    if answer.network is not None:
        parts.append(_new_sites_as_text(_chosen(answer)))
    return "\n".join(parts + [str(accuracy)] * bool(accuracy.unchosen.any()))


def _new_sites_as_text(table: pd.DataFrame) -> str:
    styles = {"error_before": "{:#.4g}", "longitude": "{:.5f}", "latitude": "{:.5f}"}
    table = table.drop(columns=["selected", "error_after"]).rename(columns={"label": "new_site"})
    formatters = {name: styles.get(name, "{:.8g}").format for name in table.columns[1:]}
    return table.to_string(index=False, formatters=formatters) + "\n"


def _sweep_as_text(table: pd.DataFrame) -> str:
    shown = partial(figure, small=table.attrs.get("quantity") == "variance")
    styles = {"gap": "{:.3g}", "seconds": "{:.2f}", "error": "{:#.4g}", "rmse": "{:#.4g}"}
    formatters: dict[Any, Any] = {name: style.format for name, style in styles.items()}
    formatters |= {"value": shown, "bound": shown}
    lines = table.drop(columns="selected").to_string(index=False, formatters=formatters)
    pairs = zip(lines.splitlines(), ["selected", *table["selected"]], strict=True)
    return "".join(f"{line}  {selected}".rstrip() + "\n" for line, selected in pairs)


def as_data(answer: Presentation) -> Any:
    if isinstance(result := answer.result, pd.DataFrame):
        return result.assign(format_version=FORMAT_VERSION).to_dict("records")
    data = {"format_version": FORMAT_VERSION, **_fields(result)}
    for key in {"history", "constraints", "methods"} & data.keys():
        data[key] = [entry._asdict() for entry in data[key]]
    if "cut" in data:
        data["cut"] = _fields(data["cut"])
    if answer.accuracy is not None:
        data["accuracy"] = answer.accuracy.summary
    if answer.network is not None:
        names = "kernel", "nu", "length_scale", "variance", "nugget", "rmse", "unsettled"
        data["kernel"] = {name: getattr(answer.network.kernel, name) for name in names}
        if answer.accuracy is not None:
            data["sites"] = _chosen(answer).to_dict("records")
    return data


def as_features(answer: Presentation) -> dict[str, Any]:
    """The chosen sites as GeoJSON."""
    assert answer.places is not None
    table = _chosen(answer)
    sites = replace(answer.places, points=table[_axes(answer.places)].to_numpy())
    return feature_collection(sites, table.drop(columns=_axes(sites)))


def _chosen(answer: Presentation) -> pd.DataFrame:
    return (table := as_table(answer))[table["selected"] > 0]


def _axes(sites: Sites) -> list[str]:
    return list(("longitude", "latitude") if sites.geographic else "xyz")[: sites.points.shape[1]]


def _fields(result: Any) -> dict[str, Any]:
    return {field.name: getattr(result, field.name) for field in fields(result)}


def as_table(answer: Presentation, repeats: bool = False) -> pd.DataFrame:
    """A row for each size of a sweep, or else for each variable, and each target of new sites."""
    result, labels, sites, accuracy, network = answer
    if isinstance(result, pd.DataFrame):
        return result.assign(selected=[", ".join(map(str, row)) for row in result["selected"]])
    labels = network.given.labels if network and accuracy else labels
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
        # Plain x is a coordinate.
        table["relaxed"], table["slope"] = result.x, result.cut.slope
    if sites is not None:
        points = (sites if sites.labels == labels else sites.ordered(labels)).points
        table = table.assign(**dict(zip(_axes(sites), points.T, strict=False)))
    return table if accuracy is None else table.join(accuracy.table, on="label")


def _counts(chosen: list[Hashable], labels: list[Hashable]) -> list[int]:
    counts = Counter(chosen)
    return [counts.get(label, 0) for label in labels]
