"""``fit_kernel``: a covariance model from the readings of the stations that exist."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from pyomo_mesp.covariances.gaps import Gaps
from pyomo_mesp.covariances.likelihood import PARAMETERS, Likelihood
from pyomo_mesp.covariances.twins import equal_rows
from pyomo_mesp.io.coordinates import Kernel
from pyomo_mesp.io.sites import Sites, read_sites
from pyomo_mesp.io.stations import located, read_readings
from pyomo_mesp.io.tables.readings import Readings
from pyomo_mesp.siting import checks
from pyomo_mesp.siting.empirical import Pairs, draw_left_out
from pyomo_mesp.support.arrays import Array, Indices
from pyomo_mesp.support.blas import blas_threads
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.messages import listing
from pyomo_mesp.support.results import root_mean_square

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Those with a closed form, which is far quicker on a grid of candidates than a Bessel function.
SMOOTHNESSES = 0.5, 1.5, 2.5
# Beyond these, a sample is fitted: stations, readings, and entries in the blocks of the gaps.
_MOST_STATIONS = 800
_MOST_READINGS = 1_000_000
_MOST_ENTRIES = 1_000_000


def _finding(**settings: Any) -> Any:
    return field(compare=False, repr=False, **settings)


@dataclass(frozen=True, kw_only=True)
class FittedKernel(Kernel):
    """A :class:`Kernel`, with what its fit found.

    Attributes:
        log_likelihood: That of the readings, at their most likely means.
        rmse: The root mean square error of predicting each station from the others.
        stations: For each, its ``mean``, its own ``rmse``, and the one that is ``expected``.
            With one value a site, also that ``reading``, and what the others ``predicted``.
        unsettled: The names of the parameters that the data cannot settle.
        notes: All that in words, and how the readings were read.
    """

    log_likelihood: float = _finding()
    rmse: float = _finding()
    stations: pd.DataFrame = _finding()
    unsettled: tuple[str, ...] = _finding()
    notes: list[str] = _finding()
    _pairs: Pairs = _finding()

    def plot(self, *, variogram: bool | None = None, ax: Axes | None = None) -> Axes:
        """Draw the kernel and the readings' own covariances against distance.

        Args:
            variogram: Draw half of the mean square difference instead. That is the default for one
                value a site, where the unknown mean biases the covariances.
        """
        name = f"Matérn, ν = {self.nu:g}" if self.kernel == "matern" else self.kernel.title()  # noqa: RUF001
        variogram = not self._pairs.series if variogram is None else variogram
        return self._pairs.draw(self._stationary, name, variogram, ax)

    def plot_left_out(self, *, ax: Axes | None = None) -> Axes:
        """Draw each station's error against the expected, or its value against the predicted."""
        return draw_left_out(self.stations, self.rmse, ax)


def fit_kernel(
    sites: Any,
    readings: Any,
    kernel: str = "matern",
    nu: float | None = None,
    *,
    length_scale: float | None = None,
    variance: float | None = None,
    nugget: float | None = None,
    geographic: bool | None = None,
    **reading: Any,
) -> FittedKernel:
    """Fit a :class:`Kernel` by maximum likelihood, and check it by leaving out each station.

    In series, each station has an unknown mean of its own, and the times count as independent.
    With one value a site, all share one unknown mean. Read the result's ``notes``.

    Args:
        sites: A DataFrame, an array or the path of a table, with a row for each station.
        readings: Likewise, with a row for each time and a column for each station, or one value
            for each. Some may be missing. They are matched by label, or else by position.
        kernel: ``"matern"``, ``"exponential"`` or ``"gaussian"``.
        nu: The Matérn kernel's smoothness. By default, the most likely of 0.5, 1.5 and 2.5.
        length_scale: Hold it at this value. So do ``variance`` and ``nugget``.
        geographic: As for :func:`covariance_from_coordinates`.
        reading: How to read the readings, as for :func:`covariance_from_observations`:
            ``missing``, ``columns``, ``long``, ``transpose``, ``label``, ``where``, ``every``,
            and the file's dialect.
    """
    given = {"length_scale": length_scale, "variance": variance, "nugget": nugget, "nu": nu}
    given = {name: value for name, value in given.items() if value is not None}
    asked = Kernel(kernel=kernel, **{"length_scale": 1.0} | given)  # type: ignore[arg-type]
    if nu is not None and asked.kernel != "matern":
        raise InvalidInputError(f"nu is for the Matérn kernel, and not for {kernel!r}.")
    read = readings if isinstance(readings, Readings) else read_readings(readings, **reading)
    if not isinstance(sites, Sites):
        sites = read_sites(sites, geographic=geographic, wanted=read.labels)
    sites = located(sites, read)
    notes = list(read.notes)
    X, used = _sample(sites, read.X, notes)
    held = {name: getattr(asked, name) for name in PARAMETERS if name in given}
    chooses = nu is None and asked.kernel == "matern"
    with blas_threads(len(used)):
        likelihood = Likelihood(sites.positions[used], X)
        tried = SMOOTHNESSES if chooses else [asked._stationary.nu]
        maxima = [likelihood.maximum(smoothness, held) for smoothness in tried]
        best, *others = sorted(maxima, key=lambda maximum: -maximum.log_likelihood)
        left = likelihood.left_out(best.model)
        means = likelihood.means(best.model)
        doubts = checks.unsettled(likelihood, best, others, held, left)
    found = best.model._replace(nu=best.model.nu if asked.kernel == "matern" else asked.nu, **held)
    labels = [sites.labels[i] for i in used]
    unit = "km" * sites.geographic
    shape = f"a Matérn kernel with nu = {found.nu:g}"
    notes.append(
        f"Fitted {shape if asked.kernel == 'matern' else f'the {asked.kernel} kernel'} to "
        f"{likelihood.count:,} readings: length scale {found.length_scale:.4g}"
        f"{' km' * sites.geographic}, variance {found.variance:.4g} and nugget {found.nugget:.4g}."
    )
    notes += checks.held_nugget(likelihood, best, found.nugget, left)
    table = {
        "mean": means,
        "rmse": root_mean_square(left.residuals, 0),
        "expected": np.sqrt(np.nanmean(left.variances, axis=0)),
    }
    if likelihood.shared:
        table |= {"reading": X[0], "predicted": X[0] - left.residuals[0]}
    return FittedKernel(
        kernel=asked.kernel,
        **found._asdict(),
        log_likelihood=best.log_likelihood,
        rmse=float(root_mean_square(left.residuals)),
        stations=pd.DataFrame(table, pd.Index(labels)),
        unsettled=tuple(doubts),
        notes=notes + checks.accuracy(likelihood, left, labels) + [*dict.fromkeys(doubts.values())],
        _pairs=Pairs.of(likelihood, means, unit),
    )


def _sample(sites: Sites, X: Array, notes: list[str]) -> tuple[Array, Indices]:
    """The readings to fit, and their stations."""
    points = sites.positions
    used = np.arange(X.shape[1])
    rng = np.random.default_rng(0)

    def leave_out(unfit: np.ndarray, why: str) -> None:
        nonlocal X, used
        if unfit.any():
            names: list[Hashable] = [sites.labels[i] for i in used[unfit]]
            notes.append(f"The fit leaves out {listing(names)}, {why}.")
            X = X[:, ~unfit]
            used = used[~unfit]

    flat = np.nanmax(X, axis=0 if len(X) > 1 else None, initial=-np.inf)
    flat = flat == np.nanmin(X, axis=0 if len(X) > 1 else None, initial=np.inf)
    if X.size and flat.all():
        raise InvalidInputError("The readings do not vary, so no kernel can be fitted to them.")
    leave_out(flat, "whose readings never change")
    if len(used):
        twins = equal_rows(np.column_stack((points[used], np.nan_to_num(X).T)))
        leave_out(twins != np.arange(len(used)), "for repeating another's place and readings")
    if (places := len(np.unique(points[used], axis=0))) < 3:
        raise InvalidInputError(
            f"A kernel needs readings at three or more places, and these are at {places}. Give "
            "one yourself, with Kernel (--coordinates)."
        )
    if (count := len(used)) > _MOST_STATIONS:
        # Neighbours keep the short distances, which show the nugget and the smoothness.
        close = KDTree(points[used]).query(points[used][rng.permutation(count)], 4)[1]
        kept = np.sort(pd.unique(close.ravel())[:_MOST_STATIONS])
        X = X[:, kept]
        used = used[kept]
        notes.append(
            f"The fit and its check use a sample of {len(used)} of the {count:,} stations."
        )
    share = min(_MOST_READINGS / X.size, _MOST_ENTRIES / max(Gaps(~np.isnan(X)).entries, 1))
    if (times := max(int(share * len(X)), 50)) < len(X):
        notes.append(f"The fit and its check use a sample of {times:,} of the {len(X):,} times.")
        X = X[np.sort(rng.permutation(len(X))[:times])]
        leave_out((~np.isnan(X)).sum(axis=0) < 2, "with too few readings in that sample")
    if len(X) > 1 and (~np.isnan(X)).sum(axis=1).max() < 2:
        raise InvalidInputError("No two stations have a reading at the same time.")
    return X, used
