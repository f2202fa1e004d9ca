"""Adapting a user's grey box to the ``Relaxation`` interface.

A *grey box* is a Pyomo ``ExternalGreyBoxModel``. Here its inputs are the n relaxed choices x, and
its output should bound the criterion. A box may have a *scale*, a positive vector that can be tuned
to tighten the bound. psi is the log of the scale. A *cut* is a linear function of x that bounds the
criterion from above.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
from pyomo.contrib.pynumero.exceptions import PyNumeroEvaluationError

from pyomo_mesp.relaxations.base import Point, Relaxation
from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.errors import DomainError, InvalidInputError, Overdue
from pyomo_mesp.support.limits import overdue
from pyomo_mesp.support.results import Cut
from pyomo_mesp.support.rounding import EPS
from pyomo_mesp.support.work import charge

# The attributes that a grey box must have for its scale to be tuned.
SCALING_MEMBERS = "scale", "set_scale", "evaluate_scale_gradient"
# A grey box holds its inputs and its scale between calls, so threads evaluate one at a time.
_EVALUATING = threading.RLock()


class DifferenceParams:
    """The finite differences that replace second derivatives which a grey box does not give.

    Attributes:
        step_in_x: The step in each entry of x.
        step_in_scale: The step in each entry of psi.
    """

    step_in_x = 1e-7
    step_in_scale = 1e-6


def own_scale(model: Any, n: int) -> Array:
    """A copy of the grey box's current scale, which must be n positive numbers."""
    with _EVALUATING:
        scale = np.array(model.scale, dtype=float)
    if scale.shape != (n,):
        raise InvalidInputError(
            f"The grey box's scale has shape {scale.shape}, but needs one entry for each of its "
            f"{n} inputs."
        )
    if not (np.isfinite(scale) & (scale > 0)).all():
        raise InvalidInputError("Every entry of the grey box's scale must be positive.")
    return scale


class GreyBoxRelaxation(Relaxation):
    """The output of a grey box whose inputs are x. The box keeps its own scale: psi is ignored.

    Its cuts are valid only if that output is concave, and at least the criterion at every subset.

    Args:
        unit: The box's output is this factor times the criterion. It is negative for a variance.
    """

    invariant = True

    def __init__(self, model: Any, n: int, unit: float = 1.0) -> None:
        self.model = model
        self.n = n
        self.unit = unit

    def at(self, x: Array, psi: Array) -> Point:
        return _GreyBoxPoint(self, x.copy(), psi.copy())

    @contextmanager
    def set_to(self, x: Array, psi: Array) -> Iterator[Any]:
        """Lock the grey box, set it to x and psi, and yield it for the caller to evaluate.

        A numerical error inside the context is raised as ``DomainError``.
        """
        # The estimated work of one evaluation, taken to be a dense factorisation of order n.
        charge(2e-4 + 2e-10 * self.n**3)
        try:
            with _EVALUATING, self._scaled(psi):
                self.model.set_input_values(x.copy())
                yield self.model
        except (PyNumeroEvaluationError, np.linalg.LinAlgError, ArithmeticError) as error:
            raise DomainError(f"the grey box is undefined here: {error}") from error

    @contextmanager
    def _scaled(self, psi: Array) -> Iterator[None]:
        """A context in which the box has the scale exp(psi). This base class changes nothing."""
        yield

    def scale_gradient(self) -> Array:
        """The gradient in psi. It must be called inside the context of ``set_to``."""
        return np.zeros(self.n)


class ScaledGreyBoxRelaxation(GreyBoxRelaxation):
    """The output of a grey box at the scale exp(psi). Each evaluation restores the box's scale."""

    invariant = False

    def __init__(self, model: Any, n: int, unit: float = 1.0) -> None:
        super().__init__(model, n, unit)
        self._own_scale = own_scale(model, n)

    @contextmanager
    def _scaled(self, psi: Array) -> Iterator[None]:
        scale = np.exp(psi)
        if not (np.isfinite(scale) & (scale > 0)).all():
            raise DomainError("the scale overflows")
        try:
            self.model.set_scale(scale)
            yield
        finally:
            self.model.set_scale(self._own_scale.copy())

    def scale_gradient(self) -> Array:
        gradient = _dense(self.model.evaluate_scale_gradient()).ravel()
        if gradient.shape != (self.n,):
            raise InvalidInputError(
                f"The grey box's evaluate_scale_gradient gave {gradient.size} numbers. It must "
                f"give the derivative in the logarithm of each of the {self.n} entries of scale."
            )
        return gradient / self.unit


class _GreyBoxPoint(Point):
    """The value and the derivatives of a grey box at one x and psi."""

    def __init__(self, relaxation: GreyBoxRelaxation, x: Array, psi: Array) -> None:
        self.relaxation = relaxation
        self.x = x
        self.psi = psi
        with relaxation.set_to(x, psi) as model:
            self.value = float(np.ravel(model.evaluate_outputs())[0]) / relaxation.unit
            self.gradient = _dense(model.evaluate_jacobian_outputs()).ravel() / relaxation.unit
            self._scale_gradient = relaxation.scale_gradient()
        if self.gradient.shape != x.shape:
            raise InvalidInputError(
                f"The grey box's Jacobian has {self.gradient.size} entries, not {x.size}. Give "
                "it the shape (1, n)."
            )
        if not np.isfinite(self.value + self.gradient.sum() + self._scale_gradient.sum()):
            raise DomainError("the grey box's output or gradient is not finite")

    def hessian(self) -> Array:
        if hasattr(self.relaxation.model, "evaluate_hessian_outputs"):
            with suppress(NotImplementedError):
                return self._exact_hessian()
        return self._hessian_by_differences()

    def _exact_hessian(self) -> Array:
        """The Hessian in x from the box's own method, which gives its lower triangle."""
        with self.relaxation.set_to(self.x, self.psi) as model:
            # Call these first, as Ipopt does, since a box may reuse their results in its Hessian.
            model.evaluate_outputs()
            model.evaluate_jacobian_outputs()
            model.set_output_constraint_multipliers(np.ones(1))
            H = _dense(model.evaluate_hessian_outputs()) / self.relaxation.unit
        return np.tril(H) + np.tril(H, -1).T

    def _hessian_by_differences(self) -> Array:
        """The Hessian in x from differences of the gradient, with steps that stay in [0, 1]."""
        steps = np.where(self.x < 0.5, DifferenceParams.step_in_x, -DifferenceParams.step_in_x)
        moved = [self._at(self.x + move, self.psi) for move in np.diag(steps)]
        H = (np.array([point.gradient for point in moved]) - self.gradient) / steps[:, None]
        return (H + H.T) / 2

    def _at(self, x: Array, psi: Array) -> Point:
        """Evaluate one point of a finite difference, or raise ``Overdue`` if a limit has passed."""
        if overdue():
            raise Overdue
        return self.relaxation.at(x, psi)

    def scale_gradient(self) -> Array:
        return self._scale_gradient

    def scale_hessians(self) -> tuple[Array, Array]:
        """The second derivatives in (psi, psi) and in (psi, x), by finite differences."""
        moves = DifferenceParams.step_in_scale * np.eye(len(self.psi))
        moved = [self._at(self.x, self.psi + move) for move in moves]
        H = np.array([point.scale_gradient() for point in moved]) - self._scale_gradient
        cross = np.array([point.gradient for point in moved]) - self.gradient
        return (H + H.T) / (
            2 * DifferenceParams.step_in_scale
        ), cross / DifferenceParams.step_in_scale

    def cut(self) -> Cut:
        """The tangent at x, raised slightly to allow for rounding errors."""
        size = abs(self.value) + float(np.abs(self.gradient).sum())
        constant = self.value - float(self.gradient @ self.x)
        return Cut(constant + 8 * len(self.x) * EPS * size, self.gradient)


def _dense(matrix: Any) -> Array:
    return np.array(matrix.toarray() if hasattr(matrix, "toarray") else matrix, dtype=float)
