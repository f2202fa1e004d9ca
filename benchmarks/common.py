"""Data, timing and printing for the benchmarks."""

import json
import os
import resource
import sys
import time
from pathlib import Path

import numpy as np
from scipy.io import loadmat

from pyomo_mesp import Bound, Problem, Solution, heuristic

DATA = Path(os.environ.get("MESP_BENCHMARK_DATA", Path(__file__).parents[2] / "shared" / "data"))
# The sizes at which the side constraints admit a subset.
FEASIBLE = {63: range(3, 53), 90: range(4, 88), 124: range(11, 111)}


def matrix(n):
    if not (DATA / f"data{n}.mat").exists():
        sys.exit(f"data{n}.mat is not in {DATA}. Set MESP_BENCHMARK_DATA to its folder.")
    return loadmat(DATA / f"data{n}.mat")["C"]


def side_constraints(n):
    found = loadmat(DATA / f"linconstr{n}.mat")
    return found["A"].astype(float), found["b"].astype(float).ravel()


def problem(n, s, constrained=False):
    return Problem(matrix(n), s, *(side_constraints(n) if constrained else ()))


def sites(n, seed=11, dimensions=2):
    return np.random.default_rng(seed).random((n, dimensions))


def matern(points, length=0.15, nugget=0.01):
    r = np.sqrt(3) * np.linalg.norm(points[:, None] - points, axis=2) / length
    return (1 + r) * np.exp(-r) + nugget * np.eye(len(points))


def kernel(n):
    """A synthetic Matern 3/2 covariance on random sites in the unit square."""
    return matern(sites(n))


def with_targets(n, k):
    """The like on n random sites and then the centres of k by k cells, with more noise."""
    cells = (np.mgrid[:k, :k].reshape(2, -1).T + 0.5) / k
    return matern(np.vstack((sites(n, 0), cells)), 0.2, 0.05)


def siting_rules(points, s):
    """A minimum distance and a budget, as A and b. A greedy subset shows that they can be met."""
    n, distances = len(points), np.linalg.norm(points[:, None] - points, axis=2)
    costs, chosen, gaps = np.random.default_rng(3).integers(1, 10, n), [0], distances[0].copy()
    while len(chosen) < s:
        chosen.append(int((gaps / costs**0.25).argmax()))
        gaps = np.minimum(gaps, distances[chosen[-1]])
    least = (distances[np.ix_(chosen, chosen)] + 9 * np.eye(s)).min()
    i, j = np.triu(distances < least, 1).nonzero()
    A = np.vstack((np.eye(n)[i] + np.eye(n)[j], costs))
    return A, np.append(np.ones(len(i)), costs[chosen].sum())


def uniform_runs(n, m, most, seed=0):
    """Synthetic candidates, and how often each may be run."""
    rng = np.random.default_rng(seed)
    return rng.random((n, m)), rng.integers(1, most + 1, n)


def timed(function, *arguments, repeat=1, **settings):
    """The result, and the least wall-clock time over the repeats."""
    best = np.inf
    for _ in range(repeat):
        began = time.perf_counter()
        result = function(*arguments, **settings)
        best = min(best, time.perf_counter() - began)
    record(function, result)
    return result, best


def record(function, result):
    """Append a solution or a bound to the file that MESP_RESULTS names, for ``releases.py``.

    The results of ``heuristic`` are left out, since some scripts call it only after a proof.
    """
    path = os.environ.get("MESP_RESULTS")
    if path and isinstance(result, Solution | Bound) and function is not heuristic:
        fields = {
            name: getattr(result, name, None) for name in ("status", "value", "bound", "work")
        }
        with open(path, "a") as file:
            print(json.dumps(fields), file=file)


def peak_megabytes():
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (2**20 if sys.platform == "darwin" else 2**10)


def main(sections, optional=()):
    """Run the sections named on the command line, or all but the optional ones, on one thread."""
    from threadpoolctl import threadpool_limits

    named = {section.__name__: section for section in (*sections, *optional)}
    if unknown := set(sys.argv[1:]) - set(named):
        sys.exit(f"Unknown section {unknown.pop()}. Choose from {', '.join(named)}.")
    for section in [named[name] for name in sys.argv[1:]] or sections:
        print(f"\n{section.__name__}: {section.__doc__}", flush=True)
        with threadpool_limits(1):
            section()
