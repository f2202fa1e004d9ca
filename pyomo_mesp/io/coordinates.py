"""Building a covariance from the coordinates of sites and a stationary kernel.

The kernel gives the covariance of two sites as a function of their distance. Unless they come from
another library, the kernels are Matérn kernels with some smoothness nu. The *nugget* is the
variance of independent noise at each site.
"""

import math
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from pyomo_mesp.covariances import foreign
from pyomo_mesp.covariances.conditioning import Field, SiteData
from pyomo_mesp.covariances.dense import symmetric
from pyomo_mesp.covariances.stationary import KernelCovariance, Stationary, stretched
from pyomo_mesp.covariances.twins import equal_rows
from pyomo_mesp.io import kernel_inputs
from pyomo_mesp.io.building import check_number, labelled
from pyomo_mesp.io.files import check_order
from pyomo_mesp.io.formats.crs import CoordinateSystem
from pyomo_mesp.io.sites import Sites, read_sites
from pyomo_mesp.support.arrays import Array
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

    The keywords can be read as attributes. The first five are those of
    :func:`covariance_from_coordinates`.

    Attributes:
        direction: The direction in which ``length_scale`` holds, in degrees clockwise from north.
        ratio: The length scale across that direction, as a share of ``length_scale``. With 1 the
            kernel is the same in every direction.
        trend: The default for the argument of that name of :meth:`covariance`.
    """

    length_scale: float
    kernel: str = "matern"
    nu: float = 1.5
    variance: float = 1.0
    nugget: float = 0.0
    direction: float = 0.0
    ratio: float = 1.0
    trend: tuple[Hashable, ...] | None = None

    def __post_init__(self) -> None:
        checked = {
            "length_scale": check_number("length_scale", self.length_scale),
            "variance": check_number("variance", self.variance),
            "nugget": check_number("nugget", self.nugget, zero=True),
            "nu": check_number("nu", self.nu, most=KernelParams.max_nu),
            "kernel": str(self.kernel).lower().replace("é", "e"),
            "ratio": check_number("ratio", self.ratio, most=1),
            "trend": kernel_inputs.trend_names(self.trend),
        }
        if not (isinstance(self.direction, Real) and math.isfinite(self.direction)):
            raise InvalidInputError(f"direction must be in degrees, not {self.direction!r}.")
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

    @staticmethod
    def from_model(model: Any) -> "Kernel":
        """Wrap a kernel of scikit-learn, or a covariance model of GSTools.

        Only :meth:`covariance` can be used on the result. The bounds need a kernel to be positive
        semidefinite, and we cannot vouch for another library's. It is checked on up to 2,500 of the
        sites, and every result's message says so.
        """
        return ForeignKernel(wrapped=foreign.field_of(model))

    def covariance(
        self,
        sites: Any,
        given: Any = None,
        *,
        geographic: bool | None = None,
        trend: Iterable[Hashable] | None = None,
        noise: Any = None,
        crs: Any = None,
    ) -> Any:
        """The covariance of the sites under this kernel, without storing it as a matrix.

        Its entries are computed when they are needed, so it suits very many sites. It can be passed
        wherever a covariance matrix can. Its ``attrs["notes"]`` says how it was made.

        Sites in different coordinate systems are converted to that of the stations to which the
        kernel was fitted, or else to that of ``given``.

        Args:
            sites: A DataFrame, a GeoDataFrame, an array or a path, with one row for each site.
            given: Existing stations, in the same form. The result is then the conditional
                covariance of ``sites``, given a reading at each station. Each reading has
                independent noise whose variance is the nugget.
            geographic: Whether the coordinates are latitude and longitude, as for
                :func:`covariance_from_coordinates`.
            trend: Columns of both tables. The mean is then a constant plus an unknown linear
                function of them, and the variances are those of universal kriging. ``[]`` is an
                unknown constant alone. By default the kernel's own ``trend`` is used, and with none
                the mean is known.
            noise: The variance of each sensor's own noise, on top of the nugget: one number, one
                for each site, a mapping by label, or a column's name. The last two also cover any
                stations that they name. This noise is in a reading, and not in what is predicted.
            crs: The coordinate system of a table that names none, such as ``"EPSG:25832"``.
        """
        names = self.trend if trend is None else kernel_inputs.trend_names(trend)
        system, plane = self._frame
        places, stations = kernel_inputs.read(sites, given, geographic, crs, names, system)
        notes = self._notes(places)
        centre = stations or places
        plane = plane if plane is not None and plane.shape == centre.plane.shape else centre.plane

        def data(own: Sites, what: str, sensors: Array | None) -> SiteData:
            covariates = kernel_inputs.covariates(own, names, what, centre)
            return SiteData(self._positions(own, plane), covariates, sensors)

        sensors, given_sensors = kernel_inputs.sensor_noise(noise, places, stations)
        found = KernelCovariance(
            self._field,
            data(places, "sites", sensors),
            places.labels,
            None if stations is None else data(stations, "given sites", given_sensors),
        )
        found.given_labels = [] if stations is None else stations.labels
        if stations is not None:
            kernel_inputs.check_assumed_system(found, places, stations, system)
        found.attrs["notes"] = notes + kernel_inputs.conditioning_notes(found, names)
        return found

    @property
    def _field(self) -> Field:
        return self._stationary

    @property
    def _frame(self) -> tuple[CoordinateSystem | None, Array | None]:
        """The coordinate system and ``Sites.plane`` for which the parameters hold, if known."""
        return None, None

    def _positions(self, sites: Sites, plane: Array) -> Array:
        """The coordinates at which ``_field`` is evaluated for these sites."""
        if self.ratio < 1 and sites.points.shape[1] < 2:
            raise InvalidInputError("A kernel with a direction needs sites with two coordinates.")
        return stretched(sites.positions, plane, self.direction, self.ratio)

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
        if self.ratio < 1:
            notes.append(
                f"That length holds at {self.direction:.0f}° from north, and is {self.ratio:.2g} "
                "times as long across."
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


@dataclass(frozen=True, kw_only=True, repr=False)
class ForeignKernel(Kernel):
    """Another library's kernel, from :meth:`Kernel.from_model`. Its parameters are its own."""

    wrapped: foreign.ForeignField
    length_scale: float = field(default=math.nan, init=False)

    def __post_init__(self) -> None:
        vars(self).update(kernel=self.wrapped.library, nu=math.nan)
        vars(self).update(variance=math.nan, nugget=math.nan)

    def __repr__(self) -> str:
        return f"Kernel.from_model({self.wrapped.model!r})"

    def covariance(self, sites: Any, given: Any = None, **options: Any) -> Any:
        found = super().covariance(sites, given, **options)
        foreign.check(found, self.wrapped.library)
        found.attrs["notes"].append(found.caveat)
        return found

    @property
    def _field(self) -> Field:
        return self.wrapped

    def _positions(self, sites: Sites, plane: Array) -> Array:
        return self.wrapped.positions(sites.points, sites.geographic)

    def _notes(self, sites: Sites) -> list[str]:
        return [*sites.notes, f"The kernel is {self.wrapped.model!r}."]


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
    crs: Any = None,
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
        crs: The coordinate system of a table that names none, such as ``"EPSG:25832"``.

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
        crs=crs,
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
