"""A problem as plain data, and the step from any target to an instance."""

from __future__ import annotations

import sys
from collections.abc import Hashable
from typing import Any

import numpy as np

from pyomo_mesp.errors import InvalidInputError
from pyomo_mesp.problem.covariance import Covariance
from pyomo_mesp.problem.instance import Instance
from pyomo_mesp.problem.rows import build_region
from pyomo_mesp.results import Array


class Problem:
    """Choose s variables to maximise ``ldet C[S,S]``, subject to ``A @ x <= b``.

    Args:
        covariance: A symmetric positive semidefinite array, or a labelled DataFrame.
        s: How many variables to choose.
        A: One row for each side constraint. A DataFrame's columns are matched to the labels.
        b: The right-hand sides.
    """

    def __init__(self, covariance: Any, s: int, A: Any = None, b: Any = None) -> None:
        matrix = covariance if isinstance(covariance, Covariance) else Covariance(covariance)
        n, size = matrix.n, matrix.check_size(s)
        self._A, self._b = _side_constraints(A, b, matrix.labels)
        unit, below = np.ones(n), np.full(len(self._b), -np.inf)
        region = build_region(
            n, size, self._A, below, self._b, 0 * unit, unit, unit > 0, np.zeros(n)
        )
        self._instance = Instance(matrix, region)

    @property
    def covariance(self) -> Array:
        """The symmetrised matrix, read-only."""
        return self._instance.covariance.matrix

    @property
    def labels(self) -> list[Hashable]:
        """The covariance's labels, or 0 to n - 1."""
        return list(self._instance.covariance.labels)

    @property
    def n(self) -> int:
        """How many variables there are."""
        return self._instance.region.n

    @property
    def s(self) -> int:
        """How many variables to choose."""
        return self._instance.region.s

    @property
    def A(self) -> Array:
        """The side constraints' coefficients, read-only, in the order of ``labels``."""
        return self._A

    @property
    def b(self) -> Array:
        """The side constraints' right-hand sides, read-only."""
        return self._b

    def to_pyomo(self, relaxation: Any = "linx") -> Any:
        """The same problem as a ``ConcreteModel``, with its ``EntropyBlock`` at ``design``."""
        from pyomo_mesp.modeling.writer import to_model

        return to_model(self._instance, relaxation)

    def __repr__(self) -> str:
        return f"Problem(n={self.n}, s={self.s}, constraints={len(self._b)})"


def _side_constraints(A: Any, b: Any, labels: list[Hashable]) -> tuple[Array, Array]:
    if (A is None) != (b is None):
        raise InvalidInputError(
            "Give both A and b for the side constraints A @ x <= b, or neither."
        )
    if A is None:
        A, b = np.zeros((0, len(labels))), np.zeros(0)
    if hasattr(A, "loc"):
        A, b = _by_label(A.to_frame().T if A.ndim == 1 else A, b, labels)
    rows, sides = _numbers(A, "A"), _numbers(b, "b")
    rows = np.atleast_2d(rows) if rows.size else rows.reshape(0, len(labels))
    if rows.ndim != 2 or rows.shape[1] != len(labels):
        raise InvalidInputError(
            f"A has shape {rows.shape}, but needs one column for each of the {len(labels)} "
            "variables."
        )
    if sides.size != len(rows) or sides.squeeze().ndim > 1:
        raise InvalidInputError(
            f"b has shape {sides.shape}, but needs one entry for each of the {len(rows)} rows of A."
        )
    sides = sides.ravel()
    rows.flags.writeable = sides.flags.writeable = False
    return rows, sides


def _by_label(A: Any, b: Any, labels: list[Hashable]) -> tuple[Any, Any]:
    columns = A.columns.tolist()
    if len(columns) != len(labels) or set(columns) != set(labels):
        odd = [label for label in (*columns, *labels) if (label in labels) != (label in columns)]
        cause = f"{odd[0]!r} is in only one of them" if odd else "one is repeated"
        raise InvalidInputError(
            f"The column labels of A do not match the covariance's labels: {cause}. Give A one "
            "column for each label, or pass a plain array."
        )
    if hasattr(b, "loc") and not b.index.equals(A.index):
        if b.index.has_duplicates or set(b.index) != set(A.index):
            raise InvalidInputError("The labels of b do not match the row labels of A.")
        b = b.loc[A.index]
    return A[labels], b


def _numbers(data: Any, name: str) -> Array:
    try:
        values = np.asarray(data.toarray() if hasattr(data, "toarray") else data)
        if values.dtype.kind == "c":
            raise TypeError("they are complex")
        values = values.astype(float)
    except (TypeError, ValueError) as error:
        raise InvalidInputError(f"{name} must be an array of real numbers: {error}") from None
    if not np.isfinite(values).all():
        raise InvalidInputError(f"{name} has an entry that is NaN or inf. Fill it in, or drop it.")
    return values


def open_target(target: Any) -> tuple[Instance, Any]:
    """The target's instance, and its default relaxation."""
    if isinstance(target, Problem):
        return target._instance, "linx"
    if "pyomo.core" not in sys.modules or not hasattr(target, "component_objects"):
        raise InvalidInputError(
            "Expected a Problem, or a Pyomo model with an EntropyBlock, not "
            f"{type(target).__name__}. For a bare matrix, pass Problem(covariance, s)."
        )
    from pyomo_mesp.modeling.reader import read_model

    read = read_model(target)
    return read.instance, read.block.relaxation
