"""The blocks for mutual information, for D-optimal design and for the variance of prediction.

Each block chooses a subset S of size s. ``ldet`` is the log-determinant, and A is the matrix with a
row for each candidate run of an experiment.

>>> import numpy as np, pyomo.environ as pyo
>>> m = pyo.ConcreteModel()
>>> m.design = DOptimalBlock(candidates=np.vander(np.linspace(-1, 1, 9), 3), s=4)
>>> m.goal = pyo.Objective(expr=m.design.information, sense=pyo.maximize)
"""

from typing import Any

import pyomo.environ as pyo

from pyomo_mesp.modeling.block import UNSET, DesignBlock, DesignBlockData, ScalarDesignBlock
from pyomo_mesp.modeling.design import Design


class InformationBlockData(DesignBlockData):
    """The contents of one :class:`InformationBlock` or :class:`DOptimalBlock`."""

    _output = "information"


class InformationBlock(DesignBlock):
    """Choose the s variables that have the most mutual information with the others.

    Args:
        covariance: The covariance matrix. This argument, ``s``, ``x`` and ``relaxation`` are as for
            ``EntropyBlock``.
        targets: The labels of the variables to learn about, which cannot be chosen. By default,
            whichever are left unchosen.

    Attributes:
        x: The binary choices, indexed by the labels that are not targets.
        information: A variable that equals the mutual information in the units of ldet, that is,
            twice the mutual information in nats.
    """

    _ComponentDataClass = InformationBlockData
    _kind = "information"
    _first_option = "targets"

    def __new__(cls, *index: Any, **kwargs: Any) -> Any:
        kind = IndexedInformationBlock if index else ScalarInformationBlock
        return super().__new__(kind if cls is InformationBlock else cls)

    def __init__(
        self,
        *index: Any,
        covariance: Any,
        s: Any = UNSET,
        targets: Any = None,
        x: Any = None,
        relaxation: Any = "linx",
        **kwargs: Any,
    ) -> None:
        given = Design(covariance, s, relaxation, options={"targets": targets}, x=x)
        super().__init__(given, *index, **kwargs)


class DOptimalBlock(DesignBlock):
    """Choose the s runs of an experiment that best determine a linear model's parameters.

    Args:
        candidates: An array or a DataFrame with a row for each possible run and a column for each
            parameter, or a rule that returns one. With a ``formula``, it has a column
            for each factor.
        s: How many runs to choose. ``s``, ``x`` and ``relaxation`` are as for ``EntropyBlock``.
        prior: The information matrix before any run, or a number that multiplies the identity.
            It may be a Param, and the block follows one that is mutable.
        repeats: How often a run may be chosen: one number, or one for each candidate.
        formula: The model, such as ``"a * b + I(t**2)"``, in formulaic's notation.
        matrices: In place of ``candidates``, an information matrix for each candidate: an array of
            shape (n, m, m), or a dictionary by label.

    Attributes:
        x: The choices, indexed by the rows' labels. They are binary, or whole with ``repeats``.
        information: A variable that equals ``ldet(prior + A[S].T @ A[S])``.
    """

    _ComponentDataClass = InformationBlockData
    _kind = "d-optimal"
    _first_option = "prior"

    def __new__(cls, *index: Any, **kwargs: Any) -> Any:
        kind = IndexedDOptimalBlock if index else ScalarDOptimalBlock
        return super().__new__(kind if cls is DOptimalBlock else cls)

    def __init__(
        self,
        *index: Any,
        candidates: Any = None,
        s: Any = UNSET,
        prior: Any = None,
        x: Any = None,
        relaxation: Any = "natural",
        repeats: Any = 1,
        formula: str | None = None,
        matrices: Any = None,
        **kwargs: Any,
    ) -> None:
        options = {"prior": prior, "repeats": repeats, "formula": formula, "matrices": matrices}
        given = Design(candidates, s, relaxation, options=options, x=x)
        super().__init__(given, *index, **kwargs)


class VarianceBlockData(DesignBlockData):
    """The contents of one :class:`VarianceBlock`."""

    _output = "variance"


class VarianceBlock(DesignBlock):
    """Choose the s sites, or runs, that leave the least mean variance of prediction.

    Args:
        covariance: The covariance matrix of the sites. This argument, ``s``, ``x`` and
            ``relaxation`` are as for ``EntropyBlock``.
        targets: With a covariance, the labels of the variables to predict, which cannot be chosen.
            By default the mean is over all variables, and a chosen one has variance 0. With
            candidates, the rows to predict at: a matrix, a DataFrame like the candidates, or a list
            of their labels. By default they are the candidates (I-optimal). ``"parameters"`` is the
            identity matrix (A-optimal).
        candidates: The possible runs of an experiment, in place of ``covariance``. This argument,
            ``prior``, ``repeats`` and ``formula`` are as for ``DOptimalBlock``.

    Attributes:
        x: The choices, indexed by label.
        variance: A variable that equals the mean of the targets' variances given the chosen. For an
            experiment with the information matrix M, that is the mean of ``a @ inv(M) @ a`` over
            the target rows a. Minimise it, or bound it from above.
    """

    _ComponentDataClass = VarianceBlockData
    _kind = "variance"

    def __new__(cls, *index: Any, **kwargs: Any) -> Any:
        kind = IndexedVarianceBlock if index else ScalarVarianceBlock
        return super().__new__(kind if cls is VarianceBlock else cls)

    def __init__(
        self,
        *index: Any,
        covariance: Any = None,
        s: Any = UNSET,
        targets: Any = None,
        x: Any = None,
        relaxation: Any = "natural",
        candidates: Any = None,
        prior: Any = None,
        repeats: Any = 1,
        formula: str | None = None,
        **kwargs: Any,
    ) -> None:
        options = {"targets": targets, "candidates": candidates, "prior": prior}
        options |= {"repeats": repeats, "formula": formula}
        super().__init__(Design(covariance, s, relaxation, options=options, x=x), *index, **kwargs)


class ScalarVarianceBlock(ScalarDesignBlock, VarianceBlockData, VarianceBlock):
    """A ``VarianceBlock`` with no index."""

    display = pyo.Block.display


class IndexedVarianceBlock(VarianceBlock):
    """A ``VarianceBlock`` with an index."""


class ScalarInformationBlock(ScalarDesignBlock, InformationBlockData, InformationBlock):
    """An ``InformationBlock`` with no index."""

    display = pyo.Block.display


class IndexedInformationBlock(InformationBlock):
    """An ``InformationBlock`` with an index."""


class ScalarDOptimalBlock(ScalarDesignBlock, InformationBlockData, DOptimalBlock):
    """A ``DOptimalBlock`` with no index."""

    display = pyo.Block.display


class IndexedDOptimalBlock(DOptimalBlock):
    """A ``DOptimalBlock`` with an index."""
