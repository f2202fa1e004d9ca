"""The rows that ``where`` keeps."""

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


def rows_where(table: Table, where: Where) -> Table:
    """The rows that have, in each named column, the value or one of a list of values."""
    keep = np.ones(table.length, bool)
    conditions = []
    for j, given in zip(table.find(where), where.values(), strict=True):
        column = table.columns[j]
        values = list(given) if isinstance(given, list | tuple | set | range) else [given]
        found = np.zeros(column.levels, bool)
        for value in values:
            found |= _cells(column, value)
        keep &= found[column.codes]
        conditions.append(f"{column.name!r} is {' or '.join(map(repr, values))}")
    said = " and ".join(conditions)
    if not keep.any():
        raise InvalidInputError(f"There is no row where {said}.")
    table.notes.append(f"Kept the {keep.sum():,} of {table.length:,} rows where {said}.")
    return table.take(keep)


def where_option(where: Where | None, name: Hashable, value: Any) -> str:
    """The option that adds one condition to those that were given."""
    return option("where", {**(where or {}), name: value})


def _cells(column: Column, value: Any) -> Mask:
    """Which distinct cells are the value: to the letter, or else but for case, or as numbers."""
    if column.stored_as_times:
        stamps = pd.Index(column.distinct)
        if (found := stamps == pd.to_datetime(str(value), errors="coerce")).any():
            return np.asarray(found)
    text = cells.clean(str(value))
    texts = [cells.clean(str(cell)) for cell in column.distinct]
    for same in (str, str.casefold):
        if (found := np.array([same(cell) == same(text) for cell in texts])).any():
            return found
    if column.numeric and cells.is_number(text):
        numbers = column.values[column.firsts]
        if (found := numbers == cells.number(text, "," if "," in text else ".")).any():
            return found
    if "," in text.strip(","):
        return np.any([_cells(column, part) for part in text.split(",")], axis=0)
    raise InvalidInputError(
        f"No row has {value!r} in column {column.name!r}, which holds {listing(texts, 12)}."
    )
