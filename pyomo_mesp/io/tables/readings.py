"""From a table of any shape to readings with a row for each time and a column for each station.

``roles`` and ``shapes`` guess. Here a sure guess is acted on, and any other becomes an error with
the option that settles it.
"""

import unicodedata
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pyomo_mesp.errors import InvalidInputError
from pyomo_mesp.io import cells
from pyomo_mesp.io.files import check_shape
from pyomo_mesp.io.tables import missing, shapes, vocabulary
from pyomo_mesp.io.tables.roles import COORDINATE, COUNTER, ID, SUMMARY, Found, guess_roles
from pyomo_mesp.io.tables.shapes import Long
from pyomo_mesp.io.tables.table import Table, joint_codes
from pyomo_mesp.messages import listing, option
from pyomo_mesp.results import Array

# Longer runs of neighbouring columns are named by their ends.
_SPELLED_OUT = 40


@dataclass(frozen=True)
class Layout:
    """What the user has said of the table's shape."""

    columns: Iterable[Hashable] | None = None
    long: Sequence[Hashable] | None = None
    transpose: bool | None = None
    label: Hashable | None = None

    def __post_init__(self) -> None:
        for name, names in (("columns", self.columns), ("long", self.long)):
            if names is not None and (isinstance(names, str) or not isinstance(names, Iterable)):
                raise InvalidInputError(f"{name} must be a list of names, not {names!r}.")
        if self.long is not None and len(list(self.long)) < 3:
            raise InvalidInputError(
                "long (--long) needs three columns: the time, the site and the value."
            )
        if self.long is not None and (self.transpose or self.columns is not None):
            raise InvalidInputError(
                "long (--long) names all the columns, and goes with no other layout."
            )
        if self.label is not None and (self.long is not None or self.transpose is False):
            raise InvalidInputError("label (--label) is for a table with a row for each station.")


class Readings(NamedTuple):
    """``counted`` is how many stations there were, before those with no readings were left out."""

    X: Array
    labels: list[Hashable]
    notes: list[str]
    counted: int


def readings(table: Table, layout: Layout) -> Readings:
    """The first note says what was taken as the stations."""
    if not (table.length and table.columns):
        raise InvalidInputError("The table is empty.")
    X, labels, origin = _arrange(table, layout)
    enough, counted = (~np.isnan(X)).sum(axis=0) > 1, len(labels)
    if not enough.all():
        few = listing(labels[k] for k in np.flatnonzero(~enough))
        if (layout.columns is not None and not layout.transpose) or len(X) < 2:
            raise InvalidInputError(f"A variance needs two readings, and these have fewer: {few}.")
        table.notes.append(
            f"Left out {(~enough).sum():,} for having fewer than two readings: {few}."
        )
        X, labels = X[:, enough], [k for k, keep in zip(labels, enough, strict=True) if keep]
    if len(labels) < 2:
        raise InvalidInputError(
            f"Two or more columns of readings are needed, but {len(labels)} of "
            f"{len(table.columns)} hold any. Give each variable a column, and each time a row."
        )
    if (largest := max(np.nanmax(X), -np.nanmin(X))) > 1e70:
        raise InvalidInputError(f"A reading of size {largest:.3g} is too large. Change the units.")
    first = f"Took {len(labels):,} stations from {origin}: {listing(labels, 12)}."
    return Readings(
        X[~np.isnan(X).all(axis=1)], cells.check_labels(labels), [first, *table.notes], counted
    )


def _arrange(table: Table, layout: Layout) -> tuple[Array, list[Hashable], str]:
    if layout.long is not None:
        names = [k for part in layout.long for k in (part if isinstance(part, list) else [part])]
        *time, site, value = chosen = table.find(names)
        if len(set(chosen)) < len(chosen):
            raise InvalidInputError("long (--long) names the same column twice.")
        return _from_long(table, Long(time, site, [value], True))
    wanted = None if layout.columns is None else _named_columns(table, layout.columns)
    if layout.transpose or layout.label is not None:
        return _from_rows(table, wanted, layout.label)
    if wanted is not None:
        return _from_columns(table, wanted, [table.names[j] for j in wanted])
    if table.settled:
        return _from_columns(table, table.numeric(), None)
    found = guess_roles(table.columns)
    stations = [j for j in table.numeric() if j not in found]
    if layout.transpose is None:
        if shapes.is_matrix(table, stations):
            raise InvalidInputError(
                "This table is symmetric, so it is a covariance already and not readings. Read it "
                "with read_covariance, or leave out the flag for observations."
            )
        if (rows := shapes.guess_rows(table, found)) is not None:
            if not rows.sure:
                raise InvalidInputError(
                    f"{rows.evidence}, so each station may have a row. If so, pass "
                    f"{option('transpose', True)}. If not, pass {option('transpose', False)}."
                )
            return _from_rows(table, None, None)
    if (long := shapes.guess_long(table, found)) is not None:
        _refuse_doubtful_long(table, long, found, stations)
        return _from_long(table, long)
    _refuse_doubtful_columns(table, found, stations)
    by_evidence: dict[str, list[Hashable]] = {}
    for j, guess in sorted(found.items()):
        if not table.columns[j].is_index:
            by_evidence.setdefault(guess.evidence, []).append(table.names[j])
    for evidence, names in by_evidence.items():
        table.notes.append(
            f"Left out {listing(names, 20)}: {'each' if names[1:] else 'it'} {evidence}."
        )
    return _from_columns(table, stations, None)


def _named_columns(table: Table, wanted: Iterable[Hashable]) -> list[int]:
    """A name that is no column's may be a range, as in ``first:last``."""
    wanted, columns = list(wanted), list[int]()
    if None not in (found := cells.match(wanted, table.names)):
        return table.find(wanted)
    for name, known in zip(wanted, found, strict=True):
        ends = str(name).split(":")
        if known is None and len(ends) == 2 and None not in cells.match(ends, table.names):
            first, last = table.find(ends)
            columns += range(first, last + 1)
        else:
            columns += table.find([name])
    return columns


def _columns_option(table: Table, columns: list[int]) -> str:
    names = [table.names[j] for j in columns]
    if len(names) > _SPELLED_OUT and not any(":" in str(name) for name in names):
        runs = np.split(np.array(columns), np.flatnonzero(np.diff(columns) > 1) + 1)
        names = [f"{table.names[run[0]]}:{table.names[run[-1]]}" for run in runs]
    return option("columns", names)


def _refuse_doubtful_columns(table: Table, found: Found, stations: list[int]) -> None:
    doubts = {j: guess for j, guess in sorted(found.items()) if not guess.sure}
    if not doubts:
        if len(stations) < 2 and any(guess.role == COORDINATE for guess in found.values()):
            raise InvalidInputError(
                "This table has coordinates, and no readings. Use covariance_from_coordinates "
                "(--coordinates)."
            )
        return
    names = [table.names[j] for j in doubts]
    if all(guess.role == SUMMARY for guess in doubts.values()):
        cause = f"These columns look like summaries of the others: {listing(names)}"
    else:
        cause = "; ".join(f"column {table.names[j]!r} {g.evidence}" for j, g in doubts.items())
    if len(stations) < 2:
        stations, mend = sorted([*stations, *doubts]), "If these are stations after all"
    else:
        stated = "these are stations, add them" if names[1:] else "it is a station, add it"
        mend = f"If {stated} to the list. If not"
    raise InvalidInputError(
        f"{cause[0].upper()}{cause[1:]}. {mend}, pass {_columns_option(table, stations)}."
    )


def _refuse_doubtful_long(table: Table, long: Long, found: Found, stations: list[int]) -> None:
    names = table.names
    cause = f"This seems to be a long table, with a row for each time and {names[long.site]!r}"
    if (kinds := shapes.mixed_kinds(table, long, found)) is not None:
        raise InvalidInputError(
            f"{cause}, but {names[kinds]!r} shows values of different kinds "
            f"({listing(table.columns[kinds].distinct)}), which must not be averaged. Keep the "
            "rows of one kind."
        )
    if long.sure:
        return
    settling = option("long", tuple(names[j] for j in (*long.time, long.site, long.values[0])))
    others = f" Other columns of values are {listing(names[j] for j in long.values[1:])}." * (
        len(long.values) > 1
    )
    wide = [j for j in stations if j in long.values]
    # Where the sites are plainly sites, reading the columns as stations could only be wrong.
    plain = vocabulary.names_stations(names[long.site]) or len(wide) < 2
    otherwise = (
        ""
        if plain
        else f" If each column is a station instead, pass {_columns_option(table, wide)}."
    )
    raise InvalidInputError(f"{cause}.{others} To read it so, pass {settling}.{otherwise}")


def _numbers(table: Table, columns: list[int]) -> Array:
    """Refuses all the codes for gaps at once, so that one option is enough."""
    X, words = table.numbers(columns, strict=False), dict[Hashable, None]()
    for j in columns:
        column = table.columns[j]
        for code in np.unique(column.codes[column.odd]) if column.odd.any() else ():
            word = column.distinct[code]
            # A censored or flagged number is a reading, and to drop it would bias the estimate.
            if not cells.may_mark_gap(word):
                raise table.not_a_number(int((column.codes == code).argmax()), j)
            words[word] = None
    codes = [] if table.missing.given == () else missing.suspects(X)
    if not (words or codes):
        return X
    if len(words) > 6:
        raise table.not_a_number(*table.first_odd(columns) or (0, 0))
    if first := table.first_odd(columns):
        word = table.columns[first[1]].distinct[table.columns[first[1]].codes[first[0]]]
        cause = f"{table.place(*first)}: {word!r} is not a number"
    else:
        code, i, k = codes[0]
        cause = f"{table.place(i, columns[k])}: {code:g} looks like a code for a missing reading"
    numbers = [int(code) if code % 1 == 0 and abs(code) < 1e15 else code for code, _, _ in codes]
    listed = [*(table.missing.given or ()), *numbers, *words]
    marks = "these mark" if len(numbers) + len(words) > 1 else "it marks"
    raise InvalidInputError(f"{cause}. If {marks} a gap, pass {option('missing', listed)}.")


def _from_columns(
    table: Table, columns: list[int], labels: list[Hashable] | None
) -> tuple[Array, list[Hashable], str]:
    if labels is None:
        labels = [table.names[j] for j in columns] if table.named else list(range(len(columns)))
    return _numbers(table, columns), labels, "the columns"


def _from_rows(
    table: Table, wanted: list[int] | None, label: Hashable | None
) -> tuple[Array, list[Hashable], str]:
    named = None if label is None else table.find([label])[0]
    columns = wanted or _time_columns(table)
    columns = [j for j in columns if j != named]
    named = shapes.label_column(table, columns) if named is None else named
    if named is None and (texts := [c for c in table.columns if not c.numeric and c.levels > 1]):
        cells.check_labels(texts[0].labels())
    if others := [c.name for j, c in enumerate(table.columns) if j not in (*columns, named)]:
        table.notes.append(f"Left out, as not readings: {listing(others, 20)}.")
    check_shape(len(columns), table.length)
    labels = list(range(table.length)) if named is None else table.columns[named].labels()
    return np.ascontiguousarray(_numbers(table, columns).T), [*labels], "the rows"


def _time_columns(table: Table) -> list[int]:
    """The columns of readings, when each station has a row."""
    if table.named and (run := shapes.period_columns(table)[0]):
        return run
    numeric, found = table.numeric(), guess_roles(table.columns)
    if table.settled:
        return numeric
    aside = {
        j
        for j in numeric
        if vocabulary.names_stations(table.names[j]) or vocabulary.axis_name(table.names[j])
    }
    aside |= {
        j
        for j, guess in found.items()
        if guess.role in (ID, SUMMARY) or (j == 0 and guess.role == COUNTER)
    }
    first, rest = table.columns[0], [table.columns[j] for j in numeric[1:]]
    if first.whole and first.levels == table.length and not any(column.whole for column in rest):
        aside.add(0)
    return [j for j in numeric if j not in aside]


def _from_long(table: Table, long: Long) -> tuple[Array, list[Hashable], str]:
    names, site = table.names, table.columns[long.site]
    values = _numbers(table, long.values[:1])[:, 0]
    known = ~np.isnan(values)
    for j in (*long.time, long.site):
        column = table.columns[j]
        # NA is also Namibia, and North America.
        blank = np.array(
            [str(c).lower() in ("", "nan", "nat", "none", "<na>") for c in column.distinct]
        )
        if (lost := blank[column.codes] & known).any():
            raise InvalidInputError(f"{table.place(int(lost.argmax()), j)} is empty. Fill it in.")
    when, times = joint_codes([table.columns[j] for j in long.time])
    check_shape(times, site.levels)
    cell, size = (when * site.levels + site.codes)[known], times * site.levels
    counts = np.bincount(cell, minlength=size)
    with np.errstate(invalid="ignore"):
        X = (np.bincount(cell, values[known], size) / counts).reshape(times, site.levels)
    if (counts.reshape(X.shape) > 0).sum(axis=1).max() < 2:
        raise InvalidInputError(
            "No two sites have a reading at the same time. Round the times to a common step, such "
            "as the day."
        )
    table.notes.append(
        f"Read it as a long table, with times in {listing(names[j] for j in long.time)} and "
        f"values in {names[long.values[0]]!r}."
    )
    if repeats := int((counts > 1).sum()):
        table.notes.append(f"Averaged the repeated readings at {repeats:,} pairs of time and site.")
        if (kinds := shapes.mixed_kinds(table, long, {})) is not None:
            table.notes.append(
                f"Those differ with {names[kinds]!r}, and may be of different kinds."
            )
    used = _join_spellings(X, site.distinct, table.notes)
    return X[:, used], [site.distinct[k] for k in used], f"the column {names[long.site]!r}"


def _join_spellings(X: Array, sites: list[Hashable], notes: list[str]) -> list[int]:
    """The columns to keep, once ALDER is moved into Alder. Two that share a time are two sites."""
    kept, first = [], dict[str, int]()
    for k in np.argsort(np.isnan(X).sum(axis=0), kind="stable").tolist():
        if (key := unicodedata.normalize("NFKC", str(sites[k])).casefold()) in ("", "nan"):
            continue
        j, known = first.setdefault(" ".join(key.rstrip(".,;").split()), k), ~np.isnan(X[:, k])
        if j != k and np.isnan(X[known, j]).all():
            X[known, j] = X[known, k]
            notes.append(f"Took {sites[k]!r} to be {sites[j]!r}.")
        else:
            kept.append(k)
    return sorted(kept)
