"""The BQP (Boolean quadratic polytope) bound as a Pyomo grey box, with its constraints.

A *grey box* is a function that Pyomo's nonlinear solvers evaluate by calling Python. The bound's
variables are the relaxed choices x, whose sum is s, and a matrix X that relaxes x x'. X is listed
by its lower triangle, row by row. e is the vector of ones. *g-scaled* means that the bound has a
positive scaling parameter Upsilon_i for each variable, and psi is log(Upsilon).

The matrix [1, x'; x, X] must be positive semidefinite. Where X e = s x and e . x = s, it equals W X
W' with W = [e'/s; I]. So it is enough to require X = L L' for a lower triangular L.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.contrib.pynumero.interfaces.external_grey_box import (
    ExternalGreyBoxBlock,
    ExternalGreyBoxModel,
)
from scipy import sparse

from pyomo_mesp.bounds import registry
from pyomo_mesp.bounds.bqp.relaxation import BQP, BQPPoint, mean_subset
from pyomo_mesp.covariances.factorization import invert
from pyomo_mesp.criteria.entropy.criterion import Entropy
from pyomo_mesp.modeling.greybox import GreyBox, _Undefined
from pyomo_mesp.problem.criterion import Criterion
from pyomo_mesp.problem.sizes import checked_size
from pyomo_mesp.problem.structures import MatrixEntropy
from pyomo_mesp.support.arrays import Array, Indices
from pyomo_mesp.support.errors import DomainError, InvalidInputError

# The names of the BQP bounds, and whether each bounds the complementary problem.
COMPLEMENTS = {"bqp": False, "bqp-comp": True}


class BQPGreyBoxParams:
    """The limits of the BQP grey box.

    Attributes:
        max_hessian_order: The largest n for which the Hessian is evaluated. The Hessian is dense,
            with about n^4 / 4 entries.
    """

    max_hessian_order = 90


class BQPGreyBox(GreyBox):
    """The g-scaled BQP objective. Its inputs are x, then the lower triangle of X.

    Args:
        scale: Upsilon. By default, a good uniform scaling is used.
        complement: Whether to bound the equivalent problem of choosing the n - s variables to leave
            out. The inputs are the same, but the objective is evaluated for the inverse of the
            covariance at (e - x, e e' - x e' - e x' + X). ``scale`` then scales the inverse.
    """

    def __init__(
        self, covariance: Any, s: int, scale: Any = None, complement: bool = False
    ) -> None:
        entropy = Entropy(covariance)
        s = checked_size(entropy, s)
        registry.METHODS["bqp-comp" if complement else "bqp"].check(entropy)
        C = entropy.covariance.dominant()
        C, constant = invert(C) if complement else (C, 0.0)
        self._set_relaxation(BQP(C, len(C) - s if complement else s), complement, constant)
        if scale is not None:
            self.set_scale(scale)

    @classmethod
    def wrap(cls, bqp: BQP) -> BQPGreyBox:
        """The grey box of a relaxation that is already built."""
        box = cls.__new__(cls)
        box._set_relaxation(bqp, False, 0.0)
        return box

    def _set_relaxation(self, bqp: BQP, complement: bool, constant: float) -> None:
        """Store the relaxation, and start the inputs at the mean of (x, x x') over all subsets.

        ``constant`` is added to the output. For a complement, it is the covariance's
        log-determinant.
        """
        self._bqp = bqp
        self._complement = complement
        self._constant = constant
        n = bqp.n
        s = bqp.n - bqp.s if complement else bqp.s
        self._begin(n, s, None)
        self._inputs = pack(*mean_subset(s, np.zeros(n, bool), np.ones(n, bool)))
        self._cache: BQPPoint | None = None

    def _log_scale(self) -> Array:
        if self._psi is None:
            self._psi = self._bqp.initial_scale()
        return self._psi

    def _set_log_scale(self, psi: Array) -> None:
        self._psi = psi.copy()
        self._cache = None

    @cached_property
    def _mirror(self) -> sparse.csr_array:
        """The Jacobian of the relaxation's (x, X) with respect to the inputs.

        It is the identity, unless the box is a complement.
        """
        n = self._bqp.n
        identity = sparse.eye_array(len(self._inputs), format="csr")
        i, j = np.tril_indices(n)
        return (
            sparse.vstack((-identity[:n], identity[n:] - identity[i] - identity[j]))
            if self._complement
            else identity
        )

    def point(self) -> BQPPoint:
        """The relaxation at the current inputs."""
        if self._cache is None:
            n = self._bqp.n
            # For a complement, the map from the inputs also adds 1 to every entry.
            packed = self._mirror @ self._inputs + self._complement
            try:
                self._cache = self._bqp.at(packed[:n], symmetric(packed[n:], n), self._log_scale())
            except DomainError as error:
                raise _Undefined(str(error)) from None
        return self._cache

    def input_names(self) -> list[str]:
        n = self._bqp.n
        return super().input_names() + [f"X{i}_{j}" for i in range(n) for j in range(i + 1)]

    def finalize_block_construction(self, pyomo_block: Any) -> None:
        variables = list(pyomo_block.inputs.values())
        for variable in variables[: self._bqp.n]:
            variable.bounds = variable.lb or 0, 1 if variable.ub is None else variable.ub
        for variable, start in zip(variables, self._inputs.tolist(), strict=True):
            if variable.value is None and variable.is_continuous():
                variable.set_value(start, skip_validation=True)

    def set_input_values(self, input_values: Any) -> None:
        values = np.array(input_values, dtype=float)
        if values.shape != self._inputs.shape:
            raise InvalidInputError(
                f"The grey box has {len(self._inputs)} inputs (x, then the lower triangle of X), "
                f"not {values.shape}."
            )
        if not np.array_equal(values, self._inputs):
            self._inputs = values
            self._cache = None

    def evaluate_outputs(self) -> Array:
        return np.array([self.point().value + self._constant])

    def evaluate_scale_gradient(self) -> Array:
        """The gradient of the output in log(Upsilon), at the current inputs."""
        return self.point().scale_gradient()

    def evaluate_jacobian_outputs(self) -> sparse.coo_matrix:
        point = self.point()
        size = len(self._inputs)
        gradient = pack(point.gradient(), point.matrix_gradient() * (2 - np.eye(self._bqp.n)))
        # PyNumero needs the same sparsity pattern at every point, so zeros are stored too.
        pattern = np.zeros(size, int), np.arange(size)
        return sparse.coo_matrix((self._mirror.T @ gradient, pattern), shape=(1, size))

    def evaluate_hessian_outputs(self) -> sparse.coo_matrix:
        if self._bqp.n > BQPGreyBoxParams.max_hessian_order:
            raise InvalidInputError(
                "The BQP grey box's Hessian is limited to "
                f"n = {BQPGreyBoxParams.max_hessian_order}, but n = "
                f"{self._bqp.n}. Use bound(..., solver='auto'), which does not need it."
            )
        H = self.point().hessian()
        if self._complement:
            H = self._mirror.T @ H @ self._mirror
        return sparse.coo_matrix((self._multiplier * H[self._triangle], self._triangle), H.shape)

    @cached_property
    def _triangle(self) -> tuple[np.ndarray, ...]:
        return np.tril_indices(len(self._inputs))


class Gram(ExternalGreyBoxModel):
    """The grey box for X = L L', from the lower triangle of L to the lower triangle of X.

    Written as Pyomo expressions, the product would have n^3 / 6 terms. ``start`` is the initial X.
    """

    def __init__(self, start: Array) -> None:
        self._n = len(start)
        # The start may be singular, so its diagonal is raised. A zero column of L would have zero
        # derivatives, and a solver could never move it.
        L = np.linalg.cholesky(start + 1e-8 * np.eye(self._n))
        self.inputs: Array = L[np.tril_indices(self._n)].astype(float)
        self._multipliers = np.zeros(len(self.inputs))

    @cached_property
    def _terms(self) -> tuple[Indices, Indices, Indices]:
        """For each product L_ik L_jk with k <= j <= i, the list positions of X_ij, L_ik, L_jk."""
        i, j = np.tril_indices(self._n)
        entry = np.repeat(np.arange(len(i)), j + 1)
        k = np.concatenate([np.arange(last + 1) for last in j])
        return entry, (i * (i + 1) // 2)[entry] + k, (j * (j + 1) // 2)[entry] + k

    def input_names(self) -> list[str]:
        return [f"L{i}_{j}" for i in range(self._n) for j in range(i + 1)]

    def output_names(self) -> list[str]:
        return [f"X{i}_{j}" for i in range(self._n) for j in range(i + 1)]

    def finalize_block_construction(self, pyomo_block: Any) -> None:
        for variable, start in zip(pyomo_block.inputs.values(), self.inputs.tolist(), strict=True):
            variable.set_value(start)

    def set_input_values(self, input_values: Any) -> None:
        self.inputs = np.array(input_values, dtype=float)

    def set_output_constraint_multipliers(self, output_con_multiplier_values: Any) -> None:
        self._multipliers = np.array(output_con_multiplier_values, dtype=float)

    def evaluate_outputs(self) -> Array:
        entry, a, b = self._terms
        return np.bincount(entry, self.inputs[a] * self.inputs[b]).astype(float)

    def evaluate_jacobian_outputs(self) -> sparse.coo_matrix:
        entry, a, b = self._terms
        cross = a != b
        values = np.append(self.inputs[b] * (2 - cross), self.inputs[a[cross]])
        pattern = np.append(entry, entry[cross]), np.append(a, b[cross])
        return sparse.coo_matrix((values, pattern), (len(self.inputs),) * 2)

    def evaluate_hessian_outputs(self) -> sparse.coo_matrix:
        entry, a, b = self._terms
        values = self._multipliers[entry] * (1 + (a == b))
        return sparse.coo_matrix((values, (a, b)), (len(self.inputs),) * 2)


def attach(block: Any, criterion: Criterion, s: int, complement: bool) -> None:
    """Add the BQP grey box to a block, and its constraints to the block's ``link``.

    The constraints are: ``output`` and ``inputs``, which tie the box to the block's entropy and x;
    ``diagonal`` for diag X = x; ``face`` for X e = s x; and ``factor`` for X = L L'. s and
    ``complement`` are as for ``BQPGreyBox``.
    """
    assert isinstance(criterion, MatrixEntropy)
    n = criterion.n
    registry.METHODS["bqp"].check_size(criterion, s, None)
    block.greybox = ExternalGreyBoxBlock()
    block.greybox.set_external_model(BQPGreyBox(criterion.covariance, s, complement=complement))
    inputs = list(block.greybox.inputs.values())
    (output,) = block.greybox.outputs.values()
    if block.component("link") is None:
        block.link = pyo.Block()
    link = block.link
    place = symmetric(np.arange(n, len(inputs)), n)
    link.output = pyo.Constraint(expr=block.entropy == output)
    link.inputs, link.diagonal, link.face = (pyo.Constraint(range(n)) for _ in range(3))
    for i, x in enumerate(block.x.values()):
        link.inputs[i] = inputs[i] == x
        link.diagonal[i] = inputs[place[i, i]] == inputs[i]
        # s is taken from the cardinality constraint, so that this row follows a mutable Param.
        link.face[i] = sum(inputs[p] for p in place[i]) == block.cardinality.upper * inputs[i]
    link.factor = ExternalGreyBoxBlock()
    start = mean_subset(s, np.zeros(n, bool), np.ones(n, bool))[1]
    link.factor.set_external_model(Gram(start), outputs=inputs[n:])


def pack(x: Array, X: Array) -> Array:
    """One vector that holds x, then the lower triangle of X row by row."""
    return np.append(x, X[np.tril_indices(len(x))])


def symmetric(lower: np.ndarray, n: int) -> np.ndarray:
    """The symmetric matrix whose lower triangle is listed row by row."""
    matrix = np.empty((n, n), lower.dtype)
    i, j = np.tril_indices(n)
    matrix[i, j] = matrix[j, i] = lower
    return matrix
