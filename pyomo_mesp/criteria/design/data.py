"""The user's data for an experimental design, after checking, and the reports that come from them.

A design has m parameters. Each *candidate* run is a row a of m numbers, which brings the
information a a', or else it is an m by m information matrix. The information M of a design is the
sum of the *prior*, the runs that are *done* already, and the chosen runs.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sized
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg import lapack, qr

from pyomo_mesp.criteria.design import inputs
from pyomo_mesp.criteria.design.basis import prior_root
from pyomo_mesp.criteria.design.dependence import check_rounded_dependence
from pyomo_mesp.criteria.design.formula import ModelFormula
from pyomo_mesp.problem.experiment import Experiment
from pyomo_mesp.support import options
from pyomo_mesp.support.arrays import Array, Indices, as_pandas
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.results import Precision
from pyomo_mesp.support.rounding import EPS


class DesignDataParams:
    """The limit on the report of a design's precision.

    Attributes:
        most_reported: With more parameters than this, their standard errors are not computed.
    """

    most_reported = 1000


@dataclass(frozen=True, eq=False)
class DesignData(Experiment):
    """The data of one design.

    Attributes:
        candidates: A row for each candidate, dense or sparse, or else a matrix for each.
        labels: The candidates' labels.
        prior: The prior information, dense or sparse.
        done: The earlier runs, in the form of ``candidates`` but always dense.
        copies: How often each candidate may be chosen.
        parameters: The names of the parameters.
        factors: The user's DataFrame of candidates, or None if they gave none.
        formula: The formula that turned the factors into rows, or None.
    """

    candidates: Any
    labels: list[Hashable]
    prior: Any
    done: Array
    copies: Indices
    parameters: list[Hashable]
    factors: pd.DataFrame | None = None
    formula: str | None = None

    @classmethod
    def of(
        cls, candidates: Any, prior: Any, repeats: Any, formula: Any, matrices: Any, done: Any
    ) -> DesignData:
        """Check the arguments of a design's block, which ``DOptimalBlock`` describes."""
        candidates, repeats, done = map(as_pandas, (candidates, repeats, done))
        if (candidates is None) == (matrices is None):
            raise InvalidInputError(
                "Give candidates, with a row for each, or matrices, but not both."
            )
        model = None if formula is None else ModelFormula(candidates, formula)
        table = candidates if model is None else model.matrix
        A, labels = (
            inputs.checked_rows(table) if matrices is None else inputs.checked_matrices(matrices)
        )
        m = A.shape[1]
        names = getattr(table, "columns", None)
        data = cls(
            A,
            labels,
            inputs.prior_matrix(as_pandas(prior, square=True), m, names),
            np.zeros((0, *A.shape[1:])),
            inputs.checked_repeats(1 if repeats is None else repeats, labels),
            list(range(m) if names is None else names),
            candidates.copy() if isinstance(candidates, pd.DataFrame) else None,
            formula,
        )
        if model is not None:
            model.warn_of_idle_powers()
            if done is None and not abs(data.prior).sum():
                check_rounded_dependence(model)
        return data if done is None else replace(data, done=data._earlier_runs(done))

    @property
    def m(self) -> int:
        return len(self.parameters)

    @property
    def has_rows(self) -> bool:
        """Whether each candidate is a row, and not an information matrix."""
        return self.candidates.ndim == 2

    def densified(self) -> DesignData:
        """The same data in dense arrays, with the prior checked to be positive semidefinite."""
        inputs.check_parameter_count(self.m)
        prior = inputs.checked_prior(self.prior)
        return replace(self, candidates=inputs.dense(self.candidates), prior=prior)

    def fingerprint(self) -> list[Array]:
        """The arrays by which a checkpoint recognises these dense data, apart from the repeats."""
        return [self.candidates, self.prior, *[self.done] * bool(len(self.done))]

    def _earlier_runs(self, done: Any) -> Array:
        """The runs of the argument ``done``, in the form of the candidates."""
        if _is_empty(done):
            return self.done
        if self.has_rows:
            return self.rows_of(done, "done", "the runs that are done")
        done = [done] if isinstance(done, str) else done
        if self._lists_labels(done):
            return self.candidates[options.positions("done", done, self.labels)]
        earlier = inputs.checked_matrices(done, fewest=1)[0]
        if earlier.shape[1] != self.m:
            raise InvalidInputError(f"The matrices in done must be {self.m} by {self.m}.")
        return earlier

    def rows_of(self, runs: Any, argument: str, what: str) -> Array:
        """Return further runs as a matrix, with a row for each and a column for each parameter.

        Args:
            runs: A list of candidates' labels (only if the candidates are rows), a matrix of rows,
                or a DataFrame with the columns of the parameters or of the factors.
            argument: The name of the user's argument, and ``what`` describes it in a sentence.
        """
        runs = [runs] if isinstance(runs, str) else as_pandas(runs)
        if isinstance(runs, Mapping):
            raise InvalidInputError(
                f"{argument} cannot be a dictionary. Give a DataFrame or a matrix with a row for "
                "each run, or a list of candidates' labels."
            )
        if isinstance(runs, pd.DataFrame):
            runs = self._matched_by_name(runs, what)
        elif self.has_rows and self._lists_labels(runs):
            runs = self.candidates[options.positions(argument, runs, self.labels)]
        rows = inputs.as_numbers(runs, f"{argument} must be a matrix of real numbers")
        if rows.ndim != 2 or rows.shape[1] != self.m or not len(rows):
            raise InvalidInputError(
                f"{what.capitalize()} have shape {rows.shape}. Give one or more rows with an entry "
                f"for each of the {self.m} parameters, or a list of candidates' labels."
            )
        if not (np.abs(rows) < 1e140).all():
            raise InvalidInputError(f"{what.capitalize()} have an entry that is NaN or huge.")
        return rows

    def _matched_by_name(self, runs: pd.DataFrame, what: str) -> Any:
        """The model's rows for a table of runs, which may have further columns like a run sheet."""
        # A further column that has only a number is more likely a parameter too many.
        further = set(runs.columns) - set(self.parameters)
        has_terms = set(self.parameters) <= set(runs.columns)
        has_terms &= all(isinstance(name, str) for name in further)
        if self.factors is not None and self.formula is not None:
            # A term that is named like a factor may still be scaled by the formula.
            if not has_terms or set(self.parameters) <= set(self.factors.columns):
                return ModelFormula(self.factors, self.formula).rows(runs, what)
        elif self.factors is not None and not has_terms:
            raise InvalidInputError(
                f"The columns of {what} must have the names of the candidates'."
            )
        return runs[self.parameters] if has_terms else runs

    def _lists_labels(self, runs: Any) -> bool:
        """Whether the runs are given by their labels, which may be tuples, and not as rows."""
        if not isinstance(runs, list | tuple | range | set | frozenset | pd.Index):
            return False
        if all(np.isscalar(label) for label in runs):
            return True
        has_tuples = any(isinstance(label, tuple) for label in self.labels)
        return has_tuples and all(np.isscalar(k) or isinstance(k, tuple) for k in runs)

    def _counts(self, selected: list[Hashable]) -> Indices:
        """How often each candidate is among the selected labels."""
        places = options.positions("selected", selected, self.labels)
        return np.bincount(np.array(places, np.intp), minlength=len(self.labels))

    def precision(self, selected: list[Hashable]) -> tuple[Precision, ...]:
        if self.m > DesignDataParams.most_reported:
            return ()
        counts = self._counts(selected)
        used = counts.nonzero()[0]
        runs = np.concatenate((self.done, inputs.dense(self.candidates[used])))
        weights = np.append(np.ones(len(self.done)), counts[used])
        prior = inputs.dense(self.prior)
        # B is a matrix with B'B = M. Its QR factorisation loses half the digits that M would.
        if self.has_rows:
            B = np.vstack((prior_root(prior), np.sqrt(weights)[:, None] * runs))
        else:
            B = prior_root(prior + np.tensordot(weights, runs, 1))
        lengths = np.linalg.norm(B, axis=0)
        if len(B) < self.m or not lengths.all():
            return ()
        B = B / lengths
        R = qr(B, mode="r")[0][: self.m]
        if np.abs(R.diagonal()).min() <= 4 * self.m * EPS:
            return ()
        # The diagonal of the inverse of M, after M has been scaled to have a diagonal of ones.
        inflation = (lapack.dtrtri(R)[0] ** 2).sum(axis=1)
        errors = np.sqrt(inflation) / lengths
        constant = (runs == runs[:1]).all(axis=0) & runs.any(axis=0) if self.has_rows else []
        for intercept in np.flatnonzero(constant)[:1]:
            # With an intercept, the usual factor is that of the centred columns.
            centred = B - np.outer(B[:, intercept], B[:, intercept] @ B)
            inflation *= (centred**2).sum(axis=0)
            inflation[intercept] = np.nan
        return tuple(map(Precision, self.parameters, errors.tolist(), inflation.tolist()))

    def run_sheet(self, selected: list[Hashable], seed: int) -> pd.DataFrame:
        runs = np.arange(len(self.labels)).repeat(self._counts(selected))
        runs = np.random.default_rng(seed).permutation(runs)
        if self.factors is not None:
            sheet = self.factors.iloc[runs].reset_index(drop=True)
        elif self.has_rows:
            sheet = pd.DataFrame(inputs.dense(self.candidates[runs]))
        else:
            sheet = pd.DataFrame(index=range(len(runs)))
        labels = pd.Series([self.labels[i] for i in runs.tolist()], dtype=object).infer_objects()
        sheet.insert(0, _unused("candidate", sheet), labels)
        sheet.index = pd.RangeIndex(1, len(runs) + 1, name=_unused("run", sheet))
        return sheet


def _is_empty(runs: Any) -> bool:
    """Whether this is a collection or a matrix with no runs in it."""
    if isinstance(runs, np.ndarray) or sparse.issparse(runs):
        return bool(runs.shape[:1] == (0,))
    return isinstance(runs, Sized) and not isinstance(runs, str) and not len(runs)


def _unused(name: str, table: pd.DataFrame) -> str:
    """The name, with underscores added until the table has no such column."""
    return _unused(f"{name}_", table) if name in table.columns else name
