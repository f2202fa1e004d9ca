"""An experiment's candidate runs: a row for each, and a column for each parameter."""

from collections.abc import Hashable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyomo_mesp.errors import InvalidInputError
from pyomo_mesp.io.missing import Codes
from pyomo_mesp.io.sources import Dialect, open_table
from pyomo_mesp.io.table import Table
from pyomo_mesp.io.unpacking import opened
from pyomo_mesp.messages import listing

_LABEL_NAMES = "id", "run", "label", "name", "index", "candidate", "no", "number", "row"


def read_candidates(
    source: str, label: Hashable | None = None, columns: Iterable[Hashable] | None = None,
    **dialect: Any,
) -> pd.DataFrame:  # fmt: skip
    """``attrs`` has the ``notes``, and the ``prior`` if the file gives one."""
    if Path(source).suffix.lower() == ".design":
        if label is not None or columns is not None:
            raise InvalidInputError("A .design file has no named columns to choose from.")
        return _read_design(source)
    with open_table(source, Dialect(**dialect), "readings", Codes()) as table:
        named = _label_column(table, columns) if label is None else table.find([label])[0]
        others = [j for j in range(len(table.columns)) if j != named]
        used = others if columns is None else table.find(columns)
        A = table.numbers(used)
        for i, k in np.argwhere(np.isnan(A))[:1]:
            raise InvalidInputError(f"{table.place(i, used[k])}: a value is missing. Fill it in.")
        labels = list(range(len(A))) if named is None else table.columns[named].labels()
        frame = pd.DataFrame(A, labels, [table.names[j] for j in used])
    frame.attrs["notes"] = [
        f"Took {len(A):,} candidate runs from the rows: {listing(labels, 12)}.",
        *table.notes,
        f"Took columns {listing(frame.columns, 12)} as the parameters. No intercept is added.",
    ]
    return frame


def _label_column(table: Table, columns: Iterable[Hashable] | None) -> int | None:
    """A column of distinct words. One that merely counts the rows could as well be a factor."""
    taken = [] if columns is None else table.find(columns)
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
