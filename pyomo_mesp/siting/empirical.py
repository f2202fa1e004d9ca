"""Plots that compare a fitted kernel (a covariance function of distance) with the readings.

One shows the kernel beside the empirical covariances of pairs of stations. The other shows how well
each station is predicted when it is left out.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from pyomo_mesp.covariances.likelihood import Likelihood
from pyomo_mesp.covariances.stationary import Stationary
from pyomo_mesp.covariances.trend import without_trend
from pyomo_mesp.plots import figures as plots
from pyomo_mesp.support.arrays import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class EmpiricalPlotParams:
    """The sizes of the plot of covariance against distance.

    Attributes:
        most_dots: The most pairs of stations that are drawn. A random sample is taken of more.
        distance_bins: The number of ranges of distance over which the pairs are averaged.
    """

    most_dots = 3000
    distance_bins = 14


class Pairs(NamedTuple):
    """Empirical statistics for each pair of stations, over the times at which both have a reading.

    Attributes:
        distances: The distance between the two stations, stretched by any anisotropy.
        covariances: The mean product of their readings, after each station's mean and any trend are
            subtracted.
        semivariances: Half of the mean square difference between those centred readings.
        series: Whether the stations have readings at many times, and not just one value each.
        unit: The unit of the distances, or "" if it is unknown.
    """

    distances: Array
    covariances: Array
    semivariances: Array
    series: bool
    unit: str

    @classmethod
    def of(cls, likelihood: Likelihood, means: Array, unit: str) -> Pairs:
        """Compute the statistics from the readings in ``likelihood`` and the stations' means.

        Pairs that share no time are left out.
        """
        Z = np.nan_to_num(likelihood.Z + likelihood.centre - means)
        if likelihood.trend is not None and not likelihood.shared:
            Z = without_trend(likelihood.trend, Z, likelihood.gaps.known)
        known = likelihood.gaps.known.astype(float)
        upper = np.triu_indices(Z.shape[1], 1)
        squares = (Z**2).T @ known
        shared = (counts := (known.T @ known)[upper]) > 0
        covariances, halves = (
            M[upper][shared] / counts[shared] for M in (Z.T @ Z, (squares + squares.T) / 2)
        )
        distances = likelihood.distances[shared]
        return cls(distances, covariances, halves - covariances, not likelihood.shared, unit)

    def draw(self, model: Stationary, name: str, variogram: bool, ax: Axes | None) -> Axes:
        """Plot the pairs' covariances against distance, with the curve of the kernel ``model``.

        With ``variogram``, plot the semivariances. ``name`` labels the curve in the legend.
        """
        values = self.semivariances if variogram else self.covariances
        x_label = "distance" + f" ({self.unit})" * bool(self.unit)
        ax = plots.axes(ax, x_label, "semivariance" if variogram else "covariance")
        # Draw the individual pairs only for time series. With one value for each station, a pair's
        # covariance is a single product, which is too noisy to show.
        if self.series:
            sample = np.random.default_rng(0).permutation(len(values))[
                : EmpiricalPlotParams.most_dots
            ]
            style = {"s": 7, "color": plots.REST, "alpha": 0.5, "linewidths": 0}
            ax.scatter(self.distances[sample], values[sample], label="two stations", **style)  # type: ignore[arg-type]
        # With one value for each station, the estimates at long distances are unreliable. So stop
        # at half of the greatest distance, or at the median distance if that is greater.
        max_distance = max(
            self.distances.max() / (1 if self.series else 2), np.median(self.distances)
        )
        distances = self.distances[self.distances <= max_distance]
        values = values[self.distances <= max_distance]
        # The bins are narrower at short distances, which matter most for the errors of prediction.
        bins = np.minimum(
            EmpiricalPlotParams.distance_bins * (distances / max_distance) ** (2 / 3),
            EmpiricalPlotParams.distance_bins - 1,
        ).astype(int)
        used = (counts := np.bincount(bins)) > 0
        x, y = (np.bincount(bins, v)[used] / counts[used] for v in (distances, values))
        area = 12 + 50 * counts[used] / counts.max()
        ax.scatter(x, y, area, color=plots.FOUND, zorder=3, label="mean by distance")
        curve = model.at(h := np.linspace(0, max_distance, 200))
        curve = model.variance + model.nugget - curve if variogram else curve
        ax.plot(h, curve, color=plots.BOUND, linewidth=2, label=name)
        ax.update_datalim([(0, 0)])
        ax.autoscale_view()
        ax.set_xlim(left=0)
        ax.legend(frameon=False, loc="lower right" if variogram else "best")
        return ax


def draw_left_out(stations: pd.DataFrame, rmse: float, ax: Axes | None) -> Axes:
    """Plot the leave-one-out check, with a point for each row of ``FittedKernel.stations``.

    With one value for each station, the plot shows the reading against its prediction. For time
    series, it shows the actual error against the error that the kernel expects. The three stations
    that are farthest from the diagonal are named.
    """
    if "predicted" in stations:
        x = stations["predicted"]
        y = stations["reading"]
        ax = plots.axes(ax, "predicted from the other stations", "reading")
    else:
        x = stations["expected"]
        y = stations["rmse"]
        ax = plots.axes(ax, "error that the kernel expects", "error from the other stations")
    ax.scatter(x, y, 22, color=plots.FOUND, alpha=0.75, linewidths=0, label="a station, left out")
    ax.axline(
        (x.mean(), x.mean()), slope=1, color=plots.BOUND, linewidth=2, label="equal", zorder=0.9
    )
    worst = np.argsort(-np.abs(y - x).to_numpy())[:3]
    names = [plots.verbatim(label) for label in stations.index[worst]]
    plots.name_points(ax, np.column_stack((x, y))[worst], names)
    ax.margins(0.1)
    ax.legend(frameon=False, title=f"root mean square error {rmse:.3g}", alignment="left")
    return ax
