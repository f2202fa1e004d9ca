"""The BQP bound as a grey box over (x, X), for a Pyomo block and for Ipopt.

X is listed by its lower triangle, row by row. Where X e = s x and e . x = s, the matrix
[1, x'; x, X] equals W X W' with W = [e'/s; I]. So X = L L' enforces the semidefinite constraint,
on the one face that holds feasible points.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.contrib.pynumero.interfaces.external_grey_box import (
    ExternalGreyBoxBlock,
    ExternalGreyBoxModel,
)
from scipy import sparse

from pyomo_mesp.errors import DomainError, InvalidInputError
from pyomo_mesp.modeling.greybox import GreyBox, _Undefined
from pyomo_mesp.problem.covariance import Covariance
from pyomo_mesp.problem.region import Region
from pyomo_mesp.relaxations import registry
from pyomo_mesp.relaxations.bqp import BQP, BQPPoint, Dual, Iterate, fixed_and_free, mean_subset
from pyomo_mesp.relaxations.complement import invert
from pyomo_mesp.results import Array, Indices, Mask
from pyomo_mesp.runtime import Limits
from pyomo_mesp.scaling.bqp import MAX_ORDER
from pyomo_mesp.solvers import ipopt

# The Hessian is dense, with about n^4 / 4 entries.
_MAX_HESSIAN_ORDER = 90
_MAX_IPOPT_ORDER = 24


class BQPGreyBox(GreyBox):
    """The g-scaled BQP objective. Its inputs are x, then the lower triangle of X.

    ``scale`` is Upsilon; by default, a good uniform one. The complement has the same inputs and
    evaluates the inverse, which ``scale`` then scales, at (e - x, e e' - x e' - e x' + X).
    """

    def __init__(
        self, covariance: Any, s: int, scale: Any = None, complement: bool = False
    ) -> None:
        if not isinstance(covariance, Covariance):
            covariance = Covariance(covariance)
        s = covariance.check_size(s)
        registry.check("bqp-comp" if complement else "bqp", covariance)
        C = covariance.dominant()
        C, constant = invert(C) if complement else (C, 0.0)
        self._hold(BQP(C, len(C) - s if complement else s), complement, constant)
        if scale is not None:
            self.set_scale(scale)

    @classmethod
    def wrap(cls, bqp: BQP) -> BQPGreyBox:
        """The grey box of a relaxation that is already built."""
        box = cls.__new__(cls)
        box._hold(bqp, False, 0.0)
        return box

    def _hold(self, bqp: BQP, complement: bool, constant: float) -> None:
        self._bqp, self._complement, self._constant = bqp, complement, constant
        n, s = bqp.n, bqp.n - bqp.s if complement else bqp.s
        self._begin(n, s, None)
        self._inputs = _pack(*mean_subset(s, np.zeros(n, bool), np.ones(n, bool)))
        self._cache: BQPPoint | None = None

    def _log_scale(self) -> Array:
        if self._psi is None:
            self._psi = self._bqp.initial_scale()
        return self._psi

    def _set_log_scale(self, psi: Array) -> None:
        self._psi, self._cache = psi.copy(), None

    @cached_property
    def _mirror(self) -> sparse.csr_array:
        """The Jacobian of the relaxation's own (x, X) in the inputs."""
        n = self._bqp.n
        unit = sparse.eye_array(len(self._inputs), format="csr")
        i, j = np.tril_indices(n)
        return (
            sparse.vstack((-unit[:n], unit[n:] - unit[i] - unit[j])) if self._complement else unit
        )

    def point(self) -> BQPPoint:
        """The relaxation at the current inputs."""
        if self._cache is None:
            n, own = self._bqp.n, self._mirror @ self._inputs + self._complement
            try:
                self._cache = self._bqp.at(own[:n], _symmetric(own[n:], n), self._log_scale())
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
            self._inputs, self._cache = values, None

    def evaluate_outputs(self) -> Array:
        return np.array([self.point().value + self._constant])

    def evaluate_scale_gradient(self) -> Array:
        """The gradient of the output in log(Upsilon), at the current inputs."""
        return self.point().scale_gradient()

    def evaluate_jacobian_outputs(self) -> sparse.coo_matrix:
        point, size = self.point(), len(self._inputs)
        own = _pack(point.gradient(), point.matrix_gradient() * (2 - np.eye(self._bqp.n)))
        # PyNumero needs the same pattern at every point, so zeros are stored too.
        pattern = np.zeros(size, int), np.arange(size)
        return sparse.coo_matrix((self._mirror.T @ own, pattern), shape=(1, size))

    def evaluate_hessian_outputs(self) -> sparse.coo_matrix:
        if self._bqp.n > _MAX_HESSIAN_ORDER:
            raise InvalidInputError(
                f"The BQP grey box's Hessian is limited to n = {_MAX_HESSIAN_ORDER}, but n = "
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
    """X = L L' between lower triangles. As Pyomo expressions it would have n^3 / 6 terms."""

    def __init__(self, start: Array) -> None:
        self._n = len(start)
        # The start may be singular, and no derivative could revive a zero column of L.
        L = np.linalg.cholesky(start + 1e-8 * np.eye(self._n))
        self.inputs: Array = L[np.tril_indices(self._n)].astype(float)
        self._multipliers = np.zeros(len(self.inputs))

    @cached_property
    def _terms(self) -> tuple[Indices, Indices, Indices]:
        """For each product L_ik L_jk with k <= j <= i, the places of X_ij, L_ik and L_jk."""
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


def attach(block: Any, covariance: Covariance, s: int, complement: bool) -> None:
    """Add ``greybox`` to a block, and in ``link`` all that makes its (x, X) feasible."""
    n = covariance.n
    if n > MAX_ORDER:
        raise InvalidInputError(
            f"The BQP bound is limited to n = {MAX_ORDER}, but n = {n}. "
            "Use relaxation='linx' or 'ddfact'."
        )
    block.greybox = ExternalGreyBoxBlock()
    block.greybox.set_external_model(BQPGreyBox(covariance, s, complement=complement))
    inputs, (output,) = list(block.greybox.inputs.values()), block.greybox.outputs.values()
    if block.component("link") is None:
        block.link = pyo.Block()
    link, place = block.link, _symmetric(np.arange(n, len(inputs)), n)
    link.output = pyo.Constraint(expr=block.entropy == output)
    link.inputs, link.diagonal, link.face = (pyo.Constraint(range(n)) for _ in range(3))
    for i, x in enumerate(block.x.values()):
        link.inputs[i] = inputs[i] == x
        link.diagonal[i] = inputs[place[i, i]] == inputs[i]
        # The cardinality's own right side follows a mutable s.
        link.face[i] = sum(inputs[p] for p in place[i]) == block.cardinality.upper * inputs[i]
    link.factor = ExternalGreyBoxBlock()
    start = mean_subset(s, np.zeros(n, bool), np.ones(n, bool))[1]
    link.factor.set_external_model(Gram(start), outputs=inputs[n:])


class Ipopt:
    """Solves the relaxation through its grey box, with X = L L' on the free x substituted in.

    The unknowns are (z, L). Every L gives a semidefinite X, so the objective is always defined.
    """

    def __init__(self, bqp: BQP, region: Region) -> None:
        self._box, self._region, n = BQPGreyBox.wrap(bqp), region, bqp.n
        ones, free = fixed_and_free(region)
        self._ones, self._free = ones, free
        x, X = mean_subset(region.s, ones, free)
        self._centre = np.append(x, np.zeros(region.extras)), X[np.ix_(free, free)]
        self._last = self._centre

        # The grey box's inputs, and the constraints, are affine in w = (z, X on the free x).
        i, j = np.tril_indices(n)
        unit = np.eye(region.size + free.sum() * (free.sum() + 1) // 2)
        rows = ones[i, None] * unit[j] + ones[j, None] * unit[i]
        rows[free[i] & free[j]] = unit[region.size :]
        self._lift = np.vstack((unit[:n], rows))
        self._shift = np.append(np.zeros(n), -1.0 * (ones[i] & ones[j]))
        block = rows[_symmetric(np.arange(len(i)), n)[np.ix_(free, free)]]
        diagonal = block.diagonal().T - unit[:n][free]
        face = block.sum(axis=1) - (region.s - ones.sum()) * unit[:n][free]
        # With two free x, both rows say that their product is zero.
        face = face[:1] if len(face) == 2 else face
        E, e = _independent_equalities(region, free)
        self._rows = np.vstack((diagonal, face, np.vstack((E, region.A)) @ unit[: region.size]))
        self._high = np.concatenate((np.zeros(len(diagonal) + len(face)), e, region.b))
        self._low = np.append(self._high[: len(self._rows) - len(region.b)], -np.inf + region.b)

    def iterates(self, psi: Array, gain: Array, limits: Limits) -> Iterator[Iterate]:
        """A solve from near the last solution, then, if that is not enough, two others."""
        cyipopt = ipopt.require()
        region, n, free = self._region, self._region.n, self._free
        self._box._set_log_scale(psi)
        self._gain, self._limits = gain, limits
        # The factor keeps a free x in [0, 1]. Saying so again is slower, but steadier.
        attempts = (0.95, np.inf), (0.0, 0.0), (0.5, 1.0)
        for kept, room in attempts:
            z, X = (
                kept * a + (1 - kept) * b for a, b in zip(self._last, self._centre, strict=True)
            )
            self._gram = Gram(X)
            endless = np.full(len(self._gram.inputs), np.inf)
            lower = np.concatenate((np.where(free, -room, self._ones), region.lower[n:], -endless))
            upper = np.concatenate(
                (np.where(free, 1 + room, self._ones), region.upper[n:], endless)
            )
            problem = cyipopt.Problem(
                len(lower), len(self._rows), self, lower, upper, self._low, self._high
            )
            options = {"print_level": 0, "sb": "yes", "max_iter": 300, "bound_relax_factor": 0.0}
            options |= {"tol": max(limits.tol / 1000, 1e-12), "acceptable_iter": 0}
            for option in options.items():
                problem.add_option(*option)
            v, info = problem.solve(np.append(z, self._gram.inputs))
            try:
                w = self._load(v)
                Phi = self._box.point().Phi
            except DomainError:
                continue
            z, k = w[: region.size], int(free.sum())
            self._last = z, _symmetric(w[region.size :], k)
            u = np.zeros(n)
            u[free] = info["mult_g"][:k] - Phi.diagonal()[free]
            X = _symmetric((self._lift @ w + self._shift)[n:], n)
            residual = np.abs(info["g"] - np.clip(info["g"], self._low, self._high)).max()
            yield Iterate(z, X, psi, Dual(Phi, u, z[:n], np.ones(n)), float(residual))

    def _load(self, v: Array) -> Array:
        """Set both grey boxes to v = (z, L), and return w."""
        self._gram.set_input_values(v[self._region.size :])
        w = np.append(v[: self._region.size], self._gram.evaluate_outputs())
        self._box.set_input_values(self._lift @ w + self._shift)
        return w

    def _chain(self, v: Array) -> Array:
        """The Jacobian of w in v."""
        self._load(v)
        J, size = np.eye(len(v)), self._region.size
        J[size:, size:] = self._gram.evaluate_jacobian_outputs().toarray()
        return J

    def _ascent(self) -> Array:
        """The gradient in w of what is maximised."""
        gradient = self._box.evaluate_jacobian_outputs().data @ self._lift
        gradient[: self._region.size] += self._gain
        return gradient

    # What follows is cyipopt's callback interface, which minimises.

    def objective(self, v: Array) -> float:
        z = self._load(v)[: self._region.size]
        try:
            return -float(self._box.evaluate_outputs()[0] + self._gain @ z)
        except DomainError:
            return np.inf

    def gradient(self, v: Array) -> Array:
        J = self._chain(v)
        try:
            return -self._ascent() @ J
        except DomainError:
            return np.full(len(v), np.nan)

    def constraints(self, v: Array) -> Array:
        return self._rows @ self._load(v)

    def jacobian(self, v: Array) -> Array:
        return (self._rows @ self._chain(v)).ravel()

    def hessian(self, v: Array, multipliers: Array, factor: float) -> Array:
        J, size = self._lift @ self._chain(v), self._region.size
        self._box.set_output_constraint_multipliers([-factor])
        lower = self._box.evaluate_hessian_outputs().toarray()
        H = J.T @ (lower + np.tril(lower, -1).T) @ J
        pull = multipliers @ self._rows - factor * self._ascent()
        self._gram.set_output_constraint_multipliers(pull[size:])
        H[size:, size:] += self._gram.evaluate_hessian_outputs().toarray()
        return H[np.tril_indices(len(v))]

    def intermediate(self, *_: Any) -> bool:
        return not self._limits.expired


# Pass this as the ``solver`` of `bqp_bound` or `BQPSubproblem`.
CYIPOPT = (Ipopt, _MAX_IPOPT_ORDER)


def _independent_equalities(region: Region, free: Mask) -> tuple[Array, Array]:
    """The equality rows without those that repeat others, which Ipopt cannot abide."""
    E, e = region.equalities()
    moving = E[:, np.append(free, np.ones(region.extras, bool))]
    keep: list[int] = []
    for row in range(len(E)):
        if np.linalg.matrix_rank(moving[[*keep, row]]) > len(keep):
            keep.append(row)
    return E[keep], e[keep]


def _pack(x: Array, X: Array) -> Array:
    return np.append(x, X[np.tril_indices(len(x))])


def _symmetric(lower: np.ndarray, n: int) -> np.ndarray:
    """The symmetric matrix whose lower triangle is listed row by row."""
    matrix, (i, j) = np.empty((n, n), lower.dtype), np.tril_indices(n)
    matrix[i, j] = matrix[j, i] = lower
    return matrix
