"""Continuous solvers that reach the relaxation through its grey box."""

from __future__ import annotations

from collections.abc import Callable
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
from pyomo_mesp.solvers.nlp import Program


def cyipopt_solver(
    relaxation: Relaxation,
    psi: Array,
    region: Region,
    start: Array,
    limits: Limits,
    on_iterate: Callable[[Array], None] | None = None,
) -> Array:
    """``solver="cyipopt"``: Ipopt on the grey box, with no need of PyNumero's ASL library."""
    if not isinstance(relaxation, GreyBoxRelaxation):
        relaxation = GreyBoxRelaxation(GreyBox(relaxation, psi), relaxation.C, relaxation.s)
    return ipopt.maximise(relaxation, psi, region, start, limits, on_iterate)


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

    def __call__(
        self,
        relaxation: Relaxation,
        psi: Array,
        region: Region,
        start: Array,
        limits: Limits,
        on_iterate: Callable[[Array], None] | None = None,
    ) -> Array:
        program = Program(relaxation, psi, region, start, on_iterate)
        if program.settle() or limits.expired or limits.max_iter == 0:
            return program.z
        if self._built_for != (relaxation, region):
            self._build(program, region)
        model, box = self.model, self.box
        box._set_log_scale(psi)
        box.set_input_values(program.z[: region.n])
        # Ipopt moves a start off its bounds, so the entropy's own need not be exact.
        entropy = box.evaluate_outputs()
        for variables, values in (
            (model.z, program.z),
            (model.greybox.inputs, program.z[: region.n]),
            (model.entropy, entropy),
            (model.greybox.outputs, entropy),
        ):
            for variable, value in zip(variables.values(), values.tolist(), strict=True):
                variable.set_value(value, skip_validation=True)
        box.evaluated = False
        self._solve(limits)
        program.accept(np.array([v.value for v in model.z.values()], float)[program.free])
        return program.z

    def _build(self, program: Program, region: Region) -> None:
        model, self.box = pyo.ConcreteModel(), _Watched(program.relaxation, program.psi)
        model.z, model.entropy, model.link = pyo.Var(range(region.size)), pyo.Var(), pyo.Block()
        z = list(model.z.values())
        for variable, low, high in zip(
            z, region.lower.tolist(), region.upper.tolist(), strict=True
        ):
            variable.bounds, variable.fixed = (low, high), low == high
        attach(model, self.box, z[: region.n])
        # The bounds of z hold the inputs already, and a second set would only be degenerate.
        for variable in model.greybox.inputs.values():
            variable.bounds = None, None
        v = [z[j] for j in program.free.nonzero()[0]]
        model.rows = pyo.ConstraintList()
        for row, side in zip(program.E, program.e.tolist(), strict=True):
            model.rows.add(dot(row, v) == side)
        for row, side in zip(program.A, program.b.tolist(), strict=True):
            model.rows.add(dot(row, v) <= side)
        model.objective = pyo.Objective(expr=-model.entropy - dot(program.gain, v))
        self.model, self._built_for = model, (program.relaxation, region)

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
