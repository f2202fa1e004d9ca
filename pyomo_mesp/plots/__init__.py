"""Plots of results. They need matplotlib, which is imported only when a plot is drawn."""

# Pickles from earlier releases name these functions as members of this module.
from pyomo_mesp.plots.figures import (
    plot_entropy,
    plot_gap_decrease,
    plot_gaps,
    plot_scaling,
    plot_search,
)
from pyomo_mesp.plots.maps import plot_sites

__all__ = [
    "plot_entropy",
    "plot_gap_decrease",
    "plot_gaps",
    "plot_scaling",
    "plot_search",
    "plot_sites",
]
