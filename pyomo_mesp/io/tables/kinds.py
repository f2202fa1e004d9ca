"""Refuse a long table whose pivot would mix different kinds of reading, or different sites.

A *long* table has a row for each time and site, and the argument ``long`` gives the positions of
its time, site and value columns. A column of *kinds* says what each row measures, such as NO2 or
ozone. ``where`` is the user's filter on the rows, which the suggestions in error messages extend.

A column's *levels* are its distinct cells, and its ``codes`` number them row by row. One column
*determines* another if rows that agree in the first also agree in the second.
"""

from collections.abc import Collection, Hashable

import numpy as np

from pyomo_mesp.io.tables import vocabulary
from pyomo_mesp.io.tables.choosing import Where, where_option
from pyomo_mesp.io.tables.guesses import DATE
from pyomo_mesp.io.tables.long import Long, could_hold_kinds, explained
from pyomo_mesp.io.tables.roles import guess_roles
from pyomo_mesp.io.tables.table import Column, Table, determines, joint_codes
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
    if further := _regions(table, long, filtered):
        label = "+".join(str(names[k]) for k in sorted([*further, long.site]))
        others = listing(names[k] for k in long.values[1:] if k not in further)
        apart = option("long", (*(names[k] for k in long.time), label, names[long.values[0]]))
        raise InvalidInputError(
            f"Sites with the same {names[long.site]!r} differ in {names[further[0]]!r}. "
            + f"Other columns of values are {others}. " * bool(others)
            + f"To keep the sites apart, pass {apart}."
        )
    if guessed:
        _refuse_one_site(table, long)
    j = _named_kinds(table, long, filtered) if long.doubtful is None else long.doubtful
    if j is None and (j := _mixed_kinds(table, long, filtered)) is not None:
        # Search again without the columns of times. Readings at different hours of a day differ
        # too, but they are meant to be averaged.
        clocks = [k for k, guess in guess_roles(table).items() if guess.role == DATE]
        j = _mixed_kinds(table, long, [*filtered, *clocks])
    if j is None:
        return
    kinds = by_frequency(table.columns[j])
    site = table.columns[long.site]
    message = (
        f"This {'seems to be' if guessed else 'is'} a long table, with a row for each time and "
        f"{names[long.site]!r}, but {names[j]!r} shows values of different kinds "
        f"({listing(kinds)}), which must not be mixed. Keep one, as with "
        f"{where_option(where, names[j], kinds[0])}."
    )
    if j == long.doubtful and not vocabulary.names_kinds(names[j]):
        message += f" If it is a part of the time, pass {long_option(table, long, long.site)}."
    # Unless the columns' names say which is which, the sites and the kinds may have been swapped.
    # Offer that interpretation too.
    named_clearly = vocabulary.names_stations(site.name) or vocabulary.names_kinds(names[j])
    if (
        guessed
        and not (named_clearly or j == long.doubtful)
        and j < long.site
        and explained(table, long, j) < 0.5
    ):
        other = where_option(where, site.name, by_frequency(site)[0])
        message += f" If those are the sites, and {names[long.site]!r} the kinds, pass {other}."
    raise InvalidInputError(message)


def _refuse_one_site(table: Table, long: Long) -> None:
    """Raise an error if what were taken for sites seem to be the kinds of reading at one site.

    They do if their column is named like "parameter", or if another column names one site for all
    the rows. pandas calls any melted column "variable", so that name is no evidence. A column that
    is named like sites, or names the parts of a joined table, always passes.
    """
    site = table.columns[long.site]
    if long.site == table.source or vocabulary.names_stations(site.name):
        return
    single = [c for c in table.columns if vocabulary.names_stations(c.name) and c.variety == 1]
    if single:
        name = single[0].distinct[single[0].codes[single[0].blank.argmin()]]
        cause = f"Column {single[0].name!r} names only one site, {name!r}"
    elif vocabulary.names_kinds(site.name) and site.name != "variable":
        cause = "No column names several sites"
    else:
        return
    raise InvalidInputError(
        f"{cause}, and {site.name!r} seems to say what was measured ({listing(by_frequency(site))})"
        ". Add the readings of other sites. To choose among those instead, pass "
        f"{long_option(table, long, long.site)}."
    )


def long_option(table: Table, long: Long, site: int) -> str:
    """Spell, for an error message, the ``long`` option with this column of sites."""
    return option("long", tuple(table.names[k] for k in (*long.time, site, long.values[0])))


def by_frequency(column: Column) -> list[Hashable]:
    """The column's distinct cells, with the most frequent first and gaps last."""
    order = np.argsort(-np.bincount(column.codes, ~column.blank), kind="stable")
    cells = (column.distinct[k] for k in order)
    return [cell if isinstance(cell, str | int | float) else str(cell) for cell in cells]


def _regions(table: Table, long: Long, filtered: Collection[int]) -> list[int]:
    """The columns of regions, such as counties, that are needed to tell the sites apart.

    For example, each county may have its own site 1. The columns in ``filtered``, on which the user
    has already filtered the rows, are skipped.
    """
    columns = table.columns
    key = [long.site]
    for j, column in enumerate(columns):
        if j in (*long.time, long.site, *filtered) or not vocabulary.names_region(column.name):
            continue
        # A region that subdivides the sites, as states do if the sites are countries, is not
        # needed.
        subdivides = determines(column.codes, column.levels, columns[long.site])
        cell = joint_codes([columns[k] for k in (*long.time, *key)])
        key += [j] * (not subdivides and not determines(*cell, column))
    return key[1:]


def _named_kinds(table: Table, long: Long, filtered: Collection[int]) -> int | None:
    """Find a column that is named like "parameter" or "unit" and differs between the readings.

    Returns its position, or None, as it always does if the site column has such a name itself. A
    column with a different value for each of three or more sites does not count. The columns in
    ``filtered``, on which the user has already filtered the rows, are skipped.
    """
    columns = table.columns
    known = ~table.columns[long.values[0]].blank
    site = columns[long.site]
    if vocabulary.names_kinds(site.name):
        return None
    for j, column in enumerate(columns):
        if j in (*long.time, long.site, long.values[0], *filtered):
            continue
        if vocabulary.names_kinds(column.name):
            used = np.flatnonzero(np.bincount(column.codes[known & ~column.blank]))
            several = len({str(column.distinct[k]).casefold() for k in used}) > 1
            # If each site has its own value, the column names instruments (as "unit" can) and not
            # kinds.
            if several and not (len(used) == site.levels > 2):
                return j
            if several and not determines(site.codes, site.levels, column):
                return j
    return None


def _mixed_kinds(table: Table, long: Long, skipped: Collection[int]) -> int | None:
    """Find a column of kinds from the readings, not its name. Return its position, or None.

    Readings with the same time and site should nearly agree if they are repeated measurements. If
    they differ widely, look for a column, other than the ``skipped`` ones, that accounts for that.
    """
    columns = table.columns
    values = table.columns[long.values[0]].values
    cell, count = joint_codes([columns[j] for j in (*long.time, long.site)])
    known = ~np.isnan(values)
    sizes = np.bincount(cell[known], minlength=count)
    if not (repeated := known & (sizes[cell] > 1)).any():
        return None
    means = np.bincount(cell[known], values[known], count) / np.maximum(sizes, 1)
    deviations = (values - means[cell])[repeated]
    cell = cell[repeated]
    sites = columns[long.site].codes[repeated]
    own = values[repeated]
    spread = (own - (np.bincount(sites, own) / np.maximum(np.bincount(sites), 1))[sites]).var()
    if deviations.var() <= 0.05 * spread:
        return None
    others = [j for j in range(len(columns)) if j not in (long.values[0], *skipped)]
    for j in sorted(others, key=lambda j: (columns[j].numeric, columns[j].levels)):
        if not could_hold_kinds(columns[j]):
            continue
        kinds = columns[j].codes[repeated]
        if len(deviations) < 3 * (levels := len(np.unique(kinds))):
            continue
        separated = len(np.unique(cell * columns[j].levels + kinds)) - (groups := (sizes > 1).sum())
        separates = separated >= 0.9 * (len(deviations) - groups) and levels <= 3 * sizes.max()
        between = np.bincount(kinds, deviations) ** 2 / np.maximum(np.bincount(kinds), 1)
        means_differ = between.sum() > 0.5 * (deviations**2).sum()
        differ_greatly = deviations.var() >= 0.3 * spread
        # There are three signs: the column tells the repeats apart, its levels have different
        # means, and the repeats differ greatly. Require two, because true repeats can show any one.
        if int(separates) + int(means_differ) + int(differ_greatly) >= 2:
            return j
    return None
