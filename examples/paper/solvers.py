"""Interior-point against active-set solvers, on unscaled DDFact without side constraints.

To see each iterate, this calls the solvers through the package's private protocol.
"""

import time
from importlib.util import find_spec

import numpy as np
import pandas as pd
from tqdm import tqdm

from pyomo_mesp.bounds import registry
from pyomo_mesp.bounds.solvers import ipopt, newton, slsqp, trust_constr
from pyomo_mesp.bounds.solvers.nlp import NLP
from pyomo_mesp.covariances.dense import Covariance
from pyomo_mesp.criteria.entropy.criterion import Entropy
from pyomo_mesp.problem.region import Region
from pyomo_mesp.support.limits import Limits

# The first three are interior-point methods, and SLSQP is an active-set method.
SOLVERS = {"newton": newton, "cyipopt": ipopt, "trust-constr": trust_constr, "slsqp": slsqp}
# A solver has converged at its first iterate whose own cut proves it to be this near the optimum.
ACCURACY = 1e-4


def measure(solver, relaxation, seconds):
    n, s = relaxation.n, relaxation.s
    psi, iterates, began = np.zeros(n), [], time.monotonic()

    def record(x):
        iterates.append((time.monotonic() - began, x.clip(0, 1)))

    nlp = NLP(relaxation, psi, Region.free(n, s), np.full(n, s / n), record)
    solver.maximise(nlp, Limits(deadline=began + seconds))
    zeros, converged = [], False
    for taken, x in iterates:  # noqa: B007
        # The tolerance of MATLAB's rank, which the paper used.
        zeros.append(x.min() <= n * np.spacing(x.max()))
        point = relaxation.at(x, psi)
        cut = point.cut()
        gap = cut.constant + np.sort(cut.slope)[-s:].sum() - point.value
        if converged := abs(gap) <= ACCURACY and abs(x.sum() - s) <= ACCURACY:
            break
    return {
        "seconds": taken if converged else time.monotonic() - began,
        "converged": converged,
        "boundary": np.mean(zeros) if zeros else np.nan,
    }


def run(benchmarks):
    rows, limit = [], 0.5 if benchmarks.quick else 2.0
    names = [name for name in SOLVERS if name != "cyipopt" or find_spec("cyipopt")]
    for n in benchmarks.orders:
        covariance = Covariance(benchmarks.covariance(n))
        sizes = benchmarks.sizes(5, n - 5, slow=True)
        for s in tqdm(sizes, f"solvers, n = {n}", leave=False, disable=None):
            for name in names:
                found = measure(
                    SOLVERS[name], registry.build("ddfact", Entropy(covariance), s), limit
                )
                rows.append({"n": n, "s": s, "solver": name} | found)
    return pd.DataFrame(rows)


def report(rows, folder):
    times = rows.seconds.where(rows.converged)
    rows = rows.assign(wins=times <= 1.05 * times.groupby([rows.n, rows.s]).transform("min"))
    table = rows.groupby(["n", "solver"], sort=False)[["seconds", "converged", "wins", "boundary"]]
    return table.mean().rename(columns=lambda name: name + ", share" * (name != "seconds"))
