"""Proofs for the entropy: python benchmarks/proofs.py [--yardstick FILE] [SECTION ...]

FILE is a module with a rival's solve([C], s, optimum) and small(C, s), timed in the same run.
Compiled code is loaded first. The sections from reach on run only when named.
"""

import os

import numpy as np
from common import (
    DATA,
    FEASIBLE,
    kernel,
    main,
    matern,
    matrix,
    peak_megabytes,
    side_constraints,
    sites,
    siting_rules,
    timed,
)
from rivals import RIVAL, ratio
from scipy.spatial.distance import cdist

from pyomo_mesp import Problem, bound, compiled, covariance_from_coordinates, heuristic, solve

LIMIT = float(os.environ.get("MESP_TIME_LIMIT", 600))
MEMORY = float(os.environ.get("MESP_MEMORY_LIMIT", 4))
HITS = []


def real(name):
    if name == "noaa":
        return np.load(DATA / "real" / "noaa132.npy")
    file, length = {
        "meuse": ("meuse.csv", 300),
        "no2": ("gstat_no2.csv", 100),
        "metr": ("metr_la_locations.csv", 5),
    }[name]
    found = covariance_from_coordinates(DATA / "real" / file, length_scale=length, nugget=0.05)
    return found.to_numpy()


def prove(title, *data, limit=60.0, repeat=1):
    """Prints the start of a line. The heuristic is scored on each that is proven."""
    found, seconds = timed(solve, problem := Problem(*data), time_limit=limit, repeat=repeat)
    line = f"{title}, s = {data[1]}: {found.value:.6f}, {seconds:.3f} s"
    if found.status == "optimal":
        rough, quick = timed(heuristic, problem)
        HITS.append(rough.value > found.value - 2e-6)
        line += f"; heuristic {max(found.value - rough.value, 0):.4f} short in {quick:.1f} s"
    else:
        line += f", NOT PROVEN, gap {found.gap:.3f}"
    print(line, end="", flush=True)
    return found, seconds


def tables():
    """kernels, real sites and n = 124; a rival is handed the optimum"""
    distances, nugget = cdist(sites(100), sites(100)), 0.01 * np.eye(100)
    for title, *data in (
        *(("kernel 100", kernel(100), s) for s in (20, 30, 50)),
        ("length 0.4", matern(sites(100), 0.4), 30),
        ("exponential", np.exp(-distances / 0.3) + nugget, 30),
        ("Gaussian", np.exp(-0.5 * (distances / 0.15) ** 2) + nugget, 30),
        ("kernel 150", kernel(150), 45),
        ("kernel 200", kernel(200), 60),
        ("meuse", real("meuse"), 40),
        ("no2", real("no2"), 18),
        ("n = 124", matrix(124), 60),
        ("n = 124, constrained", matrix(124), 70, *side_constraints(124)),
    ):
        (found, seconds), (C, s, *rows) = prove(title, *data), data
        if RIVAL:
            (value, proven, *_), theirs = timed(RIVAL.solve, [C], s, found.value, *rows)
            assert not proven or abs(value - found.value) < 2e-5
        print(ratio(seconds, theirs, 0.5) if RIVAL else "")


def few():
    """few picks, best of three"""
    for title, *data in (
        *(("kernel 100", kernel(100), s) for s in (5, 10)),
        *(("metr", real("metr"), s) for s in (3, 6)),
        ("meuse", real("meuse"), 8),
    ):
        found, seconds = prove(title, *data, repeat=3)
        if RIVAL:
            (value, _), theirs = timed(RIVAL.small, *data, repeat=3)
            assert abs(value - found.value) < 2e-6
        print(ratio(seconds, theirs, 1) if RIVAL else "")


def series(instances):
    times = []
    for title, *data in instances:
        times.append(prove(title, *data)[1])
        print()
    print(f"total {sum(times):.1f} s, slowest {max(times):.1f} s (target: 60)")


def hundred():
    """kernel 100 at every fifth s, without and with a budget and a minimum distance"""
    C, sizes = kernel(100), range(5, 100, 5)
    series(("kernel 100", C, s) for s in sizes)
    series(("with rules", C, s, *siting_rules(sites(100), s)) for s in sizes)


def networks():
    """two real networks"""
    series((name, real(name), s) for name, s in (("noaa", 30), ("metr", 52)))


def variety():
    """other seeds, length scales and layouts, all synthetic"""
    rng = np.random.default_rng(5)
    grid = np.mgrid[:10, :10].reshape(2, -1).T / 9
    clumps = np.repeat(rng.random((8, 2)), 15, axis=0) + 0.06 * rng.normal(size=(120, 2))
    families = {
        **{f"seed {k}": matern(sites(120, k)) for k in (1, 2, 3)},
        **{f"length {k}": matern(sites(120, 4), k) for k in (0.05, 0.3, 1.0)},
        "10 by 10 grid": matern(grid),
        "clustered": matern(clumps),
        "three dimensions": matern(sites(100, 6, 3), 0.25),
    }
    series((title, C, len(C) * k // 10) for title, C in families.items() for k in (2, 4))


def fifths():
    """every fifth s of the benchmark matrices, and n = 2000"""
    groups = {
        f"n = {n}{', constrained' * ruled}": [
            (matrix(n), s, *(side_constraints(n) if ruled else ()))
            for s in range(5, n, 5)
            if s in FEASIBLE[n] or not ruled
        ]
        for n in (63, 90, 124)
        for ruled in (False, True)
    }
    groups["n = 2000"] = [(matrix(2000), s) for s in (20, 40, 60, 80)]
    for title, group in groups.items():
        found, times = zip(*(timed(solve, Problem(*data)) for data in group), strict=True)
        assert all(own.status == "optimal" for own in found)
        print(
            f"{title}: {len(group)} in {sum(times):.1f} s, slowest {max(times):.1f} s", flush=True
        )


def reach():
    """kernels at s = 0.3 n, up to the first size that runs out of time"""
    for n in range(300, 1001, 100):
        found = prove(f"kernel {n}", kernel(n), 3 * n // 10, limit=LIMIT)[0]
        print(f"; peak {peak_megabytes():.0f} MB")
        if found.status != "optimal":
            break


def large_kernel(n, seed, limit):
    """Prints one line on a kernel at s = 0.3 n, under any MESP_MEMORY_LIMIT in gigabytes."""
    problem = Problem(matern(sites(n, seed)), 3 * n // 10)
    found, seconds = timed(solve, problem, time_limit=limit, memory_limit=MEMORY)
    ending = f"proven by {found.method}" if found.method else f"gap {found.gap:.2f}"
    print(
        f"kernel {n}, seed {seed}: {found.value:.6f}, {ending}, {seconds:.0f} s, "
        f"peak so far {peak_megabytes():.0f} MB. {found.message}",
        flush=True,
    )


def thousand():
    """kernel 1,000 at s = 300 on three seeds (aim: two minutes each)"""
    for seed in (11, 12, 13):
        large_kernel(1000, seed, LIMIT)


def fifteen_hundred():
    """kernel 1,500 at s = 450 (aim: half an hour)"""
    large_kernel(1500, 11, 3 * LIMIT)


def two_thousand():
    """kernel 2,000 at s = 600: how far the search gets"""
    large_kernel(2000, 11, LIMIT)


def stopped():
    """what a short time limit leaves on large problems, and how well the limit is kept"""
    for title, C, s, limit in (
        ("n = 2000", matrix(2000), 400, 10),
        ("kernel 1500", kernel(1500), 20, 2),
    ):
        found, seconds = timed(solve, Problem(C, s), time_limit=limit)
        ddfact, theirs = timed(bound, Problem(C, s), "ddfact", "none")
        print(
            f"{title}, s = {s}: gap {found.gap:.2f} after {seconds:.1f} of {limit} s; "
            f"DDFact alone leaves {ddfact.value - found.value:.2f} in {theirs:.1f} s"
        )


if __name__ == "__main__":
    compiled.load()
    solve(Problem(kernel(40), 12))
    if RIVAL:
        RIVAL.solve([kernel(30)], 8, -5.0)
    main(
        [tables, few, hundred, networks, variety, fifths, stopped],
        [reach, thousand, fifteen_hundred, two_thousand],
    )
    print(f"\nheuristic: at the optimum on {sum(HITS)} of {len(HITS)} (target: 90%)")
