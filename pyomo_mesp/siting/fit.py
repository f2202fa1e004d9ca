"""``fit_kernel``: fit a covariance function of distance to the readings of existing stations.

The kernel has a length scale, a variance, a *nugget* (the variance of each reading's own noise)
and, if it is a Matérn kernel, a smoothness nu. X is the matrix of readings, with a row for each
time, a column for each station, and NaN for gaps.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pyomo_mesp.covariances.anisotropy import Anisotropy, best_anisotropy
from pyomo_mesp.covariances.conditioning import orthonormal_trend
from pyomo_mesp.covariances.likelihood import PARAMETERS, CrossValidation, Likelihood
from pyomo_mesp.covariances.stationary import Stationary
from pyomo_mesp.covariances.trend import determines_trend
from pyomo_mesp.io import kernel_inputs
from pyomo_mesp.io.coordinates import Kernel
from pyomo_mesp.io.formats.crs import CoordinateSystem
from pyomo_mesp.io.sites import Sites, read_sites
from pyomo_mesp.io.stations import read_readings, sites_of_readings
from pyomo_mesp.io.tables.readings import Readings
from pyomo_mesp.siting import advice, checks
from pyomo_mesp.siting.empirical import Pairs, draw_left_out
from pyomo_mesp.siting.sample import sample
from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.blas import blas_threads
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.messages import listing
from pyomo_mesp.support.results import root_mean_square

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class KernelFitParams:
    """The choices that the fit tries.

    Attributes:
        smoothnesses: The values of nu that are tried. For these the Matérn kernel has a closed
            form, which is far quicker on a grid of candidates than a Bessel function.
    """

    smoothnesses = 0.5, 1.5, 2.5


def _result_field(**settings: Any) -> Any:
    """A dataclass field for a result of the fit. Comparisons and the repr leave it out."""
    return field(compare=False, repr=False, **settings)


@dataclass(frozen=True, kw_only=True)
class FittedKernel(Kernel):
    """A :class:`Kernel` that was fitted to readings, with the diagnostics of the fit.

    Attributes:
        log_likelihood: The log-likelihood of the readings, with the stations' means at their most
            likely values. With a trend, it is the restricted log-likelihood.
        rmse: The root mean square error of predicting each station from the others. For time
            series, only the departures from a station's own mean are predicted.
        stations: A row for each station that the fit used, with its ``mean``, its own ``rmse``, and
            the error that is ``expected`` under the kernel. If each station has only one value,
            there are also columns for that ``reading`` and for the value ``predicted`` from the
            other stations.
        unsettled: The names of the parameters that the data cannot determine.
        notes: Sentences that report these results, and say how the readings were read.
    """

    log_likelihood: float = _result_field()
    rmse: float = _result_field()
    stations: pd.DataFrame = _result_field()
    unsettled: tuple[str, ...] = _result_field()
    notes: list[str] = _result_field()
    # The empirical covariances of the pairs of stations, for ``plot``.
    _pairs: Pairs = _result_field()
    # The stations' coordinate system, as a plain tuple, and their ``Sites.plane``.
    _system: tuple[Any, ...] | None = _result_field(default=None)
    _plane: Array | None = _result_field(default=None)

    @property
    def _frame(self) -> tuple[CoordinateSystem | None, Array | None]:
        return None if self._system is None else CoordinateSystem(*self._system), self._plane

    def _likelihood(self, stations: Sites, X: Array) -> Likelihood:
        """The likelihood of other readings at some stations, to be used with ``_stationary``."""
        plain = _plain_likelihood(stations, X, self.trend, None, [])
        plane = stations.plane if self._plane is None else self._plane
        return Anisotropy(self.direction, self.ratio).applied(plain, plane)

    def plot(self, *, variogram: bool | None = None, ax: Axes | None = None) -> Axes:
        """Plot the kernel and the readings' empirical covariances against distance.

        With anisotropy, distances across the kernel's ``direction`` are divided by its ``ratio``.

        Args:
            variogram: Whether to plot the semivariance, which is half of the mean square difference
                between two stations, in place of the covariance. That is the default if each
                station has only one value, because the unknown mean then biases the covariances.
        """
        name = f"Matérn, ν = {self.nu:g}" if self.kernel == "matern" else self.kernel.title()  # noqa: RUF001
        variogram = not self._pairs.series if variogram is None else variogram
        return self._pairs.draw(self._stationary, name, variogram, ax)

    def plot_left_out(self, *, ax: Axes | None = None) -> Axes:
        """Plot how well each station is predicted from the others.

        For time series, the plot shows each station's error against the error that the kernel
        expects. With one value for each station, it shows that value against its prediction.
        """
        return draw_left_out(self.stations, self.rmse, ax)


def fit_kernel(
    sites: Any,
    readings: Any,
    kernel: str = "matern",
    nu: float | None = None,
    *,
    length_scale: float | None = None,
    variance: float | None = None,
    nugget: float | None = None,
    geographic: bool | None = None,
    trend: Iterable[Hashable] | None = None,
    anisotropic: bool = False,
    noise: Any = None,
    crs: Any = None,
    **reading: Any,
) -> FittedKernel:
    """Fit a :class:`Kernel` by maximum likelihood, and check it by leaving out each station.

    If the readings are time series, each station has an unknown mean of its own, and the times are
    treated as independent. If each station has only one value, all share one unknown mean. A
    station is left out if its series never changes or it duplicates another. Above 800 stations or
    a million readings, or with very many gaps, a sample is fitted. The result's ``notes`` report
    the fit and any doubts about it.

    Args:
        sites: A DataFrame, a GeoDataFrame, an array or a path, with a row for each station.
        readings: A DataFrame, an array or a path, with a row for each time and a column for each
            station, or with one value for each station. Some readings may be missing. Stations are
            matched to ``sites`` by label, or else by position.
        kernel: ``"matern"``, ``"exponential"`` or ``"gaussian"``.
        nu: The Matérn kernel's smoothness. By default, the most likely of 0.5, 1.5 and 2.5.
        length_scale: If given, the length scale is fixed at this value and is not fitted.
            ``variance`` and ``nugget`` can be fixed in the same way.
        geographic: As for :func:`covariance_from_coordinates`. So is ``crs``.
        trend: Columns of ``sites``, such as ``["elev"]``. The mean is then a constant plus a linear
            function of them, and the fit maximises the restricted likelihood. For time series, that
            function is unknown anew at each time. The result remembers its trend.
        anisotropic: Whether also to fit the ``direction`` in which correlation reaches farthest,
            and the ``ratio`` of the length scale across it to that along it.
        noise: The known variance of each sensor's own noise, as for :meth:`Kernel.covariance`. The
            fitted nugget then leaves it out, so pass it to that method too.
        reading: How to read the readings, as for :func:`covariance_from_observations`: ``missing``,
            ``guess_missing``, ``replace``, ``marks``, ``match_labels``, ``columns``, ``long``,
            ``transpose``, ``label``, ``where``, ``every``, ``log``, ``season``, and the options on
            how the file is written, such as ``sheet``.
    """
    given = {"length_scale": length_scale, "variance": variance, "nugget": nugget, "nu": nu}
    given = {name: value for name, value in given.items() if value is not None}
    requested = Kernel(kernel=kernel, **{"length_scale": 1.0} | given)  # type: ignore[arg-type]
    if nu is not None and requested.kernel != "matern":
        raise InvalidInputError(f"nu is for the Matérn kernel, and not for {kernel!r}.")
    if not isinstance(anisotropic, bool | np.bool_):
        raise InvalidInputError(f"anisotropic must be True or False, not {anisotropic!r}.")
    names = kernel_inputs.trend_names(trend)
    read = readings if isinstance(readings, Readings) else read_readings(readings, **reading)
    if not isinstance(sites, Sites):
        options: dict[str, Any] = {"wanted": read.labels, "crs": crs, "covariates": names or ()}
        sites = read_sites(sites, geographic=geographic, **options)
    sites = sites_of_readings(sites, read)
    if anisotropic and sites.points.shape[1] < 2:
        raise InvalidInputError("anisotropic (--anisotropic) needs sites with two coordinates.")
    sensors = kernel_inputs.sensor_noise(noise, sites, None)[0]
    notes = list(read.notes)
    X, used = sample(sites, read.X, notes)
    stations = sites.take(used)
    held = {name: getattr(requested, name) for name in PARAMETERS if name in given}
    chooses_nu = nu is None and requested.kernel == "matern"
    with blas_threads(len(used)):
        plain = _plain_likelihood(
            stations, X, names, None if sensors is None else sensors[used], notes
        )
        tried = KernelFitParams.smoothnesses if chooses_nu else [requested._stationary.nu]
        fits = [(plain.maximum(smoothness, held), Anisotropy()) for smoothness in tried]
        if anisotropic:
            fits = [best_anisotropy(plain, stations.plane, held, found) for found, _ in fits]
        (best, shape), *others = sorted(fits, key=lambda fit: -fit[0].log_likelihood)
        likelihood = shape.applied(plain, stations.plane)
        left_out = likelihood.left_out(best.model)
        means = likelihood.means(best.model)
        unsettled = checks.unsettled(likelihood, best, [k for k, _ in others], held, left_out)
        advised = advice.on_columns(likelihood, best, stations, list(names or ()))
        if "length_scale" not in held:
            advised += advice.on_length(likelihood, best, read, stations)
        if not anisotropic:
            share = checks.independent_share(left_out.residuals)
            advised += advice.on_direction(likelihood, best, stations, share)
    fitted = best.model._replace(
        nu=best.model.nu if requested.kernel == "matern" else requested.nu, **held
    )
    notes += _description(requested.kernel, fitted, shape, names, likelihood, sites.geographic)
    notes += checks.held_nugget(likelihood, best, fitted.nugget, left_out)
    notes += [
        *checks.accuracy(likelihood, left_out, stations.labels),
        *dict.fromkeys(unsettled.values()),
    ]
    notes += advised + advice.on_skewness(read)
    notes += advice.on_few_stations(len(used), likelihood.shared)
    return FittedKernel(
        kernel=requested.kernel,
        **fitted._asdict(),
        **shape._asdict(),
        trend=names,
        log_likelihood=best.log_likelihood,
        rmse=float(root_mean_square(left_out.residuals)),
        stations=_station_table(likelihood, left_out, means, stations.labels),
        unsettled=tuple(unsettled),
        notes=notes,
        _pairs=Pairs.of(likelihood, means, stations.unit),
        _system=tuple(stations.system),
        _plane=stations.plane if anisotropic else None,
    )


def _plain_likelihood(
    stations: Sites, X: Array, trend: kernel_inputs.Trend, noise: Array | None, notes: list[str]
) -> Likelihood:
    """The likelihood without anisotropy. Times that cannot determine the trend are left out."""
    if (covariates := kernel_inputs.covariates(stations, trend, "stations")) is None:
        return Likelihood(stations.positions, X, None, noise)
    F = orthonormal_trend(covariates)
    if F.shape[1] <= covariates.shape[1]:
        raise InvalidInputError(
            f"Among the stations, the trend's columns {listing(trend or ())} are constant or "
            "depend on each other. Leave one out."
        )
    usable = determines_trend(F, ~np.isnan(X))
    counts = (~np.isnan(X[usable])).sum(axis=0)
    if len(F) < F.shape[1] + 3 or counts.min() < min(len(X), 2):
        raise InvalidInputError(
            f"A trend with {F.shape[1]} coefficients needs {F.shape[1] + 3} or more stations that "
            "have readings at the same times."
        )
    if not usable.all():
        notes.append(
            f"The fit leaves out {(~usable).sum():,} times with too few readings for the trend."
        )
    likelihood = Likelihood(stations.positions, X[usable], F, noise)
    if not likelihood.spread > 1e-14 * np.nanmean(likelihood.Z**2):
        raise InvalidInputError("The trend gives the readings exactly, so no kernel can be fitted.")
    return likelihood


def _description(
    kernel: str,
    fitted: Stationary,
    shape: Anisotropy,
    trend: kernel_inputs.Trend,
    likelihood: Likelihood,
    geographic: bool,
) -> list[str]:
    """Sentences that give the fitted parameters."""
    name = (
        f"a Matérn kernel with nu = {fitted.nu:g}" if kernel == "matern" else f"the {kernel} kernel"
    )
    notes = [
        f"Fitted {name} to {likelihood.gaps.known.sum():,} readings: length scale "
        f"{fitted.length_scale:.4g}{' km' * geographic}, variance {fitted.variance:.4g} and nugget "
        f"{fitted.nugget:.4g}."
    ]
    if shape.ratio < 1:
        notes.append(
            f"That length holds at {shape.direction:.0f}° clockwise from north. Across that "
            f"direction it is {shape.ratio:.2g} times as long."
        )
    if trend is not None:
        linear = f"linear in {listing(trend)}" if trend else "an unknown constant"
        notes.append(f"The mean{' at each time' * (not likelihood.shared)} is {linear}.")
    return notes


def _station_table(
    likelihood: Likelihood, left_out: CrossValidation, means: Array, labels: list[Hashable]
) -> pd.DataFrame:
    """The table ``FittedKernel.stations``."""
    table = {
        "mean": means,
        "rmse": root_mean_square(left_out.residuals, 0),
        "expected": root_mean_square(np.sqrt(left_out.variances), 0),
    }
    if likelihood.shared:
        reading = likelihood.Z[0] + likelihood.centre
        table |= {"reading": reading, "predicted": reading - left_out.residuals[0]}
    return pd.DataFrame(table, pd.Index(labels))
