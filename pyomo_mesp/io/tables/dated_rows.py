"""Check that each row of a table with dates holds the readings of one time.

Columns are given by their positions.
"""

import numpy as np

from pyomo_mesp.io.tables import dates, times
from pyomo_mesp.io.tables.arrangement import columns_option
from pyomo_mesp.io.tables.guesses import DATE, Found
from pyomo_mesp.io.tables.roles import has_written_dates
from pyomo_mesp.io.tables.table import Table, tells_rows_apart
from pyomo_mesp.io.tables.tally import USE_PANDAS
from pyomo_mesp.support.arrays import Mask
from pyomo_mesp.support.errors import InvalidInputError


def refuse_words_among_dates(table: Table, j: int, used: Mask) -> None:
    """Raise an error if column j holds dates, but has a word in a row of the mask ``used``.

    Such a row has the stations' heights, their means or a footnote, and its numbers are no
    readings. A cell that starts with a digit is taken for a date, even if it is mistyped. If most
    dates start with a word, none is judged, because not every language's months are known.
    """
    column = table.columns[j]
    if not has_written_dates(column):
        return
    texts = [str(cell).strip() for cell in column.distinct]
    lettered = [k for k, text in enumerate(texts) if not text[:1].isdecimal()]
    if not lettered or 2 * len(lettered) > len(texts):
        return
    words = [k for k in lettered if not dates.is_date(texts[k])]
    if (stray := np.isin(column.codes, words) & used & ~column.blank).any():
        i = int(stray.argmax())
        raise InvalidInputError(
            f"{table.place(i, j)}: {column.distinct[column.codes[i]]!r} stands among dates, so "
            "the numbers in that row may be no readings. Delete the row, or give it its date. "
            + USE_PANDAS
        )


def refuse_tables_side_by_side(table: Table, found: Found, stations: list[int]) -> None:
    """Raise an error if some stations follow a second column of dates, which has other times.

    A row would then pair readings from different times. Times that are closer than the usual step
    between rows count as the same, because loggers' clocks differ a little. ``found`` holds the
    guesses about the columns that are not ``stations``.
    """
    dated = [j for j in sorted(found) if found[j].role == DATE and not table.columns[j].numeric]
    for j in (j for j in dated[1:] if stations and dated[0] < stations[0] < j < stations[-1]):
        pair = [table.columns[dated[0]], table.columns[j]]
        first, second = map(times.whole_dates, pair)
        if not (first and second and all(tells_rows_apart([column]) for column in pair)):
            continue
        steps = np.diff(np.unique(first[0][~np.isnan(first[0])]))
        if len(steps) and all((np.abs(first[0] - way) >= np.median(steps)).any() for way in second):
            raise InvalidInputError(
                f"Columns {dated[0] + 1} and {j + 1} have different dates in the same row, so "
                "these seem to be tables side by side. Save each as a file, and give all the "
                f"files. If each row is one time all the same, pass "
                f"{columns_option(table, stations)}."
            )
