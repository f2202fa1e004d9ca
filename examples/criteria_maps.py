"""The same synthetic sites under each criterion: python examples/criteria_maps.py [PICTURE]"""

import sys

import numpy as np
import pyomo.environ as pyo
from matplotlib.figure import Figure

from pyomo_mesp import (
    DOptimalBlock,
    EntropyBlock,
    InformationBlock,
    covariance_from_coordinates,
    solve,
)

sites = np.random.default_rng(4).random((50, 2))
towns = np.array([(0.25, 0.3), (0.35, 0.45), (0.2, 0.55), (0.7, 0.7), (0.5, 0.2)])
joint = covariance_from_coordinates(np.vstack((sites, towns)), length_scale=0.25, nugget=0.05)
C, (u, v) = joint.iloc[:50, :50], sites.T
blocks = {
    "Entropy": EntropyBlock(covariance=C, s=8),
    "Information about the unchosen": InformationBlock(covariance=C, s=8),
    "Information about five towns": InformationBlock(covariance=joint, s=8, targets=range(50, 55)),
    "D-optimal, for a quadratic trend": DOptimalBlock(
        candidates=np.column_stack((u**0, u, v, u * u, u * v, v * v)), s=8
    ),
}

figure = Figure((7.5, 8), layout="constrained")
for ax, (title, block) in zip(figure.subplots(2, 2).flat, blocks.items(), strict=True):
    model = pyo.ConcreteModel()
    model.design = block
    found = solve(model)
    print(f"{title}: {found.status}, {found.selected}")
    ax.scatter(u, v, s=14, color="0.7", label="candidate")
    ax.scatter(*sites[found.selected].T, s=70, color="C0", label="chosen")
    if "towns" in title:
        ax.scatter(*towns.T, s=70, color="C1", marker="x", label="town")
        figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    ax.set(title=title, aspect=1, xticks=[], yticks=[])
figure.savefig(sys.argv[1] if sys.argv[1:] else "criteria.png", dpi=90)
