"""An experiment's candidate runs: a row for each, and a column for each parameter or factor."""

import shlex
from collections.abc import Hashable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyomo_mesp.errors import InvalidInputError
from pyomo_mesp.io.formats.sources import Dialect, Purpose, open_table
from pyomo_mesp.io.formats.unpacking import opened
from pyomo_mesp.io.tables import factors
from pyomo_mesp.io.tables.missing import Codes
from pyomo_mesp.io.tables.table import Table
from pyomo_mesp.messages import listing
from pyomo_mesp.results import Array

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
    purpose: Purpose = "readings" if formula is None else "factors"
    with open_table(source, Dialect(**dialect), purpose, Codes()) as table:
        limits = [] if repeats is None else table.find([repeats])
        offered = list(range(len(table.columns))) if columns is None else table.find(columns)
        wanted = None if columns is None else offered
        if formula is not None and not factors.takes_all(formula):
            wanted = factors.named_in(formula, table, offered)
        named = _label_column(table, wanted, limits) if label is None else table.find([label])[0]
        others = [j for j in offered if j != named and j not in limits]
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


def _parameters(table: Table, used: list[int]) -> Array:
    for column in (table.columns[j] for j in used):
        if not column.numeric and column.odd.any():
            terms = " + ".join(factors.term(table.names[j]) for j in used[:12])
            example = f", such as --formula {shlex.quote(terms)}" * table.named
            raise InvalidInputError(
                f"Column {column.name!r} holds text ({listing(column.distinct, 3)}). If it is a "
                f"categorical factor, give the model with --formula{example}. If not, name the "
                "other columns with --columns."
            )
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
        called = table.named and str(column.name).strip().lower() in _LABEL_NAMES
        if column.is_index or called or not (column.numeric or np.isfinite(column.values).any()):
            return j
        counts = column.values[0] in (0, 1) and (np.diff(column.values) == 1).all()
        if counts and columns is None and table.length > 2:
            raise InvalidInputError(
                f"Column {column.name!r} counts the rows, so it may be a label or a factor. Pass "
                "--label with its name, or --columns with those of all the parameters."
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
