"""Join several tables end to end into one table.

The tables, called *parts*, come from several files or stand one below another in one file. Each has
a *title*, such as its file's name. Their columns are matched by name.
"""

import re
from bisect import bisect_right
from collections import Counter
from collections.abc import Hashable, Sequence
from itertools import accumulate

import numpy as np
import pandas as pd

from pyomo_mesp.io import cells
from pyomo_mesp.io.files import check_shape
from pyomo_mesp.io.tables import dates, times
from pyomo_mesp.io.tables.guesses import is_packed
from pyomo_mesp.io.tables.missing import Codes
from pyomo_mesp.io.tables.table import ALL_COLUMNS, Column, Table
from pyomo_mesp.io.tables.tally import USE_PANDAS
from pyomo_mesp.support.arrays import Array, Indices
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.messages import counted, listing, option

# The key by which columns are matched between parts: a column's normalised name, and the number of
# earlier columns in its part that have the same name.
Key = tuple[str, int]


def join(tables: Sequence[Table], titles: Sequence[str], what: str) -> Table:
    """Stack the tables' rows, matching their columns by name.

    A column that a part lacks is blank in that part's rows. A last column is added, which holds the
    title of each row's part. Its name is ``what``, such as "file" or "block".
    """
    for table, title in zip(tables, titles, strict=True):
        first = tables[0]
        if table.named != first.named or not (table.named or table.names == first.names):
            raise InvalidInputError(
                f"The columns of {titles[0]!r} ({listing(first.names)}) and {title!r} "
                f"({listing(table.names)}) cannot be matched. Give each a header, or pass "
                f"{option('header', True)} if both have one. {USE_PANDAS}"
            )
    if len(quantities := dict.fromkeys(filter(None, (table.quantity for table in tables)))) > 1:
        raise InvalidInputError(
            f"The files hold different variables, {listing(quantities)}, which must not be mixed. "
            "Give only those that hold one of them."
        )
    calendars = dict(zip((table.calendar or "standard" for table in tables), titles, strict=True))
    if len(calendars) > 1:
        raise InvalidInputError(
            "The files have different calendars, so their times cannot be matched: "
            + ", ".join(f"{title!r} has {calendar!r}" for calendar, title in calendars.items())
            + ". Convert them to one calendar."
        )
    _refuse_other_levels(tables, titles)
    parts = [dict(zip(_keys(table), table.columns, strict=True)) for table in tables]
    dated = _match_dates(parts, titles)
    keys = list(dict.fromkeys(key for part in parts for key in part))
    lengths = [table.length for table in tables]
    missing = tables[0].missing
    check_shape(sum(lengths), len(keys))
    columns = []
    for key in keys:
        own = [part.get(key) for part in parts]
        names = [column.name for column in own if column]
        name = names[0] if len({_fold(name) for name in names}) == 1 else key[0]
        column = _concatenate(name, own, lengths, tables[0])
        columns.append(_unify_dates(column, own, titles) if key in dated else column)
    while any(column.name == what for column in columns):
        what += "_"
    source = pd.Categorical(titles).take(np.repeat(np.arange(len(titles)), lengths))
    columns.append(Column(what, source, None, missing))
    # A title may look like a number, as for a file called 101, but it is never a reading.
    columns[-1].numeric = False
    starts = [0, *accumulate(lengths)]

    def place(i: int, j: int) -> str:
        """Where row i and column j of the joined table are in their own part, for a message."""
        k = bisect_right(starts, i) - 1
        own = parts[k].get(keys[j]) if j < len(keys) else None
        where = tables[k].place(i - starts[k], tables[k].columns.index(own) if own else 0)
        return f"{titles[k]}: {where}" if what.startswith("file") else where

    notes = [f"Joined {len(tables):,} {what.rstrip('_')}s end to end: {listing(titles)}."]
    notes += _merged_notes(tables, titles, what.rstrip("_"))
    origins, units = _units(tables, parts, keys)
    options = {}
    for name in dict.fromkeys(name for table in tables for name in table.options):
        values = {table.options.get(name) for table in tables}
        options[name] = values.pop() if len(values) == 1 else None
    return Table(
        columns,
        starts[-1],
        tables[0].named,
        place,
        notes,
        missing,
        source=len(keys),
        settled=all(table.settled for table in tables),
        long=all(table.long for table in tables),
        origins=origins,
        units=units,
        calendar=tables[0].calendar,
        options=options,
    )


def _refuse_other_levels(tables: Sequence[Table], titles: Sequence[str]) -> None:
    """Raise an error if parts have a station in common, but differ in a fixed coordinate.

    Such a station's readings would come from two places, such as two pressure levels.
    """
    for name in dict.fromkeys(name for table in tables for name in table.fixed):
        if len({table.fixed[name] for table in tables if name in table.fixed}) == 1:
            continue
        seen: dict[Hashable, tuple[str, str]] = {}
        for table, title in zip(tables, titles, strict=True):
            if (value := table.fixed.get(name)) is None:
                continue
            numeric = [table.columns[j].name for j in table.numeric()]
            for station in table.columns[1].distinct if table.long else numeric:
                first, first_value = seen.setdefault(station, (title, value))
                if first_value != value:
                    raise InvalidInputError(
                        f"{name!r} is {first_value} in {first!r}, but {value} in {title!r}, so "
                        "their readings must not be mixed. Give only the files that agree in it."
                    )


def _merged_notes(tables: Sequence[Table], titles: Sequence[str], what: str) -> list[str]:
    """The parts' notes. One stands for all that differ only in numbers and names."""
    alike: dict[str, list[tuple[str, str]]] = {}
    for table, title in zip(tables, titles, strict=True):
        for note in table.notes:
            alike.setdefault(re.sub(r"'.*'|[\d,]+( \w+)?", "", note), []).append((title, note))
    notes = []
    for found in alike.values():
        title, note = found[0]
        others = len({title for title, _ in found}) - 1
        if len({note for _, note in found}) > 1 or others + 1 < len(tables):
            note = f"{what.title()} {title!r}: {note}"
            note += f" Likewise in {counted(others, f'other {what}')}." * bool(others)
        notes.append(note)
    return notes


def _units(
    tables: Sequence[Table], parts: list[dict[Key, Column]], keys: list[Key]
) -> tuple[Indices | None, dict[int, list[str]]]:
    """The ``origins`` and ``units`` of the joined table, whose columns have these keys."""
    if not any(table.units for table in tables):
        return None, {}
    positions = {key: j for j, key in enumerate(keys)}
    own = [np.zeros(t.length, np.intp) if t.origins is None else t.origins for t in tables]
    starts = [0, *accumulate(int(origins.max(initial=0)) + 1 for origins in own)]
    units: dict[int, list[str]] = {}
    for table, part, start in zip(tables, parts, starts, strict=False):
        own_keys = list(part)
        for j, stated in table.units.items():
            joined = j if j == ALL_COLUMNS else positions[own_keys[j]]
            units.setdefault(joined, [""] * starts[-1])[start : start + len(stated)] = stated
    return np.concatenate([k + start for k, start in zip(own, starts, strict=False)]), units


def _match_dates(parts: list[dict[Key, Column]], titles: Sequence[str]) -> set[Key]:
    """Return the keys of the date columns that all parts have.

    If each part has exactly one date column, those columns match whatever their names are, and
    ``parts`` is changed to give them the same key. Otherwise date columns that cannot be matched
    are an error.
    """
    dated = [[key for key, column in part.items() if _has_dates(column)] for part in parts]
    if all(
        len(keys) == 1 and (keys == dated[0] or dated[0][0] not in part)
        for keys, part in zip(dated, parts, strict=True)
    ):
        for k, (own,) in enumerate(dated):
            parts[k] = {dated[0][0] if key == own else key: c for key, c in parts[k].items()}
        return set(dated[0])
    for keys, part, title in zip(dated, parts, titles, strict=True):
        if keys and dated[0] and not ({*keys} <= parts[0].keys() or {*dated[0]} <= part.keys()):
            raise InvalidInputError(
                f"{titles[0]!r} has its times in {listing(parts[0][k].name for k in dated[0])}, "
                f"but {title!r} in {listing(part[k].name for k in keys)}. Give them the same "
                "columns."
            )
    return set(dated[0]).intersection(*dated)


def _has_dates(column: Column) -> bool:
    if column.numeric:
        return is_packed(column)
    return column.stored_as_times or any(dates.is_date(str(cell)) for cell in column.distinct[:3])


def _unify_dates(joined: Column, parts: list[Column | None], titles: Sequence[str]) -> Column:
    """Return the joined date column in a form in which equal dates have equal cells.

    If the parts write dates in different formats, each part is parsed by itself and the result
    holds timestamps. The column is returned unchanged if one format fits all its text, or if some
    part cannot be parsed. It is also unchanged if only some times have an offset from UTC, which is
    refused when the times are used.
    """
    if "" in (zones := times.zones(joined)) and len(zones) > 1:
        return joined
    ways = times.whole_dates(joined)
    if ways and not np.isnan(ways[0][~joined.blank]).any():
        if not all(part and part.stored_as_times for part in parts):
            return joined
        return _as_times(joined, ways[0])
    own = [times.whole_dates(part) for part in parts if part]
    if not all(own) or len(zones) > 1:
        return joined
    for title in (title for title, ways in zip(titles, own, strict=True) if ways[1:]):
        raise InvalidInputError(
            f"The parts write their dates in different ways, and {title!r} may have the day or "
            "the month first. Write them as 2024-07-31."
        )
    return _as_times(joined, np.concatenate([ways[0] for ways in own]))


def _as_times(column: Column, seconds: Array) -> Column:
    """A column of the same name that holds these seconds since 1970 as timestamps."""
    stamps = pd.Index((1e6 * seconds).round().astype("M8[us]"))
    return Column(column.name, stamps, None, Codes(), column.is_index)


def _fold(name: Hashable) -> str:
    return str(name).casefold()


def _keys(table: Table) -> list[Key]:
    """The key by which each of the table's columns is matched with those of other parts.

    Case is ignored. So is the number that the US Geological Survey puts before a five-digit
    parameter code, as in 12345_00060, because it differs between sites. A name is kept exactly if
    it would otherwise clash with another in the table.
    """
    bare = [re.sub(r"^\d+_(?=\d{5}(_|$))", "", str(name)) for name in table.names]
    counts = Counter(map(_fold, bare))
    seen = Counter[str]()
    keys = []
    for name, short in zip(table.names, bare, strict=True):
        key = _fold(short) if counts[_fold(short)] == 1 else str(name)
        keys.append((key, seen[key]))
        seen[key] += 1
    return keys


def _concatenate(
    name: Hashable, parts: list[Column | None], lengths: list[int], first: Table
) -> Column:
    """Concatenate one column's pieces. None stands for a part that lacks the column.

    Each part may have its own decimal mark, and may hold text or numbers. ``lengths`` gives the
    parts' numbers of rows, and the table ``first`` supplies the codes for missing values.
    """
    present = [part for part in parts if part and not part.empty]
    is_index = any(part.is_index for part in present)
    # Join the pieces as numbers if possible. Integers that were read from text stay text, because
    # they may be labels whose leading zeros matter.
    if all(part.numeric and not part.odd.any() for part in present) and not all(
        part.whole and part.decimal for part in present
    ):
        values = [
            part.values if part else np.full(length, np.nan)
            for part, length in zip(parts, lengths, strict=True)
        ]
        return Column(name, np.concatenate(values), None, first.missing, is_index)
    code_of_text: dict[str, int] = {}
    codes = []
    for part, length in zip(parts, lengths, strict=True):
        texts = [_text(cell, part, first.missing) for cell in part.distinct] if part else [""]
        own = np.array([code_of_text.setdefault(text, len(code_of_text)) for text in texts])
        codes.append(own[part.codes] if part else np.full(length, own[0]))
    data = pd.Categorical.from_codes(
        np.concatenate(codes), pd.Index(list(code_of_text), dtype=object)
    )
    return Column(name, data, ".", first.missing, is_index)


def _text(cell: Hashable, column: Column, codes: Codes) -> str:
    """A cell as it would be written with a decimal point."""
    text = "" if pd.isna(cell) else str(cell)
    if column.decimal == "," and isinstance(cell, str) and cells.is_number(codes.unmarked(text)):
        return text.translate(str.maketrans(",.", ".,"))
    return text
