"""Read a table of candidate runs of an experiment as the factors of a model formula.

Each row is a run, and each column is a *factor*. A factor is numeric, or it is categorical and its
distinct values are its *levels*. A formula such as ``a + C(b)`` turns each run into a row of the
model matrix, where ``C(b)`` declares b categorical. Columns are given by their positions.
"""

import re
from collections import Counter
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from pyomo_mesp.criteria.design.formula import model_rows, sides
from pyomo_mesp.io import cells
from pyomo_mesp.io.tables.table import Column, Table
from pyomo_mesp.support.arrays import Mask
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.messages import listing

# The words that mark a missing value. "none" and dashes do so in a table of measurements, but they
# are common levels of a categorical factor.
_GAPS = cells.MISSING - {"none", "-", "--"}
_BACKTICKS = "`([^`]*)`"


def term(name: Hashable) -> str:
    """A column's name as a formula must spell it: in backticks, unless it is an identifier."""
    return str(name) if str(name).isidentifier() else f"`{name}`"


def _outside_backticks(formula: str) -> str:
    """The formula with a space in place of each name in backticks."""
    return re.sub(_BACKTICKS, " ", formula)


def takes_all(formula: str) -> bool:
    """Whether the formula contains the dot that stands for every column."""
    return bool(re.search(r"(?<![\w.)])\.(?![\w.])", _outside_backticks(formula)))


def words_in(formula: str) -> set[str]:
    """The names that the right-hand side of the formula may be using for columns."""
    model = sides(formula)[-1]
    words = {*re.findall(_BACKTICKS, model), *re.findall(r"""Q\(\s*["'](.*?)["']""", model)}
    for word in re.findall(r"(?<![\w.])[^\W\d][\w.]*+(?!\()", _outside_backticks(model)):
        words |= {word, word.partition(".")[0]}
    return words


def named_in(formula: str, table: Table, offered: list[int]) -> list[int]:
    """Those of the ``offered`` columns that the right-hand side of the formula mentions."""
    words = words_in(formula)
    return [j for j in offered if table.columns[j].name in words]


def without_response(formula: str, table: Table, offered: list[int]) -> list[int]:
    """The ``offered`` columns, except those that the formula mentions only on the left of "~"."""
    responses = words_in(" ".join(sides(formula)[:-1])) - words_in(formula)
    if found := [j for j in offered if table.names[j] in responses]:
        table.notes.append(f"Left out, as the response: {listing(table.names[j] for j in found)}.")
    return [j for j in offered if j not in found]


def complete(table: Table) -> Mask:
    """A mask of the rows in which no value is missing."""
    found = np.ones(table.length, bool)
    for column in table.columns:
        found &= np.array([_level(c, column).lower() not in _GAPS for c in column.distinct])[
            column.codes
        ]
    return found


def rows(
    formula: str, table: Table, used: list[int], unused: list[int]
) -> tuple[pd.DataFrame, list[str]]:
    """Return the model matrix, with a row for each run, and notes on how the factors were read.

    ``used`` lists the columns that the formula needs, and ``unused`` the other columns. The
    matrix's ``attrs["factors"]`` has the values of both, by name.
    """
    if not table.named:
        raise InvalidInputError("A formula needs the factors' names. Give the table a header.")
    names = cells.check_labels([table.names[j] for j in used])
    read = {name: _factor(formula, table, j) for name, j in zip(names, used, strict=True)}
    # Pass the unused columns too, so that an error about an unknown name can list them. They are
    # passed as raw cells, so they need not be valid factors.
    others = {table.names[j]: table.columns[j].labels() for j in unused}
    factors = {name: (others | read)[name] for name in (*read, *others)}
    frame = model_rows(pd.DataFrame(factors, range(table.length)), formula)
    frame.attrs["factors"] = factors
    notes = [
        _levels_note(name, values)
        for name, values in read.items()
        if values.dtype == object or _is_declared(formula, name)
    ]
    if others:
        notes.append(f"Left out, as not in the formula: {listing(others, 20)}.")
    count = frame.shape[1]
    notes.append(f"The model has {count} parameter{'s' * (count != 1)}: {listing(frame, 20)}.")
    return frame, notes


def _levels_note(name: Hashable, values: np.ndarray) -> str:
    """A note that lists a categorical factor's levels, and warns of those with only one run.

    Such a level may be a misspelling, and every nonsingular design would have to use its run.
    """
    counts = Counter(values.tolist())
    note = f"Took {name!r} as categorical, with the levels {listing(counts, 12)}."
    if (lone := [level for level, count in counts.items() if count == 1]) != list(counts) and lone:
        note += f" Check the spelling of those that have only one run: {listing(lone)}."
    return note


def _is_declared(formula: str, name: Hashable) -> bool:
    """Whether the formula declares the column categorical, by writing C(name)."""
    spelled = rf"""(Q\(\s*)?[`"']?{re.escape(str(name))}[`"']?"""
    return bool(re.search(rf"(?<![\w.])C\(\s*{spelled}\s*[,)]", formula))


def _factor(formula: str, table: Table, j: int) -> np.ndarray:
    """The values of column j: floats if every cell is a number, and otherwise levels as text.

    A missing value is an error. Unless the formula declares the column categorical, so are a mix of
    numbers and text, and two levels that differ only in case, spacing or final punctuation.
    """
    column = table.columns[j]
    if column.full:
        return column.values
    declared = _is_declared(formula, column.name)
    advice = f"write C({term(column.name)})"
    levels = levels_of(table, j)
    if declared:
        return levels
    if column.numeric:
        raise InvalidInputError(
            f"{table.not_a_number(int(np.isnan(column.values).argmax()), j)} If "
            f"{column.name!r} is categorical, {advice} in the formula."
        )
    first: dict[str, str] = {}
    for level in dict.fromkeys(levels):
        if (other := first.setdefault(cells.label_key(level), level)) != level:
            raise InvalidInputError(
                f"{table.place(int((levels == level).argmax()), j)}: {level!r} is also spelled "
                f"{other!r}. Correct it or, if they are two levels, {advice} in the formula."
            )
    return levels


def levels_of(table: Table, j: int) -> np.ndarray:
    """The cells of column j as the levels of a categorical factor. A missing value is an error."""
    column = table.columns[j]
    levels = np.array([_level(cell, column) for cell in column.distinct], object)
    gaps = np.array([level.lower() in _GAPS for level in levels])[column.codes]
    if gaps.any():
        place = table.place(int(gaps.argmax()), j)
        raise InvalidInputError(f"{place}: a value is missing. Fill it in.")
    return levels[column.codes]


def _level(cell: Any, column: Column) -> str:
    """A cell as the text of a level. Numbers are normalised, so that 10 and 10.0 are one level."""
    text = "" if cell is None else str(cell).strip()
    number = cells.number(text, column.decimal or ".")
    return text if number is None or np.isnan(number) else f"{number:.15g}"
