"""Recognise a long table of readings.

A *long* table has a row for each time and site, with columns for the time, the site and the value.
It may also have a column of *kinds*, which says what each row measures, such as NO2 or ozone.
The module ``kinds`` keeps those from being mixed.

Columns are given by their positions. ``found`` maps positions to the guesses from ``roles.py``
about columns that are not readings. A column's *levels* are its distinct cells, and its ``codes``
number them row by row. One column *determines* another if rows that agree in the first also agree
in the second. A *joined* table was made from several files or blocks, its *parts*, and its column
``table.source`` names the part of each row.
"""

from typing import NamedTuple

import numpy as np

from pyomo_mesp.io.tables import times, vocabulary
from pyomo_mesp.io.tables.guesses import (
    COORDINATE,
    COUNTER,
    DATE,
    ID,
    MARKED,
    ORDER,
    TEXT,
    Found,
    mostly_repeats,
)
from pyomo_mesp.io.tables.table import (
    Column,
    Table,
    determines,
    distinct_rows,
    joint_codes,
    tells_rows_apart,
)


class LongTableParams:
    """The limits of the search for a long table's columns.

    Attributes:
        most_columns_for_pairs: If no column is known to hold times, every pair of columns is tried
            as the time and the site, but only in a table with at most this many columns.
        most_kinds: A column with more distinct cells than this is not taken for a column of kinds.
    """

    most_columns_for_pairs = 10
    most_kinds = 200


class Long(NamedTuple):
    """The positions of a long table's columns.

    Attributes:
        time: The columns that together give the time.
        site: The column that names the site.
        values: The columns that could hold the readings, with the likeliest first.
        sure: Whether the table may be read in this way without asking the user.
        rival: Another column that could equally name the sites, or None.
        doubtful: One of the ``time`` columns whose numbers may be kinds instead, or None.
    """

    time: list[int]
    site: int
    values: list[int]
    sure: bool
    rival: int | None = None
    doubtful: int | None = None


def guess_long(table: Table, found: Found) -> Long | None:
    """Return the likeliest way to read the table as a long one, or None if it does not seem long.

    The evidence is that times repeat, and that a column of sites tells the repeats apart.
    """
    columns = table.columns
    role = {j: guess.role for j, guess in found.items()}
    time_columns = [j for j in role if role[j] in (DATE, ORDER) and columns[j].variety > 1]
    time_columns = [j for j in time_columns if not vocabulary.names_stations(columns[j].name)]
    calendar = [j for j in time_columns if role[j] == DATE and found[j].sure]
    time_columns = [j for j in time_columns if not _is_stale_index(table, j, calendar)]
    times_are_unique = bool(calendar) and tells_rows_apart([columns[j] for j in calendar])
    rated: list[tuple[tuple[float, ...], Long]] = []
    for site, column in enumerate(columns):
        labels_sites = role.get(site) in (TEXT, ID) or vocabulary.names_stations(column.name)
        if role.get(site) in (DATE, COUNTER) or not (
            labels_sites or not times_are_unique and column.plain
        ):
            continue
        if column.variety < 2 or not mostly_repeats(column):
            continue
        keys = [
            [j for j in time_columns if not determines(column.codes, column.levels, columns[j])]
        ]
        # Leave out the columns that are not surely dates, if the sure ones and the site already
        # tell the rows apart.
        enough = [j for j in keys[0] if j in calendar]
        if enough and enough != keys[0] and _is_key(table, [*enough, site]):
            keys = [enough]
        if site == table.source and not side_by_side(table, keys[0]):
            continue
        if not keys[0]:
            others = (j for j, c in enumerate(columns) if j != site and (c.whole or not c.numeric))
            keys = [
                [j]
                for j in others
                if len(columns) <= LongTableParams.most_columns_for_pairs and columns[j].levels > 2
            ]
        rated += filter(
            None, (_rate_layout(table, role, time, site, labels_sites) for time in keys)
        )
    named = [long for _, long in rated if vocabulary.names_stations(columns[long.site].name)]
    rated = [r for r in rated if not (named and vocabulary.names_kinds(columns[r[1].site].name))]
    if not rated:
        return None
    best = max(rated, key=lambda rating: rating[0])[1]
    # If the table has a row for each time, site and kind, the kinds may have been taken for the
    # sites. Switch to another column if it is named like sites, or if it explains much less of the
    # readings' variance, because kinds differ more than sites do.
    for _, other in rated if not (best in named or _is_key(table, [*best.time, best.site])) else ():
        crossed = {*other.time} <= {*best.time} and _is_key(
            table, [*best.time, best.site, other.site]
        )
        explains_less = explained(table, best, best.site) > max(
            0.5, 2 * explained(table, best, other.site)
        )
        if crossed and role.get(other.site) in (TEXT, ID) and (other in named or explains_less):
            best = other
            break
    unsure = any(j in found and found[j].role == DATE and not found[j].sure for j in best.time)
    # A column that was only suspected of holding ids, or numbers with marks such as "<0.1", may
    # hold the readings. Offer it too, and ask the user.
    suspected = [j for j, guess in found.items() if guess.role in (ID, MARKED) and not guess.sure]
    suspected = [j for j in suspected if not mostly_repeats(columns[j])]
    best = best._replace(values=best.values + suspected)
    unsure = unsure or bool(suspected)
    best = best._replace(
        time=_essential_time_columns(table, best, found), sure=best.sure and not unsure
    )
    best = best._replace(doubtful=_doubtful_time_column(table, best, found))
    # If another column subdivides the chosen sites, as towns do countries, either could be meant.
    # Offer the finer one first, and ask the user.
    for _, other in rated:
        finer = columns[other.site]
        if (
            other.site != table.source
            and role.get(other.site) in (TEXT, ID)
            and finer.levels > columns[best.site].levels
            and determines(finer.codes, finer.levels, columns[best.site])
            and (best.site not in (long.site for long in named) or other in named)
        ):
            return best._replace(site=other.site, rival=best.site, sure=False)
    return best


def _is_stale_index(table: Table, j: int, calendar: list[int]) -> bool:
    """Whether column j has no name, and seems to hold row numbers that ``pd.concat`` left.

    It does if the columns that surely hold dates, ``calendar``, determine it together with one
    other column whose cells mostly repeat. It then says nothing more about the time.
    """
    column = table.columns[j]
    if j in calendar or not (calendar and vocabulary.is_nameless(column.name)):
        return False
    dates = [table.columns[k] for k in calendar]
    others = (c for c in table.columns if c is not column and mostly_repeats(c))
    return any(determines(*joint_codes([*dates, other]), column) for other in others)


def _doubtful_time_column(table: Table, long: Long, found: Found) -> int | None:
    """A column in ``long.time`` that only tells apart the readings of one time and site, or None.

    Numbers that rise or go round may be a part of the time, but kinds that are numbered 1, 2, ...
    do the same. So only a column that is surely a date or a clock, or is named as a part of one,
    may be added to another.
    """
    unsure = [j for j in long.time if j in found and not (found[j].role == DATE and found[j].sure)]
    doubtful = [j for j in unsure if found[j].role == ORDER or len(unsure) == 1]
    doubtful = [j for j in doubtful if not vocabulary.names_part_of_time(table.columns[j].name)]
    changing = [j for j in long.time if table.columns[j].levels > 1]
    for j in sorted(doubtful, key=lambda j: table.columns[j].levels) if changing[1:] else ():
        others = [table.columns[k] for k in (*long.time, long.site) if k != j]
        if not determines(*joint_codes(others), table.columns[j]):
            return j
    return None


def _is_key(table: Table, columns: list[int]) -> bool:
    """Whether these columns together tell nearly all the rows apart."""
    count, rows = distinct_rows([table.columns[j] for j in columns])
    return _nearly_all_differ(count, rows)


def _nearly_all_differ(count: int, rows: int) -> bool:
    """Whether ``count`` distinct combinations of cells are nearly one for each of the rows."""
    return count >= 0.95 * rows


def times_are_shared(count: int, time_count: int) -> bool:
    """Whether ``count`` rows, or pairs of a time and a site, share ``time_count`` distinct times.

    They do if there are at least 1.3 of them for each time.
    """
    return count >= 1.3 * time_count


def could_hold_kinds(column: Column) -> bool:
    """Whether the column has several distinct cells, and few enough to be kinds of reading."""
    return 1 < column.levels <= LongTableParams.most_kinds


def _has_large_groups(column: Column) -> bool:
    """Whether each distinct cell fills enough rows that what they share is unlikely by chance."""
    return 4 * column.levels <= column.length


def explained(table: Table, long: Long, j: int) -> float:
    """The share of the readings' variance that is explained by grouping the rows by column j."""
    known = ~np.isnan(values := table.columns[long.values[0]].values)
    centred = values[known] - values[known].mean()
    codes = table.columns[j].codes[known]
    between = np.bincount(codes, centred) ** 2 / np.maximum(np.bincount(codes), 1)
    return float(between.sum() / max(centred @ centred, np.finfo(float).tiny))


def side_by_side(table: Table, time: list[int]) -> bool:
    """Whether the parts of a joined table cover the same times, rather than follow one another.

    ``time`` lists the columns that give the time. The answer is False if the table is not joined.
    """
    if table.source is None or not time:
        return False
    source = table.columns[table.source]
    columns = [table.columns[j] for j in time]
    if not (ways := times.instants(columns)):
        return times_are_shared(joint_codes([*columns, source])[1], joint_codes(columns)[1])
    first = np.full(source.levels, np.inf)
    last = np.full(source.levels, -np.inf)
    covers = []
    for seconds in ways:
        np.fmin.at(starts := first.copy(), source.codes, seconds)
        np.fmax.at(ends := last.copy(), source.codes, seconds)
        covers.append((ends - starts).clip(0).sum() > 1.2 * (ends.max() - starts.min()))
    return all(covers)


def _essential_time_columns(table: Table, long: Long, found: Found) -> list[int]:
    """The columns that give a reading's time, with none redundant and none missing.

    From ``long.time`` it drops a second copy of the time, such as one in UTC, and a date on which
    the record was edited. If the date is split over several columns, it adds any part that never
    changes, such as a single year.
    """
    columns = table.columns
    time = sorted(long.time)
    if len(time) == 1 and not (columns[time[0]].numeric or _is_within_a_day(columns[time[0]])):
        return time
    full_dates = [j for j in time if times.whole_dates(columns[j])]
    if full_dates != (edits := [j for j in full_dates if vocabulary.names_edits(columns[j].name)]):
        time, full_dates = ([j for j in some if j not in edits] for some in (time, full_dates))
    if not full_dates:
        # A year or a day that never changes is still a part of the date.
        fixed = [j for j in found if found[j].role == DATE and columns[j].levels == 1]
        dated = sorted({*time, *fixed})
        return dated if times.instants([columns[j] for j in dated]) else time

    def count_pairs(key: list[int]) -> int:
        """The number of distinct pairs of a time and a site, if these columns give the time."""
        return joint_codes([columns[j] for j in (*key, long.site)])[1]

    # Pair each column of full dates with the time-of-day columns that stand between it and the next
    # such column. If there are none, pair it with all of them.
    clocks = [j for j in time if j not in full_dates and found[j].role == DATE]
    keys = [
        [j, *([k for k in clocks if j < k < end] or clocks)]
        for j, end in zip(full_dates, [*full_dates[1:], len(columns)], strict=True)
    ]
    enough = [key for key in keys if count_pairs(key) == count_pairs(time)]
    return min(enough, key=lambda key: joint_codes([columns[j] for j in key])[1], default=time)


def _rate_layout(
    table: Table, role: dict[int, str], time: list[int], site: int, labels_sites: bool
) -> tuple[tuple[float, ...], Long] | None:
    """Judge the layout that has these time columns and this site column.

    Returns None if the layout is unlikely. Otherwise returns a sort key, which is greater for a
    likelier layout, and the layout. ``role`` maps columns to their guessed roles. ``labels_sites``
    says whether the site column holds text or ids, or is named like a column of sites.
    """
    columns = table.columns
    column = table.columns[site]
    key = [*(columns[j] for j in time), column]
    time_codes, time_count = joint_codes(key[:-1])
    gapless = all(own.count == own.length for own in key[:-1])
    dates = time_count if gapless else distinct_rows(key[:-1])[0]
    pairs, rows = distinct_rows(key)
    distinct = pairs / rows
    filled = pairs / (dates * column.variety)
    named = vocabulary.names_stations(column.name)
    dated = all(role.get(j) == DATE for j in time)
    timed = all(role.get(j) in (DATE, ORDER) for j in time)
    # If the table has several kinds of reading, the time and the site tell the rows apart only
    # together with the column of kinds.
    kinds = (
        j
        for j, other in enumerate(columns)
        if (role.get(j) == TEXT or other.whole and _has_large_groups(other))
        and could_hold_kinds(other)
    )
    keyed = (_is_key(table, [*time, site, j]) for j in kinds)
    sites_meet = times_are_shared(pairs, time_count)
    crossed = sites_meet and (
        _nearly_all_differ(pairs, rows)
        and filled >= 0.6
        or timed
        and labels_sites
        and (distinct >= 0.3 or any(keyed))
    )
    if not (crossed or timed and (labels_sites or column.levels <= table.length / 10)):
        return None
    rest = [j for j in table.numeric() if j not in (*time, site) and role.get(j) != COUNTER]
    rest = [j for j in rest if columns[j].levels > 1]
    fixed = [j for j in rest if determines(column.codes, column.levels, columns[j])]
    # A column that is constant for each site, such as a coordinate, a height or an id, is evidence
    # that the sites are real places.
    described = bool(fixed) and _has_large_groups(column)
    like_places = named or site == table.source or described and (labels_sites or sites_meet)
    one_value_column = labels_sites and sum(j not in role for j in rest) == 1
    if not (crossed or timed and (like_places or one_value_column)):
        return None
    shared = times_are_shared(table.length, time_count)
    offered = [
        j
        for j in rest
        if j not in fixed and not (shared and determines(time_codes, time_count, columns[j]))
    ]
    offered = [j for j in offered if role.get(j) not in (COORDINATE, ID)]
    # A column that is filled for only one site cannot hold the readings of all sites.
    values = [j for j in offered if _is_shared(columns[j], column)]
    most = max((columns[j].levels for j in values), default=0)
    values.sort(key=lambda j: (columns[j].whole, 2 * columns[j].levels < most))
    # A rising number whose rows run through the hours of a day counts days, and not sites.
    hourly = (
        role.get(site) == ORDER and not named and all(_is_within_a_day(columns[j]) for j in time)
    )
    if not values or (hourly and dated and len(values) > 1):
        return None
    sure = len(offered) == 1 and (crossed or (named and not column.numeric) or site == table.source)
    sure &= timed and (dated or labels_sites)
    # Other things being equal, prefer a column of the file to the names of a joined table's parts,
    # because it gives better labels.
    likely = timed, crossed or like_places, round(distinct, 2), site != table.source
    rank = *likely, not column.numeric, named, column.whole, -column.levels
    return rank, Long(time, site, values, sure)


def _is_shared(values: Column, site: Column) -> bool:
    """Whether the column ``values`` is filled for more than one site."""
    owners = site.codes[~values.blank]
    return bool(len(owners) and owners.min() < owners.max())


def _is_within_a_day(column: Column) -> bool:
    """Whether the column could hold times of day, as numbers or as text such as 14:30.

    Numbers pass if the least is at most 1 and the column has at most 1,440 levels, however large
    the others are.
    """
    if column.numeric:
        return column.known.min(initial=2) <= 1 and column.levels <= 1440
    return all(map(times.match_clock, column.distinct[:50]))
