"""Pivot a long table into a matrix with a row for each time and a column for each site.

A *long* table has a row for each time and site. The argument ``long`` gives the positions of its
time, site and value columns. ``where`` is the user's filter on the rows, which the suggestions in
error messages extend.

This module also words the error for a long table whose layout is unclear.
"""

import numpy as np

from pyomo_mesp.io.files import check_shape
from pyomo_mesp.io.tables import dated_rows, numbers, vocabulary
from pyomo_mesp.io.tables.arrangement import Arranged
from pyomo_mesp.io.tables.choosing import Where, where_option
from pyomo_mesp.io.tables.kinds import by_frequency, long_option
from pyomo_mesp.io.tables.long import Long, times_are_shared
from pyomo_mesp.io.tables.periods import Clock, Period, Span, first_rows
from pyomo_mesp.io.tables.table import Table, joint_codes
from pyomo_mesp.support.arrays import Mask
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.messages import listing


def question(table: Table, long: Long, where: Where | None, as_columns: str | None) -> str:
    """The error message for a table that may be long, with an option for each way to read it.

    ``as_columns`` is the option that reads each column as a station, or None if that is impossible.
    """
    names = table.names
    site = table.columns[long.site]
    message = f"This seems to be a long table, with a row for each time and {site.name!r}."
    if long.values[1:]:
        message += f" Other columns of values are {listing(names[j] for j in long.values[1:])}."
    message += f" To read it so, pass {long_option(table, long, long.site)}."
    if long.rival is not None:
        rival = long_option(table, long, long.rival)
        message += f" If {names[long.rival]!r} names the sites, pass {rival}."
    time = [table.columns[j] for j in long.time]
    repeated = times_are_shared(joint_codes([*time, site])[1], joint_codes(time)[1])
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
        f"{where_option(where, site.name, by_frequency(site)[0])}."
    )


def pivot(table: Table, long: Long, every: Period | None) -> Arranged:
    """Arrange the readings in a matrix, with times as rows and sites as columns.

    If ``every`` is given, there is a row for each period. Readings that fall in one entry are
    averaged, and an entry without any is NaN.
    """
    names = table.names
    site = table.columns[long.site]
    values = numbers.checked(table, long.values[:1], site.codes)[:, 0]
    if not (known := ~np.isnan(values)).any():
        raise InvalidInputError(f"Column {names[long.values[0]]!r} holds no readings.")
    # "NA" is a label and not a gap here, because it may be Namibia or North America.
    labelled = np.array([str(c).lower() not in ("", "nan", "none", "<na>") for c in site.distinct])
    gaps = {j: table.columns[j].blank for j in long.time} | {long.site: ~labelled[site.codes]}
    for j, blank in gaps.items():
        if (lost := blank & known).any():
            raise InvalidInputError(f"{table.place(int(lost.argmax()), j)} is empty. Fill it in.")
    for j in long.time:
        dated_rows.refuse_words_among_dates(table, j, known)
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
    used = np.flatnonzero(labelled) if not labelled.all() else slice(None)

    def spans() -> list[Span]:
        rows = np.flatnonzero(known)[np.argsort(sites, kind="stable")]
        each = np.split(rows, np.bincount(sites, minlength=site.levels).cumsum()[:-1])
        return clock.spans(own for own, keep in zip(each, labelled, strict=True) if keep)

    return Arranged(
        X[:, used],
        counts.reshape(shape)[:, used],
        [label for label, keep in zip(site.distinct, labelled, strict=True) if keep],
        "long",
        f"the column {site.name!r}",
        long.values[:1],
        dict.fromkeys(long.time, "time") | {long.site: "site"},
        {},
        {"long": tuple(names[j] for j in (*long.time, long.site, long.values[0]))},
        spans,
        lambda name, rows: clock.seasons(name, first_rows(when, known)[rows]),
    )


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
