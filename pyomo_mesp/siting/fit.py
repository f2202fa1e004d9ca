"""``fit_kernel``: fit a covariance function of distance to the readings of existing stations.

The kernel has a length scale, a variance, a *nugget* (the variance of each reading's own noise)
and, if it is a Matérn kernel, a smoothness nu. X is the matrix of readings, with a row for each
time, a column for each station, and NaN for gaps.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from pyomo_mesp.covariances.gaps import Gaps
from pyomo_mesp.covariances.likelihood import PARAMETERS, Likelihood
from pyomo_mesp.covariances.twins import equal_rows
from pyomo_mesp.io.coordinates import Kernel
from pyomo_mesp.io.sites import Sites, read_sites
from pyomo_mesp.io.stations import read_readings, sites_of_readings
from pyomo_mesp.io.tables.readings import Readings
from pyomo_mesp.siting import checks
from pyomo_mesp.siting.empirical import Pairs, draw_left_out
from pyomo_mesp.support.arrays import Array, Indices
from pyomo_mesp.support.blas import blas_threads
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.messages import listing
from pyomo_mesp.support.results import root_mean_square

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class KernelFitParams:
    """The choices that the fit tries, and the sizes beyond which it uses a sample of the data.

    Attributes:
        smoothnesses: The values of nu that are tried. For these the Matérn kernel has a closed
            form, which is far quicker on a grid of candidates than a Bessel function.
        most_stations: With more stations than this, a sample of the stations is used.
        most_readings: With more entries in X than this, a sample of the times is used.
        most_gap_entries: The times are also sampled if the matrices that correct the likelihood for
            missing readings would have more entries than this in all.
    """

    smoothnesses = 0.5, 1.5, 2.5
    most_stations = 800
    most_readings = 1_000_000
    most_gap_entries = 1_000_000


def _result_field(**settings: Any) -> Any:
    """A dataclass field for a result of the fit. Comparisons and the repr leave it out."""
    return field(compare=False, repr=False, **settings)


@dataclass(frozen=True, kw_only=True)
class FittedKernel(Kernel):
    """A :class:`Kernel` that was fitted to readings, with the diagnostics of the fit.

    Attributes:
        log_likelihood: The log-likelihood of the readings, with the stations' means at their most
            likely values.
        rmse: The root mean square error of predicting each station from the others.
        stations: A row for each station, with its ``mean``, its own ``rmse``, and the error that is
            ``expected`` under the kernel. If each station has only one value, there are also
            columns for that ``reading`` and for the value ``predicted`` from the other stations.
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

    def plot(self, *, variogram: bool | None = None, ax: Axes | None = None) -> Axes:
        """Plot the kernel and the readings' empirical covariances against distance.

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
    **reading: Any,
) -> FittedKernel:
    """Fit a :class:`Kernel` by maximum likelihood, and check it by leaving out each station.

    If the readings are time series, each station has an unknown mean of its own, and the times are
    treated as independent. If each station has only one value, all share one unknown mean. The
    result's ``notes`` report the fit and any doubts about it.

    Args:
        sites: A DataFrame, an array or the path of a table, with a row for each station.
        readings: A DataFrame, an array or a path, with a row for each time and a column for each
            station, or with one value for each station. Some readings may be missing. Stations are
            matched to ``sites`` by label, or else by position.
        kernel: ``"matern"``, ``"exponential"`` or ``"gaussian"``.
        nu: The Matérn kernel's smoothness. By default, the most likely of 0.5, 1.5 and 2.5.
        length_scale: If given, the length scale is fixed at this value and is not fitted.
            ``variance`` and ``nugget`` can be fixed in the same way.
        geographic: As for :func:`covariance_from_coordinates`.
        reading: How to read the readings, as for :func:`covariance_from_observations`: ``missing``,
            ``columns``, ``long``, ``transpose``, ``label``, ``where``, ``every``, and the file's
            dialect.
    """
    given = {"length_scale": length_scale, "variance": variance, "nugget": nugget, "nu": nu}
    given = {name: value for name, value in given.items() if value is not None}
    requested = Kernel(kernel=kernel, **{"length_scale": 1.0} | given)  # type: ignore[arg-type]
    if nu is not None and requested.kernel != "matern":
        raise InvalidInputError(f"nu is for the Matérn kernel, and not for {kernel!r}.")
    read = readings if isinstance(readings, Readings) else read_readings(readings, **reading)
    if not isinstance(sites, Sites):
        sites = read_sites(sites, geographic=geographic, wanted=read.labels)
    sites = sites_of_readings(sites, read)
    notes = list(read.notes)
    X, used = _sample(sites, read.X, notes)
    held = {name: getattr(requested, name) for name in PARAMETERS if name in given}
    chooses_nu = nu is None and requested.kernel == "matern"
    with blas_threads(len(used)):
        likelihood = Likelihood(sites.positions[used], X)
        tried = KernelFitParams.smoothnesses if chooses_nu else [requested._stationary.nu]
        maxima = [likelihood.maximum(smoothness, held) for smoothness in tried]
        best, *others = sorted(maxima, key=lambda maximum: -maximum.log_likelihood)
        left_out = likelihood.left_out(best.model)
        means = likelihood.means(best.model)
        unsettled = checks.unsettled(likelihood, best, others, held, left_out)
    fitted = best.model._replace(
        nu=best.model.nu if requested.kernel == "matern" else requested.nu, **held
    )
    labels = [sites.labels[i] for i in used]
    unit = "km" * sites.geographic
    shape = f"a Matérn kernel with nu = {fitted.nu:g}"
    notes.append(
        f"Fitted {shape if requested.kernel == 'matern' else f'the {requested.kernel} kernel'} to "
        f"{likelihood.count:,} readings: length scale {fitted.length_scale:.4g}"
        f"{' km' * sites.geographic}, variance {fitted.variance:.4g} and nugget "
        f"{fitted.nugget:.4g}."
    )
    notes += checks.held_nugget(likelihood, best, fitted.nugget, left_out)
    table = {
        "mean": means,
        "rmse": root_mean_square(left_out.residuals, 0),
        "expected": np.sqrt(np.nanmean(left_out.variances, axis=0)),
    }
    if likelihood.shared:
        table |= {"reading": X[0], "predicted": X[0] - left_out.residuals[0]}
    return FittedKernel(
        kernel=requested.kernel,
        **fitted._asdict(),
        log_likelihood=best.log_likelihood,
        rmse=float(root_mean_square(left_out.residuals)),
        stations=pd.DataFrame(table, pd.Index(labels)),
        unsettled=tuple(unsettled),
        notes=notes
        + checks.accuracy(likelihood, left_out, labels)
        + [*dict.fromkeys(unsettled.values())],
        _pairs=Pairs.of(likelihood, means, unit),
    )


def _sample(sites: Sites, X: Array, notes: list[str]) -> tuple[Array, Indices]:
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
    if (count := len(used)) > KernelFitParams.most_stations:
        # Sample stations together with their three nearest neighbours. That keeps the short
        # distances, which determine the nugget and the smoothness.
        close = KDTree(points[used]).query(points[used][rng.permutation(count)], 4)[1]
        kept = np.sort(pd.unique(close.ravel())[: KernelFitParams.most_stations])
        X = X[:, kept]
        used = used[kept]
        notes.append(
            f"The fit and its check use a sample of {len(used)} of the {count:,} stations."
        )
    share = min(
        KernelFitParams.most_readings / X.size,
        KernelFitParams.most_gap_entries / max(Gaps(~np.isnan(X)).entries, 1),
    )
    if (times := max(int(share * len(X)), 50)) < len(X):
        notes.append(f"The fit and its check use a sample of {times:,} of the {len(X):,} times.")
        X = X[np.sort(rng.permutation(len(X))[:times])]
        leave_out((~np.isnan(X)).sum(axis=0) < 2, "with too few readings in that sample")
    if len(X) > 1 and (~np.isnan(X)).sum(axis=1).max() < 2:
        raise InvalidInputError("No two stations have a reading at the same time.")
    return X, used
