"""Few picks on a fine grid, with and without the chains: python benchmarks/cells.py [SECTION ...]

The covariances are synthetic: a Matern 3/2 kernel with a nugget of 0.05, on the unit square.
"""

import os
import time
from unittest.mock import patch

import numpy as np
from common import main, peak_megabytes

from pyomo_mesp import Problem, compiled, covariance_from_coordinates, solve
from pyomo_mesp.methods import registry

LIMIT = float(os.environ.get("MESP_TIME_LIMIT", 60))


def cells(k, length=0.3):
    centres = (np.mgrid[:k, :k].reshape(2, -1).T + 0.5) / k
    return covariance_from_coordinates(centres, length_scale=length, nugget=0.05)


def compare(title, problem):
    others = [kind for kind in registry.EXACT_METHODS if kind.name != "chains"]
    for how, methods in (("with", registry.EXACT_METHODS), ("without", others)):
        with patch.object(registry, "EXACT_METHODS", methods):
            began, found = time.process_time(), solve(problem, time_limit=LIMIT)
        print(
            f"{title}, {how}: {found.status}, {found.value:.6f}, gap {found.gap:.3f}, "
            f"{time.process_time() - began:.1f} processor s, peak so far {peak_megabytes():.0f} MB",
            flush=True,
        )


def few():
    """up to a dozen picks"""
    compare("20 by 20, s = 10", Problem(cells(20), 10))
    compare("15 by 15, s = 12", Problem(cells(15), 12))
    costs = np.random.default_rng(0).integers(1, 10, (1, 400))
    compare("20 by 20, s = 10, with a budget", Problem(cells(20), 10, costs, [20]))


def twenty():
    """too many for the chains"""
    compare("20 by 20, s = 20", Problem(cells(20), 20))
    compare("15 by 15, length 0.2, s = 20", Problem(cells(15, 0.2), 20))


if __name__ == "__main__":
    compiled.load()
    main([few, twenty])
