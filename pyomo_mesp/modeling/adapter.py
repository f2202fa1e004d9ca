"""A user's own grey box as a relaxation and as a bound."""

from typing import Any

import numpy as np
from pyomo.contrib.pynumero.exceptions import PyNumeroEvaluationError

from pyomo_mesp.bounding.smooth import SmoothBound, optimise
from pyomo_mesp.errors import DomainError, InvalidInputError, MESPError
from pyomo_mesp.problem.certificate import SCALINGS, Certificate, Request, ScaledRelaxation
from pyomo_mesp.problem.criterion import Criterion
from pyomo_mesp.relaxations.base import Point, Relaxation
from pyomo_mesp.results import Array, Cut
from pyomo_mesp.rounding import EPS

_STEP = 1e-7


class GreyBoxBound(SmoothBound):
    scalings, stateful, general = SCALINGS[:3], True, False

    def __init__(self, model: Any) -> None:
        super().__init__("greybox", lambda C, s: GreyBoxRelaxation(model, len(C)))
        self.model = model

    def check(self, criterion: Criterion) -> None:
        """Refuse a grey box that is not a function from the n choices to one number."""
        super().check(criterion)
        model, n = self.model, criterion.n
        shape = model.n_inputs(), model.n_outputs(), model.n_equality_constraints()
        if shape != (n, 1, 0) or model.has_objective():
            raise InvalidInputError(
                f"A grey box used as the relaxation needs {n} inputs, one output, and no "
                "equalities or objective of its own, but this one has {} inputs, {} outputs and "
                "{} equalities.".format(*shape)
            )

    def certify(self, request: Request) -> Certificate:
        own = GreyBoxRelaxation(self.model, request.region.n)
        try:
            return optimise([ScaledRelaxation(own, "fixed", np.zeros(own.n))], request)
        except DomainError as error:
            raise MESPError(f"The grey box failed at the starting point: {error}") from error

    def caveat(self, criterion: Criterion, s: int) -> str:
        """None if the grey box is one of ours, unaltered, and made for this very problem."""
        ours = type(self.model).__module__ == "pyomo_mesp.modeling.greybox"
        return (
            "Not certified: the bound holds only if the grey box is concave and at least the "
            "entropy at every subset."
        ) * (not (ours and self.model._is_for(criterion, s)))


class GreyBoxRelaxation(Relaxation):
    """The output of a grey box whose inputs are x. It has no scaling: psi is ignored.

    Its cuts are valid only if that output is concave, and at least ldet C[S,S] at every subset.
    A missing Hessian is replaced by differences of the gradient.
    """

    invariant = True

    def __init__(self, model: Any, n: int) -> None:
        self.model, self.n = model, n

    def at(self, x: Array, psi: Array) -> Point:
        return _GreyBoxPoint(self.model, x.copy())


class _GreyBoxPoint(Point):
    def __init__(self, model: Any, x: Array) -> None:
        self.model, self.x = model, x
        try:
            model.set_input_values(x.copy())
            self.value = float(np.ravel(model.evaluate_outputs())[0])
            self.gradient = _dense(model.evaluate_jacobian_outputs()).ravel()
        except (PyNumeroEvaluationError, np.linalg.LinAlgError, ArithmeticError) as error:
            raise DomainError(f"the grey box is undefined here: {error}") from error
        if not np.isfinite(self.value + self.gradient.sum()):
            raise DomainError("the grey box's output or gradient is not finite")

    def hessian(self) -> Array:
        if not hasattr(self.model, "evaluate_hessian_outputs"):
            return self._differences()
        # The grey box has one state, which a later point may have changed.
        self.model.set_input_values(self.x.copy())
        self.model.set_output_constraint_multipliers(np.ones(1))
        H = _dense(self.model.evaluate_hessian_outputs())
        return np.tril(H) + np.tril(H, -1).T

    def _differences(self) -> Array:
        steps = np.where(self.x < 0.5, _STEP, -_STEP)
        H = np.array([_GreyBoxPoint(self.model, self.x + move).gradient for move in np.diag(steps)])
        H = (H - self.gradient) / steps[:, None]
        return (H + H.T) / 2

    def scale_gradient(self) -> Array:
        return np.zeros(len(self.x))

    def cut(self) -> Cut:
        size = abs(self.value) + float(np.abs(self.gradient).sum())
        constant = self.value - float(self.gradient @ self.x)
        return Cut(constant + 8 * len(self.x) * EPS * size, self.gradient)


def _dense(matrix: Any) -> Array:
    return np.array(matrix.toarray() if hasattr(matrix, "toarray") else matrix, dtype=float)
