"""A covariance from the coordinates of sites and a stationary kernel."""

import math
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from pyomo_mesp.covariances.dense import symmetric
from pyomo_mesp.covariances.stationary import matern
from pyomo_mesp.errors import InvalidInputError
from pyomo_mesp.io.building import check_number, labelled
from pyomo_mesp.io.sites import read_sites
from pyomo_mesp.messages import option
from pyomo_mesp.results import Array

# Beyond this the Bessel function overflows where the kernel still differs from 1.
_MAX_NU = 30


def covariance_from_coordinates(
    coordinates: Any,
    *,
    length_scale: float,
    kernel: str = "matern",
    nu: float = 1.5,
    variance: float = 1.0,
    nugget: float = 0.0,
    geographic: bool | None = None,
    label: Hashable | None = None,
    columns: Iterable[Hashable] | None = None,
    header: bool | None = None,
    table: int | None = None,
    member: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> pd.DataFrame:
    """Build ``variance * k(distance / length_scale) + nugget * I``, labelled by site.

    :param coordinates: a DataFrame, an array or the path of a table, with one row for each site.
    :param length_scale: in the units of the coordinates, or in kilometres if they are geographic.
    :param kernel: ``"matern"``, ``"exponential"`` or ``"gaussian"``.
    :param nu: the smoothness of the Matérn kernel.
    :param nugget: the variance of independent noise at each site.
    :param geographic: whether the coordinates are latitude and longitude, in degrees. By default
        the names of the columns decide.
    :param label: the column of labels. Without a header, columns count from 0.
    :param columns: the columns of coordinates, latitude first if their names do not tell.

    ``header`` and ``table`` are as in :func:`covariance_from_observations`, and ``member``,
    ``sheet``, ``encoding`` and ``decimal`` as in :func:`read_covariance`.
    ``attrs["notes"]`` says what was done.
    """
    length_scale = check_number("length_scale", length_scale)
    variance = check_number("variance", variance)
    nugget = check_number("nugget", nugget, zero=True)
    nu = check_number("nu", nu, most=_MAX_NU)
    name = str(kernel).lower().replace("é", "e")
    smoothness = {"matern": nu, "exponential": 0.5, "gaussian": math.inf}.get(name)
    if smoothness is None:
        raise InvalidInputError(
            f"kernel (--kernel) must be 'matern', 'exponential' or 'gaussian', not {kernel!r}."
        )
    sites = read_sites(
        coordinates, geographic=geographic, label=label, columns=columns, header=header,
        table=table, member=member, sheet=sheet, encoding=encoding, decimal=decimal,
    )  # fmt: skip
    points, notes = sites.positions, sites.notes
    if sites.maybe_degrees and length_scale > 2 * np.ptp(points, axis=0).max():
        raise InvalidInputError(
            "The length scale is far longer than the whole network, whose coordinates may be "
            f"degrees. If they are latitude and longitude, pass {option('geographic', True)}. If "
            f"they are planar, pass {option('geographic', False)}."
        )
    if sites.maybe_degrees:
        notes.append(f"If those are latitude and longitude, pass {option('geographic', True)}.")
    if sites.geographic:
        notes.append("Distances are chords through the Earth, in kilometres.")
    nearest = math.inf

    def block(rows: slice, columns: slice) -> Array:
        nonlocal nearest
        distance = cdist(points[rows], points[columns])
        nearest = min(nearest, distance.min(initial=math.inf, where=distance > 0))
        # The cap keeps infinity out. Every kernel has long since vanished there.
        return variance * matern(
            np.minimum(distance, 1e9 * length_scale) / length_scale, smoothness
        )

    C = symmetric(len(points), block)
    np.fill_diagonal(C, variance + nugget)
    shape = f"Matérn kernel with nu = {nu:g}" if name == "matern" else f"{name.title()} kernel"
    notes.append(
        f"{shape}, length scale {length_scale:g}, variance {variance:g} and nugget {nugget:g}."
    )
    if not nugget and (repeats := len(points) - len(np.unique(points, axis=0))):
        notes.append(
            f"Sites at the same place as another: {repeats}. Without a nugget, only one site in "
            "each place can be chosen."
        )
    if 10 * length_scale < nearest < math.inf:
        notes.append(
            f"The closest sites are {nearest:.3g} apart, so all are nearly independent. Check the "
            "units of the length scale."
        )
    return labelled(C, sites.labels, notes)
