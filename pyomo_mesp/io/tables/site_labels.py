"""Decide which column of a table of sites holds the labels, and which rows repeat a site.

Columns are given by their positions, and ``axes`` lists those of the coordinates. ``positions`` has
each row's point in a space where distances are Euclidean. They are in kilometres if the coordinates
are degrees.
"""

from collections.abc import Hashable, Sequence

import numpy as np
from scipy.spatial import KDTree

from pyomo_mesp.io import cells
from pyomo_mesp.io.tables import vocabulary
from pyomo_mesp.io.tables.table import Column, Table, determines
from pyomo_mesp.support.arrays import Array, Indices, Mask
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.messages import option


class SiteLabelParams:
    """How close two rows with the same label must be to count as one site.

    Attributes:
        spacing_share: They must lie within this share of the distance to the nearest other site.
        most_kilometres: If the coordinates are degrees, they must also lie within this distance.
        most_planar_units: The same limit for planar coordinates. Their unit is unknown, and this is
            100 m if it is the metre.
    """

    spacing_share = 0.02
    most_kilometres = 0.1
    most_planar_units = 100.0


def labels(
    table: Table,
    axes: list[int],
    chosen: int | None,
    wanted: Sequence[Hashable],
    positions: Array,
    degrees: bool,
) -> tuple[list[Hashable], Indices, int | None]:
    """Return the sites' labels, the table's first row for each site, and the label column if any.

    Rows with the same label and the same place count as one site. A label that is used at two
    places is an error. Unless a column is chosen, a DataFrame's index gives the labels, except that
    an integer index yields to a column that is named like labels. If no column could hold labels,
    the sites are numbered from 0.

    Args:
        chosen: The label column, or None to choose one.
        wanted: Labels that the sites should include. A column that has them all is preferred.
        degrees: Whether the coordinates are longitude and latitude.
    """
    columns = table.columns
    everything = np.arange(table.length)
    index = [c for c in columns if c.is_index]
    candidates = _candidates(table, axes) if chosen is None else [chosen]
    named = any(
        vocabulary.names_labels(table.names[j]) for j in candidates if not columns[j].is_index
    )
    if chosen is None and index and not (named and index[0].stored_as_numbers and index[0].whole):
        parts = [column.labels() for column in index]
        own = list(zip(*parts, strict=True)) if index[1:] else parts[0]
        return cells.check_labels(own), everything, None
    if not candidates:
        return list(range(table.length)), everything, None

    def is_filled(j: int) -> bool:
        return not any(str(cell).lower() in ("", "nan", "none") for cell in columns[j].distinct)

    def is_key(j: int) -> bool:
        """Whether column j has no blanks, and rows that agree in it have equal coordinates."""
        column = columns[j]
        return is_filled(j) and all(
            determines(column.codes, column.levels, columns[k]) for k in axes
        )

    def elsewhere(j: int) -> Mask:
        return _elsewhere(
            columns[j],
            positions,
            SiteLabelParams.most_kilometres if degrees else SiteLabelParams.most_planar_units,
        )

    keys = [j for j in candidates if is_key(j)]
    # Prefer a column that differs in every row, if the first choice nearly does. Two monitors may
    # share a name and a place, and differ only in their id.
    if keys and 2 * columns[keys[0]].levels > table.length:
        keys.sort(key=lambda j: columns[j].levels < table.length)
    keys += [j for j in candidates if j not in keys and is_filled(j) and not elsewhere(j).any()]
    if wanted and chosen is None:
        others = [j for j in range(len(columns)) if j not in axes and is_key(j)]
        keys[:0] = [
            j for j in (*keys, *others) if None not in cells.match(wanted, _texts(columns[j]))
        ]
    if not keys:
        first = columns[j := candidates[0]]
        if is_filled(j):
            i = int(elsewhere(j).argmax())
            cause = f"{first.distinct[first.codes[i]]!r} is a duplicate label, of a site elsewhere"
        else:
            i = int(first.blank.argmax())
            cause = "this site has no label"
        unique = [j for j, c in enumerate(columns) if j not in axes and c.levels == table.length]
        unique = [
            j for j in unique if is_filled(j) and (columns[j].whole or not columns[j].numeric)
        ]
        remedy = f" Or pass {option('label', table.names[unique[0]])}." if unique else ""
        raise InvalidInputError(f"{table.place(i, j)}: {cause}. Correct it.{remedy}")
    column = columns[keys[0]]
    reason = (
        ""
        if keys[0] == candidates[0] or wanted
        else f", as {table.names[candidates[0]]!r} has repeats or gaps"
    )
    table.notes.append(f"Took the labels from column {column.name!r}{reason}.")
    if column.levels < table.length:
        table.notes.append(f"Left out {table.length - column.levels:,} rows that repeat a site.")
        if not is_key(keys[0]):
            table.notes[-1] += " Some lie a little way off, and each site's first place was kept."
    return cells.check_labels(_texts(column)), column.firsts, keys[0]


def unused_rows(
    table: Table, axes: list[int], chosen: int | None, wanted: Sequence[Hashable]
) -> tuple[Mask, Mask]:
    """Masks of the rows whose labels are not ``wanted``, and of those with an unusable label.

    A label is unusable if it is empty or repeated. Both masks are all False if no column has all
    the wanted labels, or if those could be positions in the table, which every row affects.
    """
    others = [j for j in range(len(table.columns)) if j not in axes]
    positions = all(isinstance(label, int) and 0 <= label < table.length for label in wanted)
    tried = [*_candidates(table, axes), *others] if chosen is None else [chosen]
    for column in (table.columns[j] for j in tried if not positions):
        if None not in (found := cells.match(wanted, _texts(column))):
            repeated = np.bincount(column.codes)[column.codes] > 1
            return ~np.isin(column.codes, np.array(found)), repeated | column.blank
    return np.zeros(table.length, bool), np.zeros(table.length, bool)


def _elsewhere(column: Column, positions: Array, most: float) -> Mask:
    """A mask of the rows that lie too far from the first row with their label to be the same site.

    ``most`` is the greatest distance that is ever allowed.
    """
    places = positions[column.firsts]
    offsets = np.linalg.norm(positions - places[column.codes], axis=1)
    nearest = KDTree(places).query(places, 2)[0][:, 1] if len(places) > 1 else np.zeros(1)
    return offsets > np.minimum(SiteLabelParams.spacing_share * nearest, most)[column.codes]


def _texts(column: Column) -> list[Hashable]:
    """The column's distinct labels. Integers that were written as floats become plain digits.

    For example, MATLAB writes the id 5001 as 5.0010000e+03.
    """
    written = column.decimal and column.plain and column.whole
    if not written or all(str(cell).isdecimal() or not cell for cell in column.distinct):
        return column.distinct
    return [f"{v:.0f}" for v in column.values[column.firsts]]


def _candidates(table: Table, axes: list[int]) -> list[int]:
    """The columns that could hold the labels, best first.

    Columns with names such as "site" or "id" come before those whose cells merely look like labels.
    """
    columns = table.columns
    others = [j for j, column in enumerate(columns) if j not in axes and not column.is_index]
    named = [j for j in others if vocabulary.names_labels(columns[j].name)]
    text = [
        j
        for j in others
        if j not in named
        and _could_label(
            columns[j], j == others[0] == sum(c.is_index for c in columns), table.length
        )
    ]
    # Put row numbers last, because pandas and R add them even to a table that has labels of its
    # own.
    text.sort(key=lambda j: columns[j].numeric and vocabulary.is_index_name(columns[j].name))
    return named + text


def _could_label(column: Column, first: bool, length: int) -> bool:
    """Whether the cells of a column with ``length`` rows look like labels.

    The table's ``first`` column may hold names or distinct integers. Any other column must hold
    text that differs in every row, because repeated text there is a category, and numbers are
    something like a cost or a height.
    """
    text = [cell for cell in column.distinct if isinstance(cell, str)]
    if first:
        codes = cells.are_codes(text) and len(text) == length
        return bool(text) and (codes or cells.are_names(text))
    return not column.numeric and len(text) == length
