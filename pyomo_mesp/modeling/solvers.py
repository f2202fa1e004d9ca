"""Continuous solvers that reach the relaxation through its grey box."""

from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.errors import ApplicationError
from pyomo.common.log import LoggingIntercept
from pyomo.contrib.pynumero.algorithms.solvers.cyipopt_solver import PyomoCyIpoptSolver
from pyomo.contrib.pynumero.asl import AmplInterface

from pyomo_mesp.errors import DomainError, InvalidInputError, SolverUnavailableError
from pyomo_mesp.modeling.adapter import GreyBoxRelaxation
from pyomo_mesp.modeling.block import attach
from pyomo_mesp.modeling.greybox import GreyBox
from pyomo_mesp.modeling.writer import dot
from pyomo_mesp.problem.region import Region
from pyomo_mesp.relaxations.base import Relaxation
from pyomo_mesp.results import Array
from pyomo_mesp.runtime import Limits
from pyomo_mesp.solvers import ipopt
from pyomo_mesp.solvers.nlp import NLP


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
    """A Pyomo solver object as a ``Solver``.

    It solves a relaxed model of its own, which it keeps for as long as only psi changes.
    """

    def __init__(self, solver: Any) -> None:
        self.solver = solver
        self.name = getattr(solver, "name", None) or type(solver).__name__
        self._built_for: tuple[Relaxation, Region] | None = None
        if isinstance(solver, type) or not callable(getattr(solver, "solve", None)):
            raise InvalidInputError(
                f"The solver must be a name, or an object from SolverFactory, not {solver!r}."
            )
        if isinstance(solver, PyomoCyIpoptSolver):
            ipopt.require()
            # Its own available() says yes without the library.
            if not AmplInterface.available():
                raise self._no_library()
        try:
            available = not hasattr(solver, "available") or solver.available()
        except (ApplicationError, RuntimeError):
            available = False
        if not available:
            raise SolverUnavailableError(
                f"The Pyomo solver {self.name} is not available. Install it, or use "
                "solver='newton', which is built in."
            )

    def _no_library(self) -> SolverUnavailableError:
        return SolverUnavailableError(
            f"{self.name} needs PyNumero's ASL library, libpynumero_ASL, which pip does not "
            "install. Get it with 'pyomo build-extensions' or 'conda install -c conda-forge "
            "pynumero_libraries'. Or use solver='cyipopt', which does without it."
        )

    def _no_grey_boxes(self, symptom: str) -> InvalidInputError:
        return InvalidInputError(
            f"The Pyomo solver {self.name} does not seem to understand grey boxes: {symptom}. "
            "Use SolverFactory('cyipopt'), or solver='cyipopt'."
        )

    def __call__(self, nlp: NLP, limits: Limits) -> Array:
        if self._built_for != (nlp.relaxation, region := nlp.region):
            self._build(nlp, region)
        model, box = self.model, self.box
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
        self._solve(limits)
        nlp.accept(np.array([v.value for v in model.z.values()], float)[nlp.free])
        return nlp.z

    def _build(self, nlp: NLP, region: Region) -> None:
        model, self.box = pyo.ConcreteModel(), _Watched(nlp.relaxation, region.s, nlp.psi)
        model.z, model.entropy, model.link = pyo.Var(range(region.size)), pyo.Var(), pyo.Block()
        z = list(model.z.values())
        for variable, low, high in zip(
            z, region.lower.tolist(), region.upper.tolist(), strict=True
        ):
            variable.bounds, variable.fixed = (low, high), low == high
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
        self.model, self._built_for = model, (nlp.relaxation, region)

    def _solve(self, limits: Limits) -> None:
        settings: dict[str, Any] = {}
        if ours := isinstance(self.solver, PyomoCyIpoptSolver):
            # Where the user has set an option or a callback, theirs stands.
            settings["options"] = {**ipopt.options(limits), **self.solver.config.options.value()}
            if self.solver.config.intermediate_callback is None:
                settings["intermediate_callback"] = lambda *_: not limits.expired
        try:
            # Loading a point just outside its bounds logs a warning for each variable.
            with LoggingIntercept(module="pyomo.core"):
                self.solver.solve(self.model, **settings)
        except DomainError:
            return
        except Exception as error:
            if ours or self.box.evaluated:
                raise
            if "ASL" in str(error):
                raise self._no_library() from error
            raise self._no_grey_boxes(f"it raised {error!r}") from error
        if not (ours or self.box.evaluated):
            raise self._no_grey_boxes("it returned without evaluating the relaxation")
