"""A synthetic monitoring network, from a Pyomo model to a proven design."""

from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from pyomo_mesp import EntropyBlock, bound, covariance_from_coordinates, solve
from pyomo_mesp.cli import outputs, terminal
from pyomo_mesp.cli.formats import Answer
from pyomo_mesp.cli.parser import Arguments
from pyomo_mesp.io.sites import read_sites

CANDIDATES, STATIONS, BUDGET, QUOTA = 40, 12, 48, 2


def candidates() -> pd.DataFrame:
    """Sites on a square of 100 km, where the remote ones cost more."""
    points = np.random.default_rng(1).uniform(0, 100, (CANDIDATES, 2))
    sites = pd.DataFrame(points, [f"S{i + 1:02}" for i in range(CANDIDATES)], ["x", "y"])
    sites["cost"] = 1 + np.hypot(sites.x - 40, sites.y - 45).astype(int) // 10
    sites["region"] = ["SN"[int(y > 50)] + "WE"[int(x > 50)] for x, y in points]
    return sites


def network(sites: pd.DataFrame) -> Any:
    covariance = covariance_from_coordinates(sites[["x", "y"]], length_scale=25, nugget=0.02)
    m = pyo.ConcreteModel()
    m.design = EntropyBlock(covariance=covariance, s=STATIONS)
    x = m.design.x
    m.budget = pyo.Constraint(expr=sum(int(sites.cost[i]) * x[i] for i in x) <= BUDGET)
    m.quota = pyo.ConstraintList()
    for members in sites.groupby("region").groups.values():
        m.quota.add(sum(x[i] for i in members) >= QUOTA)
    m.goal = pyo.Objective(expr=m.design.entropy, sense=pyo.maximize)
    return m


def run(args: Arguments) -> None:
    sites = candidates()
    model = network(sites)
    terminal.show(
        f"A synthetic monitoring network: choose {STATIONS} of {CANDIDATES} sites, for a cost of "
        f"at most {BUDGET},\nwith at least {QUOTA} in each of four regions.\n\n"
        "Certified linx bounds on the entropy (lower is tighter):\n"
    )
    for scaling in ("none", "ordinary", "generalized"):
        terminal.show(f"  scaling {scaling:<12}{bound(model, scaling=scaling).value:11.6f}\n")
    best = solve(model)
    chosen = sites.loc[best.selected]
    counts = ", ".join(f"{k} {n}" for k, n in chosen.groupby("region").size().items())
    terminal.show(f"\n{best!r}\n  {'cost':<12}{chosen.cost.sum()}\n  {'regions':<12}{counts}\n")
    if args.plot:
        outputs.draw(args, Answer(best, sites.index.tolist(), read_sites(sites)))
