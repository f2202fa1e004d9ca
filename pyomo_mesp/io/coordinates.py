"""Building a covariance from the coordinates of sites and a stationary kernel.

The kernel gives the covariance of two sites as a function of their distance. All the kernels here
are Matérn kernels with some smoothness nu. The *nugget* is the variance of independent noise at
each site.
"""

import math
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from pyomo_mesp.covariances.dense import symmetric
from pyomo_mesp.covariances.stationary import KernelCovariance, Stationary
from pyomo_mesp.covariances.twins import equal_rows
from pyomo_mesp.io.building import check_number, labelled
from pyomo_mesp.io.files import check_order
from pyomo_mesp.io.sites import Sites, read_sites
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.messages import option


class KernelParams:
    """The limits on a kernel's parameters.

    Attributes:
        max_nu: The largest smoothness. Above it, the Bessel function in the Matérn formula
            overflows at short distances where the correlation still differs from 1.
    """

    max_nu = 30


# The kernels that are Matérn kernels with a fixed nu.
_SMOOTHNESS = {"exponential": 0.5, "gaussian": math.inf}


@dataclass(frozen=True, kw_only=True)
class Kernel:
    """A covariance model: ``variance * k(distance / length_scale)``, plus a nugget at each site.

    The keywords are those of :func:`covariance_from_coordinates`, and can be read as attributes.
    """

    length_scale: float
    kernel: str = "matern"
    nu: float = 1.5
    variance: float = 1.0
    nugget: float = 0.0

    def __post_init__(self) -> None:
        checked = {
            "length_scale": check_number("length_scale", self.length_scale),
            "variance": check_number("variance", self.variance),
            "nugget": check_number("nugget", self.nugget, zero=True),
            "nu": check_number("nu", self.nu, most=KernelParams.max_nu),
            "kernel": str(self.kernel).lower().replace("é", "e"),
        }
        if checked["kernel"] not in ("matern", *_SMOOTHNESS):
            raise InvalidInputError(
                f"kernel (--kernel) must be 'matern', 'exponential' or 'gaussian', "
                f"not {self.kernel!r}."
            )
        vars(self).update(checked)

    @property
    def _stationary(self) -> Stationary:
        """This kernel in the internal form that evaluates it, with its name turned into a nu."""
        nu = _SMOOTHNESS.get(self.kernel, self.nu)
        return Stationary(self.length_scale, nu, self.variance, self.nugget)

    def covariance(self, sites: Any, given: Any = None, *, geographic: bool | None = None) -> Any:
        """The covariance of the sites under this kernel, without storing it as a matrix.

        Its entries are computed when they are needed, so it suits very many sites. It can be passed
        wherever a covariance matrix can.

        Args:
            sites: A DataFrame, an array or the path of a table, with one row for each site.
            given: Existing stations, in the same form. The result is then the conditional
                covariance of ``sites``, given a reading at each station. Each reading has
                independent noise whose variance is the nugget.
            geographic: Whether the coordinates are latitude and longitude, as for
                :func:`covariance_from_coordinates`.
        """
        new_sites = sites if isinstance(sites, Sites) else read_sites(sites, geographic=geographic)
        notes = self._notes(new_sites)
        given_positions = None
        if given is not None and (isinstance(given, str | PathLike | Sites) or len(given)):
            if not isinstance(given, Sites):
                unnamed = isinstance(given, np.ndarray | list | tuple)
                given = read_sites(
                    given, geographic=new_sites.geographic if unnamed else geographic, least=1
                )
            if (given.geographic, given.points.shape[1]) != (
                new_sites.geographic,
                new_sites.points.shape[1],
            ):
                raise InvalidInputError(
                    "The given sites have other coordinates than the sites. Give both the same "
                    "columns, in degrees or in the plane."
                )
            check_order(len(given_positions := given.positions), "Thin out the given sites.")
            notes.append(f"It is given readings at {len(given_positions):,} other sites.")
        found = KernelCovariance(
            self._stationary, new_sites.positions, new_sites.labels, given_positions
        )
        found.attrs["notes"] = notes
        found.given_labels = [] if given_positions is None else given.labels
        return found

    def _notes(self, sites: Sites) -> list[str]:
        """Sentences for the user on the sites and the kernel, with warnings of likely mistakes.

        Raises an error if the coordinates may be degrees and the length scale is far longer than
        their range, which suggests that the two have different units.
        """
        points = sites.positions
        notes = list(sites.notes)
        if sites.maybe_degrees and self.length_scale > 2 * np.ptp(points, axis=0).max():
            raise InvalidInputError(
                "The length scale is far longer than the whole network, whose coordinates may be "
                f"degrees. If they are latitude and longitude, pass {option('geographic', True)}. "
                f"If they are planar, pass {option('geographic', False)}."
            )
        if sites.maybe_degrees:
            notes.append(f"If those are latitude and longitude, pass {option('geographic', True)}.")
        if sites.geographic:
            notes.append("Distances are chords through the Earth, in kilometres.")
        shape = f"Matérn kernel with nu = {self.nu:g}"
        notes.append(
            f"{shape if self.kernel == 'matern' else f'{self.kernel.title()} kernel'}, "
            f"length scale {self.length_scale:g}, variance {self.variance:g} and "
            f"nugget {self.nugget:g}."
        )
        places = points[equal_rows(points) == np.arange(len(points))]
        if not self.nugget and (repeats := len(points) - len(places)):
            notes.append(
                f"Sites at the same place as another: {repeats}. Without a nugget, only one site "
                "in each place can be chosen."
            )
        # To save time on very many sites, find the nearest neighbours of only a sample of them.
        sample = places[:: len(places) // 30_000 + 1]
        if (
            10 * self.length_scale
            < (nearest := KDTree(places).query(sample, 2)[0][:, 1].min())
            < math.inf
        ):
            notes.append(
                f"The closest sites are {nearest:.3g} apart, so all are nearly independent. Check "
                "the units of the length scale."
            )
        return notes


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
    variable: str | None = None,
) -> pd.DataFrame:
    """Build the covariance ``variance * k(distance / length_scale) + nugget * I`` of some sites.

    Args:
        coordinates: A DataFrame, an array or the path of a table, with one row for each site.
        length_scale: The distance over which correlation decays. It is in the units of the
            coordinates, or in kilometres if they are geographic.
        kernel: The correlation function k: ``"matern"``, ``"exponential"`` or ``"gaussian"``.
        nu: The smoothness of the Matérn kernel, above 0 and at most 30.
        variance: The variance at each site, without the nugget.
        nugget: The variance of independent noise at each site.
        geographic: Whether the coordinates are latitude and longitude, in degrees. By default the
            names of the columns decide.
        label: The column that holds the sites' labels. Without a header, columns count from 0.
        columns: The columns that hold the coordinates. Give latitude first if their names do not
            say which is which.
        variable: The array to read from a ``.mat`` or ``.npz`` file.

    ``header`` and ``table`` are as in :func:`covariance_from_observations`. ``member``, ``sheet``,
    ``encoding`` and ``decimal`` are as in :func:`read_covariance`.

    Returns:
        A DataFrame with the sites' labels on both axes. Its ``attrs["notes"]`` says what was done.
    """
    model = Kernel(
        length_scale=length_scale, kernel=kernel, nu=nu, variance=variance, nugget=nugget
    )
    sites = read_sites(
        coordinates,
        geographic=geographic,
        label=label,
        columns=columns,
        header=header,
        table=table,
        member=member,
        sheet=sheet,
        encoding=encoding,
        decimal=decimal,
        variable=variable,
    )
    check_order(len(sites.labels), "Kernel(...).covariance(sites) does not store the matrix.")
    notes = model._notes(sites)
    points = sites.positions
    stationary = model._stationary
    C = symmetric(
        len(points), lambda rows, others: stationary.at(cdist(points[rows], points[others]))
    )
    np.fill_diagonal(C, model.variance + model.nugget)
    return labelled(C, sites.labels, notes)
