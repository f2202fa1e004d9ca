"""Building a design's model matrix from a table of factors and a formula such as "a * b"."""

import warnings
from typing import Any

import pandas as pd

from pyomo_mesp.support.errors import InvalidInputError, SolverUnavailableError
from pyomo_mesp.support.messages import listing


def model_rows(factors: Any, formula: Any, others: Any = None) -> pd.DataFrame:
    """Return the model matrix, with a row for each candidate run and a column for each parameter.

    ``factors`` is a DataFrame with a row for each candidate. Its text columns are categorical, and
    there is an intercept unless the formula removes it. If ``others`` is a second such table, the
    result has the rows for ``others`` instead, coded with the levels and centring of ``factors``.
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
    # Drop the categories that no candidate has. Each would be a parameter that cannot be estimated.
    frame = factors.reset_index(drop=True)
    for name in frame.select_dtypes("category"):
        frame[name] = frame[name].cat.remove_unused_categories()
    try:
        # Ignore any response on the left of "~", since it has not been measured yet.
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
