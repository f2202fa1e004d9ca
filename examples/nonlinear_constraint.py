"""A budget that must hold with 95% probability: a square root in x. The data are synthetic."""

import numpy as np
import pyomo.environ as pyo

from pyomo_mesp import EntropyBlock, bound, covariance_from_coordinates, solve

rng = np.random.default_rng(2)
C = covariance_from_coordinates(rng.uniform(0, 100, (16, 2)), length_scale=30, nugget=0.05)
mean, deviation = rng.uniform(2, 6, 16), rng.uniform(0.2, 2, 16)  # independent normal costs

m = pyo.ConcreteModel()
m.design = EntropyBlock(covariance=C, s=5)
x = m.design.x
expected = sum(mean[i] * x[i] for i in x)
spread = pyo.sqrt(sum((deviation[i] * x[i]) ** 2 for i in x))
m.budget = pyo.Constraint(expr=expected + 1.645 * spread <= 23)

relaxed, best = bound(m), solve(m)
print(relaxed, best, sep="\n")
