"""Mathematical forms that a criterion may have, and that specialised bounds and methods need.

Unlike the capabilities in ``capabilities.py``, these have no defaults. A criterion declares a
structure by inheriting from its class. An exact method lists the structures that it can work with
in ``ExactMethod.needs``, and is skipped for a criterion that has none of them.

A criterion gives a *value* to each subset S of n variables. ldet is the log-determinant, C[S,S] is
the principal submatrix on S, and ' is the transpose.
"""

from abc import abstractmethod
from typing import ClassVar, NamedTuple

from pyomo_mesp.covariances.form import CovarianceForm
from pyomo_mesp.problem.capabilities import Additive
from pyomo_mesp.problem.criterion import Criterion
from pyomo_mesp.support.arrays import Array


class Minors(NamedTuple):
    """Matrices such that a subset's value is at most ``constant + ldet C[T,T] - ldet less[T,T]``.

    Attributes:
        left_out: Whether T is the set of variables that are left out. Otherwise T is the subset.
        less: The matrix of the subtracted term, or None if there is no such term. It must be
            positive definite by a wide margin over rounding, and ``left_out`` must then be False.
    """

    C: Array
    left_out: bool = False
    constant: float = 0.0
    less: Array | None = None


class DesignRows(NamedTuple):
    """The data of a design, in which S is a set of experimental runs.

    Let M = ridge I + root' root + A[S]' A[S]. A has a row for each candidate run, ``root' root`` is
    the prior information, and the tiny ``ridge`` covers rounding errors. The value of S is at most
    ``constant + ldet M`` if ``targets`` is None, and otherwise ``constant - trace L'M^-1 L``.

    Attributes:
        targets: The matrix L, with no more columns than rows.
        doubt: A bound on the relative error in L.
    """

    A: Array
    root: Array
    ridge: float
    constant: float
    targets: Array | None = None
    doubt: float = 0.0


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
    """The value is the logarithm of a principal minor, or of a ratio of two such minors."""

    description = "a criterion with a log-determinant among its terms"

    @abstractmethod
    def minors(self) -> Minors | None:
        """Return the n by n matrices, or None if rounding makes their minors too inaccurate."""

    @classmethod
    def found_in(cls, criterion: Criterion) -> bool:
        """Whether the criterion, or any term of it if it is a sum, has this structure.

        One term is enough, because a method can replace each other term by a linear upper bound.
        """
        return any(isinstance(term.criterion, cls) for term in Additive.of(criterion).terms)


def minors_of(criterion: Criterion) -> Minors | None:
    """Return ``criterion.minors()``, or None if the criterion is not a ``PrincipalMinors``."""
    return criterion.minors() if isinstance(criterion, PrincipalMinors) else None


class MatrixEntropy(Structure):
    """The value is exactly ldet C[S,S], for the ``covariance`` C."""

    description = "the entropy of one covariance at a fixed size"
    covariance: CovarianceForm


class EntropyDifference(Structure):
    """The value is ldet C[S,S] - ldet R[S,S], the information that S has about some targets.

    C is the covariance, and R is the covariance given the targets. ``minors_of`` returns both.
    """

    description = "the information about targets at a fixed size"


class RowInformation(Structure):
    """The value depends on M = prior + the sum of a a' over the chosen rows a.

    It is ldet M for a D-optimal design, and -trace L'M^-1 L for an A- or I-optimal one.
    """

    description = "a design with one row for each candidate"

    @abstractmethod
    def design_rows(self) -> DesignRows:
        """The candidates' rows and the prior."""


class ExplainedVariance(Structure):
    """The value is minus the variance of prediction that readings at the chosen sites leave.

    That is the variance which the readings explain, minus the total variance. For such a criterion,
    ``Conditioning.given`` returns a ``criteria.variance.stored.Stored``, which has the matrices.
    """

    description = "the variance of prediction under one covariance"
