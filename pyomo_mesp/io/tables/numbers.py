"""Get the numbers in a table's columns, after checking for undeclared missing-value codes.

Such a code is a word, or a number such as -9999, that stands for a missing reading.
"""

from collections.abc import Hashable

import numpy as np

from pyomo_mesp.io import cells
from pyomo_mesp.io.tables import missing
from pyomo_mesp.io.tables.suspects import suspects
from pyomo_mesp.io.tables.table import Column, Table
from pyomo_mesp.io.tables.tally import USE_PANDAS
from pyomo_mesp.support.arrays import Array, Indices
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.messages import counted, listing, option


def checked(
    table: Table, columns: list[int], sites: Indices | None = None, in_rows: bool = False
) -> Array:
    """Return the columns' numbers, with NaN for missing readings.

    The user's ``replace`` option is applied first. Raises an error if a cell is then not a number,
    or looks like a code that the user has not declared. The error lists all such codes at once, so
    that one ``missing`` option is enough.

    A number is judged against the other readings of its variable. By default each column is a
    variable. With ``in_rows``, each row is one. ``sites`` gives a site number for each row, and
    each site's rows are then judged as a variable too.
    """
    X = table.numbers(columns, strict=False)
    if table.missing.replaced:
        _replace(table, columns, X)
    words = dict[Hashable, tuple[int, int]]()
    for k, j in enumerate(columns):
        if not (column := table.columns[j]).odd.any():
            continue
        rows = np.flatnonzero(column.odd & np.isnan(X[:, k]))
        codes, firsts = np.unique(column.codes[rows], return_index=True)
        for code, i in zip(codes, rows[firsts].tolist(), strict=True):
            word = column.distinct[code]
            # A cell such as "<0.1" or "12*" is a real reading. Do not offer to treat it as missing,
            # because that would bias the estimate.
            if not cells.may_mark_gap(word):
                raise not_a_reading(table, i, j)
            words[word] = min(words.get(word, (i, j)), (i, j))
    found = [] if table.missing.complete else suspects(X.T if in_rows else X, sites)
    if not (words or found):
        return X
    if len(words) > 6:
        raise table.not_a_number(*min(words.values()), USE_PANDAS)
    if words:
        word = min(words, key=words.__getitem__)
        cause = f"{table.place(*words[word])}: {word!r} is not a number"
    else:
        code, i, k = found[0][:3]
        place = table.place(k, columns[i]) if in_rows else table.place(i, columns[k])
        cause = f"{place}: {code:g} looks like a code for a missing reading"
    numbers = {missing.as_typed(s.code): s for s in found}
    given = table.missing.given or ()
    marks = "these mark" if len(numbers) + len(words) > 1 else "it marks"
    message = f"{cause}. If {marks} a gap, pass {option('missing', [*given, *numbers, *words])}."
    if unsure := [code for code, suspect in numbers.items() if not suspect.sure]:
        sure = [*given, *(code for code in numbers if code not in unsure), *words]
        remedy = option("missing", sure) + " and guess_missing=False (--no-missing)" * bool(sure)
        what = "are readings" if unsure[1:] else "is a reading"
        message += f" If {listing(unsure)} {what}, pass {remedy}."
    if small := [code for code, suspect in numbers.items() if suspect.may_be_value]:
        message += (
            f" If {max(small)} stands for a value, such as a trace, pass "
            f"{_replace_option(table, max(small))}."
        )
    raise InvalidInputError(message)


def _replace(table: Table, columns: list[int], X: Array) -> None:
    """Apply the user's ``replace`` option to X, which holds the numbers in these columns."""
    for cell, value in table.missing.replaced:
        number = missing.typed_number(cell)
        word = cells.clean(str(cell)).casefold()
        count = 0
        for k, j in enumerate(columns):
            column = table.columns[j]
            if number is not None:
                found = missing.Codes(numbers=(number,)).among(column.values)
            elif column.odd.any():
                same = np.array([str(own).strip().casefold() == word for own in column.distinct])
                found = same[column.codes]
            else:
                continue
            X[found, k] = value
            count += int(found.sum())
        table.notes.append(f"Took {counted(count, 'reading')} of {cell!r} to be {value:g}.")


def _replace_option(table: Table, cell: Hashable) -> str:
    """Spell, for an error message, the ``replace`` option with this cell added as 0."""
    return option("replace", dict(table.missing.replaced) | {cell: 0})


def not_a_reading(table: Table, i: int, j: int) -> InvalidInputError:
    """The error for a cell that holds a reading but is no number, with any option that reads it."""
    column = table.columns[j]
    cell = column.distinct[column.codes[i]]
    advice = USE_PANDAS
    if marks := marks_option(table, [column]):
        advice = f"If the marks can be ignored, pass {marks}."
    if isinstance(cell, str) and cells.is_censored(cell):
        advice = f"Or say what it stands for, as in {_replace_option(table, cell)}."
    return table.not_a_number(i, j, advice)


def marks_option(table: Table, columns: list[Column]) -> str | None:
    """Spell the ``marks`` option for the symbols on these columns' numbers, as in 13.2* or [4.5].

    Returns None if there are none. Letters and signs such as < or % are not offered, because they
    may change what a number means.
    """
    symbols = "*#!?~^†‡[]{}"
    marks = {
        mark
        for column in columns
        for cell in (str(column.distinct[k]) for k in np.unique(column.codes[column.odd]))
        if cells.is_number(cell.strip(f"{symbols}{table.missing.marks} "))
        for mark in cell
        if mark in symbols and mark not in table.missing.marks
    }
    return option("marks", table.missing.marks + "".join(sorted(marks))) if marks else None
