"""Estimating a covariance from a table of readings.

This file checks the options, reads the table, and applies shrinkage and the nugget. The estimators
themselves are in ``covariances/estimation.py``.
"""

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
from pyomo_mesp.io.tables.arrangement import Layout
from pyomo_mesp.io.tables.missing import Codes
from pyomo_mesp.io.tables.readings import readings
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
    replace: Mapping[Any, float] | None = None,
    marks: str | None = None,
    match_labels: bool | None = None,
    log: bool = False,
    season: str | None = None,
) -> Any:
    """Estimate a positive semidefinite covariance from repeated readings of the variables.

    The usual table has a row for each time and a column for each variable. If the layout of a table
    is not certain, the error names the option that settles it.

    Args:
        observations: A DataFrame, an array, the path of a table, or a list of paths whose tables
            are joined. Readings may be missing.
        standardize: Whether to give every variable variance 1, so that its units do not matter.
        shrinkage: The fraction, from 0 to 1, by which to reduce every off-diagonal entry, or
            ``"auto"`` for the fraction that the method of Schäfer and Strimmer estimates.
        nugget: A variance of independent noise, which is added to the diagonal as the last step.
        gaps: How to treat missing readings. ``"em"`` finds the maximum-likelihood estimate (above
            2,500 variables, it only fills each gap by regression), ``"complete"`` uses only the
            rows without gaps, and ``"pairwise"`` estimates each entry from the rows that have both
            readings. If that is indefinite, if some pair shares fewer than two rows, or if there
            are over 4,000 variables, it falls back on ``"mean"``. ``"mean"`` fills a gap with its
            variable's mean, which biases the choice towards variables that have gaps. With
            ``rank``, ``"em"`` fills the gaps from the components, and ``"pairwise"`` is refused if
            there are gaps.
        missing: The numbers and words that stand for a missing reading, such as -9999. ``[]`` says
            that the table has no such codes.
        guess_missing: Whether to raise an error on a number that looks like such a code, but is not
            listed in ``missing``.
        replace: The reading that each of some numbers or words stands for, as in ``{-7: 0}`` or
            ``{"trace": 0}``.
        marks: Characters to ignore before or after a number, such as ``"*#"`` for ``13.2*``.
        match_labels: Whether labels that differ only in case, spacing or leading zeros name one
            station. By default they do if they never have a reading at the same time.
        where: Keep only the rows that have these values, as in ``{"parameter": "no2"}``. A list of
            values keeps the rows that have any of them.
        every: Average each variable over periods of this length, such as ``"10min"``, ``"1h"``,
            ``"1D"``, ``"1W"``, ``"1M"`` or ``"1Y"``.
        log: Whether to take the natural logarithm of each reading, after any averaging.
        season: ``"month"``, ``"weekday"`` or ``"hour"``, to remove each station's mean for each of
            those. That comes after any logarithm.
        columns: The columns of readings. By default, all but dates, counters, ids and text.
        long: The columns (time, site, value) of a table with a row for each time and site. The time
            may take several columns.
        transpose: Whether each variable has a row, and each time a column.
        label: The column that names the variables, if each has a row. It implies ``transpose``.
        header: Whether a file's first row names the columns.
        table: Which table to read, if the file has several, one below another. The first is 1.
        rank: Keep this many principal components, and return a :class:`LowRank`. Each variable's
            independent noise is then the nugget, plus the shrinkage times its variance.
        variable: The array to read from a netCDF, ``.mat`` or ``.npz`` file.

    ``member``, ``sheet``, ``encoding`` and ``decimal`` are as in :func:`read_covariance`.

    Returns:
        A labelled DataFrame, or a :class:`LowRank` if ``rank`` is given. Its ``attrs["notes"]``
        says what was done.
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
    layout = Layout(columns, long, transpose, label, where, every, match_labels, log, season)
    dialect = Dialect(encoding, decimal, sheet, member, header, table, variable)
    codes = Codes.of(missing, guess_missing, replace, marks)
    with open_table(observations, dialect, "readings", codes) as source:
        X, labels, notes, counted = readings(source, layout)[:4]
    del source
    estimation_notes = list[str]()
    if rank is None:
        check_order(
            len(labels),
            f"Keep the leading components, as with {option('rank', min(len(X) - 1, 20))}.",
        )
        # C holds correlations until it is scaled by the standard deviations below. Z has the
        # centred readings, scaled to columns of norm at most 1.
        C, deviations, varies, Z = estimate(X, labels, gaps, estimation_notes)
    else:
        F, variances, Z = estimate_factor(X, labels, gaps, rank, standardize, estimation_notes)
    count, n = Z.shape
    notes += [f"Estimated from {count:,} observations of {n:,} variables.", *estimation_notes]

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
        has_gaps = gaps != "complete" and any("missing." in note for note in estimation_notes)
        limit = "Rows are few, so keep s to" if has_gaps else "The rank, and so s, is"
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
