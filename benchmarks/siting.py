"""Adding stations to a network: are the new sites good ones, and how long does the fit take?"""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from common import DATA, main, timed

import pyomo_mesp as mesp
from pyomo_mesp.io.sites import read_sites
from pyomo_mesp.siting.baselines import Baselines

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


def colorado_table():
    """The 213 stations that have a mean spring maximum, in °C."""
    path = DATA / "real" / "colorado_sites.csv"
    return pd.read_csv(path, index_col="site", dtype={"site": str}).dropna()


def error_at(rest, given, column, kernel):
    """The root mean square error of predicting ``rest`` from the stations ``given``."""
    problem = mesp.Problem(kernel.covariance(rest, given=given), 1)
    return mesp.evaluate(problem, [], readings=pd.concat([given, rest])[column]).rmse


def mean_and_error(values):
    return f"{np.mean(values):.3f} ± {np.std(values, ddof=1) / np.sqrt(len(values)):.3f}"


def models():
    """A trend in elevation (target: 0.9 °C), and anisotropy in Swiss rainfall (target: 57.5)."""
    draws = [colorado_table().sample(frac=1, random_state=seed) for seed in range(10)]
    for trend in (None, ["elev"]):
        kernels = [mesp.fit_kernel(k[:40], k["tmax_mam"][:40], trend=trend) for k in draws]
        errors = [
            error_at(k[40:], k[:40], "tmax_mam", own) for k, own in zip(draws, kernels, strict=True)
        ]
        print(f"Colorado, 40 stations predict 173, trend {trend}: {mean_and_error(errors)}")
    table = pd.read_csv(DATA / "real" / "sic97.csv", index_col=0)
    given, rest = table[table["given"] == 1], table[table["given"] == 0]
    for anisotropic in (False, True):
        kernel = mesp.fit_kernel(given, given["rainfall"], anisotropic=anisotropic)
        error = error_at(rest, given, "rainfall", kernel)
        print(f"Switzerland, 100 gauges predict 367, anisotropic {anisotropic}: {error:.1f}")


def colorado():
    """Fit to 30 stations, add 10 of 90, and predict 93 others in °C. Twenty draws."""
    table = colorado_table()
    for trend in (None, ["elev"]):
        errors = {name: [] for name in ("none", "ours", "space-filling", "random")}
        for draw in range(20):
            shuffled = table.sample(frac=1, random_state=draw)
            old, offered, rest = shuffled[:30], shuffled[30:120], shuffled[120:]
            kernel = mesp.fit_kernel(old, old["tmax_mam"], trend=trend)
            model = pyo.ConcreteModel()
            covariance = kernel.covariance(shuffled[30:], given=old)
            model.design = mesp.VarianceBlock(covariance=covariance, s=ADDED, targets=rest.index)
            rivals = Baselines(*(read_sites(k).positions for k in (old, offered, rest)), ADDED)
            rng = np.random.default_rng(draw)
            networks = {
                "none": [offered[:0]],
                "ours": [offered.loc[mesp.heuristic(model).selected]],
                "space-filling": [offered.iloc[rivals.space_filling().added]],
                "random": [offered.iloc[rivals.random(rng).added] for _ in range(10)],
            }
            for name, choices in networks.items():
                stations = (pd.concat([old, added]) for added in choices)
                errors[name].append(
                    np.mean([error_at(rest, k, "tmax_mam", kernel) for k in stations])
                )
        print(f"trend {trend}: error, and its excess over ours, each with its standard error")
        for name, own in errors.items():
            excess = np.subtract(own, errors["ours"])
            print(f"  {name:14}{mean_and_error(own)}   {mean_and_error(excess)}", flush=True)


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
    main([noaa, models, colorado, fits])
