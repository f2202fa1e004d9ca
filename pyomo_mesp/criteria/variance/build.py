"""Building the variance criterion, either for a covariance or for an experimental design."""

from typing import Any

from pyomo_mesp.criteria.variance.design import i_optimal
from pyomo_mesp.criteria.variance.kriging import kriging
from pyomo_mesp.criteria.variance.weights import split_weights
from pyomo_mesp.problem.criterion import Criterion
from pyomo_mesp.support.errors import InvalidInputError


def variance(
    covariance: Any,
    targets: Any = None,
    candidates: Any = None,
    prior: Any = None,
    repeats: Any = 1,
    formula: Any = None,
    matrices: Any = None,
    done: Any = None,
    weights: Any = None,
) -> Criterion:
    """Build the criterion for the mean variance of prediction, as ``VarianceBlock`` asks.

    With a ``covariance`` it is the kriging variance of the ``targets``. With the ``candidates`` or
    the ``matrices`` of a linear model, it is the I-optimality criterion, and only then do
    ``prior``, ``repeats``, ``formula`` and ``done`` apply. Both take ``targets`` and their
    ``weights``.
    """
    if (covariance is None) == (candidates is None and matrices is None):
        raise InvalidInputError("Give a covariance, or the candidates of a design, but not both.")
    if covariance is None:
        return i_optimal(candidates, targets, prior, repeats, formula, matrices, done, weights)
    unrepeated = isinstance(repeats, int) and repeats == 1
    if not unrepeated or any(given is not None for given in (prior, formula, done)):
        raise InvalidInputError(
            "prior, repeats, formula and done are for the candidates of a design, not for a "
            "covariance."
        )
    return kriging(covariance, *split_weights(targets, weights))
