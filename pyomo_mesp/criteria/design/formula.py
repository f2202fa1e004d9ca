"""A design's rows from its factors and a model formula."""

import warnings
from typing import Any

import pandas as pd

from pyomo_mesp.support.errors import InvalidInputError, SolverUnavailableError
from pyomo_mesp.support.messages import listing


def model_rows(factors: Any, formula: Any, others: Any = None) -> pd.DataFrame:
    """Text columns are categorical, and there is an intercept unless the formula removes it.

    Given ``others``, it gives their rows, with the levels and centring that the factors have.
    """
    try:
        import formulaic
        from formulaic.errors import DataMismatchWarning
    except ImportError:
        raise SolverUnavailableError(
            'A formula needs formulaic: pip install ".[formula]".'
        ) from None
    if not isinstance(formula, str) or not hasattr(factors, "columns"):
        raise InvalidInputError(
            'A formula is text, such as "a * b + I(t**2)", and needs a DataFrame of candidates '
            "with a column for each factor."
        )
    # A level that no candidate has would be a parameter that no design determines.
    frame = factors.reset_index(drop=True)
    for name in frame.select_dtypes("category"):
        frame[name] = frame[name].cat.remove_unused_categories()
    try:
        # The response, if one is named, has not been measured yet.
        model = formula.rpartition("~")[2]
        rows = formulaic.model_matrix(model, frame, context={}, na_action="raise")
        if others is not None:
            with warnings.catch_warnings(action="error", category=DataMismatchWarning):
                rows = rows.model_spec.get_model_matrix(others.reset_index(drop=True), context={})
        index = (factors if others is None else others).index
        return pd.DataFrame(rows.to_numpy(float), index, rows.columns)
    except Exception as error:
        cause = str(error).partition("\n")[0].rstrip(".")
        raise InvalidInputError(
            f"The formula {formula!r} cannot be applied{' to the targets' * (others is not None)}: "
            f"{cause}. The factors are "
            f"{listing(factors.columns, 20)}; a name with a space goes between backticks."
        ) from None
