"""From a long table to a column for each site, and the questions that must be settled first."""

import unicodedata
from collections.abc import Hashable

import numpy as np

from pyomo_mesp.io.files import check_shape
from pyomo_mesp.io.tables import numbers, vocabulary
from pyomo_mesp.io.tables.choosing import Where, where_option
from pyomo_mesp.io.tables.guesses import DATE
from pyomo_mesp.io.tables.long import Long, explained, mixed_kinds, named_kinds, regions
from pyomo_mesp.io.tables.periods import Clock, Period
from pyomo_mesp.io.tables.roles import guess_roles
from pyomo_mesp.io.tables.table import Column, Table, joint_codes
from pyomo_mesp.support.arrays import Array, Mask
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.messages import listing, option


def refuse_mixed(table: Table, long: Long, where: Where | None, guessed: bool) -> None:
    """Readings of different kinds must be neither averaged nor set against one another."""
    names = table.names
    settled = table.find(where or ())
    if further := regions(table, long, settled):
        label = "+".join(str(names[k]) for k in sorted([*further, long.site]))
        others = listing(names[k] for k in long.values[1:] if k not in further)
        way = option("long", (*(names[k] for k in long.time), label, names[long.values[0]]))
        raise InvalidInputError(
            f"Sites with the same {names[long.site]!r} differ in {names[further[0]]!r}. "
            + f"Other columns of values are {others}. " * bool(others)
            + f"To keep the sites apart, pass {way}."
        )
    j = named_kinds(table, long, settled)
    if j is None and (j := mixed_kinds(table, long, settled)) is not None:
        # The hours of a day differ too, and are meant to be averaged.
        clocks = [k for k, guess in guess_roles(table).items() if guess.role == DATE]
        j = mixed_kinds(table, long, [*settled, *clocks])
    if j is None:
        return
    kinds = _by_frequency(table.columns[j])
    site = table.columns[long.site]
    message = (
        f"This {'seems to be' if guessed else 'is'} a long table, with a row for each time and "
        f"{names[long.site]!r}, but {names[j]!r} shows values of different kinds "
        f"({listing(kinds)}), which must not be mixed. Keep one, as with "
        f"{where_option(where, names[j], kinds[0])}."
    )
    # Without names, sites and kinds look alike.
    said = vocabulary.names_stations(site.name) or vocabulary.names_kinds(names[j])
    if guessed and not said and j < long.site and explained(table, long, j) < 0.5:
        other = where_option(where, site.name, _by_frequency(site)[0])
        message += f" If those are the sites, and {names[long.site]!r} the kinds, pass {other}."
    raise InvalidInputError(message)


def _by_frequency(column: Column) -> list[Hashable]:
    order = np.argsort(-np.bincount(column.codes), kind="stable")
    cells = (column.distinct[k] for k in order)
    return [cell if isinstance(cell, str | int | float) else str(cell) for cell in cells]


def question(table: Table, long: Long, where: Where | None, as_columns: str | None) -> str:
    """Each way to read a table that may be long. ``as_columns`` is the option to read it wide."""
    names = table.names
    site = table.columns[long.site]

    def settling(j: int) -> str:
        return option("long", tuple(names[k] for k in (*long.time, j, long.values[0])))

    message = f"This seems to be a long table, with a row for each time and {site.name!r}."
    if long.values[1:]:
        message += f" Other columns of values are {listing(names[j] for j in long.values[1:])}."
    message += f" To read it so, pass {settling(long.site)}."
    if long.rival is not None:
        message += f" If {names[long.rival]!r} names the sites, pass {settling(long.rival)}."
    time = [table.columns[j] for j in long.time]
    repeated = joint_codes([*time, site])[1] >= 1.3 * joint_codes(time)[1]
    # Where the sites are plainly sites, reading the columns as stations could only be wrong.
    plain = vocabulary.names_stations(site.name) and (repeated or not site.numeric)
    if as_columns is None or plain:
        return message
    if not repeated:
        return f"{message} If each column is a station instead, pass {as_columns}."
    if not long.values[1:]:
        return message
    return (
        f"{message} If each column is a station instead, keep one {site.name!r}, as with "
        f"{where_option(where, site.name, _by_frequency(site)[0])}."
    )


def pivot(table: Table, long: Long, every: Period | None) -> tuple[Array, list[Hashable]]:
    names = table.names
    site = table.columns[long.site]
    values = numbers.checked(table, long.values[:1], site.codes)[:, 0]
    if not (known := ~np.isnan(values)).any():
        raise InvalidInputError(f"Column {names[long.values[0]]!r} holds no readings.")
    for j in (*long.time, long.site):
        column = table.columns[j]
        # NA is also Namibia, and North America.
        blank = np.array(
            [str(c).lower() in ("", "nan", "nat", "none", "<na>") for c in column.distinct]
        )
        if (lost := blank[column.codes] & known).any():
            raise InvalidInputError(f"{table.place(int(lost.argmax()), j)} is empty. Fill it in.")
    table.notes.append(
        f"Read it as a long table, with times in {listing(names[j] for j in long.time)} and "
        f"values in {names[long.values[0]]!r}."
    )
    if table.source is not None:
        _refuse_renamed(table, long, known)
    clock = Clock(table, long.time)
    sites = site.codes[known]
    when = clock.groups(every, known)
    shape = int(when.max()) + 1, site.levels
    if every is None and len(when) < shape[0] * shape[1]:
        clock.refuse_unshared(np.flatnonzero(known), sites, site.distinct)
    check_shape(*shape)
    cell = when * site.levels + sites
    counts = np.bincount(cell, minlength=shape[0] * shape[1])
    with np.errstate(invalid="ignore"):
        X = (np.bincount(cell, values[known], len(counts)) / counts).reshape(shape)
    if every is None and (repeats := int((counts > 1).sum())):
        table.notes.append(f"Averaged the repeated readings at {repeats:,} pairs of time and site.")
    used = _join_spellings(X, site.distinct, table.notes)
    return X[:, used], [site.distinct[k] for k in used]


def _refuse_renamed(table: Table, long: Long, known: Mask) -> None:
    """In a joined table, a site without readings may have them under another name."""
    site = table.columns[long.site]
    has = np.bincount(site.codes[known], minlength=site.levels) > 0
    for j in table.numeric() if not has.all() else ():
        owners = np.unique(site.codes[~table.columns[j].blank])
        if len(owners) and not has[owners].any():
            kept = [site.distinct[k] for k in np.flatnonzero(has)]
            raise InvalidInputError(
                f"{site.distinct[owners[0]]!r} has no {table.names[long.values[0]]!r}, but has "
                f"{table.names[j]!r}. If that is the same, rename it. If not, add "
                f"{where_option(None, site.name, kept)}."
            )


def _join_spellings(X: Array, sites: list[Hashable], notes: list[str]) -> list[int]:
    """The columns to keep, once ALDER is moved into Alder. Two that share a time are two sites."""
    kept = []
    first = dict[str, int]()
    for k in np.argsort(np.isnan(X).sum(axis=0), kind="stable").tolist():
        if (key := unicodedata.normalize("NFKC", str(sites[k])).casefold()) in ("", "nan"):
            continue
        # A spreadsheet strips the zeros from 007.
        key = key.lstrip("0") if key.isdecimal() else key
        j = first.setdefault(" ".join(key.rstrip(".,;").split()), k)
        known = ~np.isnan(X[:, k])
        if j != k and np.isnan(X[known, j]).all():
            X[known, j] = X[known, k]
            notes.append(f"Took {sites[k]!r} to be {sites[j]!r}.")
        else:
            kept.append(k)
    return sorted(kept)
