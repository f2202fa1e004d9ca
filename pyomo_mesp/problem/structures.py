"""Mathematical forms that a criterion may have, and that specialised bounds and methods need.

Unlike the capabilities in ``capabilities.py``, these have no defaults. A criterion declares a
structure by inheriting from its class. An exact method lists the structures that it can work with
in ``ExactMethod.needs``, and is skipped for a criterion that has none of them.
"""

from abc import abstractmethod
from typing import ClassVar, NamedTuple

from pyomo_mesp.covariances.form import CovarianceForm
from pyomo_mesp.problem.capabilities import Additive
from pyomo_mesp.problem.criterion import Criterion
from pyomo_mesp.support.arrays import Array


class Minors(NamedTuple):
    """Bounds a value by ``constant + ldet C[T,T] - ldet less[T,T]``.

    Attributes:
        left_out: Whether T is the set of variables that are left out. Otherwise it is the subset.
        less: The matrix of the subtracted term, or None if there is no such term. It must be
            positive definite by a wide margin over rounding, and ``left_out`` must then be False.
    """

    C: Array
    left_out: bool = False
    constant: float = 0.0
    less: Array | None = None


class DesignRows(NamedTuple):
    """Bounds a value by ``constant + ldet(ridge I + root' root + A[S]' A[S])``.

    A has a row for each candidate run, and ``root' root`` is the prior information.
    """

    A: Array
    root: Array
    ridge: float
    constant: float


class Structure(Criterion):
    """The base of the structures.

    Attributes:
        description: Completes the sentence "It needs ...", in the reason why a method was skipped.
    """

    description: ClassVar[str]

    @classmethod
    def found_in(cls, criterion: Criterion) -> bool:
        """Whether a method that needs this structure can work on the criterion."""
        return isinstance(criterion, cls)


class PrincipalMinors(Structure):
    """The value is the logarithm of a principal minor of an n by n matrix, or a ratio of two."""

    description = "a criterion with a log-determinant among its terms"

    @abstractmethod
    def minors(self) -> Minors | None:
        """The matrices. None if they are too ill-conditioned to stand for the true values."""

    @classmethod
    def found_in(cls, criterion: Criterion) -> bool:
        """One such term of a sum is enough, since a cut can stand in for each of the others."""
        return any(isinstance(term.criterion, cls) for term in Additive.of(criterion).terms)


def minors_of(criterion: Criterion) -> Minors | None:
    """The matrices of a criterion that is ``PrincipalMinors`` itself, and otherwise None."""
    return criterion.minors() if isinstance(criterion, PrincipalMinors) else None


class MatrixEntropy(Structure):
    """The value is exactly ldet C[S,S], for the ``covariance`` C."""

    description = "the entropy of one covariance at a fixed size"
    covariance: CovarianceForm


class EntropyDifference(Structure):
    """The value is ldet C[S,S] - ldet R[S,S]. ``minors_of`` gives the two matrices."""

    description = "the information about targets at a fixed size"


class RowInformation(Structure):
    """The value is the log-determinant of an information matrix, to which a run adds one row."""

    description = "a D-optimal design with one row for each candidate"

    @abstractmethod
    def design_rows(self) -> DesignRows:
        """The candidates' rows and the prior."""


class ExplainedVariance(Structure):
    """The value is the variance that readings at the chosen sites explain, less the total.

    ``Conditioning.given`` returns the matrices as a ``criteria.variance.stored.Stored``.
    """

    description = "the variance of prediction under one covariance"
