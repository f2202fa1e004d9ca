"""Reading the runs of an experiment that were made already, from a file with a row for each.

The file has the columns of the *candidate* runs: the factors of a formula or, without a formula,
the model's parameters. Its other columns, such as the measured response, are left out.
"""

from typing import Any

import numpy as np
import pandas as pd

from pyomo_mesp.io import cells
from pyomo_mesp.io.formats.sources import Dialect, open_table
from pyomo_mesp.io.tables import factors
from pyomo_mesp.io.tables.missing import Codes
from pyomo_mesp.io.tables.table import Table
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.messages import listing


def read_done(
    source: str, candidates: pd.DataFrame, formula: str | None, **dialect: Any
) -> tuple[pd.DataFrame, list[str]]:
    """Return the runs in the columns of ``candidates`` that the model uses, and notes for the user.

    ``dialect`` has the options on how the file is written, which are the fields of ``Dialect``
    other than ``header``.
    """
    names = list(candidates.columns)
    if formula is not None and not factors.takes_all(formula):
        names = [name for name in names if name in factors.words_in(formula)]
    named = all(isinstance(name, str) for name in names)
    options = Dialect(**dialect, header=named or None)
    with open_table(source, options, "runs" if formula is None else "factors", Codes()) as table:
        table = table.without_blank_rows(None if formula is None else factors.complete(table))
        # A run sheet has a header even if the candidates have none, and numbers their columns.
        if named or (table.named and None not in cells.match(names, table.names)):
            used = table.find(names)
        elif len(used := list(range(len(table.columns)))) != len(names):
            raise InvalidInputError(
                f"It has {len(used)} columns, but the model has {len(names)} parameters."
            )
        columns = zip(names, used, strict=True)
        runs = {name: _values(table, j, candidates[name], formula) for name, j in columns}
    notes = [f"Took {table.length:,} runs that were made already.", *table.notes]
    if unused := [name for j, name in enumerate(table.names) if j not in used]:
        notes.append(f"Left out, as not in the model: {listing(unused, 20)}.")
    return pd.DataFrame(runs), notes


def _values(table: Table, j: int, own: pd.Series, formula: str | None) -> np.ndarray:
    """Column j, as levels if the candidates' column ``own`` has levels, or else as numbers."""
    if formula is not None and not pd.api.types.is_numeric_dtype(own):
        return factors.levels_of(table, j)
    values = table.numbers([j])[:, 0]
    for i in np.flatnonzero(np.isnan(values))[:1]:
        raise InvalidInputError(f"{table.place(int(i), j)}: a value is missing. Fill it in.")
    return values
