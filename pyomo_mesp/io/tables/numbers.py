"""Get the numbers in a table's columns, after checking for undeclared missing-value codes.

Such a code is a word, or a number such as -9999, that stands for a missing reading.
"""

from collections.abc import Hashable

import numpy as np

from pyomo_mesp.io import cells
from pyomo_mesp.io.tables import missing
from pyomo_mesp.io.tables.table import Table
from pyomo_mesp.support.arrays import Array, Indices
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.messages import listing, option


def checked(
    table: Table, columns: list[int], sites: Indices | None = None, in_rows: bool = False
) -> Array:
    """Return the columns' numbers, with NaN for missing readings.

    Raises an error if a cell is not a number, or looks like a code that the user has not declared.
    The error lists all such codes at once, so that one ``missing`` option is enough.

    A number is judged against the other readings of its variable. By default each column is a
    variable. With ``in_rows``, each row is one. ``sites`` gives a site number for each row, and
    each site's rows are then judged as a variable too.
    """
    X = table.numbers(columns, strict=False)
    words = dict[Hashable, None]()
    for j in columns:
        column = table.columns[j]
        for code in np.unique(column.codes[column.odd]) if column.odd.any() else ():
            word = column.distinct[code]
            # A cell such as "<0.1" or "12*" is a real reading. Do not offer to treat it as missing,
            # because that would bias the estimate.
            if not cells.may_mark_gap(word):
                raise table.not_a_number(int((column.codes == code).argmax()), j)
            words[word] = None
    found = [] if table.missing.complete else missing.suspects(X.T if in_rows else X, sites)
    if not (words or found):
        return X
    if len(words) > 6:
        raise table.not_a_number(*table.first_odd(columns) or (0, 0))
    if first := table.first_odd(columns):
        word = table.columns[first[1]].distinct[table.columns[first[1]].codes[first[0]]]
        cause = f"{table.place(*first)}: {word!r} is not a number"
    else:
        code, i, k, _ = found[0]
        place = table.place(k, columns[i]) if in_rows else table.place(i, columns[k])
        cause = f"{place}: {code:g} looks like a code for a missing reading"
    numbers = {int(s.code) if s.code % 1 == 0 and abs(s.code) < 1e15 else s.code: s for s in found}
    given = table.missing.given or ()
    marks = "these mark" if len(numbers) + len(words) > 1 else "it marks"
    message = f"{cause}. If {marks} a gap, pass {option('missing', [*given, *numbers, *words])}."
    if unsure := [code for code, suspect in numbers.items() if not suspect.sure]:
        sure = [*given, *(code for code in numbers if code not in unsure), *words]
        remedy = option("missing", sure) + " and guess_missing=False (--no-missing)" * bool(sure)
        what = "are readings" if unsure[1:] else "is a reading"
        message += f" If {listing(unsure)} {what}, pass {remedy}."
    raise InvalidInputError(message)
