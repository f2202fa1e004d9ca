"""Finding the terms of a model that the others imply, exactly or apart from rounding.

A is the model matrix, with a row for each candidate run and a column for each term. A *dependence*
is a vector v with A v = 0. In a mixture, for example, the shares add up to the intercept. If they
were rounded, as 1/3 is to 0.333, then A v is not quite zero. A design would then be chosen to
measure that rounding, which means nothing.
"""

from collections.abc import Hashable
from contextlib import suppress

import numpy as np
import pandas as pd

from pyomo_mesp.criteria.design.formula import ModelFormula
from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.messages import listing


class TermDependenceParams:
    """When a model counts as singular apart from rounding.

    Attributes:
        most_decimals: A factor with more decimals than this is taken to be exact.
        coarsest: So is a factor whose last decimal place is more than this share of its range. Its
            values are then levels, such as 0.1, 0.2 and 0.3.
        suspicious: The test is made only if the ratio of the least to the greatest singular value
            is below this, after the columns have been scaled.
        involved: A term is named if its weight in the dependence is at least this share of the
            greatest. The same share decides which factors' rounding counts as affecting the
            dependence.
    """

    most_decimals = 10
    coarsest = 0.021
    suspicious = 0.03
    involved = 0.05


def _nearest_dependence(A: Array) -> tuple[Array, Array, float]:
    """The v that comes closest to A v = 0, with A's columns scaled to length 1.

    Returns v for the scaled columns, v for A itself, and the reciprocal of the condition number.
    """
    lengths = np.linalg.norm(A, axis=0)
    lengths[lengths == 0] = 1.0
    _, sigma, Vt = np.linalg.svd(np.linalg.qr(A / lengths, "r"))
    return Vt[-1], Vt[-1] / lengths, float(sigma[-1] / max(sigma[0], 1e-300))


def advice_on_dependence(A: Array, terms: list[Hashable]) -> str:
    """Sentences that name the terms in the nearest dependence, and say how to remove it."""
    weights = np.abs(_nearest_dependence(A)[0])
    involved = weights >= TermDependenceParams.involved * weights.max()
    named = [term for term, used in zip(terms, involved, strict=True) if used]
    mixture = " If the factors are the shares of a mixture, add - 1 to the formula."
    return f"The dependent terms are {listing(named, 12)}.{mixture * ('Intercept' in named)}"


def _rounding(column: pd.Series) -> float:
    """The most by which the column's values may have been rounded, or 0 if they seem exact."""
    if column.dtype != float:
        return 0.0
    values = column.to_numpy()
    for decimals in range(TermDependenceParams.most_decimals + 1):
        if np.allclose(values.round(decimals), values, 1e-13, 0.0):
            place = 10.0**-decimals
            return place / 2 * bool(place <= TermDependenceParams.coarsest * np.ptp(values))
    return 0.0


def check_rounded_dependence(model: ModelFormula) -> None:
    """Refuse a model with a dependence that the rounding of its factors could explain.

    The rounding of at least two factors must affect it. An exact dependence is not refused here.
    """
    A = model.matrix.to_numpy()
    if len(A) < A.shape[1] or not np.isfinite(A).all():
        return
    _, v, ratio = _nearest_dependence(A)
    # An exact dependence is refused later, with its own explanation.
    if not 1e-12 < ratio < TermDependenceParams.suspicious:
        return
    # For each factor and run, how far rounding can have moved the run's entry of A v.
    moves = []
    for name, column in model.frame.items():
        if step := _rounding(column):
            # The formula fails if it takes the factor as categorical, or if the step leaves the
            # domain of a function. That factor's rounding then explains nothing.
            with suppress(Exception), np.errstate(all="ignore"):
                moved = model.frame.copy()
                moved[name] = column + step
                moves.append(np.abs((model.code(moved) - A) @ v))
    # Powers of one factor are merely ill-conditioned. A true dependence ties two or more factors.
    sizes = np.array([np.linalg.norm(move) for move in moves])
    if (sizes > TermDependenceParams.involved * sizes.max(initial=0.0)).sum() < 2:
        return
    if (np.abs(A @ v) <= 2 * sum(moves)).all():
        raise InvalidInputError(
            "Only the rounding of the factors keeps the model from being singular, so a design "
            f"would be chosen to fit that rounding. {advice_on_dependence(A, list(model.matrix))}"
        )
