"""A subset in the units of the readings: each place's standard error, before and after."""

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

# The operations of a matrix product that an entry of a kernel costs, and those done in a second.
_FLOPS_EACH = 600
_FLOPS = 2e10


class Accuracy:
    """What a subset does to the errors.

    Attributes:
        table: ``error_before`` and ``error_after``, for every place by label.
        summary: Before and after, over the targets or else the unchosen places: the ``typical``
            standard error, which is their root mean square, and the ``largest``. Also the error on
            all the unchosen places' ``held_out`` readings.
    """

    def __init__(self, predictor: Predictor, selected: list[Hashable]) -> None:
        labels = pd.Index(predictor.covariance.labels, tupleize_cols=False)
        before = predictor.standard_errors([])
        after = predictor.standard_errors(selected)
        self.table = pd.DataFrame({"error_before": before, "error_after": after}, labels)
        self.unchosen = ~labels.isin(selected)
        pair = self.table.to_numpy()[predictor.predicted(selected)]
        self._where = f"At the {len(pair):,} {'target' if predictor.targets else 'other place'}"
        self._where += "s" * (len(pair) != 1)
        found = {"typical": root_mean_square(pair, 0), "largest": pair.max(axis=0, initial=0)}
        rmse, self.note = predictor.rmse(selected)
        if rmse is not None:
            found["held_out"] = np.array([predictor.rmse(selected, used=False)[0], rmse])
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
        lines = [f"{self._where:<30}{'before':>10}{'after':>10}"]
        for name, pair in self.summary.items():
            lines.append(f"  {names[name]:<28}{pair['before']:>#10.4g}{pair['after']:>#10.4g}")
        return "\n".join(lines) + "\n"


def seconds_for(covariance: CovarianceForm, s: int) -> float:
    """About how long the standard errors of s chosen take."""
    return covariance.n * s * (s + _FLOPS_EACH) / _FLOPS


def held_out(
    args: Arguments, covariance: CovarianceForm, network: Network | None, notes: list[str]
) -> Any:
    """The readings of ``--holdout`` by label, or None if only the stations have any."""
    options = inputs.reading_options(args)
    shared = ["missing", "guess_missing", "long", "transpose", "where", "every"]
    if args.observations:
        shared += ["label", "header", "variable", "encoding", "decimal"]
        shared += ["columns"] * (len(options.get("columns", ())) == 1)
    options = {name: options[name] for name in shared if name in options}
    with inputs.own_flags("holdout"):
        read = read_readings(args.holdout, **options | inputs.table_options(args, "holdout_"))
    notes += [f"{args.holdout}: {inputs.prefixed(note, 'holdout')}" for note in read.notes]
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
        strays = listing(read.labels[i] for i in (~known).nonzero()[0])
        notes.append(f"{args.holdout}: Left out {strays}, which are not among the sites.")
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
    left = Likelihood(points, X).left_out(network.kernel._stationary)
    notes.append(
        f"{args.holdout} has readings at no candidate, so it tests the kernel alone. Left out in "
        f"turn, a station is predicted with an error of {root_mean_square(left.residuals):.3g}, "
        f"and the kernel expects {np.sqrt(np.nanmean(left.variances)):.3g}."
    )
    return None
