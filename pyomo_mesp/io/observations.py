"""A covariance estimated from a table of readings."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd

from pyomo_mesp.covariances.estimation import GAPS, best_shrinkage, estimate, estimate_factor
from pyomo_mesp.covariances.low_rank import LowRank
from pyomo_mesp.io.building import add_nugget, check_number, labelled
from pyomo_mesp.io.files import check_order
from pyomo_mesp.io.formats.sources import Dialect, open_table
from pyomo_mesp.io.tables.missing import Codes
from pyomo_mesp.io.tables.readings import Layout, readings
from pyomo_mesp.support import options
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.messages import option


def covariance_from_observations(
    observations: Any,
    *,
    standardize: bool = False,
    shrinkage: float | str | None = None,
    nugget: float = 0.0,
    gaps: str = "em",
    missing: Any = None,
    columns: Iterable[Hashable] | None = None,
    long: Sequence[Hashable] | None = None,
    transpose: bool | None = None,
    label: Hashable | None = None,
    header: bool | None = None,
    table: int | None = None,
    variable: str | None = None,
    member: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    rank: int | None = None,
    where: Mapping[Hashable, Any] | None = None,
    every: str | timedelta | None = None,
    guess_missing: bool = True,
) -> Any:
    """Estimate a positive semidefinite covariance. ``attrs["notes"]`` says what was done.

    Where the table's layout is not certain, an error gives the option that settles it.

    :param observations: a DataFrame, an array, the path of a table, or a list of paths whose
        tables are joined. Readings may be missing.
    :param standardize: give every variable variance 1, so that its units do not matter.
    :param shrinkage: the fraction, from 0 to 1, to take off every covariance between two
        variables, or ``"auto"`` for the estimate of Schäfer and Strimmer.
    :param nugget: a variance to add to every variable's, last of all.
    :param gaps: ``"em"`` for maximum likelihood, ``"complete"`` for the rows without gaps,
        ``"pairwise"`` or ``"mean"``. The last favours the variables that have gaps.
    :param missing: numbers and words that stand for a missing reading. ``[]`` says that none do.
    :param guess_missing: whether to refuse a number that looks like a further such code.
    :param where: keep the rows that have these values, as in ``{"parameter": "no2"}``. A list of
        values keeps the rows that have any of them.
    :param every: take each variable's means over periods such as ``"10min"``, ``"1h"``, ``"1D"``,
        ``"1W"``, ``"1M"`` or ``"1Y"``.
    :param columns: the columns of readings. By default, all but dates, counters, ids and text.
    :param long: the columns (time, site, value) of a table with a row for each time and site.
        The time may take several columns.
    :param transpose: whether each variable has a row, and each time a column.
    :param label: with ``transpose``, the column that names the variables.
    :param header: whether a file's first row names the columns.
    :param table: which of several tables, one below another, to read. The first is 1.
    :param rank: keep so many principal components, and give a :class:`LowRank` in place of a
        DataFrame. Its noise is the nugget, plus the shrinkage's share of each variance.
    :param variable: the array to read from a netCDF, ``.mat`` or ``.npz`` file.

    ``member``, ``sheet``, ``encoding`` and ``decimal`` are as in :func:`read_covariance`.
    """
    automatic = isinstance(shrinkage, str) and shrinkage == "auto"
    if isinstance(shrinkage, str) and not automatic:
        raise InvalidInputError(f"shrinkage must be 'auto' or from 0 to 1, not {shrinkage!r}.")
    given = 0 if automatic or shrinkage is None else shrinkage
    weight = check_number("shrinkage", given, zero=True, most=1)
    nugget = check_number("nugget", nugget, zero=True)
    if not (isinstance(gaps, str) and gaps in GAPS):
        raise InvalidInputError(f"gaps must be one of {', '.join(GAPS)}, not {gaps!r}.")
    rank = None if rank is None else options.count("rank (--rank)", rank, 1)
    layout = Layout(columns, long, transpose, label, where, every)
    dialect = Dialect(encoding, decimal, sheet, member, header, table, variable)
    codes = Codes.of(missing, guess_missing)
    with open_table(observations, dialect, "readings", codes) as source:
        X, labels, notes, counted = readings(source, layout)
    del source
    later = list[str]()
    if rank is None:
        check_order(
            len(labels),
            f"Keep the leading components, as with {option('rank', min(len(X) - 1, 20))}.",
        )
        C, deviations, varies, Z = estimate(X, labels, gaps, later)
    else:
        F, variances, Z = estimate_factor(X, labels, gaps, rank, standardize, later)
    count, n = Z.shape
    notes += [f"Estimated from {count:,} observations of {n:,} variables.", *later]

    if automatic:
        weight = best_shrinkage(Z)
    if weight or automatic:
        notes.append(f"Shrank the covariances between variables by {weight:.3g} of their size.")
    if rank is not None:
        notes += ["Standardized each variable to variance 1."] * bool(standardize)
        notes += [f"Added a nugget of {nugget:g} to every variance."] * bool(nugget)
        if not (weight or nugget):
            noise = option("nugget", float(f"{variances.mean() / 100:.2g}"))
            notes.append(f"The rank, and so s, is at most {rank}. Noise lifts that, as in {noise}.")
        factor = pd.DataFrame(F * np.sqrt(1 - weight), pd.Index(labels))
        found = LowRank(factor, weight * variances + nugget)
        found.attrs |= {"notes": notes} | ({"columns": counted} if counted > n else {})
        return found
    if weight:
        C *= 1 - weight
    if not (weight or nugget) and count <= n:
        gappy = gaps != "complete" and any("missing." in note for note in later)
        limit = "Rows are few, so keep s to" if gappy else "The rank, and so s, is"
        notes.append(
            f"{limit} at most {count - 1}. shrinkage='auto' (--shrinkage auto) lifts that."
        )
    np.fill_diagonal(C, varies)
    if standardize:
        notes.append("Standardized each variable to variance 1.")
    else:
        for row, deviation in zip(C, deviations, strict=True):
            row *= deviation * deviations
    add_nugget(C, nugget, notes)
    frame = labelled(C, labels, notes)
    if counted > n:
        frame.attrs["columns"] = counted
    return frame
