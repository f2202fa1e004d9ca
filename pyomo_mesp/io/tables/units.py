"""Check that the parts of a joined table give their readings in the same unit.

The *parts* are several files, or several blocks of one file. Readings in kelvins that are joined to
readings in degrees Celsius jump at every station at once, which makes all correlations nearly 1.
"""

import re
import unicodedata

import numpy as np

from pyomo_mesp.io import cells
from pyomo_mesp.io.tables.choosing import Where, where_option
from pyomo_mesp.io.tables.table import ALL_COLUMNS, Table
from pyomo_mesp.support.errors import InvalidInputError

# Replacements that give the usual spellings of one unit the same form. They are applied in order.
_SPELLINGS = {
    r"deg(rees?)?|[°()\[\]]": "",
    r"kelvins?": "k",
    r"celsius": "c",
    r"fahrenheit": "f",
    r"met(er|re)s?": "m",
    r"percent": "%",
    r"millibars?|\bmb(ar)?\b|hectopascals?": "hpa",
    r"μ": "u",
    r"[\s_*^.]": "",
    r"/([a-z]+)(\d?)": lambda power: f"{power[1]}-{power[2] or 1}",
}


def _normal_form(unit: str) -> str:
    """The unit in a form that is the same for "degC" and "°C", or for "m/s" and "m s**-1"."""
    if " since " in unit:
        return unit
    text = unicodedata.normalize("NFKC", unit).lower().replace("−", "-")
    for pattern, replacement in _SPELLINGS.items():
        text = re.sub(pattern, replacement, text)  # type: ignore[call-overload]
    return text


def refuse_different(table: Table, columns: list[int], where: Where | None) -> None:
    """Raise an error if the parts state different units for one of these columns.

    A part that states no unit is not compared. ``where`` is the user's filter on the rows.
    """
    if table.origins is None or table.source is None:
        return
    source = table.columns[table.source]
    parts, first_rows = np.unique(table.origins, return_index=True)
    for j in sorted(table.units.keys() & {ALL_COLUMNS, *columns}):
        stated = {}
        for part, i in zip(parts, first_rows, strict=True):
            if not cells.is_missing(unit := table.units[j][part]):
                stated[source.distinct[source.codes[i]], unit] = _normal_form(unit)
        if len(set(stated.values())) < 2:
            continue
        first = next(iter(stated))
        other = next(key for key, form in stated.items() if form != stated[first])
        alike = [title for (title, _), form in stated.items() if form == stated[first]]
        what = "its readings" if j == ALL_COLUMNS else repr(table.names[j])
        others = {name: value for name, value in (where or {}).items() if name != source.name}
        raise InvalidInputError(
            f"{first[0]!r} has {what} in {first[1]!r}, but {other[0]!r} in {other[1]!r}. Convert "
            "them to one unit, or keep the parts that agree, as with "
            f"{where_option(others, source.name, alike)}."
        )
