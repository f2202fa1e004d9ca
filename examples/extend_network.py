"""What does each new station add to an existing network? The data are synthetic."""

import numpy as np
import pyomo.environ as pyo

from pyomo_mesp import EntropyBlock, covariance_from_coordinates, sweep

points = np.random.default_rng(1).uniform(0, 100, (20, 2))
C = covariance_from_coordinates(points, length_scale=30, nugget=0.05)
existing = [0, 1, 2, 3]

m = pyo.ConcreteModel()
m.design = EntropyBlock(covariance=C, s=len(existing) + 1)  # s counts the old stations too
for i in existing:
    m.design.x[i].fix(1)

table = sweep(m, range(len(existing) + 1, len(existing) + 5), exact=True)
today = np.linalg.slogdet(C.loc[existing, existing]).logabsdet
for row in table.itertuples():
    new = [i for i in row.selected if i not in existing]
    print(f"Add {new}: their entropy given the old stations is {row.value - today:.4f}")
