"""Building the variance criterion, either for a covariance or for an experimental design."""

from typing import Any

from pyomo_mesp.criteria.variance.design import i_optimal
from pyomo_mesp.criteria.variance.kriging import kriging
from pyomo_mesp.problem.criterion import Criterion
from pyomo_mesp.support.errors import InvalidInputError


def variance(
    covariance: Any,
    targets: Any = None,
    candidates: Any = None,
    prior: Any = None,
    repeats: Any = 1,
    formula: Any = None,
) -> Criterion:
    """Build the criterion for the mean variance of prediction, as ``VarianceBlock`` asks.

    With a ``covariance`` it is the kriging variance of the ``targets``. With ``candidates``, the
    rows of a linear model, it is the I-optimality criterion, and only then do ``prior``,
    ``repeats`` and ``formula`` apply. Exactly one of the two must be given.
    """
    if (covariance is None) == (candidates is None):
        raise InvalidInputError("Give a covariance, or the candidates of a design, but not both.")
    if covariance is None:
        return i_optimal(candidates, targets, prior, repeats, formula)
    if prior is not None or formula is not None or not (isinstance(repeats, int) and repeats == 1):
        raise InvalidInputError(
            "prior, repeats and formula are for the candidates of a design, not for a covariance."
        )
    return kriging(covariance, targets)
