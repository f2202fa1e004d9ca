"""Models with under a million subsets: python benchmarks/brute_force.py

Each is timed beside NumPy's determinants of all its subsets, with compiled code loaded. All are
synthetic.
"""

import itertools
from math import comb

import numpy as np
import pyomo.environ as pyo
from common import main, matern, sites, timed

from pyomo_mesp import DOptimalBlock, EntropyBlock, InformationBlock, compiled, solve

BLOCKS = {
    "entropy": lambda n, **given: EntropyBlock(covariance=matern(sites(n, 1), 0.3), **given),
    "unchosen": lambda n, **given: InformationBlock(covariance=matern(sites(n, 1), 0.3), **given),
    "targets": lambda n, **given: InformationBlock(
        covariance=matern(sites(n + 9, 1), 0.3), targets=range(n, n + 9), **given
    ),
    "design": lambda n, **given: DOptimalBlock(
        candidates=np.random.default_rng(1).normal(size=(n, 3)), **given
    ),
}


def model(name, shape, n, s):
    m, cost = pyo.ConcreteModel(), np.random.default_rng(0).uniform(1, 5, n)
    m.a, m.rules = BLOCKS[name](n, s=s), pyo.ConstraintList()
    x, goal = np.array(list(m.a.x.values())), m.a.component(m.a._output)
    if shape != "plain":
        best = solve(m).value
    if shape == "floor":
        m.rules.add(goal >= best - 0.1 * max(abs(best), 1))
        goal = -cost @ x
    elif shape == "worst":
        m.b, m.t = EntropyBlock(covariance=matern(sites(n, 2), 0.3), x=m.a.x), pyo.Var()
        m.rules.add(m.t <= goal - best)
        m.rules.add(m.t <= m.b.entropy - solve(model("entropy", "plain", n, s)).value)
        goal = m.t
    elif shape == "opening":
        m.open = pyo.Var(range(6), domain=pyo.Binary)
        for k in range(6):
            m.rules.add(x[k::6].sum() <= 1000 * m.open[k])
        goal -= 0.05 * sum(m.open.values())
    m.goal = pyo.Objective(expr=goal, sense=pyo.maximize)
    return m


def with_numpy(n, s):
    C, every = (
        matern(sites(n, 1)),
        itertools.chain.from_iterable(itertools.combinations(range(n), s)),
    )
    for S in np.array_split(np.fromiter(every, np.int32).reshape(-1, s), 100):
        np.linalg.slogdet(C[S[:, :, None], S[:, None]])


def small():
    """each criterion alone, under a floor, as the worst of two, and with opening variables"""
    for n, s in ((180, 3), (43, 5), (22, 11)):
        theirs = timed(with_numpy, n, s)[1]
        print(f"{s} of {n}: {comb(n, s):,} subsets, which NumPy values in {theirs:.2f} s")
        for name in BLOCKS:
            times = []
            for shape in ("plain", "floor", "worst", "opening"):
                found, seconds = timed(solve, model(name, shape, n, s), time_limit=30)
                assert found.status == "optimal"
                times.append(f"{shape} {seconds:.2f} s ({seconds / theirs:.1f})")
            print(f"  {name}: {', '.join(times)}", flush=True)


if __name__ == "__main__":
    compiled.load()
    main([small])
