"""Pictures of a fit: against the readings' own covariances, and with each station left out."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from pyomo_mesp.covariances.likelihood import Likelihood
from pyomo_mesp.covariances.stationary import Stationary
from pyomo_mesp.plots import figures as plots
from pyomo_mesp.support.arrays import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_DOTS = 3000
_BINS = 14


class Pairs(NamedTuple):
    """For each two stations, over the times that they share.

    Attributes:
        semivariances: Half of the mean square of their difference.
        series: Whether those are many times, or one.
        unit: That of the distances, if it is known.
    """

    distances: Array
    covariances: Array
    semivariances: Array
    series: bool
    unit: str

    @classmethod
    def of(cls, likelihood: Likelihood, means: Array, unit: str) -> Pairs:
        Z = np.nan_to_num(likelihood.Z + likelihood.centre - means)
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
        values = self.semivariances if variogram else self.covariances
        across = "distance" + f" ({self.unit})" * bool(self.unit)
        ax = plots.axes(ax, across, "semivariance" if variogram else "covariance")
        # A single product says nothing by itself.
        if self.series:
            some = np.random.default_rng(0).permutation(len(values))[:_MOST_DOTS]
            style = {"s": 7, "color": plots.REST, "alpha": 0.5, "linewidths": 0}
            ax.scatter(self.distances[some], values[some], label="two stations", **style)  # type: ignore[arg-type]
        # One field shows little of the longer half of its distances.
        far = max(self.distances.max() / (1 if self.series else 2), np.median(self.distances))
        distances = self.distances[self.distances <= far]
        values = values[self.distances <= far]
        # Narrower at short distances, which decide the errors.
        bins = np.minimum(_BINS * (distances / far) ** (2 / 3), _BINS - 1).astype(int)
        used = (counts := np.bincount(bins)) > 0
        x, y = (np.bincount(bins, v)[used] / counts[used] for v in (distances, values))
        area = 12 + 50 * counts[used] / counts.max()
        ax.scatter(x, y, area, color=plots.FOUND, zorder=3, label="mean by distance")
        curve = model.at(h := np.linspace(0, far, 200))
        curve = model.variance + model.nugget - curve if variogram else curve
        ax.plot(h, curve, color=plots.BOUND, linewidth=2, label=name)
        ax.update_datalim([(0, 0)])
        ax.autoscale_view()
        ax.set_xlim(left=0)
        ax.legend(frameon=False, loc="lower right" if variogram else "best")
        return ax


def draw_left_out(stations: pd.DataFrame, rmse: float, ax: Axes | None) -> Axes:
    """The stations that are farthest from the diagonal are named."""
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
    for i in np.argsort(-np.abs(y - x).to_numpy())[:3]:
        name = plots.verbatim(stations.index[i])
        place = (x.iloc[i], y.iloc[i])
        ax.annotate(name, place, (4, 3), textcoords="offset points", size=8)
    ax.margins(0.1)
    ax.legend(frameon=False, title=f"root mean square error {rmse:.3g}", alignment="left")
    return ax
