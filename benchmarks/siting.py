"""Adding stations to a network: are the new sites good ones, and how long does the fit take?"""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from common import DATA, main, timed

import pyomo_mesp as mesp

STATIONS, ADDED, DRAWS, RIVALS = 25, 10, 10, 500


def temperatures():
    """The NOAA stations that have readings on 90% of the days, and their daily maxima in °F."""
    X = np.loadtxt(DATA / "real" / "noaa_Tmax_1990.dat")
    number, latitude, longitude = np.loadtxt(DATA / "real" / "noaa_Stationinfo.dat").T
    readings = pd.DataFrame(np.where(X == -9999, np.nan, X), columns=number.astype(int))
    sites = pd.DataFrame({"latitude": latitude, "longitude": longitude}, readings.columns)
    full = readings.notna().mean() >= 0.9
    return sites[full], readings.loc[:, full]


def least_variance(covariance, s):
    m = pyo.ConcreteModel()
    m.design = mesp.VarianceBlock(covariance=covariance, s=s)
    m.goal = pyo.Objective(expr=m.design.variance, sense=pyo.minimize)
    return m


def held_out_error(C, Z, sources):
    """Kriging from the sources that have a reading that day, written apart from the package."""
    rest, total = np.setdiff1d(np.arange(len(C)), sources), 0.0
    patterns, which = np.unique(~np.isnan(Z[:, sources]), axis=0, return_inverse=True)
    for k, known in enumerate(patterns):
        days, used = Z[which.ravel() == k], sources[known]
        weights = np.linalg.solve(C[np.ix_(used, used)], C[np.ix_(used, rest)])
        total += np.nansum((days[:, rest] - days[:, used] @ weights) ** 2)
    return np.sqrt(total / np.count_nonzero(~np.isnan(Z[:, rest])))


def noaa():
    """Fit to 25 random stations and add ten. The error at the rest in °F, against random tens."""
    sites, readings = temperatures()
    Z, n = (readings - readings.mean()).to_numpy(), len(sites)
    print(f"{n} stations, {len(Z):,} days; 'beats' is the share of {RIVALS} random choices")
    print("draw   nu  before  random  best 5%  variance   beats  entropy   beats")
    worst = {"variance": 1.0, "entropy": 1.0}
    for draw in range(DRAWS):
        rng = np.random.default_rng(draw)
        old, new = np.split(rng.permutation(n), [STATIONS])
        kernel = mesp.fit_kernel(sites.iloc[old], readings.iloc[:, old])
        given = kernel.covariance(sites.iloc[new], given=sites.iloc[old])
        C = np.array(kernel.covariance(sites))
        choices = (rng.choice(new, ADDED, replace=False) for _ in range(RIVALS))
        random = np.array([held_out_error(C, Z, np.append(old, k)) for k in choices])
        line = f"{draw:4} {kernel.nu:4} {held_out_error(C, Z, old):7.3f} {np.median(random):7.3f}"
        line += f" {np.quantile(random, 0.05):8.3f}"
        targets = least_variance(given, ADDED), mesp.Problem(given, ADDED)
        for name, target in zip(worst, targets, strict=True):
            chosen = mesp.heuristic(target).selected
            error = held_out_error(C, Z, np.append(old, sites.index.get_indexer(chosen)))
            worst[name] = min(worst[name], beats := (error < random).mean())
            line += f" {error:9.3f} {beats:6.1%}"
        print(line, flush=True)
    print("On the worst draw:", ", ".join(f"{k} beats {v:.1%}" for k, v in worst.items()))


def fits():
    """Seconds for the whole fit: three smoothnesses, the check and the notes."""
    real = DATA / "real"
    for name, arguments, options in (
        ("Beijing", (real / "beijing_latlng.txt", real / "beijing_pm25.txt"), {}),
        ("NOAA", temperatures(), {}),
        ("Meuse", (real / "meuse.csv",) * 2, {"columns": ["log_zinc"]}),
    ):
        kernel, seconds = timed(mesp.fit_kernel, *arguments, **options)
        expected = np.sqrt((kernel.stations["expected"] ** 2).mean())
        print(
            f"{name:8}{len(kernel.stations):4} stations {seconds:5.1f} s, nu = {kernel.nu}, error "
            f"left out {kernel.rmse:.3g}, expected {expected:.3g}"
        )


if __name__ == "__main__":
    main([noaa, fits])
