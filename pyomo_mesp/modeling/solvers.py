"""Ipopt and Pyomo's solvers on a relaxation: through its grey box, if they can take one."""

from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.log import LoggingIntercept
from pyomo.contrib.appsi import base as appsi
from pyomo.contrib.pynumero.algorithms.solvers.cyipopt_solver import PyomoCyIpoptSolver
from pyomo.contrib.pynumero.asl import AmplInterface
from pyomo.contrib.solver.common.base import SolverBase
from pyomo.opt import OptSolver

from pyomo_mesp.bounds.solvers import ipopt, sequential
from pyomo_mesp.bounds.solvers.nlp import NLP
from pyomo_mesp.modeling.adapter import GreyBoxRelaxation
from pyomo_mesp.modeling.block import attach
from pyomo_mesp.modeling.external.quadratic_steps import QuadraticSteps
from pyomo_mesp.modeling.external.solver import ExternalSolver
from pyomo_mesp.modeling.greybox import GreyBox
from pyomo_mesp.modeling.writer import dot
from pyomo_mesp.problem.region import Region
from pyomo_mesp.relaxations.base import Relaxation
from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.errors import DomainError, SolverUnavailableError
from pyomo_mesp.support.limits import Limits


def cyipopt_solver(nlp: NLP, limits: Limits) -> Array:
    """``solver="cyipopt"``: Ipopt on the grey box, with no need of PyNumero's ASL library."""
    if not isinstance(own := nlp.relaxation, GreyBoxRelaxation):
        nlp.relaxation = GreyBoxRelaxation(GreyBox(own, nlp.region.s, nlp.psi), own.n)
    return ipopt.maximise(nlp, limits)


class _Watched(GreyBox):
    """Notes whether a solver evaluated it, since one that skips it would still return an x."""

    evaluated = False

    def evaluate_outputs(self) -> Array:
        self.evaluated = True
        return super().evaluate_outputs()


class PyomoSolver:
    """Any Pyomo solver, by name or as an object, as a ``Solver``.

    One that knows grey boxes solves a relaxed model, which is kept for as long as only psi changes.
    Any other is given a sequence of quadratic or linear programs.
    """

    def __init__(self, solver: Any) -> None:
        if isinstance(solver, PyomoCyIpoptSolver):
            ipopt.require()
            # Its own available() says yes without the library.
            if not AmplInterface.available():
                raise _no_library("cyipopt")
        self.external = ExternalSolver(solver, "solver")
        self.solver = self.external.solver
        self._steps = QuadraticSteps(self.external)
        self._built_for: tuple[Relaxation, Region] | None = None
        # None of the solvers on these interfaces evaluates a grey box. Any other is tried on one.
        self._knows_boxes = not isinstance(self.solver, OptSolver | SolverBase | appsi.Solver)

    def __call__(self, nlp: NLP, limits: Limits) -> Array:
        if self._knows_boxes:
            self._knows_boxes = self._solve_with_box(nlp, limits)
        return nlp.z if self._knows_boxes else sequential.maximise(nlp, limits, self._steps)

    def _solve_with_box(self, nlp: NLP, limits: Limits) -> bool:
        """False if the solver turns out not to know grey boxes."""
        if self._built_for != (nlp.relaxation, region := nlp.region):
            self._build(nlp, region)
        model = self.model
        box = self.box
        box._set_log_scale(nlp.psi)
        box.set_input_values(nlp.z[: region.n])
        # Ipopt moves a start off its bounds, so the entropy's own need not be exact.
        entropy = box.evaluate_outputs()
        for variables, values in (
            (model.z, nlp.z),
            (model.greybox.inputs, nlp.z[: region.n]),
            (model.entropy, entropy),
            (model.greybox.outputs, entropy),
        ):
            for variable, value in zip(variables.values(), values.tolist(), strict=True):
                variable.set_value(value, skip_validation=True)
        box.evaluated = False
        if understood := self._solve(limits):
            nlp.accept(np.array([v.value for v in model.z.values()], float)[nlp.free])
        return understood

    def _build(self, nlp: NLP, region: Region) -> None:
        model = pyo.ConcreteModel()
        self.box = _Watched(nlp.relaxation, region.s, nlp.psi)
        model.z, model.entropy, model.link = pyo.Var(range(region.size)), pyo.Var(), pyo.Block()
        z = list(model.z.values())
        for variable, low, high in zip(
            z, region.lower.tolist(), region.upper.tolist(), strict=True
        ):
            variable.bounds = (low, high)
            variable.fixed = low == high
        attach(model, [self.box], z[: region.n])
        # The bounds of z hold the inputs already, and a second set would only be degenerate.
        for variable in model.greybox.inputs.values():
            variable.bounds = None, None
        v = [z[j] for j in nlp.free.nonzero()[0]]
        model.rows = pyo.ConstraintList()
        for row, side in zip(nlp.E, nlp.e.tolist(), strict=True):
            model.rows.add(dot(row, v) == side)
        for row, side in zip(nlp.A, nlp.b.tolist(), strict=True):
            model.rows.add(dot(row, v) <= side)
        model.objective = pyo.Objective(expr=-model.entropy - dot(nlp.gain, v))
        self.model = model
        self._built_for = (nlp.relaxation, region)

    def _solve(self, limits: Limits) -> bool:
        settings: dict[str, Any] = {}
        if ours := isinstance(self.solver, PyomoCyIpoptSolver):
            # Where the user has set an option or a callback, theirs stands.
            settings["options"] = {**ipopt.options(limits), **self.solver.config.options.value()}
            if self.solver.config.intermediate_callback is None:
                settings["intermediate_callback"] = lambda *_: not limits.expired
        try:
            # Loading a point just outside its bounds logs a warning for each variable.
            with LoggingIntercept(module="pyomo"):
                self.solver.solve(self.model, **settings)
        except DomainError:
            return True
        except Exception as error:
            if ours or self.box.evaluated:
                raise
            if "ASL" in str(error):
                raise _no_library(self.external.name) from error
        return ours or self.box.evaluated


def _no_library(name: str) -> SolverUnavailableError:
    return SolverUnavailableError(
        f"{name} needs PyNumero's ASL library, libpynumero_ASL, which pip does not install. Get it "
        "with 'pyomo build-extensions' or 'conda install -c conda-forge pynumero_libraries'. Or "
        "use solver='cyipopt', which does without it."
    )
