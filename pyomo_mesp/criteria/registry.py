"""The table of the functions that build each criterion, by the criterion's name."""

from collections.abc import Callable

from pyomo_mesp.criteria.design.runs import d_optimal
from pyomo_mesp.criteria.entropy.criterion import Entropy
from pyomo_mesp.criteria.information.criterion import information
from pyomo_mesp.criteria.variance.build import variance
from pyomo_mesp.criteria.variance.design import i_optimal
from pyomo_mesp.problem.criterion import Criterion

# Each function builds a criterion. It takes the data, and then the block's options by keyword.
CRITERIA: dict[str, Callable[..., Criterion]] = {
    "entropy": Entropy,
    "information": information,
    "d-optimal": d_optimal,
    "variance": variance,
    "i-optimal": i_optimal,
}
