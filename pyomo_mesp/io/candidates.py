"""An experiment's candidate runs: a row for each, and a column for each parameter or factor."""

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
from pyomo_mesp.io.tables.table import Column, Table
from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.messages import listing, option

_LABEL_NAMES = "id", "run", "label", "name", "index", "candidate", "no", "number", "row"


def read_candidates(
    source: str, label: Hashable | None = None, columns: Iterable[Hashable] | None = None,
    formula: str | None = None, repeats: Hashable | None = None, **dialect: Any,
) -> pd.DataFrame:  # fmt: skip
    """The model's rows. With a ``formula``, the file has factors, and they are made from those.

    ``attrs`` has the ``notes``, the ``prior`` if the file gives one, and the limits in the column
    ``repeats``.
    """
    if Path(source).suffix.lower() == ".design":
        if any(given is not None for given in (label, columns, formula, repeats)):
            raise InvalidInputError("A .design file has no named columns to choose from.")
        return _read_design(source)
    purpose: Purpose = "runs" if formula is None else "factors"
    with open_table(source, Dialect(**dialect), purpose, Codes()) as table:
        table = table.without_blank_rows(None if formula is None else factors.complete(table))
        limits = [] if repeats is None else table.find([repeats])
        offered = list(range(len(table.columns))) if columns is None else table.find(columns)
        wanted = None if columns is None else offered
        if formula is not None and not factors.takes_all(formula):
            wanted = factors.named_in(formula, table, offered)
        aside = [] if wanted is not None else [j for j in offered if table.columns[j].empty]
        aside += [j for j in offered if wanted is None and _holds_notes(table.columns[j])]
        if label is None:
            named = _label_column(table, wanted, [*limits, *aside])
        else:
            named = table.find([label])[0]
        if aside := sorted(set(aside) - {named, *limits}):
            names = listing(table.names[j] for j in aside)
            table.notes.append(f"Left out, as empty or as notes: {names}.")
        others = [j for j in offered if j != named and j not in (*limits, *aside)]
        used = others if wanted is None else wanted
        labels = list(range(table.length)) if named is None else table.columns[named].labels()
        if formula is None:
            frame = pd.DataFrame(_parameters(table, used), labels, [table.names[j] for j in used])
            names = listing(frame.columns, 12)
            notes = [f"Took columns {names} as the parameters. No intercept is added."]
        else:
            frame, notes = factors.rows(formula, table, used, [j for j in others if j not in used])
            frame.index = pd.Index(labels)
        for j in limits:
            frame.attrs["repeats"] = _limits(table, j)
            notes.append(f"Took column {table.names[j]!r} as how often each run may be used.")
    first = f"Took {len(frame):,} candidate runs from the rows: {listing(labels, 12)}."
    frame.attrs["notes"] = [first, *table.notes, *notes]
    return frame


def _holds_notes(column: Column) -> bool:
    """A factor has a level in every row, and its levels recur. Notes have neither."""
    if vocabulary.names_notes(column.name):
        return not column.full
    written = np.array([str(cell).strip() not in ("", "nan", "None") for cell in column.distinct])
    counts = np.bincount(column.codes)[written]
    sparse = 2 * counts.sum() <= len(column.codes)
    return not column.numeric and bool(sparse and (counts == 1).all())


def _parameters(table: Table, used: list[int]) -> Array:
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


def _limits(table: Table, j: int) -> Array:
    limits = table.numbers([j])[:, 0]
    for i in np.flatnonzero(~((limits >= 1) & (limits % 1 == 0)))[:1]:
        raise InvalidInputError(
            f"{table.place(int(i), j)}: repeats must be a whole number, 1 or more. To rule a run "
            "out, use --exclude."
        )
    return limits


def _label_column(table: Table, columns: list[int] | None, aside: list[int]) -> int | None:
    """A column of distinct words. One that merely counts the rows could as well be a factor."""
    taken = {*(columns or ()), *aside}
    for j, column in enumerate(table.columns):
        if j in taken or column.levels < table.length:
            continue
        # NO may be nitric oxide, whose amounts are not whole.
        called = table.named and str(column.name).strip().lower() in _LABEL_NAMES
        called = called and (column.whole or not column.full)
        called |= table.named and j == 0 and vocabulary.is_nameless(column.name)
        if column.is_index or called or not (column.numeric or np.isfinite(column.values).any()):
            return j
        counts = column.values[0] in (0, 1) and (np.diff(column.values) == 1).all()
        if counts and columns is None and table.length > 2:
            raise InvalidInputError(
                f"Column {column.name!r} counts the rows. If it labels them, pass "
                f"{option('label', column.name)}. If it is a parameter, pass "
                f"{option('columns', [k for i, k in enumerate(table.names) if i not in aside])}."
            )
    return None


def _read_design(source: str) -> pd.DataFrame:
    """The line "n m s eps", and then the rows. The prior is eps times I."""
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
