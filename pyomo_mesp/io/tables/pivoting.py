"""Pivot a long table into a matrix with a row for each time and a column for each site.

A *long* table has a row for each time and site. The argument ``long`` gives the positions of its
time, site and value columns. ``where`` is the user's filter on the rows, which the suggestions in
error messages extend.

This module also words the errors for a long table whose layout is unclear, or that mixes several
*kinds* of reading, such as NO2 and ozone.
"""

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
    """Raise an error if pivoting would mix different sites or different kinds of reading.

    Sites are mixed if one label is used in several regions. Readings of different kinds must be
    neither averaged nor correlated with one another. ``guessed`` says whether the layout was
    guessed, and not given by the user or the file's format.
    """
    names = table.names
    filtered = table.find(where or ())
    if further := regions(table, long, filtered):
        label = "+".join(str(names[k]) for k in sorted([*further, long.site]))
        others = listing(names[k] for k in long.values[1:] if k not in further)
        long_option = option("long", (*(names[k] for k in long.time), label, names[long.values[0]]))
        raise InvalidInputError(
            f"Sites with the same {names[long.site]!r} differ in {names[further[0]]!r}. "
            + f"Other columns of values are {others}. " * bool(others)
            + f"To keep the sites apart, pass {long_option}."
        )
    j = named_kinds(table, long, filtered)
    if j is None and (j := mixed_kinds(table, long, filtered)) is not None:
        # Search again without the columns of times. Readings at different hours of a day differ
        # too, but they are meant to be averaged.
        clocks = [k for k, guess in guess_roles(table).items() if guess.role == DATE]
        j = mixed_kinds(table, long, [*filtered, *clocks])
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
    # Unless the columns' names say which is which, the sites and the kinds may have been swapped.
    # Offer that interpretation too.
    named_clearly = vocabulary.names_stations(site.name) or vocabulary.names_kinds(names[j])
    if guessed and not named_clearly and j < long.site and explained(table, long, j) < 0.5:
        other = where_option(where, site.name, _by_frequency(site)[0])
        message += f" If those are the sites, and {names[long.site]!r} the kinds, pass {other}."
    raise InvalidInputError(message)


def _by_frequency(column: Column) -> list[Hashable]:
    """The column's distinct cells, with the most frequent first."""
    order = np.argsort(-np.bincount(column.codes), kind="stable")
    cells = (column.distinct[k] for k in order)
    return [cell if isinstance(cell, str | int | float) else str(cell) for cell in cells]


def question(table: Table, long: Long, where: Where | None, as_columns: str | None) -> str:
    """The error message for a table that may be long, with an option for each way to read it.

    ``as_columns`` is the option that reads each column as a station, or None if that is impossible.
    """
    names = table.names
    site = table.columns[long.site]

    def long_option(j: int) -> str:
        return option("long", tuple(names[k] for k in (*long.time, j, long.values[0])))

    message = f"This seems to be a long table, with a row for each time and {site.name!r}."
    if long.values[1:]:
        message += f" Other columns of values are {listing(names[j] for j in long.values[1:])}."
    message += f" To read it so, pass {long_option(long.site)}."
    if long.rival is not None:
        message += f" If {names[long.rival]!r} names the sites, pass {long_option(long.rival)}."
    time = [table.columns[j] for j in long.time]
    repeated = joint_codes([*time, site])[1] >= 1.3 * joint_codes(time)[1]
    # If the site column is clearly one, do not offer to read each column as a station.
    clearly_sites = vocabulary.names_stations(site.name) and (repeated or not site.numeric)
    if as_columns is None or clearly_sites:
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
    """Return a matrix of readings, with times as rows and sites as columns, and the sites' labels.

    If ``every`` is given, there is a row for each period. Readings that fall in one entry are
    averaged, and an entry without any is NaN.
    """
    names = table.names
    site = table.columns[long.site]
    values = numbers.checked(table, long.values[:1], site.codes)[:, 0]
    if not (known := ~np.isnan(values)).any():
        raise InvalidInputError(f"Column {names[long.values[0]]!r} holds no readings.")
    for j in (*long.time, long.site):
        column = table.columns[j]
        # "NA" does not count as empty here, because it may be Namibia or North America.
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
    """Raise an error if a site has no readings, but has numbers in a column that the others lack.

    In a table joined from several files, this happens if one file gives the value column another
    name. ``known`` marks the rows that have a reading.
    """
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
    """Merge the columns of X whose sites differ only in spelling, and return the columns to keep.

    For example, the readings of "ALDER" are moved into the column of "Alder". X is changed in
    place, and each merge is added to ``notes``. Two sites that both have a reading at some time are
    not merged. A site without a label is dropped.
    """
    kept = []
    first = dict[str, int]()
    for k in np.argsort(np.isnan(X).sum(axis=0), kind="stable").tolist():
        if (key := unicodedata.normalize("NFKC", str(sites[k])).casefold()) in ("", "nan"):
            continue
        # Ignore leading zeros, because a spreadsheet turns 007 into 7.
        key = key.lstrip("0") if key.isdecimal() else key
        j = first.setdefault(" ".join(key.rstrip(".,;").split()), k)
        known = ~np.isnan(X[:, k])
        if j != k and np.isnan(X[known, j]).all():
            X[known, j] = X[known, k]
            notes.append(f"Took {sites[k]!r} to be {sites[j]!r}.")
        else:
            kept.append(k)
    return sorted(kept)
