"""Site stations under a budget, regional quotas and exclusions. The data are synthetic."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from pyomo_mesp import EntropyBlock, covariance_from_coordinates

rng = np.random.default_rng(0)
sites = pd.DataFrame(rng.uniform(0, 100, (18, 2)), list("ABCDEFGHIJKLMNOPQR"), ["x", "y"])
sites["cost"] = rng.integers(2, 9, len(sites))
sites["region"] = np.where(sites.y > 50, "north", "south")
C = covariance_from_coordinates(sites, length_scale=30, nugget=0.05)

m = pyo.ConcreteModel()
m.design = EntropyBlock(covariance=C, s=6)
x = m.design.x
m.budget = pyo.Constraint(expr=sum(sites.cost[i] * x[i] for i in x) <= 24)
m.quota = pyo.ConstraintList()
for members in sites.groupby("region").groups.values():
    m.quota.add(sum(x[i] for i in members) >= 3)
x["B"].fix(0)  # no permit
m.one_of = pyo.Constraint(expr=x["A"] + x["F"] <= 1)  # they would share a power line
m.goal = pyo.Objective(expr=m.design.entropy, sense=pyo.maximize)

results = pyo.SolverFactory("mesp").solve(m)
pyo.assert_optimal_termination(results)
chosen = [i for i in x if x[i].value > 0.5]
print(sites.loc[chosen].round(1))
print(f"Entropy {m.design.entropy.value:.4f}, cost {sites.cost[chosen].sum()}")
