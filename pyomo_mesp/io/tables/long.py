"""Long tables, which have a row for each time and site: their columns, and what they mix."""

import re
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from pyomo_mesp.io.tables import times, vocabulary
from pyomo_mesp.io.tables.guesses import COORDINATE, COUNTER, DATE, ID, MARKED, ORDER, TEXT, Found
from pyomo_mesp.io.tables.table import Column, Table, determines, joint_codes

# Without any column of times, every pair of columns is tried, in a table of at most this many.
_NARROW = 10
# A column of kinds has at most this many.
_MOST_KINDS = 200


class Long(NamedTuple):
    """The columns of a long table. ``values`` lists those that could be meant, likeliest first.

    ``rival`` is another column that could as well name the sites.
    """

    time: list[int]
    site: int
    values: list[int]
    sure: bool
    rival: int | None = None


def guess_long(table: Table, found: Found) -> Long | None:
    """Times that repeat, and a column of sites that tells the repeats apart."""
    columns = table.columns
    length = table.length
    role = {j: guess.role for j, guess in found.items()}
    timers = [j for j in role if role[j] in (DATE, ORDER) and columns[j].levels > 1]
    timers = [j for j in timers if not vocabulary.names_stations(columns[j].name)]
    calendar = [j for j in timers if role[j] == DATE and found[j].sure]
    unique = bool(calendar) and joint_codes([columns[j] for j in calendar])[1] > 0.9 * length
    rated: list[tuple[tuple[float, ...], Long]] = []
    for site, column in enumerate(columns):
        worded = role.get(site) in (TEXT, ID) or vocabulary.names_stations(column.name)
        if role.get(site) in (DATE, COUNTER) or not (worded or not unique and column.full):
            continue
        if not 2 <= column.levels <= length / 2:
            continue
        keys = [[j for j in timers if not determines(column.codes, column.levels, columns[j])]]
        # A doubtful part of the time is used only if the rows need it.
        enough = [j for j in keys[0] if j in calendar]
        if enough and enough != keys[0] and _is_key(table, [*enough, site]):
            keys = [enough]
        if site == table.source and not side_by_side(table, keys[0]):
            continue
        if not keys[0]:
            others = (j for j, c in enumerate(columns) if j != site and (c.whole or not c.numeric))
            keys = [[j] for j in others if len(columns) <= _NARROW and columns[j].levels > 2]
        rated += filter(None, (_rate(table, role, time, site, worded) for time in keys))
    named = [long for _, long in rated if vocabulary.names_stations(columns[long.site].name)]
    rated = [r for r in rated if not (named and vocabulary.names_kinds(columns[r[1].site].name))]
    if not rated:
        return None
    best = max(rated, key=lambda rating: rating[0])[1]
    # With a row for each time, site and kind, it is the kinds that differ more.
    for _, other in rated if not (best in named or _is_key(table, [*best.time, best.site])) else ():
        crossed = {*other.time} <= {*best.time} and _is_key(
            table, [*best.time, best.site, other.site]
        )
        less = explained(table, best, best.site) > max(0.5, 2 * explained(table, best, other.site))
        if crossed and role.get(other.site) in (TEXT, ID) and (other in named or less):
            best = other
            break
    doubtful = any(j in found and found[j].role == DATE and not found[j].sure for j in best.time)
    # A column that may be an id, or has marks on its numbers, may also hold the readings.
    aside = [j for j, guess in found.items() if guess.role in (ID, MARKED) and not guess.sure]
    aside = [j for j in aside if 2 * columns[j].levels > length]
    best = best._replace(values=best.values + aside)
    doubtful = doubtful or bool(aside)
    best = best._replace(time=_whole_time(table, best, found), sure=best.sure and not doubtful)
    # Each town lies in one country, so either could be the sites.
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


def _is_key(table: Table, columns: list[int]) -> bool:
    return joint_codes([table.columns[j] for j in columns])[1] >= 0.95 * table.length


def explained(table: Table, long: Long, j: int) -> float:
    """The share of the readings' variance that lies between the levels of a column."""
    known = ~np.isnan(values := table.columns[long.values[0]].values)
    centred = values[known] - values[known].mean()
    codes = table.columns[j].codes[known]
    between = np.bincount(codes, centred) ** 2 / np.maximum(np.bincount(codes), 1)
    return float(between.sum() / max(centred @ centred, np.finfo(float).tiny))


def side_by_side(table: Table, time: list[int]) -> bool:
    """Whether the parts of a joined table cover the same times, rather than follow one another."""
    if table.source is None or not time:
        return False
    source = table.columns[table.source]
    columns = [table.columns[j] for j in time]
    if not (ways := times.instants(columns)):
        return joint_codes([*columns, source])[1] >= 1.3 * joint_codes(columns)[1]
    first = np.full(source.levels, np.inf)
    last = np.full(source.levels, -np.inf)
    covers = []
    for seconds in ways:
        np.fmin.at(starts := first.copy(), source.codes, seconds)
        np.fmax.at(ends := last.copy(), source.codes, seconds)
        covers.append((ends - starts).clip(0).sum() > 1.2 * (ends.max() - starts.min()))
    return all(covers)


def _whole_time(table: Table, long: Long, found: Found) -> list[int]:
    """The columns that give the time once: not again in UTC, and not that of the last change."""
    columns = table.columns
    time = sorted(long.time)
    if len(time) == 1 and not (columns[time[0]].numeric or _is_within_a_day(columns[time[0]])):
        return time
    whole = [j for j in time if times.whole_dates(columns[j])]
    if whole != (edits := [j for j in whole if vocabulary.names_edits(columns[j].name)]):
        time, whole = ([j for j in some if j not in edits] for some in (time, whole))
    if not whole:
        # A year or a day that never changes is still a part of the date.
        fixed = [j for j in found if found[j].role == DATE and columns[j].levels == 1]
        dated = sorted({*time, *fixed})
        return dated if times.instants([columns[j] for j in dated]) else time

    def pairs(key: list[int]) -> int:
        return joint_codes([columns[j] for j in (*key, long.site)])[1]

    # Each date goes with the clocks that follow it, or else with any.
    clocks = [j for j in time if j not in whole and found[j].role == DATE]
    keys = [
        [j, *([k for k in clocks if j < k < end] or clocks)]
        for j, end in zip(whole, [*whole[1:], len(columns)], strict=True)
    ]
    enough = [key for key in keys if pairs(key) == pairs(time)]
    return min(enough, key=lambda key: joint_codes([columns[j] for j in key])[1], default=time)


def _rate(
    table: Table, role: dict[int, str], time: list[int], site: int, worded: bool
) -> tuple[tuple[float, ...], Long] | None:
    """The layout with this time and site, if it is likely, and a key to rank it by."""
    columns = table.columns
    column = table.columns[site]
    key = [*(columns[j] for j in time), column]
    when, count = joint_codes(key[:-1])
    pairs = joint_codes(key)[1]
    distinct = pairs / table.length
    filled = pairs / (count * column.levels)
    named = vocabulary.names_stations(column.name)
    dated = all(role.get(j) == DATE for j in time)
    timed = all(role.get(j) in (DATE, ORDER) for j in time)
    # With many kinds of reading, it takes their column too to tell the rows apart.
    kinds = (j for j in role if role[j] == TEXT and 1 < columns[j].levels <= _MOST_KINDS)
    keyed = (_is_key(table, [*time, site, j]) for j in kinds)
    grid = pairs >= 1.3 * count and (
        distinct >= 0.95 and filled >= 0.6 or timed and worded and (distinct >= 0.3 or any(keyed))
    )
    if not (grid or timed and (worded or column.levels <= table.length / 10)):
        return None
    rest = [j for j in table.numeric() if j not in (*time, site) and role.get(j) != COUNTER]
    rest = [j for j in rest if columns[j].levels > 1]
    fixed = [j for j in rest if determines(column.codes, column.levels, columns[j])]
    # A place has coordinates, a height or a number, which never change.
    described = bool(fixed) and table.length >= 4 * column.levels
    placed = named or site == table.source or described and (worded or pairs >= 1.3 * count)
    lone = worded and sum(j not in role for j in rest) == 1
    if not (grid or timed and (placed or lone)):
        return None
    shared = count < table.length / 1.3
    offered = [
        j for j in rest if j not in fixed and not (shared and determines(when, count, columns[j]))
    ]
    offered = [j for j in offered if role.get(j) not in (COORDINATE, ID)]
    # A column that only one site has is that site's own.
    values = [j for j in offered if _is_shared(columns[j], column)]
    most = max((columns[j].levels for j in values), default=0)
    values.sort(key=lambda j: (columns[j].whole, 2 * columns[j].levels < most))
    # Days that count up, each with its hours, are no sites.
    hourly = (
        role.get(site) == ORDER and not named and all(_is_within_a_day(columns[j]) for j in time)
    )
    if not values or (hourly and dated and len(values) > 1):
        return None
    sure = len(offered) == 1 and (grid or (named and not column.numeric) or site == table.source)
    sure &= timed and (dated or worded)
    # Where a column says what the parts of a joined table do, it has the better labels.
    likely = timed, grid or placed, round(distinct, 2), site != table.source
    rank = *likely, not column.numeric, named, column.whole, -column.levels
    return rank, Long(time, site, values, sure)


def _is_shared(values: Column, site: Column) -> bool:
    owners = site.codes[~values.blank]
    return bool(len(owners) and owners.min() < owners.max())


def _is_within_a_day(column: Column) -> bool:
    if column.numeric:
        return column.values.min() <= 1 and column.levels <= 1440
    return all(re.fullmatch(r"\d\d?:\d\d(:\d\d)?", str(cell)) for cell in column.distinct[:50])


def regions(table: Table, long: Long, settled: Collection[int]) -> list[int]:
    """The further columns that it takes to tell sites apart, as each county has its own site 1."""
    columns = table.columns
    key = [long.site]
    for j, column in enumerate(columns):
        if j in (*long.time, long.site, *settled) or not vocabulary.names_region(column.name):
            continue
        # The states of a country are parts of that one site.
        parts = determines(column.codes, column.levels, columns[long.site])
        cell = joint_codes([columns[k] for k in (*long.time, *key)])
        key += [j] * (not parts and not determines(*cell, column))
    return key[1:]


def named_kinds(table: Table, long: Long, settled: Collection[int]) -> int | None:
    """A column such as "parameter" or "unit" that differs between readings."""
    columns = table.columns
    known = ~table.columns[long.values[0]].blank
    site = columns[long.site]
    if vocabulary.names_kinds(site.name):
        return None
    for j, column in enumerate(columns):
        if j in (*long.time, long.site, long.values[0], *settled):
            continue
        if vocabulary.names_kinds(column.name):
            used = np.flatnonzero(np.bincount(column.codes[known & ~column.blank]))
            several = len({str(column.distinct[k]).casefold() for k in used}) > 1
            # A "unit" for each site is its instrument.
            if several and not (len(used) == site.levels > 2):
                return j
            if several and not determines(site.codes, site.levels, column):
                return j
    return None


def mixed_kinds(table: Table, long: Long, aside: Collection[int]) -> int | None:
    """A column that tells apart readings of one time and site that do not agree as repeats do."""
    columns = table.columns
    values = table.columns[long.values[0]].values
    cell, count = joint_codes([columns[j] for j in (*long.time, long.site)])
    known = ~np.isnan(values)
    sizes = np.bincount(cell[known], minlength=count)
    if not (repeated := known & (sizes[cell] > 1)).any():
        return None
    means = np.bincount(cell[known], values[known], count) / np.maximum(sizes, 1)
    apart = (values - means[cell])[repeated]
    cell = cell[repeated]
    sites = columns[long.site].codes[repeated]
    own = values[repeated]
    spread = (own - (np.bincount(sites, own) / np.maximum(np.bincount(sites), 1))[sites]).var()
    if apart.var() <= 0.05 * spread:
        return None
    others = [j for j in range(len(columns)) if j not in (long.values[0], *aside)]
    for j in sorted(others, key=lambda j: (columns[j].numeric, columns[j].levels)):
        if not 1 < columns[j].levels <= _MOST_KINDS:
            continue
        kinds = columns[j].codes[repeated]
        if len(apart) < 3 * (levels := len(np.unique(kinds))):
            continue
        told = len(np.unique(cell * columns[j].levels + kinds)) - (groups := (sizes > 1).sum())
        tells = told >= 0.9 * (len(apart) - groups) and levels <= 3 * sizes.max()
        between = np.bincount(kinds, apart) ** 2 / np.maximum(np.bincount(kinds), 1)
        offset = between.sum() > 0.5 * (apart**2).sum()
        unlike = apart.var() >= 0.3 * spread
        # Two of the three are needed, as each alone also holds of some repeats.
        if int(tells) + int(offset) + int(unlike) >= 2:
            return j
    return None
