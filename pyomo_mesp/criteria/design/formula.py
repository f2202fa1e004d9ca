"""Building a design's model matrix from a table of factors and a formula such as "a * b".

The table has a row for each candidate run. The model matrix has the same rows, and a column for
each parameter, which is named by its *term*. Text columns are categorical, and there is an
intercept unless the formula removes it.
"""

import math
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, cached_property
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from pyomo_mesp.criteria.design.formula_text import FormulaText, sides
from pyomo_mesp.criteria.design.inputs import DesignInputParams
from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.errors import InvalidInputError, SolverUnavailableError
from pyomo_mesp.support.messages import listing

# A function such as C or I is called under this prefix if a column has the same name.
_PREFIX = "_function_"


def model_rows(factors: Any, formula: Any) -> pd.DataFrame:
    """The model matrix of this table of factors."""
    return ModelFormula(factors, formula).matrix


class ModelFormula:
    """A formula that has been applied to the candidates, and can code further runs like them.

    Attributes:
        frame: The factors as the formula sees them: floats, text and categories.
        matrix: The candidates' model matrix.
    """

    def __init__(self, factors: Any, formula: Any) -> None:
        try:
            import formulaic.transforms
        except ImportError:
            raise SolverUnavailableError(
                'A formula needs formulaic: pip install ".[formula]".'
            ) from None
        if not isinstance(formula, str) or not hasattr(factors, "columns"):
            raise InvalidInputError(
                'A formula is text, such as "a * b + I(t**2)", and needs a DataFrame of candidates '
                "with a column for each factor."
            )
        self.formula = formula
        # A response on the left of "~" has not been measured yet, and is not one of the factors.
        *responses, model = sides(formula)
        if responses[1:]:
            raise InvalidInputError(f'The formula {formula!r} may have only one "~".')
        left = FormulaText("".join(responses))
        right = FormulaText(model)
        names = [
            name for name in factors.columns if right.mentions(name) or not left.mentions(name)
        ]
        if (power := right.exclusive_or()) is not None:
            raise InvalidInputError(
                f"In the formula, {power} is not a power. Write {power.replace('^', '**')}."
            )
        self._functions = formulaic.transforms.TRANSFORMS
        self._context = {}
        for name in set(names) & set(self._functions):
            model = re.sub(rf"(?<![\w.`]){name}\(", f"{_PREFIX}{name}(", model)
            self._context[_PREFIX + name] = self._functions[name]
        self._model = model
        self._names = names
        with self._explaining(""):
            self.frame = pd.DataFrame({name: _as_factor(factors[name]) for name in names})
            self._check_size()
            rows = self._apply(model)
            self._spec = rows.model_spec
            whole = [name for name in names if types.is_integer_dtype(factors[name])]
            terms = [_term_name(term, whole) for term in rows.columns]
            self.matrix = pd.DataFrame(rows.to_numpy(float), factors.index, terms)

    def _check_size(self) -> None:
        """Refuse a model with too many parameters before its matrix is made."""
        import formulaic

        spec = formulaic.ModelSpec.from_spec(
            self._model, context={"__formulaic_variables_available__": self._names}
        )
        if not isinstance(spec, formulaic.ModelSpec):
            raise InvalidInputError(f'The formula {self.formula!r} must be one model, with no "|".')
        widths = cache(self._least_columns)
        count = sum(
            math.prod(widths(factor.expr) for factor in term.factors) for term in spec.formula
        )
        if count > DesignInputParams.most_parameters:
            raise InvalidInputError(
                f"The formula {self.formula!r} has {count:,} parameters or more, above the limit "
                f"of {DesignInputParams.most_parameters:,}. Each level of a categorical factor "
                "counts, so leave out any column that only names the runs."
            )

    def _least_columns(self, factor: str) -> int:
        """A lower limit on the number of columns that one factor of a term brings."""
        declared = re.fullmatch(rf"(?:{_PREFIX})?C\(`?(.*?)`?(,.*)?\)", factor)
        column = self.frame.get(declared[1] if declared else factor)
        if column is None or not (declared or column.dtype in (object, "category")):
            return 1
        return max(int(column.nunique()) - 1, 0)

    def _apply(self, model: str) -> Any:
        import formulaic

        return formulaic.model_matrix(model, self.frame, context=self._context, na_action="raise")

    @contextmanager
    def _explaining(self, to_what: str) -> Iterator[None]:
        """Turn any failure of the formula into an error that lists the factors."""
        try:
            yield
        except InvalidInputError:
            raise
        except Exception as error:
            cause = str(error).partition("\n")[0].rstrip(".").replace(_PREFIX, "")
            raise InvalidInputError(
                f"The formula {self.formula!r} cannot be applied{to_what}: {cause}. The factors "
                "are "
                f"{listing(self._names, 20)}; a name with a space goes between backticks."
            ) from None

    @cached_property
    def _coding(self) -> Any:
        """formulaic's record of the coding, with each summary fixed at the candidates' value.

        A *summary* is a call that gives one number for a whole column, such as ``t.mean()``.
        """
        columns = dict(self.frame.items())
        fixed = FormulaText(self._model).with_summaries(self._functions | self._context, columns)
        return self._spec if fixed == self._model else self._apply(fixed).model_spec

    def code(self, frame: pd.DataFrame) -> Array:
        """The model's rows for a table whose columns have the types of ``self.frame``."""
        from formulaic.errors import DataMismatchWarning

        with warnings.catch_warnings(action="error", category=DataMismatchWarning):
            return self._coding.get_model_matrix(frame, context=self._context).to_numpy(float)

    def rows(self, others: pd.DataFrame, what: str) -> Array:
        """The model's rows for further runs, with the candidates' levels, centres and scales.

        ``what`` names those runs in an error, as in "the targets".
        """
        with self._explaining(f" to {what}"):
            shared = [name for name in self._names if name in others.columns]
            both = {name: _appended(self.frame[name], others[name]) for name in shared}
            rows = self.code(pd.DataFrame(both))
        own = self.matrix.to_numpy()
        if (np.abs(rows[: len(own)] - own) > 1e-9 * np.abs(own).max(axis=0)).any():
            raise InvalidInputError(
                f"In the formula {self.formula!r}, a run's terms depend on the other runs, so "
                f"{what} cannot be coded as the candidates were. Add such a term to both tables as "
                "a column."
            )
        return rows[len(own) :]

    def warn_of_idle_powers(self) -> None:
        """Warn of each power such as ``t^2``, which a formula reads as plain ``t``."""
        for written, meant in FormulaText(self._model).idle_powers():
            warnings.warn(
                f"In a formula, {written} adds no power to the model. For that, write {meant}.",
                stacklevel=2,
            )


def _as_factor(column: pd.Series) -> pd.Series:
    """A column in a type that formulaic reads rightly, numbered from 0.

    Integers become floats, whose powers do not overflow. Categories that no run has are dropped,
    since each would be a parameter that cannot be estimated.
    """
    column = column.reset_index(drop=True).infer_objects()
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_unused_categories()
    if types.is_integer_dtype(column) or types.is_float_dtype(column):
        return column.astype(float)
    return column.astype(object) if types.is_string_dtype(column) else column


def _appended(own: pd.Series, further: pd.Series) -> pd.Series:
    """The candidates' column followed by the further runs' values, all in the candidates' type."""
    values = pd.concat((own.astype(object), further.astype(object)), ignore_index=True)
    if isinstance(own.dtype, pd.CategoricalDtype):
        for level in further[~further.isin(own.cat.categories)].head(1):
            raise ValueError(f"no candidate has the level {level!r} of {own.name!r}")
    if types.is_bool_dtype(own):
        # Any text, any fraction and NaN would otherwise become True.
        for level in further[~further.astype(object).isin([False, True])].head(1):
            raise ValueError(f"{own.name!r} must be True or False, not {level!r}")
    return values.astype(own.dtype)


def _term_name(term: str, whole: list[Any]) -> str:
    """A term as the user would write it. The levels of the ``whole`` factors lose their ".0"."""
    term = term.replace(_PREFIX, "")
    for name in whole:
        level = rf"(\bC\(\s*`?{re.escape(str(name))}`?\s*[,)][^:]*?\d)\.0\]"
        term = re.sub(level, r"\1]", term)
    return term
