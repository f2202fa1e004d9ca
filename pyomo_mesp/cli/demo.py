"""The ``demo`` command, which designs a synthetic monitoring network and then extends it.

It first chooses stations by maximum entropy, under a budget and regional quotas, and proves the
choice optimal. It then simulates their readings, fits a kernel, and adds stations on a grid.
"""

from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo

import pyomo_mesp as mesp
from pyomo_mesp.cli import outputs, terminal
from pyomo_mesp.cli.arguments import Arguments
from pyomo_mesp.cli.formats import Presentation
from pyomo_mesp.io.sites import read_sites


class DemoParams:
    """The data of the synthetic problem.

    Attributes:
        candidates: How many sites there are to choose from.
        stations: How many of them to choose.
        budget: The most that the chosen sites may cost in total.
        quota: The fewest stations in each of the four regions.
        days: How many days of readings are simulated.
        spacing: The spacing, in kilometres, of the grid on which stations are added.
        added: How many stations are added.
        true_kernel: The parameters of the kernel that gives the covariance and the readings.
        time_limit: The seconds allowed for the proof.
    """

    candidates = 40
    stations = 12
    budget = 48
    quota = 2
    days = 365
    spacing = 5
    added = 4
    true_kernel: dict[str, Any] = {"length_scale": 25, "nugget": 0.02}
    time_limit = 600


def candidates() -> pd.DataFrame:
    """Random sites in a 100 km square, each with a region and a cost that rises with remoteness."""
    points = np.random.default_rng(1).uniform(0, 100, (DemoParams.candidates, 2))
    sites = pd.DataFrame(points, [f"S{i + 1:02}" for i in range(DemoParams.candidates)], ["x", "y"])
    sites["cost"] = 1 + np.hypot(sites.x - 40, sites.y - 45).astype(int) // 10
    sites["region"] = ["SN"[int(y > 50)] + "WE"[int(x > 50)] for x, y in points]
    return sites


def network(sites: pd.DataFrame) -> Any:
    """The Pyomo model that chooses sites by entropy, within the budget and the regional quotas."""
    covariance = mesp.covariance_from_coordinates(sites[["x", "y"]], **DemoParams.true_kernel)
    m = pyo.ConcreteModel()
    m.design = mesp.EntropyBlock(covariance=covariance, s=DemoParams.stations)
    x = m.design.x
    m.budget = pyo.Constraint(expr=sum(int(sites.cost[i]) * x[i] for i in x) <= DemoParams.budget)
    m.quota = pyo.ConstraintList()
    for members in sites.groupby("region").groups.values():
        m.quota.add(sum(x[i] for i in members) >= DemoParams.quota)
    m.goal = pyo.Objective(expr=m.design.entropy, sense=pyo.maximize)
    return m


def extension(stations: pd.DataFrame) -> str:
    """Fit a kernel to simulated readings of the stations, and choose new sites on a grid.

    Returns the report to print.
    """
    root = np.linalg.cholesky(mesp.covariance_from_coordinates(stations, **DemoParams.true_kernel))
    readings = np.random.default_rng(2).normal(size=(DemoParams.days, len(stations))) @ root.T
    kernel = mesp.fit_kernel(stations, readings)
    grid = mesp.candidate_grid(stations, DemoParams.spacing)
    m = pyo.ConcreteModel()
    m.design = mesp.VarianceBlock(
        covariance=kernel.covariance(grid, given=stations), s=DemoParams.added
    )
    m.goal = pyo.Objective(expr=m.design.variance, sense=pyo.minimize)
    new = mesp.heuristic(m).selected
    before, after = (max(mesp.evaluate(m, sites).errors.values()) for sites in ([], new))
    places = ", ".join(f"({x:.0f}, {y:.0f})" for x, y in grid.loc[new].to_numpy())
    return (
        f"\nAfter {DemoParams.days} days of synthetic readings, "
        f"add {DemoParams.added} stations on a grid of {len(grid)} "
        f"cells:\n  {'fitted':<12}length scale {kernel.length_scale:.1f} km, where the truth is "
        f"{DemoParams.true_kernel['length_scale']}\n  {'new sites':<12}{places}\n"
        f"  {'error':<12}the largest standard error falls from {before:.2f} to {after:.2f}\n"
    )


def run(args: Arguments) -> None:
    """Print the bounds, the optimal network and its extension, and draw it if ``--plot`` is set."""
    sites = candidates()
    model = network(sites)
    terminal.show(
        f"A synthetic monitoring network: choose {DemoParams.stations} of "
        f"{DemoParams.candidates} sites, for a cost of "
        f"at most {DemoParams.budget},\n"
        f"with at least {DemoParams.quota} in each of four regions.\n\n"
        "Certified linx bounds on the entropy (lower is tighter):\n"
    )
    for scaling in ("none", "ordinary", "generalized"):
        terminal.show(f"  scaling {scaling:<12}{mesp.bound(model, scaling=scaling).value:11.6f}\n")
    # The time limit is not expected to be reached. Having one lets the search start without waiting
    # for Numba to compile, which matters just after installation.
    best = mesp.solve(model, time_limit=DemoParams.time_limit)
    chosen = sites.loc[best.selected]
    counts = ", ".join(f"{k} {n}" for k, n in chosen.groupby("region").size().items())
    terminal.show(f"\n{best!r}\n  {'cost':<12}{chosen.cost.sum()}\n  {'regions':<12}{counts}\n")
    terminal.show(extension(chosen[["x", "y"]]))
    if args.plot:
        outputs.draw(args, Presentation(best, sites.index.tolist(), read_sites(sites)))
