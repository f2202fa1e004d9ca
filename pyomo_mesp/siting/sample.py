"""Choosing the stations and the times to which a kernel is fitted.

X is the matrix of readings, with a row for each time, a column for each station, and NaN for gaps.
"""

from collections.abc import Hashable

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from pyomo_mesp.covariances.gaps import Gaps
from pyomo_mesp.covariances.twins import equal_rows
from pyomo_mesp.io.sites import Sites
from pyomo_mesp.support.arrays import Array, Indices
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.messages import listing


class FitSampleParams:
    """The sizes beyond which the fit uses a sample of the data.

    Attributes:
        most_stations: With more stations than this, a sample of the stations is used.
        most_readings: With more entries in X than this, a sample of the times is used.
        most_gap_entries: The times are also sampled if the matrices that correct the likelihood for
            missing readings would have more entries than this in all.
    """

    most_stations = 800
    most_readings = 1_000_000
    most_gap_entries = 1_000_000


def sample(sites: Sites, X: Array, notes: list[str]) -> tuple[Array, Indices]:
    """Choose the readings to fit. Return them, and the positions of their stations in ``sites``.

    Stations are left out if their readings never change, or if they duplicate another station.
    Large data are sampled. Each such step is added to ``notes``.
    """
    points = sites.positions
    used = np.arange(X.shape[1])
    rng = np.random.default_rng(0)

    def leave_out(unfit: np.ndarray, why: str) -> None:
        """Drop the stations in the mask ``unfit``, and add a note that gives the reason."""
        nonlocal X, used
        if unfit.any():
            names: list[Hashable] = [sites.labels[i] for i in used[unfit]]
            notes.append(f"The fit leaves out {listing(names)}, {why}.")
            X = X[:, ~unfit]
            used = used[~unfit]

    flat = np.nanmax(X, axis=0 if len(X) > 1 else None, initial=-np.inf)
    flat = flat == np.nanmin(X, axis=0 if len(X) > 1 else None, initial=np.inf)
    if X.size and flat.all():
        raise InvalidInputError("The readings do not vary, so no kernel can be fitted to them.")
    leave_out(flat, "whose readings never change")
    if len(used):
        representatives = equal_rows(np.column_stack((points[used], np.nan_to_num(X).T)))
        leave_out(
            representatives != np.arange(len(used)), "for repeating another's place and readings"
        )
    if (places := len(np.unique(points[used], axis=0))) < 3:
        raise InvalidInputError(
            f"A kernel needs readings at three or more places, and these are at {places}. Give "
            "one yourself, with Kernel (--coordinates)."
        )
    if (count := len(used)) > FitSampleParams.most_stations:
        # Sample stations together with their three nearest neighbours. That keeps the short
        # distances, which determine the nugget and the smoothness.
        close = KDTree(points[used]).query(points[used][rng.permutation(count)], 4)[1]
        kept = np.sort(pd.unique(close.ravel())[: FitSampleParams.most_stations])
        X = X[:, kept]
        used = used[kept]
        notes.append(
            f"The fit and its check use a sample of {len(used)} of the {count:,} stations."
        )
    share = min(
        FitSampleParams.most_readings / X.size,
        FitSampleParams.most_gap_entries / max(Gaps(~np.isnan(X)).entries, 1),
    )
    if (times := max(int(share * len(X)), 50)) < len(X):
        notes.append(f"The fit and its check use a sample of {times:,} of the {len(X):,} times.")
        X = X[np.sort(rng.permutation(len(X))[:times])]
        leave_out((~np.isnan(X)).sum(axis=0) < 2, "with too few readings in that sample")
    if len(X) > 1 and (~np.isnan(X)).sum(axis=1).max() < 2:
        raise InvalidInputError("No two stations have a reading at the same time.")
    return X, used
