"""Measurements for a rotary packed bed, at 25 budgets: python benchmarks/rotary_bed.py

Fourteen quantities have sensitivities to five parameters at 110 times. A sensor reads a quantity
at every time. A sample reads it once, and needs that quantity's kit.
"""

import sys
import time

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from common import DATA, main

from pyomo_mesp import DOptimalBlock, solve

FOLDER = DATA / "rotary"
# The price of each quantity's sensor, of its kit, and of a sample.
SENSORS = {
    0: 1000, 1: 1000, 2: 500, 3: 7000, 4: 1000, 5: 1000, 6: 500, 7: 7000, 8: 1000, 9: 1000, 10: 1000
}  # fmt: skip
KITS, SAMPLE = {3: 100, 7: 100, 11: 500, 12: 500, 13: 500}, 100
# The most samples of one quantity and in all, and the fewest time steps between two.
EACH, TOTAL, APART = 5, 20, 5


def model(Q, budget):
    """``Q[q, t]`` has the sensitivities of quantity q at time t."""
    m, times = pyo.ConcreteModel(), range(Q.shape[1])
    matrices = [Q[q].T @ Q[q] for q in SENSORS] + [np.outer(a, a) for q in KITS for a in Q[q]]
    m.design = DOptimalBlock(matrices=np.array(matrices), s=None, prior=1e-4)
    x = iter(m.design.x.values())
    sensor, sample = {q: next(x) for q in SENSORS}, {(q, t): next(x) for q in KITS for t in times}
    m.kit = pyo.Var(list(KITS), domain=pyo.Binary)
    m.each = pyo.Constraint(
        list(KITS), rule=lambda m, q: sum(sample[q, t] for t in times) <= EACH * m.kit[q]
    )
    m.apart = pyo.Constraint(
        times, rule=lambda m, t: sum(sample[q, u] for q in KITS for u in times[t : t + APART]) <= 1
    )
    m.total = pyo.Constraint(expr=sum(sample.values()) <= TOTAL)
    m.either = pyo.Constraint(
        [q for q in KITS if q in SENSORS], rule=lambda m, q: sensor[q] + m.kit[q] <= 1
    )
    cost = sum(SENSORS[q] * sensor[q] for q in SENSORS) + sum(KITS[q] * m.kit[q] for q in KITS)
    m.budget = pyo.Constraint(expr=cost + SAMPLE * sum(sample.values()) <= budget)
    m.goal = pyo.Objective(expr=m.design.information, sense=pyo.maximize)
    return m


def budgets():
    """processor seconds to build and solve, against the best known and the published values"""
    if not FOLDER.exists():
        sys.exit(f"rotary/ is not in {DATA}. Set MESP_BENCHMARK_DATA to its folder.")
    Q = pd.read_csv(FOLDER / "Q110_scale.csv", index_col=0).to_numpy().reshape(14, 110, 5)
    known, met, proven, total = pd.read_csv(FOLDER / "results.csv"), 0, 0, 0.0
    for row in known.itertuples():
        began = time.process_time()
        found = solve(model(Q, row.budget), time_limit=60)
        seconds, closed = time.process_time() - began, found.status == "optimal" and found.certified
        met += found.value >= row.best_known - 1e-6
        proven, total = proven + closed, total + seconds
        ending = "proven" if closed else f"bound {found.bound:.6f}"
        print(
            f"{row.budget}: {found.value:.6f}, {ending}, {found.nodes} nodes, {seconds:.2f} s; "
            f"best known {row.best_known:.6f}, published {row.published:.6f}",
            flush=True,
        )
    print(
        f"{met} best known (target: {len(known)}), {proven} proven (target: 22), {total:.1f} s "
        f"(target: 120; published: {known.published_seconds.sum():,.0f})"
    )


if __name__ == "__main__":
    main([budgets])
