"""The readings in some columns, once no cell among them may be a code for a gap."""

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
    """Refuses all the codes at once, so that one option is enough.

    Each variable is a column, or a row if ``in_rows``, or the rows of one of the ``sites``.
    """
    X = table.numbers(columns, strict=False)
    words = dict[Hashable, None]()
    for j in columns:
        column = table.columns[j]
        for code in np.unique(column.codes[column.odd]) if column.odd.any() else ():
            word = column.distinct[code]
            # A censored or flagged number is a reading, and to drop it would bias the estimate.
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
    if doubtful := [code for code, suspect in numbers.items() if not suspect.sure]:
        sure = [*given, *(code for code in numbers if code not in doubtful), *words]
        mend = option("missing", sure) + " and guess_missing=False (--no-missing)" * bool(sure)
        what = "are readings" if doubtful[1:] else "is a reading"
        message += f" If {listing(doubtful)} {what}, pass {mend}."
    raise InvalidInputError(message)
