"""Branch and bound on a Dask cluster: pip install ".[dask]". The data are synthetic.

For a cluster that is already running, use ``Client(address)``. Its workers need this package.
"""

import numpy as np
from dask.distributed import Client, LocalCluster

from pyomo_mesp import Problem, covariance_from_coordinates, solve

points = np.random.default_rng(5).uniform(0, 100, (40, 2))
problem = Problem(covariance_from_coordinates(points, length_scale=25, nugget=0.05), s=12)

# Dask starts its workers by importing this file.
if __name__ == "__main__":
    cluster = LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        # Even with no dashboard the scheduler serves HTTP, by default on every interface.
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    )
    with cluster, Client(cluster) as client:
        print(solve(problem, executor=client))
