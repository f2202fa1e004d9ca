"""Solving a continuous relaxation with Ipopt or with a Pyomo solver.

An ``NLP`` is the relaxation with its constraints. Its variables z are the choices x followed by any
others, and psi is the log of the relaxation's scaling. A *grey box* is Pyomo's wrapper for a
function that is evaluated in Python. A solver that supports grey boxes gets the relaxation as one.
"""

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
from pyomo_mesp.modeling.attachment import attach
from pyomo_mesp.modeling.external.quadratic_steps import QuadraticSteps
from pyomo_mesp.modeling.external.solver import ExternalSolver
from pyomo_mesp.modeling.greybox import GreyBox
from pyomo_mesp.modeling.linear_expressions import dot
from pyomo_mesp.problem.region import Region
from pyomo_mesp.relaxations.base import Relaxation
from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.errors import DomainError, SolverUnavailableError
from pyomo_mesp.support.limits import Limits


def cyipopt_solver(nlp: NLP, limits: Limits) -> Array:
    """Solve for ``solver="cyipopt"``: run Ipopt on the relaxation's grey box, and return z.

    Ipopt is called directly, so PyNumero's ASL library is not needed.
    """
    relaxation = nlp.relaxation
    if not isinstance(relaxation, GreyBoxRelaxation):
        nlp.relaxation = GreyBoxRelaxation(GreyBox(relaxation, nlp.region.s, nlp.psi), relaxation.n)
    return ipopt.maximise(nlp, limits)


class _RecordingGreyBox(GreyBox):
    """A grey box that records whether it was evaluated.

    A solver that ignores grey boxes would still return a point, and this is how that is detected.
    """

    evaluated = False

    def evaluate_outputs(self) -> Array:
        self.evaluated = True
        return super().evaluate_outputs()


class PyomoSolver:
    """Adapts any Pyomo solver, given by name or as an object, to the ``Solver`` interface.

    A solver that supports grey boxes is given a Pyomo model of the relaxation, which is reused as
    long as only psi changes. Any other solver is given a sequence of quadratic or linear programs.
    """

    def __init__(self, solver: Any) -> None:
        if isinstance(solver, PyomoCyIpoptSolver):
            ipopt.require()
            # The solver's available() is true even if the ASL library is missing.
            if not AmplInterface.available():
                raise _no_library("cyipopt")
        self.external = ExternalSolver(solver, "solver")
        self.solver = self.external.solver
        self._steps = QuadraticSteps(self.external)
        self._built_for: tuple[Relaxation, Region] | None = None
        # No solver on these interfaces supports grey boxes. Others are assumed to, until one fails.
        self._takes_boxes = not isinstance(self.solver, OptSolver | SolverBase | appsi.Solver)

    def __call__(self, nlp: NLP, limits: Limits) -> Array:
        if self._takes_boxes:
            self._takes_boxes = self._solve_with_box(nlp, limits)
        return nlp.z if self._takes_boxes else sequential.maximise(nlp, limits, self._steps)

    def _solve_with_box(self, nlp: NLP, limits: Limits) -> bool:
        """Solve the grey-box model into ``nlp``. Returns False if the solver ignored the box."""
        region = nlp.region
        if self._built_for != (nlp.relaxation, region):
            self._build(nlp, region)
        model = self.model
        box = self.box
        box._set_log_scale(nlp.psi)
        box.set_input_values(nlp.z[: region.n])
        # Ipopt moves the start away from its bounds, so the starting entropy need not be exact.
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
        if used_box := self._solve(limits):
            nlp.accept(np.array([v.value for v in model.z.values()], float)[nlp.free])
        return used_box

    def _build(self, nlp: NLP, region: Region) -> None:
        """Build the Pyomo model of the NLP, with the relaxation as a grey box."""
        model = pyo.ConcreteModel()
        self.box = _RecordingGreyBox(nlp.relaxation, region.s, nlp.psi)
        model.z = pyo.Var(range(region.size))
        model.entropy = pyo.Var()
        model.link = pyo.Block()
        z = list(model.z.values())
        for variable, low, high in zip(
            z, region.lower.tolist(), region.upper.tolist(), strict=True
        ):
            variable.bounds = (low, high)
            variable.fixed = low == high
        attach(model, [self.box], z[: region.n])
        # The inputs equal x, which has bounds. Repeating them would make the program degenerate.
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
        """Call the solver on the model, and return whether it supports the grey box."""
        settings: dict[str, Any] = {}
        if is_cyipopt := isinstance(self.solver, PyomoCyIpoptSolver):
            # An option or a callback that the user has set takes precedence over ours.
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
            if is_cyipopt or self.box.evaluated:
                raise
            if "ASL" in str(error):
                raise _no_library(self.external.name) from error
        return is_cyipopt or self.box.evaluated


def _no_library(name: str) -> SolverUnavailableError:
    """The error for a solver that needs PyNumero's ASL library when that is missing."""
    return SolverUnavailableError(
        f"{name} needs PyNumero's ASL library, libpynumero_ASL, which pip does not install. Get it "
        "with 'pyomo build-extensions' or 'conda install -c conda-forge pynumero_libraries'. Or "
        "use solver='cyipopt', which does without it."
    )
