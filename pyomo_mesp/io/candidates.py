"""Reading the candidate runs of an experimental design from a file with a row for each run.

Without a formula, the columns are the *parameters*: each row is already a row of the linear model's
matrix. With a formula, the columns are *factors*, such as a temperature or a catalyst, and the
formula builds the model's rows from them. A file may also have a column of labels, a column that
limits each run's repeats, and columns of free-text remarks.
"""

import shlex
from collections.abc import Hashable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyomo_mesp.io.formats.sources import Dialect, open_table
from pyomo_mesp.io.formats.unpacking import opened
from pyomo_mesp.io.tables import factors, vocabulary
from pyomo_mesp.io.tables.headers import Purpose
from pyomo_mesp.io.tables.missing import Codes
from pyomo_mesp.io.tables.summary import Account
from pyomo_mesp.io.tables.table import Column, Table
from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.messages import listing, option

# Column names which suggest that the column labels the runs.
_LABEL_NAMES = "id", "run", "label", "name", "index", "candidate", "no", "number", "row"


def read_candidates(
    source: str,
    label: Hashable | None = None,
    columns: Iterable[Hashable] | None = None,
    formula: str | None = None,
    repeats: Hashable | None = None,
    **dialect: Any,
) -> pd.DataFrame:
    """Read the model matrix, with a labelled row for each run and a column for each parameter.

    Args:
        source: The file's path.
        label: The column that labels the runs. By default it is guessed.
        columns: The columns to use. By default, all but labels, remarks and empty columns.
        formula: The model, if the file holds factors.
        repeats: The column that says how often each run may be used.
        dialect: Options on how the file is written, which are the fields of ``Dialect``.

    Returns:
        A DataFrame. Its ``attrs`` has ``"notes"`` for the user, ``"repeats"`` with the values of
        that column if one was named, and ``"prior"`` if the file gives a prior. For a table,
        ``"account"`` has the role of each column. With a formula, ``"factors"`` has the factors'
        values.
    """
    if Path(source).suffix.lower() == ".design":
        if any(given is not None for given in (label, columns, formula, repeats)):
            raise InvalidInputError("A .design file has no named columns to choose from.")
        return _read_design(source)
    purpose: Purpose = "runs" if formula is None else "factors"
    with open_table(source, Dialect(**dialect), purpose, Codes()) as table:
        table = table.without_blank_rows(None if formula is None else factors.complete(table))
        limit_columns = [] if repeats is None else table.find([repeats])
        offered = list(range(len(table.columns))) if columns is None else table.find(columns)
        if formula is not None:
            offered = factors.without_response(formula, table, offered)
        wanted = None if columns is None else offered
        if formula is not None and not factors.takes_all(formula):
            wanted = factors.named_in(formula, table, offered)
        ignored = [] if wanted is not None else [j for j in offered if table.columns[j].empty]
        ignored += [j for j in offered if wanted is None and _holds_remarks(table.columns[j])]
        if label is None:
            label_column = _label_column(table, wanted, [*limit_columns, *ignored])
        else:
            label_column = table.find([label])[0]
        if ignored := sorted(set(ignored) - {label_column, *limit_columns}):
            names = listing(table.names[j] for j in ignored)
            table.notes.append(f"Left out, as empty or as notes: {names}.")
        others = [j for j in offered if j != label_column and j not in (*limit_columns, *ignored)]
        used = others if wanted is None else wanted
        if wanted is None:
            _refuse_further_counts(table, used)
        labels = (
            list(range(table.length))
            if label_column is None
            else table.columns[label_column].labels()
        )
        if formula is None:
            frame = pd.DataFrame(_parameters(table, used), labels, [table.names[j] for j in used])
            names = listing(frame.columns, 12)
            notes = [f"Took columns {names} as the parameters. No intercept is added."]
        else:
            frame, notes = factors.rows(formula, table, used, [j for j in others if j not in used])
            frame.index = pd.Index(labels)
        for j in limit_columns:
            frame.attrs["repeats"] = _repeat_limits(table, j)
            notes.append(f"Took column {table.names[j]!r} as how often each run may be used.")
    first = f"Took {len(frame):,} candidate runs from the rows: {listing(labels, 12)}."
    frame.attrs["notes"] = [first, *table.notes, *notes]
    roles = dict.fromkeys(used, "parameter" if formula is None else "factor")
    roles |= dict.fromkeys(limit_columns, "limits the repeats")
    options = table.options | {"columns": [table.names[j] for j in used]}
    if label_column is not None:
        roles[label_column] = "label"
        options["label"] = table.names[label_column]
    frame.attrs["account"] = Account(table.names, roles, options)
    return frame


def _holds_remarks(column: Column) -> bool:
    """Whether a column holds free-text remarks, and so is not a factor or a parameter.

    A column named like remarks counts unless every cell is a number. Any other counts if it is
    text, at least half its cells are empty, and no text occurs twice. A factor, in contrast, has a
    level in every row, and its levels recur.
    """
    if vocabulary.names_notes(column.name):
        return not column.full
    written = np.array([str(cell).strip() not in ("", "nan", "None") for cell in column.distinct])
    counts = np.bincount(column.codes)[written]
    sparse = 2 * counts.sum() <= len(column.codes)
    return not column.numeric and bool(sparse and (counts == 1).all())


def _parameters(table: Table, used: list[int]) -> Array:
    """The columns ``used`` as a matrix of numbers. Text and missing values are refused."""
    if not used:
        raise InvalidInputError("There is no column of parameters.")
    if texts := [j for j in used if not table.columns[j].numeric and table.columns[j].odd.any()]:
        column = table.columns[texts[0]]
        terms = " + ".join(factors.term(table.names[j]) for j in used)
        example = f", such as --formula {shlex.quote(terms if len(used) <= 12 else '.')}"
        message = (
            f"Column {column.name!r} holds text ({listing(column.distinct, 3)}). If it is a "
            f"categorical factor, give the model with --formula{example * table.named}"
        )
        if numbers := [table.names[j] for j in used if j not in texts]:
            message += f". If the text is no part of the model, pass {option('columns', numbers)}"
        raise InvalidInputError(f"{message}.")
    A = table.numbers(used)
    for i, k in np.argwhere(np.isnan(A))[:1]:
        raise InvalidInputError(f"{table.place(i, used[k])}: a value is missing. Fill it in.")
    return A


def _repeat_limits(table: Table, j: int) -> Array:
    """Column j as each run's limit on repeats, which must be a whole number of at least 1."""
    limits = table.numbers([j])[:, 0]
    for i in np.flatnonzero(~((limits >= 1) & (limits % 1 == 0)))[:1]:
        raise InvalidInputError(
            f"{table.place(int(i), j)}: repeats must be a whole number, 1 or more. To rule a run "
            "out, use --exclude."
        )
    return limits


def _label_column(table: Table, columns: list[int] | None, ignored: list[int]) -> int | None:
    """The index of the column that labels the runs, or None if no column does.

    It is the first column of distinct cells that is an index, is named like labels, or holds no
    numbers. The model's own ``columns``, if they are known, and the ``ignored`` ones are skipped.

    A column that merely counts the rows could be either labels or a parameter. If ``columns`` is
    None, that raises an error which asks the user to say which.
    """
    taken = {*(columns or ()), *ignored}
    for j, column in enumerate(table.columns):
        if j in taken or column.levels < table.length:
            continue
        # A column called NO may hold nitric oxide and not run numbers. So a label's name is not
        # enough if the column is all numbers and some are fractional.
        has_label_name = table.named and str(column.name).strip().lower() in _LABEL_NAMES
        has_label_name = has_label_name and (column.whole or not column.full)
        has_label_name |= table.named and j == 0 and vocabulary.is_nameless(column.name)
        if (
            column.is_index
            or has_label_name
            or not (column.numeric or np.isfinite(column.values).any())
        ):
            return j
        if columns is None and _counts_rows(column):
            raise InvalidInputError(
                f"Column {column.name!r} counts the rows. If it labels them, pass "
                f"{option('label', column.name)}. If it is a parameter, pass "
                f"{option('columns', [k for i, k in enumerate(table.names) if i not in ignored])}."
            )
    return None


def _counts_rows(column: Column) -> bool:
    """Whether a column seems to number the rows, perhaps with gaps or in another order.

    Its cells must be three or more distinct whole numbers. It must be named like a count, as "Test
    No." is, or else they must mostly follow one another and take up over half of the numbers from 0
    to their largest. Without such a name, fewer than five cells must count from 0 or 1 in order.
    """
    if not (column.full and column.whole and column.levels == column.length > 2):
        return False
    values = np.sort(column.values)
    dense = values[0] >= 0 and values[-1] < 2 * len(values) and np.median(np.diff(values)) == 1
    return _is_named_as_count(column) or bool(dense and (len(values) > 4 or _is_run(column)))


def _is_run(column: Column) -> bool:
    """Whether the column counts 0, 1, 2, ... or 1, 2, 3, ... in the order of the rows."""
    return column.values[0] in (0, 1) and bool((np.diff(column.values) == 1).all())


def _is_named_as_count(column: Column) -> bool:
    """Whether the column's name ends in a word such as "No.", "ID" or "order"."""
    return bool({"no", "nr", "id", "order"} & {*vocabulary.words(column.name)[-1:]})


def _refuse_further_counts(table: Table, used: list[int]) -> None:
    """Raise an error if a ``used`` column is named like a count, and seems to number the rows."""
    counts = [
        j for j in used if _is_named_as_count(table.columns[j]) and _counts_rows(table.columns[j])
    ]
    if counts:
        names = table.names
        raise InvalidInputError(
            f"Column {names[counts[0]]!r} counts the rows. If it is no part of the model, pass "
            f"{option('columns', [names[j] for j in used if j not in counts])}. If it is a "
            f"parameter, pass {option('columns', [names[j] for j in used])}."
        )


def _read_design(source: str) -> pd.DataFrame:
    """Read a ``.design`` file: a line "n m s eps", and then n runs of m numbers each.

    s is the number of runs to choose, and is only reported in a note. The prior information matrix
    is eps times the identity.
    """
    with opened(source, None, []) as (path, _):
        try:
            head, *rows = (line.split() for line in path.read_text().splitlines() if line.strip())
            n, m, s, eps = map(float, head)
            frame = pd.DataFrame(np.array(rows, float))
            if frame.shape != (n, m):
                raise ValueError(f"it announces {n:g} rows of {m:g}, but has shape {frame.shape}")
        except ValueError as error:
            raise InvalidInputError(
                f"This is not the line 'n m s eps' and n rows: {error}."
            ) from None
    note = f"Took {n:g} candidate runs, which count from 0. It has s = {s:g} and the prior {eps:g}."
    frame.attrs |= {"prior": eps, "notes": [note]}
    return frame
