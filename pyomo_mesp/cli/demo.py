"""A synthetic monitoring network, from a Pyomo model to a proven design, and its extension."""

from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo

import pyomo_mesp as mesp
from pyomo_mesp.cli import outputs, terminal
from pyomo_mesp.cli.formats import Presentation
from pyomo_mesp.cli.parser import Arguments
from pyomo_mesp.io.sites import read_sites

CANDIDATES = 40
STATIONS = 12
BUDGET = 48
QUOTA = 2
DAYS = 365
SPACING = 5
ADDED = 4
TRUTH: dict[str, Any] = {"length_scale": 25, "nugget": 0.02}
_PATIENCE = 600


def candidates() -> pd.DataFrame:
    """Sites on a square of 100 km, where the remote ones cost more."""
    points = np.random.default_rng(1).uniform(0, 100, (CANDIDATES, 2))
    sites = pd.DataFrame(points, [f"S{i + 1:02}" for i in range(CANDIDATES)], ["x", "y"])
    sites["cost"] = 1 + np.hypot(sites.x - 40, sites.y - 45).astype(int) // 10
    sites["region"] = ["SN"[int(y > 50)] + "WE"[int(x > 50)] for x, y in points]
    return sites


def network(sites: pd.DataFrame) -> Any:
    covariance = mesp.covariance_from_coordinates(sites[["x", "y"]], **TRUTH)
    m = pyo.ConcreteModel()
    m.design = mesp.EntropyBlock(covariance=covariance, s=STATIONS)
    x = m.design.x
    m.budget = pyo.Constraint(expr=sum(int(sites.cost[i]) * x[i] for i in x) <= BUDGET)
    m.quota = pyo.ConstraintList()
    for members in sites.groupby("region").groups.values():
        m.quota.add(sum(x[i] for i in members) >= QUOTA)
    m.goal = pyo.Objective(expr=m.design.entropy, sense=pyo.maximize)
    return m


def extension(stations: pd.DataFrame) -> str:
    """Fit a kernel to a year of the stations' synthetic readings, and add sites on a grid."""
    root = np.linalg.cholesky(mesp.covariance_from_coordinates(stations, **TRUTH))
    readings = np.random.default_rng(2).normal(size=(DAYS, len(stations))) @ root.T
    kernel = mesp.fit_kernel(stations, readings)
    grid = mesp.candidate_grid(stations, SPACING)
    m = pyo.ConcreteModel()
    m.design = mesp.VarianceBlock(covariance=kernel.covariance(grid, given=stations), s=ADDED)
    m.goal = pyo.Objective(expr=m.design.variance, sense=pyo.minimize)
    new = mesp.heuristic(m).selected
    before, after = (max(mesp.evaluate(m, sites).errors.values()) for sites in ([], new))
    places = ", ".join(f"({x:.0f}, {y:.0f})" for x, y in grid.loc[new].to_numpy())
    return (
        f"\nAfter {DAYS} days of synthetic readings, add {ADDED} stations on a grid of {len(grid)} "
        f"cells:\n  {'fitted':<12}length scale {kernel.length_scale:.1f} km, where the truth is "
        f"{TRUTH['length_scale']}\n  {'new sites':<12}{places}\n"
        f"  {'error':<12}the largest standard error falls from {before:.2f} to {after:.2f}\n"
    )


def run(args: Arguments) -> None:
    sites = candidates()
    model = network(sites)
    terminal.show(
        f"A synthetic monitoring network: choose {STATIONS} of {CANDIDATES} sites, for a cost of "
        f"at most {BUDGET},\nwith at least {QUOTA} in each of four regions.\n\n"
        "Certified linx bounds on the entropy (lower is tighter):\n"
    )
    for scaling in ("none", "ordinary", "generalized"):
        terminal.show(f"  scaling {scaling:<12}{mesp.bound(model, scaling=scaling).value:11.6f}\n")
    # With a time limit, a new install does not wait for the compiler.
    best = mesp.solve(model, time_limit=_PATIENCE)
    chosen = sites.loc[best.selected]
    counts = ", ".join(f"{k} {n}" for k, n in chosen.groupby("region").size().items())
    terminal.show(f"\n{best!r}\n  {'cost':<12}{chosen.cost.sum()}\n  {'regions':<12}{counts}\n")
    terminal.show(extension(chosen[["x", "y"]]))
    if args.plot:
        outputs.draw(args, Presentation(best, sites.index.tolist(), read_sites(sites)))
