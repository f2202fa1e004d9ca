"""The prediction errors before and after a subset of sites is measured, in the readings' units.

A *standard error* is the conditional standard deviation at a site, as the covariance implies it.
*Held-out readings* are real data from ``--holdout``, on which the actual error is measured.
*Targets* are sites to predict that cannot be chosen. *Stations* are sites that already exist.
"""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from pyomo_mesp.api.prediction import Predictor
from pyomo_mesp.cli import inputs
from pyomo_mesp.cli.parser import Arguments
from pyomo_mesp.cli.siting import Network
from pyomo_mesp.covariances.form import CovarianceForm
from pyomo_mesp.covariances.likelihood import Likelihood
from pyomo_mesp.io import cells
from pyomo_mesp.io.stations import read_readings
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.messages import listing
from pyomo_mesp.support.results import root_mean_square


class AccuracyParams:
    """The cost model that estimates how long the standard errors take to compute.

    Attributes:
        flops_per_entry: The cost of evaluating one entry of a kernel, in floating-point operations
            of a matrix product.
        flops_per_second: The assumed speed of a matrix product.
    """

    flops_per_entry = 600
    flops_per_second = 2e10


class Accuracy:
    """The prediction errors without the selected sites ("before") and with them ("after").

    Attributes:
        table: The standard errors ``error_before`` and ``error_after``, with a row for each site.
        unchosen: A mask of the table's rows that are not selected.
        summary: A "before" and an "after" value for each of these keys. ``typical`` is the root
            mean square standard error and ``largest`` is the maximum, both over the targets or, if
            there are none, over the unchosen sites. ``held_out``, if present, is the root mean
            square error on the held-out readings of all the unchosen sites.
        note: A warning about the held-out error, or "".
    """

    def __init__(self, predictor: Predictor, selected: list[Hashable]) -> None:
        labels = pd.Index(predictor.covariance.labels, tupleize_cols=False)
        before = predictor.standard_errors([])
        after = predictor.standard_errors(selected)
        self.table = pd.DataFrame({"error_before": before, "error_after": after}, labels)
        self.unchosen = ~labels.isin(selected)
        pair = self.table.to_numpy()[predictor.predicted(selected)]
        self._heading = f"At the {len(pair):,} {'target' if predictor.targets else 'other place'}"
        self._heading += "s" * (len(pair) != 1)
        found = {"typical": root_mean_square(pair, 0), "largest": pair.max(axis=0, initial=0)}
        rmse, self.note = predictor.rmse(selected)
        if rmse is not None:
            found["held_out"] = np.array([predictor.rmse(selected, use_chosen=False)[0], rmse])
        self.summary = {
            name: dict(zip(("before", "after"), pair.tolist(), strict=True))
            for name, pair in found.items()
        }

    def __str__(self) -> str:
        names = {
            "typical": "standard error, typical",
            "largest": "standard error, largest",
            "held_out": "error on held-out readings",
        }
        lines = [f"{self._heading:<30}{'before':>10}{'after':>10}"]
        for name, pair in self.summary.items():
            lines.append(f"  {names[name]:<28}{pair['before']:>#10.4g}{pair['after']:>#10.4g}")
        return "\n".join(lines) + "\n"


def seconds_for(covariance: CovarianceForm, s: int) -> float:
    """Estimate the seconds needed to compute all standard errors when s sites are chosen."""
    return covariance.n * s * (s + AccuracyParams.flops_per_entry) / AccuracyParams.flops_per_second


def held_out(
    args: Arguments, covariance: CovarianceForm, network: Network | None, notes: list[str]
) -> Any:
    """Read ``--holdout`` as a DataFrame with a column for each site that it has readings for.

    ``network`` holds the existing stations and their fitted kernel, if stations are being added. If
    only those stations have held-out readings, no choice of new sites can be tested. The result is
    then None, and a note reports the kernel's leave-one-out error on the readings.

    Sentences for the user are appended to ``notes``.
    """
    options = inputs.reading_options(args)
    shared = ["missing", "guess_missing", "long", "transpose", "where", "every"]
    shared += ["replace", "marks", "match_labels"]
    if args.observations:
        shared += ["label", "header", "variable", "encoding", "decimal"]
        shared += ["columns"] * (len(options.get("columns", ())) == 1)
    options = {name: options[name] for name in shared if name in options}
    with inputs.prefixed_errors("holdout"):
        read = read_readings(args.holdout, **options | inputs.table_options(args, "holdout_"))
    notes += [f"{args.holdout}: {inputs.prefix_flags(note, 'holdout')}" for note in read.notes]
    labels = covariance.with_given().labels
    if len({str(label) for label in labels}) < len(labels):
        raise InvalidInputError(
            "A candidate has the label of a station, so --holdout cannot tell their readings "
            "apart. Give each its own label."
        )
    places = np.array([-1 if i is None else i for i in cells.match(read.labels, labels)])
    if not (known := places >= 0).any():
        raise InvalidInputError(
            f"{args.holdout} has readings for {listing(read.labels)}, but the sites are "
            f"{listing(labels)}. Give both the same labels."
        )
    if not known.all():
        unknown = listing(read.labels[i] for i in (~known).nonzero()[0])
        notes.append(f"{args.holdout}: Left out {unknown}, which are not among the sites.")
    X = read.X[:, known]
    places = places[known]
    if len(X) == 1 and network is not None and "reading" not in network.kernel.stations:
        notes.append(
            f"{args.holdout} has one value a site, so its error includes the differences between "
            "the places' own means. The standard errors do not."
        )
    if args.standardize:
        if len(X) == 1:
            raise InvalidInputError("With --standardize, --holdout needs a series for each site.")
        X = X / np.where((deviations := np.nanstd(X, axis=0, ddof=1)) > 0, deviations, 1)
    if network is None or places.min() < covariance.n:
        return pd.DataFrame(X, columns=[labels[i] for i in places])
    points = network.stations.positions[places - covariance.n]
    if len(np.unique(points, axis=0)) < 2:
        raise InvalidInputError(f"{args.holdout} has readings at only one place.")
    left_out = Likelihood(points, X).left_out(network.kernel._stationary)
    notes.append(
        f"{args.holdout} has readings at no candidate, so it tests the kernel alone. Left out in "
        "turn, a station is predicted with an error of "
        f"{root_mean_square(left_out.residuals):.3g}, "
        f"and the kernel expects {np.sqrt(np.nanmean(left_out.variances)):.3g}."
    )
    return None
