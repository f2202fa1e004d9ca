"""A problem as plain data, and the step from any target to an instance."""

import sys
from collections import Counter
from collections.abc import Hashable, Iterable
from typing import Any, NamedTuple, cast

import numpy as np
from scipy import sparse

from pyomo_mesp.constraints.instance import Instance
from pyomo_mesp.constraints.spacing import Spacing
from pyomo_mesp.covariances.dense import Covariance
from pyomo_mesp.criteria.entropy.criterion import Entropy
from pyomo_mesp.criteria.sums.criterion import with_slacks
from pyomo_mesp.problem.capabilities import (
    BoundAdvice,
    Repeats,
)
from pyomo_mesp.problem.certificate import MAX_DENSE_ORDER
from pyomo_mesp.problem.criterion import DENSE_ORDER, Criterion
from pyomo_mesp.problem.sizes import checked_size, checked_sizes
from pyomo_mesp.problem.structures import (
    MatrixEntropy,
)
from pyomo_mesp.support import options
from pyomo_mesp.support.arrays import Array, Indices, Mask
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.limits import Limits


class Problem:
    """Choose s variables to maximise ``ldet C[S,S]``, subject to ``A @ x <= b``.

    Args:
        covariance: A symmetric positive semidefinite array, a labelled DataFrame, a ``LowRank``, or
            a kernel's covariance.
        s: How many variables to choose.
        A: One row for each side constraint, dense or sparse. A DataFrame's columns are matched to
            the labels.
        b: The right-hand sides.
    """

    def __init__(self, covariance: Any, s: int, A: Any = None, b: Any = None) -> None:
        entropy = Entropy(covariance)
        size = checked_size(entropy, s)
        rows, sides = _side_constraints(A, b, entropy.labels)
        self._instance = Instance.plain(entropy, size, rows, sides)

    @classmethod
    def _of(
        cls, criterion: Criterion, s: Any, A: Any, b: Array, spacing: Spacing | None = None
    ) -> "Problem":
        """For the command: any criterion, a size that may be a range, and a least distance."""
        own = cls.__new__(cls)
        sizes = checked_sizes(criterion, s)
        whole = with_slacks(criterion, sizes)
        if (copies := Repeats.of(criterion).copies) is not None:
            A = A[:, np.repeat(np.arange(A.shape[1]), copies)]
        rows = sparse.csr_array((A.data, A.indices, A.indptr), (len(b), whole.n))
        own._instance = Instance.plain(whole, sizes.most, rows, b)
        if spacing is not None:
            own._instance = own._instance.spaced(spacing, spacing.is_short(np.arange(whole.n)))
        return own

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._instance = old = state["_instance"]
        if not hasattr(old, "covariance"):
            return
        # Release 0.1.0 held the bare matrix, and at first kept the rows beside a dense region.
        if "_A" in state:
            parts = old.region.s, state["_A"], state["_b"]
        else:
            parts = old.program.s, old.rows.A, old.rows.high
        self._instance = Instance.plain(Entropy(old.covariance), *parts)

    @property
    def covariance(self) -> Any:
        """The symmetrised matrix, read-only. One that is not stored comes back as it was given."""
        source = cast(Entropy, self._instance.criterion).source
        return source.matrix if isinstance(source, Covariance) else source

    @property
    def labels(self) -> list[Hashable]:
        """The covariance's labels, or 0 to n - 1."""
        return list(dict.fromkeys(self._instance.labels))

    @property
    def n(self) -> int:
        """How many variables there are."""
        return self._instance.n

    @property
    def s(self) -> int:
        """How many variables to choose."""
        return self._instance.s

    @property
    def A(self) -> Array:
        """The side constraints' coefficients, read-only, in the order of ``labels``."""
        return _read_only(self._instance.rows.A.toarray())

    @property
    def b(self) -> Array:
        """The side constraints' right-hand sides, read-only."""
        return _read_only(self._instance.rows.high.copy())

    def to_pyomo(self, relaxation: Any = "linx") -> Any:
        """The same problem as a ``ConcreteModel``, with its ``EntropyBlock`` at ``design``."""
        from pyomo_mesp.modeling.writer import to_model

        return to_model(self._instance, relaxation)

    def __repr__(self) -> str:
        return f"Problem(n={self.n}, s={self.s}, constraints={len(self.b)})"


def _read_only(values: Array) -> Array:
    values.flags.writeable = False
    return values


def _side_constraints(A: Any, b: Any, labels: list[Hashable]) -> tuple[Any, Array]:
    if (A is None) != (b is None):
        raise InvalidInputError(
            "Give both A and b for the side constraints A @ x <= b, or neither."
        )
    if A is None:
        A = np.zeros((0, len(labels)))
        b = np.zeros(0)
    if hasattr(A, "loc"):
        A, b = _by_label(A.to_frame().T if A.ndim == 1 else A, b, labels)
    sides = _numbers(b, "b")
    if sparse.issparse(A) and A.ndim == 2:
        rows = sparse.csr_array(A)
        _numbers(rows.data, "A")
    else:
        rows = _numbers(A, "A")
        rows = np.atleast_2d(rows) if rows.size else rows.reshape(0, len(labels))
    if rows.ndim != 2 or rows.shape[1] != len(labels):
        raise InvalidInputError(
            f"A has shape {rows.shape}, but needs one column for each of the {len(labels)} "
            "variables."
        )
    if sides.size != rows.shape[0] or sides.squeeze().ndim > 1:
        raise InvalidInputError(
            f"b has shape {sides.shape}, but needs one entry for each of the {rows.shape[0]} rows "
            "of A."
        )
    return rows, sides.ravel()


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


class Opened(NamedTuple):
    """A target's instance and default relaxation. ``read`` is its ``ReadModel``, if it has one."""

    instance: Instance
    relaxation: Any
    read: Any = None


def open_target(target: Any, limits: Limits | None = None) -> tuple[Instance, Any]:
    """The target's instance, and its default relaxation."""
    return read_target(target, limits)[:2]


def read_target(target: Any, limits: Limits | None = None) -> Opened:
    if isinstance(target, Problem):
        instance = target._instance
        return Opened(
            instance, _default(instance, BoundAdvice.of(instance.criterion).default_bound)
        )
    if "pyomo.core" not in sys.modules or not hasattr(target, "component_objects"):
        raise InvalidInputError(
            "Expected a Problem, or a Pyomo model with an EntropyBlock, not "
            f"{type(target).__name__}. For a bare matrix, pass Problem(covariance, s)."
        )
    from pyomo_mesp.modeling.reader import read_model

    read = read_model(target, limits)
    return Opened(read.instance, _default(read.instance, read.relaxation), read)


def _default(instance: Instance, relaxation: Any) -> Any:
    """linx needs the whole matrix, so a bound on a working set stands in if that is too dear."""
    criterion = instance.criterion
    stored = not isinstance(criterion, MatrixEntropy) or isinstance(
        criterion.covariance, Covariance
    )
    if BoundAdvice.of(criterion).pricer is not None and criterion.n > (
        MAX_DENSE_ORDER if stored else DENSE_ORDER
    ):
        return BoundAdvice.of(criterion).rough_bound if relaxation == "linx" else relaxation
    return relaxation


def outline(target: Any) -> Instance:
    """What can be said of a target whose reading was stopped by a limit or by Ctrl-C."""
    if isinstance(target, Problem):
        return target._instance
    from pyomo_mesp.modeling.reader import read_outline

    return read_outline(target)


def members(name: str, value: Any, instance: Instance) -> Indices:
    """A solution's subset, or a collection of labels, as an x. No slack is set.

    A label that is listed more often than it may be has the excess on its last variable, if the
    criterion counts repeats.
    """
    labels = getattr(value, "selected", value)
    if isinstance(labels, str) or not isinstance(labels, Iterable):
        raise InvalidInputError(f"{name} must be a solution or a list of labels, not {value!r}.")
    x = np.zeros(instance.n, np.intp)
    first = instance.first_copies()
    for last, count in Counter(options.positions(name, labels, instance.labels)).items():
        start = first[first.searchsorted(last, "right") - 1]
        x[start : min(start + count, last + 1)] = 1
        x[last] += max(start + count - last - 1, 0) * Repeats.of(instance.criterion).repeatable
    return x


def subset(name: str, value: Any, instance: Instance) -> Mask:
    """The same as an x, if its size is allowed."""
    chosen = members(name, value, instance) > 0
    least = instance.least
    s = instance.s
    if not least <= chosen.sum() <= s:
        wanted = s if least == s else (least, s)
        raise InvalidInputError(f"{name} has {chosen.sum()} different labels, but s = {wanted}.")
    return instance.padded(chosen)
