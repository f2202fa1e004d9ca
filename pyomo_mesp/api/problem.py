"""The public class ``Problem``, and the conversion of the user's arguments to internal form.

A *target* is the first argument of a public function: a ``Problem`` or a Pyomo model. Either
becomes an ``Instance``, which holds the criterion (the function of the subset that is optimised)
and the constraints as plain arrays.

In an instance, x is the vector of binary choices. A candidate that may be chosen several times has
consecutive *copies* in x, all with its label. If the subset's size may vary, x ends with *slacks*:
unlabelled binaries that bring the sum of x up to the largest size. A *working set* is a small part
of the variables, on which a large problem's relaxation is solved.
"""

import sys
from collections import Counter
from collections.abc import Hashable, Iterable
from typing import Any, NamedTuple, cast

import numpy as np
from scipy import sparse

from pyomo_mesp.constraints.counts import CountInstance
from pyomo_mesp.constraints.instance import Instance
from pyomo_mesp.constraints.spacing import Spacing
from pyomo_mesp.covariances.dense import Covariance
from pyomo_mesp.criteria.entropy.criterion import Entropy
from pyomo_mesp.criteria.sums.criterion import with_slacks
from pyomo_mesp.problem.capabilities import (
    BoundAdvice,
    Counts,
    Repeats,
)
from pyomo_mesp.problem.certificate import CertificateParams
from pyomo_mesp.problem.criterion import Criterion, CriterionParams
from pyomo_mesp.problem.sizes import checked_size, checked_sizes
from pyomo_mesp.problem.structures import (
    MatrixEntropy,
)
from pyomo_mesp.support import options
from pyomo_mesp.support.arrays import Array, Indices, as_pandas
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.limits import Limits


class Problem:
    """A maximum-entropy sampling problem, stated with arrays and without a Pyomo model.

    The problem is to choose a subset S of s variables that maximises the entropy ``ldet C[S,S]``,
    the log-determinant of their covariance, subject to ``A @ x <= b``. Here ``x[i]`` is 1 if
    variable i is chosen, and otherwise 0. For another criterion, or other kinds of constraint, put
    a block in a Pyomo model.

    Args:
        covariance: The covariance C: a symmetric positive semidefinite array, a labelled DataFrame,
            a :class:`LowRank`, or the result of :meth:`Kernel.covariance`.
        s: How many variables to choose.
        A: A dense or sparse matrix with a row for each side constraint and a column for each
            variable. A DataFrame's columns are matched to the covariance's labels.
        b: The right-hand side of each constraint. Give both A and b, or neither.
    """

    def __init__(self, covariance: Any, s: int, A: Any = None, b: Any = None) -> None:
        entropy = Entropy(covariance)
        size = checked_size(entropy, s)
        rows, sides = _side_constraints(as_pandas(A), as_pandas(b), entropy.labels)
        self._instance = Instance.plain(entropy, size, rows, sides)

    @classmethod
    def _of(
        cls, criterion: Criterion, s: Any, A: Any, b: Array, spacing: Spacing | None = None
    ) -> "Problem":
        """Build a problem with the further features that the command line offers.

        The criterion may be of any kind, ``s`` may be a range of sizes, and ``spacing`` may set a
        minimum distance between chosen sites. A is a CSR matrix with one column for each label.
        """
        problem = cls.__new__(cls)
        sizes = checked_sizes(criterion, s)
        if isinstance(criterion, Counts):
            problem._instance = CountInstance.with_rows(criterion, sizes, A, b)
            return problem
        padded = with_slacks(criterion, sizes)
        if (copies := Repeats.of(criterion).copies) is not None:
            A = A[:, np.repeat(np.arange(A.shape[1]), copies)]
        rows = sparse.csr_array((A.data, A.indices, A.indptr), (len(b), padded.n))
        problem._instance = Instance.plain(padded, sizes.most, rows, b)
        if spacing is not None:
            problem._instance = problem._instance.spaced(
                spacing, spacing.has_few_pairs(np.arange(padded.n))
            )
        return problem

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore a pickled problem, converting one that release 0.1.0 wrote."""
        self._instance = old = state["_instance"]
        if not hasattr(old, "covariance"):
            return
        # In release 0.1.0 the instance held a covariance in place of a criterion. Its earliest
        # pickles store A and b on the Problem itself, and s in the instance's region.
        if "_A" in state:
            parts = old.region.s, state["_A"], state["_b"]
        else:
            parts = old.program.s, old.rows.A, old.rows.high
        self._instance = Instance.plain(Entropy(old.covariance), *parts)

    @property
    def covariance(self) -> Any:
        """The covariance, as a symmetrised and read-only array.

        A covariance that is not stored as a matrix, such as a ``LowRank``, is returned as it was
        given.
        """
        source = cast(Entropy, self._instance.criterion).source
        return source.matrix if isinstance(source, Covariance) else source

    @property
    def labels(self) -> list[Hashable]:
        """The variables' labels, which are 0 to n - 1 if the covariance has none."""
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
        """Build the same problem as a Pyomo ``ConcreteModel``.

        Args:
            relaxation: The block's default relaxation, in any form that :func:`bound` takes.

        Returns:
            A new model, whose ``EntropyBlock`` is ``model.design``.
        """
        from pyomo_mesp.modeling.writer import to_model

        return to_model(self._instance, relaxation)

    def __repr__(self) -> str:
        return f"Problem(n={self.n}, s={self.s}, constraints={len(self.b)})"


def _read_only(values: Array) -> Array:
    values.flags.writeable = False
    return values


def _side_constraints(A: Any, b: Any, labels: list[Hashable]) -> tuple[Any, Array]:
    """Check the user's A and b. Return A with its columns in the labels' order, and b flat."""
    if (A is None) != (b is None):
        raise InvalidInputError(
            "Give both A and b for the side constraints A @ x <= b, or neither."
        )
    if A is None:
        A = np.zeros((0, len(labels)))
        b = np.zeros(0)
    if hasattr(A, "loc"):
        A, b = _align_by_label(A.to_frame().T if A.ndim == 1 else A, b, labels)
    sides = _finite_array(b, "b")
    if sparse.issparse(A) and A.ndim == 2:
        rows = sparse.csr_array(A)
        _finite_array(rows.data, "A")
    else:
        rows = _finite_array(A, "A")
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


def _align_by_label(A: Any, b: Any, labels: list[Hashable]) -> tuple[Any, Any]:
    """Reorder the DataFrame A's columns to match the labels, and a labelled b to match A's rows."""
    columns = A.columns.tolist()
    if len(columns) != len(labels) or set(columns) != set(labels):
        unmatched = [
            label for label in (*columns, *labels) if (label in labels) != (label in columns)
        ]
        cause = f"{unmatched[0]!r} is in only one of them" if unmatched else "one is repeated"
        raise InvalidInputError(
            f"The column labels of A do not match the covariance's labels: {cause}. Give A one "
            "column for each label, or pass a plain array."
        )
    if hasattr(b, "loc") and not b.index.equals(A.index):
        if b.index.has_duplicates or set(b.index) != set(A.index):
            raise InvalidInputError("The labels of b do not match the row labels of A.")
        b = b.loc[A.index]
    return A[labels], b


def _finite_array(data: Any, name: str) -> Array:
    """Convert the argument called ``name`` to a dense array of finite floats, or refuse it."""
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


class TargetContents(NamedTuple):
    """What was read from a ``Problem`` or a Pyomo model.

    Attributes:
        instance: The problem as plain data.
        relaxation: The relaxation to use if the caller names none.
        read: The ``ReadModel`` that links the instance to the Pyomo model's variables, or None for
            a ``Problem``.
    """

    instance: Instance
    relaxation: Any
    read: Any = None


def open_target(
    target: Any, limits: Limits | None = None, counts: bool = False
) -> tuple[Instance, Any]:
    """The target's instance, and its default relaxation. ``counts`` is as for ``read_target``."""
    return read_target(target, limits, counts)[:2]


def read_target(target: Any, limits: Limits | None = None, counts: bool = False) -> TargetContents:
    """Read a ``Problem`` or a Pyomo model, and refuse anything else.

    Reading a model raises ``Overdue`` if it overruns the deadline in ``limits``. With ``counts``, a
    design with many repeats may be read as a ``CountInstance``, whose x has one count for each
    candidate in place of its copies.
    """
    if isinstance(target, Problem):
        instance = target._instance if counts else target._instance.on_copies()
        return TargetContents(
            instance,
            _affordable_relaxation(instance, BoundAdvice.of(instance.criterion).default_bound),
        )
    if "pyomo.core" not in sys.modules or not hasattr(target, "component_objects"):
        raise InvalidInputError(
            "Expected a Problem, or a Pyomo model with a block such as EntropyBlock, not "
            f"{type(target).__name__}. For a bare matrix, pass Problem(covariance, s)."
        )
    from pyomo_mesp.modeling.reader import read_model

    read = read_model(target, limits, counts)
    return TargetContents(
        read.instance, _affordable_relaxation(read.instance, read.relaxation), read
    )


def _affordable_relaxation(instance: Instance, relaxation: Any) -> Any:
    """The given default relaxation, or a cheaper one if it is linx and the problem is too large.

    linx needs the whole matrix. Its replacement is the criterion's ``rough_bound``, such as DDFact,
    which can be computed from a small working set of the variables. That requires a ``pricer``,
    which bounds the effect of the variables outside the set.
    """
    criterion = instance.criterion
    stored = not isinstance(criterion, MatrixEntropy) or isinstance(
        criterion.covariance, Covariance
    )
    if BoundAdvice.of(criterion).pricer is not None and criterion.n > (
        CertificateParams.max_dense_order if stored else CriterionParams.dense_order
    ):
        return BoundAdvice.of(criterion).rough_bound if relaxation == "linx" else relaxation
    return relaxation


def outline(target: Any) -> Instance:
    """An instance with enough in it to report a result when there was no time to read the model.

    For a Pyomo model it has only the labels, the size and the objective's sense. It is used after a
    time limit or Ctrl-C has stopped the reading.
    """
    if isinstance(target, Problem):
        return target._instance
    from pyomo_mesp.modeling.reader import read_outline

    return read_outline(target)


def members(name: str, value: Any, instance: Instance) -> Indices:
    """Convert a solution, or a collection of labels, to a vector x of counts with slacks at 0.

    A label that is listed k times sets its first k copies to 1. If it has fewer copies than that,
    the excess is added to its last copy when the criterion counts repeats, and is otherwise
    ignored. ``name`` is the argument's name, for error messages.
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


def subset(name: str, value: Any, instance: Instance) -> np.ndarray:
    """Convert a solution, or a collection of labels, to a whole x with its slacks filled in.

    A subset whose size the problem does not allow is refused. ``name`` is the argument's name, for
    error messages.
    """
    counts = members(name, value, instance)
    chosen: np.ndarray = counts if isinstance(instance, CountInstance) else counts > 0
    least = instance.least
    s = instance.s
    if not least <= chosen.sum() <= s:
        wanted = s if least == s else (least, s)
        raise InvalidInputError(f"{name} has {chosen.sum()} different labels, but s = {wanted}.")
    return instance.padded(chosen)
