"""The kernels of scikit-learn and the covariance models of GSTools, as random fields.

Neither library is imported here. The *nugget* is the variance of independent noise at each site.
Unlike our own kernels, these are not known to be positive semidefinite, so they are checked.
"""

from copy import deepcopy
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from pyomo_mesp.covariances.conditioning import SiteData
from pyomo_mesp.covariances.dense import Covariance
from pyomo_mesp.covariances.stationary import KernelCovariance
from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.errors import InvalidInputError


class ForeignKernelParams:
    """How far another library's kernel is trusted.

    Attributes:
        most_checked: The covariance of at most this many sites is checked by a factorization.
        rounding_factor: The assumed error of an entry, in multiples of that of a simple formula.
    """

    most_checked = 2500
    rounding_factor = 8.0


class LearnedField:
    """A kernel of scikit-learn. Its ``WhiteKernel`` becomes the nugget."""

    library = "scikit-learn"
    rounding_factor = ForeignKernelParams.rounding_factor

    def __init__(self, model: Any) -> None:
        self.model = deepcopy(model)

    def positions(self, points: Array, geographic: bool) -> Array:
        """The coordinates that the other methods take, from the sites' own."""
        if geographic:
            raise InvalidInputError(
                "A kernel of scikit-learn knows nothing of latitude and longitude. Give it the "
                "same planar coordinates as it was fitted on."
            )
        try:
            self.model(points[:1], points[:1])
        except ValueError as error:
            raise InvalidInputError(f"The kernel does not fit these coordinates: {error}") from None
        return points

    def between(self, left: Array, right: Array) -> Array:
        if not (len(left) and len(right)):
            return np.zeros((len(left), len(right)))
        return np.asarray(self.model(left, right), float)

    def variances(self, points: Array) -> tuple[Array, Array]:
        # scikit-learn leaves white noise out if it is given two lists of points.
        strips = np.array_split(points, len(points) // 32 + 1)
        signal = np.concatenate([self.between(strip, strip).diagonal() for strip in strips])
        return signal, np.maximum(self.model.diag(points) - signal, 0.0)


class GeostatisticalField:
    """A covariance model of GSTools, with its anisotropy and its nugget."""

    library = "GSTools"
    rounding_factor = ForeignKernelParams.rounding_factor

    def __init__(self, model: Any) -> None:
        self.model = deepcopy(model)

    def positions(self, points: Array, geographic: bool) -> Array:
        """The coordinates that the other methods take, from the sites' own."""
        model = self.model
        if (bool(model.latlon), model.field_dim) != (geographic, points.shape[1]):
            kinds = "{} planar coordinates", "latitude and longitude"
            raise InvalidInputError(
                f"The model is for {kinds[bool(model.latlon)].format(model.field_dim)}, but the "
                f"sites have {kinds[geographic].format(points.shape[1])}."
            )
        return np.array(model.isometrize(points.T[::-1] if geographic else points.T).T, order="C")

    def between(self, left: Array, right: Array) -> Array:
        distances = cdist(left, right)
        return np.asarray(self.model.covariance(distances.ravel()), float).reshape(distances.shape)

    def variances(self, points: Array) -> tuple[Array, Array]:
        return np.full(len(points), self.model.var), np.full(len(points), self.model.nugget)


ForeignField = LearnedField | GeostatisticalField


def field_of(model: Any) -> ForeignField:
    """Wrap a kernel of scikit-learn or a model of GSTools, and refuse anything else."""
    if hasattr(model, "isometrize") and hasattr(model, "covariance"):
        if getattr(model, "temporal", False):
            raise InvalidInputError("The model has an axis of time. Give one of space alone.")
        return GeostatisticalField(model)
    if callable(model) and hasattr(model, "diag") and not isinstance(model, type):
        return LearnedField(model)
    advice = " Pass the regressor's kernel_, with a WhiteKernel for its noise."
    raise InvalidInputError(
        f"Expected a kernel of scikit-learn or a model of GSTools, not {type(model).__name__}."
        + advice * hasattr(model, "kernel")
    )


def _checked(matrix: Array, library: str) -> Covariance:
    """The matrix as a covariance, or an error that blames the library's kernel."""
    try:
        return Covariance(matrix)
    except InvalidInputError:
        raise InvalidInputError(
            f"This kernel of {library} is not positive semidefinite on these sites, or not "
            "finite. Choose one that is valid in their dimension, or give it a nugget."
        ) from None


def check(covariance: KernelCovariance, library: str) -> None:
    """Check a sample of the covariance, and record what could not be checked as its caveat.

    The ridge, which covers rounding in the bounds, is raised to what the sample needs.
    """
    if covariance.dropped:
        # The conditioning also drops the given sites at which an invalid kernel fails.
        given = SiteData(covariance.given[: ForeignKernelParams.most_checked])
        own = KernelCovariance(covariance.model, given, list(range(len(given.points))))
        if own.n > 1:
            _checked(own.block(np.arange(own.n)), library)
    step = -(-covariance.n // ForeignKernelParams.most_checked)
    sample = np.arange(0, covariance.n, step)
    if len(sample) > 1:
        checked = _checked(covariance.block(sample), library)
        share = (checked.ridge / np.where(checked.variances > 0, checked.variances, np.inf)).max()
        covariance.ridge = np.maximum(covariance.ridge, share * covariance.variances)
    scope = "these sites" if step == 1 else f"only {len(sample):,} of the sites"
    covariance.caveat = (
        f"The kernel is from {library}, so we cannot vouch for it. The bounds assume that it is "
        f"positive semidefinite, which was checked on {scope}."
    )
