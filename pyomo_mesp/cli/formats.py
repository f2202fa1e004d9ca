"""A result as text, as JSON data and as a table."""

from collections import Counter
from collections.abc import Hashable
from dataclasses import fields
from functools import partial
from typing import Any, TypeAlias

import pandas as pd

from pyomo_mesp.io.sites import Sites
from pyomo_mesp.results import Bound, Evaluation, Fixing, Solution, figure

Result: TypeAlias = Solution | Bound | Fixing | Evaluation | pd.DataFrame

# Raise it when a key is removed or changes its meaning. New keys do not count.
FORMAT_VERSION = 1


def as_text(result: Result) -> str:
    if not isinstance(result, pd.DataFrame):
        return f"{result!r}\n"
    table = as_table(result, [], None)
    shown = partial(figure, small=result.attrs.get("quantity") == "variance")
    formatters: dict[Any, Any] = {"value": shown, "bound": shown}
    formatters |= {"gap": "{:.3g}".format, "seconds": "{:.2f}".format}
    lines = table.drop(columns="selected").to_string(index=False, formatters=formatters)
    pairs = zip(lines.splitlines(), ["selected", *table["selected"]], strict=True)
    return "".join(f"{line}  {selected}".rstrip() + "\n" for line, selected in pairs)


def as_data(result: Result) -> Any:
    if isinstance(result, pd.DataFrame):
        return result.assign(format_version=FORMAT_VERSION).to_dict("records")
    data = {"format_version": FORMAT_VERSION, **_fields(result)}
    for key in {"history", "constraints"} & data.keys():
        data[key] = [entry._asdict() for entry in data[key]]
    if "contributions" in data:
        data["contributions"] = {
            str(label): value for label, value in data["contributions"].items()
        }
    if "cut" in data:
        data["cut"] = _fields(data["cut"])
    return data


def _fields(result: Any) -> dict[str, Any]:
    return {field.name: getattr(result, field.name) for field in fields(result)}


def as_table(
    result: Result, labels: list[Hashable], sites: Sites | None, repeats: bool = False
) -> pd.DataFrame:
    """A row for each size of a sweep, or else for each variable."""
    if isinstance(result, pd.DataFrame):
        return result.assign(selected=[", ".join(map(str, row)) for row in result["selected"]])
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
        axes = ("longitude", "latitude") if sites.geographic else "xyz"
        table = table.assign(**dict(zip(axes, sites.points.T, strict=False)))
    return table


def _counts(chosen: list[Hashable], labels: list[Hashable]) -> list[int]:
    counts = Counter(chosen)
    return [counts.get(label, 0) for label in labels]
