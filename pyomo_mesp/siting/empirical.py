"""The readings' own covariances against distance, and a picture of a kernel beside them."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pyomo_mesp import plots
from pyomo_mesp.covariances.likelihood import Likelihood
from pyomo_mesp.covariances.stationary import Stationary
from pyomo_mesp.results import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_DOTS, _BINS = 3000, 14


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
    def of(cls, likelihood: Likelihood, unit: str) -> Pairs:
        Z, known = np.nan_to_num(likelihood.Z), likelihood.gaps.known.astype(float)
        upper, squares = np.triu_indices(Z.shape[1], 1), (Z**2).T @ known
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
        # Narrower at short distances, which decide the errors.
        far = self.distances.max()
        bins = np.minimum(_BINS * (self.distances / far) ** (2 / 3), _BINS - 1).astype(int)
        used = (counts := np.bincount(bins)) > 0
        x, y = (np.bincount(bins, v)[used] / counts[used] for v in (self.distances, values))
        area = 12 + 50 * counts[used] / counts.max()
        ax.scatter(x, y, area, color=plots.FOUND, zorder=3, label="mean by distance")
        curve = model.at(h := np.linspace(0, far, 200))
        curve = model.variance + model.nugget - curve if variogram else curve
        ax.plot(h, curve, color=plots.BOUND, linewidth=2, label=name)
        ax.update_datalim([(0, 0)])
        ax.autoscale_view()
        ax.set_xlim(left=0)
        ax.legend(frameon=False)
        return ax
