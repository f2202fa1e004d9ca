"""The blocks for mutual information, for D-optimal design and for the variance of prediction.

Each block chooses a subset S of size s. ``ldet`` is the log-determinant, and A is the matrix with a
row for each candidate run of an experiment.

>>> import numpy as np, pyomo.environ as pyo
>>> m = pyo.ConcreteModel()
>>> m.design = DOptimalBlock(candidates=np.vander(np.linspace(-1, 1, 9), 3), s=4)
>>> m.goal = pyo.Objective(expr=m.design.information, sense=pyo.maximize)
"""

from collections.abc import Hashable, Iterable
from typing import Any

import pyomo.environ as pyo

from pyomo_mesp.modeling.block import UNSET, DesignBlock, DesignBlockData, ScalarDesignBlock
from pyomo_mesp.modeling.design import Design
from pyomo_mesp.problem.capabilities import Reporting
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.options import count


class ExperimentBlockData(DesignBlockData):
    """The members of a block that may design an experiment."""

    def run_sheet(self, solution: Any, seed: int = 0) -> Any:
        """Return a DataFrame with a row for each run of a design, in a random order.

        The index numbers the runs from 1. The column ``candidate`` has each run's label, and the
        others have its factors.

        Args:
            solution: A :class:`Solution`, or a list of labels with one for each run.
            seed: The seed of the order.
        """
        experiment = Reporting.of(self._design.criterion).experiment()
        if experiment is None:
            raise InvalidInputError(f"{self.name} is built on a covariance, so it has no runs.")
        selected = getattr(solution, "selected", solution)
        if isinstance(selected, str) or not isinstance(selected, Iterable):
            raise InvalidInputError(f"Expected a solution or a list of labels, not {solution!r}.")
        # If several blocks have different variables, a label is a pair (block name, label).
        known = set(self.labels)
        labels = list(selected)
        if all(isinstance(k, tuple) and len(k) == 2 and k not in known for k in labels):
            labels = [label for name, label in labels if name == self.name]
        if not labels:
            raise InvalidInputError(f"The solution has no runs for {self.name}.")
        return experiment.run_sheet(labels, count("seed", seed))

    @property
    def parameters(self) -> list[Hashable]:
        """The terms of a design's model, or their numbers. It is empty for a covariance."""
        experiment = Reporting.of(self._design.criterion).experiment()
        return [] if experiment is None else list(experiment.parameters)


class InformationBlockData(ExperimentBlockData):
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
            It may be sparse, or a Param, and the block follows a Param that is mutable.
        repeats: How often a run may be chosen: one number, or one for each candidate.
        formula: The model, such as ``"a * b + I(t**2)"``, in formulaic's notation.
        matrices: In place of ``candidates``, an information matrix for each candidate: an array of
            shape (n, m, m), or a dictionary by label.
        done: Runs that were made already, which add to the prior and do not count in s. They need
            not be candidates. Give them in the form of the candidates, or as a list of labels.

    Attributes:
        x: The choices, indexed by the rows' labels. They are binary, or whole with ``repeats``.
        parameters: The terms of the model, or the names or numbers of the candidates' columns.
        information: A variable that equals ``ldet(prior + A[S].T @ A[S])``. The prior includes the
            runs that are ``done``, and with ``matrices`` the sum of the chosen ones replaces the
            product.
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
        done: Any = None,
        **kwargs: Any,
    ) -> None:
        options = {"prior": prior, "repeats": repeats, "formula": formula, "matrices": matrices}
        options["done"] = done
        given = Design(candidates, s, relaxation, options=options, x=x)
        super().__init__(given, *index, **kwargs)


class VarianceBlockData(ExperimentBlockData):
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
            identity matrix (A-optimal), which makes the design depend on the factors' units.
        candidates: The possible runs of an experiment, in place of ``covariance``. This argument,
            ``prior``, ``repeats``, ``formula``, ``matrices`` and ``done`` are as for
            ``DOptimalBlock``.
        weights: How much each target counts in the mean, such as its population: a Series, a
            dictionary or a Param by label, or a number for each target in order. Their scale does
            not matter. ``targets={label: weight}`` gives both at once.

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
        matrices: Any = None,
        done: Any = None,
        weights: Any = None,
        **kwargs: Any,
    ) -> None:
        options = {"targets": targets, "weights": weights, "candidates": candidates, "prior": prior}
        options |= {"repeats": repeats, "formula": formula, "matrices": matrices, "done": done}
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
