"""The same at n = 2000: Newton on all variables, against the default, which holds most at zero."""

import pandas as pd
from solvers import measure, report

from pyomo_mesp import Problem, bound
from pyomo_mesp.bounds import registry
from pyomo_mesp.bounds.solvers import newton
from pyomo_mesp.covariances.dense import Covariance
from pyomo_mesp.criteria.entropy.criterion import Entropy

__all__ = ["report", "run"]


def run(benchmarks):
    covariance, rows = Covariance(benchmarks.covariance(63 if benchmarks.quick else 2000)), []
    for s in [10] if benchmarks.quick else range(20, 101, 20)[:: benchmarks.thin]:
        row = {"n": covariance.n, "s": s}
        dense = measure(newton, registry.build("ddfact", Entropy(covariance), s), 300.0)
        found = bound(Problem(covariance, s), "ddfact", "none", progress=False)
        default = {"seconds": found.seconds, "converged": found.status == "optimal"}
        rows += [row | {"solver": "newton"} | dense, row | {"solver": "default"} | default]
    return pd.DataFrame(rows)
