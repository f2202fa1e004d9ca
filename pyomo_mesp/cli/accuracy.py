"""The prediction errors before and after a subset of sites is measured, in the readings' units.

A *standard error* is the conditional standard deviation at a site, as the covariance implies it.
*Held-out readings* are real data from ``--holdout``, on which the actual error is measured.
*Targets* are sites to predict that cannot be chosen. *Stations* are sites that already exist.
"""

from collections.abc import Hashable
from textwrap import fill
from typing import Any

import numpy as np
import pandas as pd

from pyomo_mesp.api.prediction import Predictor
from pyomo_mesp.cli import reading_flags
from pyomo_mesp.cli.arguments import Arguments
from pyomo_mesp.cli.rules import SideConstraints
from pyomo_mesp.cli.siting import Network
from pyomo_mesp.covariances.form import CovarianceForm
from pyomo_mesp.io import cells
from pyomo_mesp.io.stations import read_readings
from pyomo_mesp.siting.advice import on_few_stations
from pyomo_mesp.siting.baselines import Baselines, Choice
from pyomo_mesp.support.arrays import Array, Mask
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.messages import counted, listing
from pyomo_mesp.support.results import root_mean_square


class AccuracyParams:
    """The cost model that estimates how long the standard errors take to compute.

    Attributes:
        flops_per_entry: The cost of evaluating one entry of a kernel, in floating-point operations
            of a matrix product.
        flops_per_second: The assumed speed of a matrix product.
        most_draws: The errors of random sites are the medians over at most this many draws.
        random_seconds: There are fewer draws if they would take longer than this, by that model.
    """

    flops_per_entry = 600
    flops_per_second = 2e10
    most_draws = 21
    random_seconds = 1.0


class Accuracy:
    """The prediction errors of the present network ("before") and of the selected sites ("after").

    Attributes:
        table: The standard errors ``error_before`` and ``error_after``, with a row for each site.
        unchosen: A mask of the table's rows that are not selected.
        summary: A "before" and an "after" value for each of these keys. ``typical`` is the root
            mean square standard error, with any weights, and ``largest`` is the maximum. Both are
            over the sites of ``Predictor.predicted``. ``compare`` adds the
            values "space_filling" and "random" to those two. ``held_out``, if present, is the root
            mean square error on the held-out readings of all the unchosen sites.
        note: A warning about the held-out error, or "".
        is_weighted: Whether the places have unequal weights in the typical error.
        remarks: Sentences to print below the errors.
    """

    def __init__(
        self, predictor: Predictor, selected: list[Hashable], present: list[Hashable]
    ) -> None:
        """``present`` is the subset for "before": all the stations if some close, else empty."""
        self._predictor = predictor
        self._selected = selected
        labels = pd.Index(predictor.covariance.labels, tupleize_cols=False)
        errors = {"before": predictor.standard_errors(present)}
        if not present and predictor.covariance.without_wide_prior() is not predictor.covariance:
            # Without any reading, nothing is known about a trend.
            errors["before"] = np.full(len(labels), np.inf)
        errors["after"] = predictor.standard_errors(selected)
        self.table = pd.DataFrame(errors, labels).add_prefix("error_")
        self.unchosen = ~labels.isin(selected)
        predicted = predictor.predicted(selected)
        noun = "target" if predictor.targets else "other " * (predictor.weights is None) + "place"
        self._heading = f"At the {counted(int(predicted.sum()), noun)}"
        self.summary: dict[str, dict[str, float]] = {"typical": {}, "largest": {}}
        for when, own in errors.items():
            self._record(when, [self._summed_up(own, predicted)])
        rmse, self.note = predictor.rmse(selected)
        if rmse is not None:
            before = predictor.rmse(selected, using=present)[0]
            self.summary["held_out"] = {
                "before": np.nan if before is None else before,
                "after": rmse,
            }
        weights = predictor.weights
        self.is_weighted = weights is not None and bool(np.ptp(weights[weights > 0]))
        self.remarks = self._remarks_on_weights()

    def _remarks_on_weights(self) -> list[str]:
        """If the weights are unequal, say so, and warn if most of the gain is at chosen sites."""
        weights = self._predictor.weights
        if weights is None or not self.is_weighted:
            return []
        gains = weights * -np.diff(np.nan_to_num(self.table.to_numpy(), posinf=0) ** 2)[:, 0]
        is_local = gains[~self.unchosen].sum() > gains[self.unchosen].sum() > 0
        local = (
            " Most of the gain is at the chosen places themselves, since a reading counts as exact "
            "for its own place. To spread the sites, use --min-distance."
        )
        return ["The typical error is weighted." + local * bool(is_local)]

    def _summed_up(self, errors: Array, predicted: Mask) -> tuple[float, float]:
        """The typical and the largest of the errors at the ``predicted`` sites."""
        return self._predictor.typical(errors, predicted), errors[predicted].max(initial=0)

    def _record(self, name: str, draws: list[tuple[float, float]]) -> None:
        """Add the medians of some pairs from ``_summed_up`` to the summary, if there are any."""
        if draws:
            typical, largest = np.median(draws, axis=0).tolist()
            self.summary["typical"][name] = typical
            self.summary["largest"][name] = largest

    def compare(self, network: Network, constraints: SideConstraints) -> None:
        """Add the errors that as many space-filling or random sites would leave."""
        predictor = self._predictor
        places = network.main_input.sites
        assert places is not None
        allowed = [constraints.labels[j] for j in constraints.allowed()]
        rows = np.array([predictor.positions[label] for label in allowed], np.intp)
        baselines = Baselines(
            network.stations.positions,
            places.positions[rows],
            places.positions[predictor.predicted([])],
            len(network.new(self._selected)),
            network.close,
            constraints.spacing.reach if constraints.spacing else 0.0,
        )

        def errors(choice: Choice) -> tuple[float, float]:
            subset = [allowed[k] for k in choice.added]
            subset += [network.present[k] for k in choice.kept if network.close]
            return self._summed_up(predictor.standard_errors(subset), predictor.predicted(subset))

        seconds = seconds_for(predictor.covariance, len(self._selected))
        draws = int(np.clip(AccuracyParams.random_seconds / seconds, 1, AccuracyParams.most_draws))
        rng = np.random.default_rng(0)
        choices = {"space_filling": [baselines.space_filling()]}
        choices["random"] = [baselines.random(rng) for _ in range(draws)]
        for name, own in choices.items():
            self._record(name, [errors(choice) for choice in own if choice is not None])
        if not network.close and any(
            max(row.values()) > row["before"] * (1 + 1e-9)
            for row in (self.summary["typical"], self.summary["largest"])
        ):
            self.remarks.append(
                "A rival's errors are over the places that it leaves unmeasured. Those include "
                "your sites, so they can exceed the errors before."
            )
        named_stations = max(constraints.excluded, default=-1) >= constraints.new_count
        if constraints.rules or constraints.included or named_stations:
            self.remarks.append("The space-filling and random sites need not meet all your rules.")
        one_value_each = "reading" in network.kernel.stations
        self.remarks += on_few_stations(len(network.kernel.stations), one_value_each)

    def __str__(self) -> str:
        names = {
            "typical": "standard error, typical",
            "largest": "standard error, largest",
            "held_out": "error on held-out readings",
        }
        widths = {when: max(len(when) + 2, 10) for when in self.summary["typical"]}
        heads = "".join(when.replace("_", "-").rjust(width) for when, width in widths.items())
        lines = [f"{self._heading:<30}{heads}"]
        for name, errors in self.summary.items():
            figures = "".join(f"{error:>#{widths[when]}.4g}" for when, error in errors.items())
            lines.append(f"  {names[name]:<28}{figures}")
        return "\n".join([*lines, *(fill(remark, 100) for remark in self.remarks)]) + "\n"


def seconds_for(covariance: CovarianceForm, s: int) -> float:
    """Estimate the seconds needed to compute all standard errors when s sites are chosen."""
    return covariance.n * s * (s + AccuracyParams.flops_per_entry) / AccuracyParams.flops_per_second


def held_out(
    args: Arguments, covariance: CovarianceForm, network: Network | None, notes: list[str]
) -> Any:
    """Read ``--holdout`` as a DataFrame with a column for each site that it has readings for.

    ``network`` holds the existing stations and their fitted kernel, if stations are being added. If
    they all stay, and only they have held-out readings, no choice of new sites can be tested. The
    result is then None, and a note reports the kernel's leave-one-out error on the readings.

    Sentences for the user are appended to ``notes``.
    """
    options = reading_flags.reading_options(args)
    shared = ["missing", "guess_missing", "long", "transpose", "where", "every"]
    shared += ["replace", "marks", "match_labels", "log", "season"]
    if args.observations:
        shared += ["label", "header", "variable", "encoding", "decimal"]
        shared += ["columns"] * (len(options.get("columns", ())) == 1)
    options = {name: options[name] for name in shared if name in options}
    with reading_flags.prefixed_errors("holdout"):
        read = read_readings(
            args.holdout, **options | reading_flags.table_options(args, "holdout_")
        )
    notes += [
        f"{args.holdout}: {reading_flags.prefix_flags(note, 'holdout')}" for note in read.notes
    ]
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
    stations = network.stations.take(places - covariance.n)
    if len(np.unique(stations.points, axis=0)) < 2:
        raise InvalidInputError(f"{args.holdout} has readings at only one place.")
    left_out = network.kernel._likelihood(stations, X).left_out(network.kernel._stationary)
    notes.append(
        f"{args.holdout} has readings at no candidate, so it tests the kernel alone. Left out in "
        "turn, a station is predicted with an error of "
        f"{root_mean_square(left_out.residuals):.3g}, "
        f"and the kernel expects {np.sqrt(np.nanmean(left_out.variances)):.3g}."
    )
    return None
