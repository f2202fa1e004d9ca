"""Filter a table's rows by the user's ``where`` option, which maps column names to values."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pyomo_mesp.io import cells
from pyomo_mesp.io.tables.table import Column, Table
from pyomo_mesp.support.arrays import Mask
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.messages import listing, option

Where = Mapping[Hashable, Any]


def matching_rows(table: Table, where: Where) -> Mask:
    """A mask of the rows that have, in each column that ``where`` names, the value given for it.

    A list of values allows any of them. It is an error if no row matches.
    """
    keep = np.ones(table.length, bool)
    for j, given in zip(table.find(where), where.values(), strict=True):
        column = table.columns[j]
        found = np.zeros(column.levels, bool)
        for value in _listed(given):
            found |= _matching_cells(column, value)
        keep &= found[column.codes]
    if not keep.any():
        raise InvalidInputError(f"There is no row where {description(table, where)}.")
    return keep


def description(table: Table, where: Where) -> str:
    """The filter in words, such as "'parameter' is 'no2'"."""
    return " and ".join(
        f"{table.columns[j].name!r} is {' or '.join(map(repr, _listed(given)))}"
        for j, given in zip(table.find(where), where.values(), strict=True)
    )


def _listed(given: Any) -> list[Any]:
    return list(given) if isinstance(given, list | tuple | set | range) else [given]


def where_option(where: Where | None, name: Hashable, value: Any) -> str:
    """Spell, for an error message, the ``where`` option with the condition name = value added."""
    return option("where", {**(where or {}), name: value})


def _matching_cells(column: Column, value: Any) -> Mask:
    """A mask of the column's distinct cells that match the value. It is an error if none does.

    The first of these comparisons that finds a match is used: as times, as exact text, as text in
    any case, and as numbers. Failing those, text with commas is taken as a list of values.
    """
    if column.stored_as_times:
        stamps = pd.Index(column.distinct)
        if (found := stamps == pd.to_datetime(str(value), errors="coerce")).any():
            return np.asarray(found)
    text = cells.clean(str(value))
    texts = [cells.clean(str(cell)) for cell in column.distinct]
    for normalise in (str, str.casefold):
        if (found := np.array([normalise(cell) == normalise(text) for cell in texts])).any():
            return found
    if column.numeric and cells.is_number(text):
        numbers = column.values[column.firsts]
        if (found := numbers == cells.number(text, "," if "," in text else ".")).any():
            return found
    if "," in text.strip(","):
        return np.any([_matching_cells(column, part) for part in text.split(",")], axis=0)
    raise InvalidInputError(
        f"No row has {value!r} in column {column.name!r}, which holds {listing(texts, 12)}."
    )
