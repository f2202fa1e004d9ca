"""A user's grey box as a bound, which is tuned, mixed and searched with like the built-in ones.

A *grey box* is a Pyomo ``ExternalGreyBoxModel``. Here its inputs are the n relaxed choices x, and
its output should bound the criterion. A box may have a *scale*, a positive vector that can be tuned
to tighten the bound. psi is the log of the scale.
"""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_mesp.bounds.baselines import KinkedBound
from pyomo_mesp.bounds.registry import METHODS
from pyomo_mesp.bounds.solvers.base import Solver
from pyomo_mesp.modeling.adapter import (
    SCALING_MEMBERS,
    GreyBoxRelaxation,
    ScaledGreyBoxRelaxation,
    own_scale,
)
from pyomo_mesp.modeling.greybox import GreyBox
from pyomo_mesp.problem.capabilities import Gains, Reporting
from pyomo_mesp.problem.certificate import Certificate, Request, ScaledRelaxation, SolverChoice
from pyomo_mesp.problem.criterion import Criterion
from pyomo_mesp.problem.gains import greedy
from pyomo_mesp.problem.region import Region
from pyomo_mesp.relaxations.base import Probe, Relaxation
from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.errors import DomainError, InvalidInputError, MESPError


class GreyBoxBoundParams:
    """How a user's grey box is tested and tuned.

    Attributes:
        rounding: How far a valid box's output may fall below a subset's value through rounding,
            relative to 1 plus the magnitude of that value.
        test_shifts: The box is compared with a subset's value after adding each of these to psi. A
            box with no scale is compared once.
        most_for_saddle: The largest n at which a user's box with a scale and a Hessian is tuned by
            default with the saddle-point method, which evaluates it n times a step for the
            curvature in psi. For a larger n, solving the relaxation again at each psi takes fewer
            evaluations.
    """

    rounding = 1e-5
    test_shifts = 0.0, -2.0, 2.0
    most_for_saddle = 100


class GreyBoxBound(KinkedBound):
    """The bound of an ``ExternalGreyBoxModel`` whose inputs are the x of one block.

    Tuning starts from the box's own scale. A box is *built in* if it is of a class in
    ``greybox.py``, with no method overridden. The relaxation inside such a box is used directly,
    since that has exact second derivatives and allows for its own rounding.
    """

    stateful = True
    whole_problem = True
    counts = False

    def __init__(self, model: Any, name: str) -> None:
        super().__init__(name, None)
        self.model = model
        self.greybox = "linx"
        self.general = not isinstance(model, GreyBox)
        # A callable among the instance's attributes may override one of its methods.
        altered = any(map(callable, vars(model).values()))
        self._built_in = type(model).__module__ == GreyBox.__module__ and not altered

    def _missing(self) -> list[str]:
        """The names of the attributes that tuning the scale needs, but that the box lacks."""
        return [name for name in SCALING_MEMBERS if not hasattr(self.model, name)]

    def _relaxation(self, criterion: Criterion) -> Relaxation:
        """The relaxation inside a built-in box, or an adapter around any other box."""
        if self._built_in:
            return self.model._current()
        kind = GreyBoxRelaxation if self._missing() else ScaledGreyBoxRelaxation
        return kind(self.model, criterion.n, Reporting.of(criterion).unit)

    def _current_psi(self, n: int) -> Array:
        """The log of the box's current scale, or zeros if the box cannot be scaled."""
        return np.zeros(n) if self._missing() else np.log(own_scale(self.model, n))

    def configure(self, choice: SolverChoice) -> Solver | None:
        """Choose the solver. See ``most_for_saddle`` for when the default tuning changes."""
        has_hessian = hasattr(self.model, "evaluate_hessian_outputs")
        large = self.model.n_inputs() > GreyBoxBoundParams.most_for_saddle
        by_differences = not (self._built_in or self._missing())
        if choice.method == "auto" and large and has_hessian and by_differences:
            choice = replace(choice, method="resolve")
        return super().configure(choice)

    def check(self, criterion: Criterion) -> None:
        """Refuse a grey box that is not a function from the n choices to one number.

        A criterion with repeats, or with a size that may vary, is refused too.
        """
        super().check(criterion)
        if len(set(criterion.labels)) < criterion.n:
            raise InvalidInputError(
                "A grey box used as the relaxation needs a block of a fixed size, with no repeats."
            )
        model = self.model
        shape = model.n_inputs(), model.n_outputs(), model.n_equality_constraints()
        if shape != (criterion.n, 1, 0) or model.has_objective():
            raise InvalidInputError(
                f"A grey box used as the relaxation needs {criterion.n} inputs, one output, and no "
                "equalities or objective of its own, but this one has {} inputs, {} outputs and "
                "{} equalities.".format(*shape)
            )

    def check_size(self, criterion: Criterion, s: int, solver: Any) -> None:
        """Also refuse a box that fails to bound the value of a greedy subset of size s.

        A built-in box whose bound depends on s is refused if it was made for another s.
        """
        super().check_size(criterion, s, solver)
        relaxation = self._relaxation(criterion)
        if self._built_in and METHODS[self.model._name].counts and self.model._current().s != s:
            raise InvalidInputError(
                f"The grey box was made for s = {self.model._current().s}, but s is {s}."
            )
        n = criterion.n
        with np.errstate(all="ignore"):
            subset = greedy(
                Gains.of(criterion).adding(s), s, np.zeros(n), np.ones(n, bool), np.arange(0)
            )
            value = criterion.value(subset)
        x = np.isin(np.arange(n), subset).astype(float)
        allowance = GreyBoxBoundParams.rounding * (1.0 + abs(value)) + criterion.rounding(subset)
        for shift in (0.0,) if self._missing() else GreyBoxBoundParams.test_shifts:
            with suppress(DomainError):
                relaxed = relaxation.at(x, self._current_psi(n) + shift).value
                if relaxed < value - allowance:
                    reporting = Reporting.of(criterion)
                    labels = [criterion.labels[i] for i in sorted(subset)]
                    scaled = f", with its scale times {np.exp(shift):.3g}," if shift else ""
                    raise InvalidInputError(
                        f"The grey box is not a relaxation of this problem. At the subset {labels}"
                        f"{scaled} it gives {reporting.unit * relaxed:.8g}, but the "
                        f"{reporting.quantity} is {reporting.unit * value:.8g}."
                    )

    def relax(
        self, criterion: Criterion, region: Region, scaling: str | Array, alone: bool = True
    ) -> ScaledRelaxation:
        relaxation = self._relaxation(criterion)
        unscaled = np.zeros(criterion.n)
        if self._missing():
            if alone and not isinstance(scaling, str) and scaling.any():
                raise InvalidInputError(
                    f"The grey box has no {self._missing()[0]}, so it takes no scaling vector."
                )
            return ScaledRelaxation(relaxation, "fixed", unscaled)
        if not isinstance(scaling, str):
            return ScaledRelaxation(relaxation, "fixed", relaxation.fitted(scaling))
        if scaling == "none":
            return ScaledRelaxation(relaxation, "fixed", unscaled)
        psi = self._current_psi(criterion.n)
        if scaling == "ordinary":
            return ScaledRelaxation(relaxation, "ordinary", np.full(criterion.n, psi.mean()))
        return ScaledRelaxation(relaxation, "generalized", psi)

    def certify(self, request: Request) -> Certificate:
        try:
            return super().certify(request)
        except DomainError:
            region = request.region
            part = self.relax(request.criterion, region, request.scaling)
            # A valid box may be undefined because the fixed variables are singular. If it is also
            # undefined at the uniform x, report that the box itself is at fault.
            try:
                part.relaxation.at(np.full(region.n, region.s / region.n), part.psi)
            except DomainError as error:
                raise MESPError(f"The grey box failed at the starting point: {error}") from error
            raise

    def probe(self, request: Request, deep: bool) -> tuple[Certificate, Probe | None]:
        return self.certify(request), None

    def caveat(self, criterion: Criterion, s: int) -> str:
        """Why the bound is not certified. Empty for a built-in box that fits this problem."""
        if self._built_in and self.model._is_for(criterion, s):
            return ""
        reporting = Reporting.of(criterion)
        shape = "concave and at least" if reporting.unit > 0 else "convex and at most"
        return (
            f"Not certified: the bound holds only if the grey box is {shape} the "
            f"{reporting.quantity} at every subset."
        )

    def remark(self) -> str:
        """A note for the result if the box's scale could not be tuned."""
        if not self._missing():
            return ""
        return f"No scaling was tuned for the grey box, which lacks {', '.join(self._missing())}."
