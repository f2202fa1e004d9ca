"""Reading station files: python benchmarks/files.py [SECTION ...]"""

import multiprocessing
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
from common import DATA, main, peak_megabytes, timed
from fields import field, with_outages
from threadpoolctl import threadpool_limits

from pyomo_mesp import InvalidInputError, Problem, covariance_from_observations, solve


def apart(function, *arguments, **settings):
    """In a process of its own, so that its peak memory is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments, **settings).result()


def _measure(path, **options):
    with threadpool_limits(1):
        C, seconds = timed(covariance_from_observations, path, **options)
        peak = peak_megabytes()
        bare = timed(pd.read_csv, path, sep=r"\s+" if path.suffix == ".dat" else ",")[1]
    stopped = ", stopped early" * any("stopped" in note for note in C.attrs["notes"])
    return (
        f"{path.name} ({path.stat().st_size / 2**20:.0f} MB): {len(C)} stations, {seconds:.1f} s"
        f"{stopped}, {seconds / bare:.1f} times pandas.read_csv; peak {peak:.0f} MB"
    )


def _write(folder):
    days = pd.date_range("1990-01-01", periods=10_000, name="date")
    X, names = field(500, len(days), 0).round(2), [f"S{j:03}" for j in range(500)]
    scattered = np.where(np.random.default_rng(0).random(X.shape) < 0.1, np.nan, X)
    tables = {"complete": X, "outages": with_outages(X, 250, 0.2, 0)[0], "scattered": scattered}
    for name, values in tables.items():
        pd.DataFrame(values, days, names).to_csv(folder / f"{name}.csv")
    long = pd.DataFrame(X, days, names).melt(var_name="site", ignore_index=False)
    long.to_csv(folder / "long.csv")
    return [*tables, "long"]


def large():
    """500 synthetic stations by 10,000 days: whole, with 10% gaps of two kinds, and as 5e6 rows"""
    with tempfile.TemporaryDirectory() as folder:
        for name in apart(_write, Path(folder)):
            print(apart(_measure, Path(folder) / f"{name}.csv"), flush=True)


def _write_clocks(path):
    """Each station reports once an hour, at a second of its own choosing."""
    rng, hours = np.random.default_rng(0), pd.date_range("2024-01-01", periods=4400, freq="h")
    times = hours.repeat(500) + pd.to_timedelta(48 * rng.integers(0, 75, 500 * len(hours)), "s")
    sites = np.tile([f"S{j:03}" for j in range(500)], len(hours))
    values = field(500, len(hours), 0).round(2).ravel()
    pd.DataFrame({"time": times, "site": sites, "value": values}).to_csv(path, index=False)


def _refusal(path):
    with threadpool_limits(1):
        start = time.process_time()
        try:
            covariance_from_observations(path)
        except InvalidInputError as error:
            return f"refused in {time.process_time() - start:.1f} s: {error}"
    return "not refused"


def clocks():
    """500 synthetic stations in 2.2e6 rows with 330,000 distinct times: refused, then hourly"""
    with tempfile.TemporaryDirectory() as folder:
        apart(_write_clocks, path := Path(folder) / "clocks.csv")
        print(apart(_refusal, path), flush=True)
        print(apart(_measure, path, every="1h"), flush=True)


def real():
    """published files with gaps"""
    print(apart(_measure, DATA / "real" / "beijing_pm25.txt"))
    print(apart(_measure, DATA / "real" / "noaa_Tmax_1990.dat", missing=[-9999]))


def outages():
    """entropy lost against the complete data's optimum: 12 of 48 synthetic stations, ten seeds"""
    for days, stations, share in (
        (365, 8, 0.1),
        (365, 48, 0.1),
        (365, 8, 0.5),
        (40, 8, 0.1),
        (365, 8, 0.9),
    ):
        losses = {"em": [], "mean": []}
        for seed in range(10):
            X = field(48, days, seed)
            C, gappy = np.cov(X.T), with_outages(X, stations, share, seed)[0]
            best = solve(Problem(C, 12)).value
            for gaps, lost in losses.items():
                S = solve(Problem(covariance_from_observations(gappy, gaps=gaps), 12)).selected
                lost.append(best - np.linalg.slogdet(C[np.ix_(S, S)])[1])
        shown = "; ".join(f"{k} {np.mean(v):.3f}, at most {max(v):.3f}" for k, v in losses.items())
        print(f"{days} days, {stations} stations down for {share:.0%}: {shown}", flush=True)


if __name__ == "__main__":
    main([large, clocks, real, outages])
