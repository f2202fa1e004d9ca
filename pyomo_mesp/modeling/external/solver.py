"""One way to call any Pyomo solver, whichever of Pyomo's three interfaces it has.

The interfaces are the *current* one (``pyomo.contrib.solver``), *APPSI*, and the *legacy* one. Gaps
and solver options that the user has set take precedence over ours, but the shorter time limit
applies, and we decide on warm starts and on loading solutions. The user's solver object has the
same options after a call as before.
"""

import math
import signal
import subprocess
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import pyomo.environ as pyo
from pyomo.common.config import ConfigDict
from pyomo.common.errors import ApplicationError
from pyomo.common.log import LoggingIntercept
from pyomo.contrib.appsi import base as appsi
from pyomo.contrib.solver.common.base import LegacySolverWrapper, SolverBase
from pyomo.opt import OptSolver, SolverStatus
from pyomo.solvers.plugins.solvers.persistent_solver import PersistentSolver

from pyomo_mesp.problem.certificate import OWN_SOLVERS
from pyomo_mesp.support.errors import InvalidInputError, SolverUnavailableError

# For a solver that Pyomo knows under several names, those to try in turn. The first ones run in
# this process, and so can take cuts while they search.
_INTERFACES = {
    "scip": ("scip_direct", "scip"),
    "gurobi": ("gurobi_persistent_v2", "gurobi"),
}
# Of Gurobi's interfaces, only this one reads rows that are neither linear nor quadratic.
_GUROBI_NONLINEAR = "gurobi_direct_minlp"
# How to install each solver, for the message that it is not available.
_INSTALL = {
    "ipopt": "It needs the ipopt executable on the PATH. Or use solver='cyipopt', which is Ipopt "
    "as a Python package.",
    "scip": "Run pip install 'pyomo-mesp[scip]'.",
    "gurobi": "Run pip install gurobipy, and get a licence.",
}
# The names of the relative gap, the absolute gap and the time limit, in the options of the solvers
# whose interface has no settings for them. CBC's "increment" is the least improvement that it
# requires of a new solution, so it acts as an absolute gap.
_OPTION_NAMES = {
    "cbc": ("ratioGap", "increment", None),
    "gurobi": ("MIPGap", "MIPGapAbs", "TimeLimit"),
}
# Options that are set unless the user has set them. CBC's preprocessing can cut off the optimum,
# and HiGHS's solver of quadratic programs can cycle.
_SAFEGUARDS: dict[str, dict[str, Any]] = {
    "cbc": {"preprocess": "off"},
    "highs": {"qp_iteration_limit": 5000},
}
# The name of every model that this package builds for a solver, to tell it from a user's model.
MODEL_NAME = "made by mesp"
# The rounding error of a number with three decimals. Pyomo may read the bound of a solver that was
# stopped from a log with that precision.
_LOGGED_ROUNDING = 5e-4
# The names that the three interfaces have for each kind of termination condition.
_OPTIMAL = "optimal", "globallyOptimal", "convergenceCriteriaSatisfied"
_INTERRUPTED = "interrupted", "userInterrupt", "resourceInterrupt"
_INFEASIBLE = "infeasible", "provenInfeasible", "infeasibleOrUnbounded"


class SolverAnswer(NamedTuple):
    """What a solver says of a model that it was to minimise.

    Attributes:
        ending: Its termination condition, by name.
        has_point: Whether it found a point, which is then in the model's variables.
        bound: The lower bound that it claims on the objective.
    """

    ending: str
    has_point: bool = False
    bound: float = -math.inf

    @property
    def optimal(self) -> bool:
        return self.ending in _OPTIMAL and self.has_point

    @property
    def infeasible(self) -> bool:
        return self.ending in _INFEASIBLE


class ExternalSolver:
    """A Pyomo solver, given by its name or as the user's solver object.

    Args:
        argument: The name of the argument through which the user gave the solver, for messages.
        nonlinear: Whether the model has rows that are neither linear nor quadratic.
    """

    def __init__(self, solver: Any, argument: str, nonlinear: bool = False) -> None:
        if isinstance(solver, str):
            self.name = solver
            self.solver = _by_name(solver, argument, nonlinear)
        elif isinstance(solver, type) or not callable(getattr(solver, "solve", None)):
            raise InvalidInputError(
                f"{argument} must be a name, or an object from SolverFactory, not {solver!r}."
            )
        else:
            self.name = _name_of(solver)
            self.solver = solver
        if not _is_available(self.solver):
            advice = _INSTALL.get(self.name, f"Install it, or leave {argument} out.")
            raise SolverUnavailableError(f"The Pyomo solver {self.name} is not available. {advice}")
        # A persistent solver keeps its last model, so the user's next call would solve ours.
        held = self.solver._pyomo_model if isinstance(self.solver, PersistentSolver) else None
        if held is not None and held.local_name != MODEL_NAME:
            raise InvalidInputError(
                f"This {self.name} object holds a model, which would be replaced. Pass a new one."
            )

    @property
    def takes_start(self) -> bool:
        """Whether the solver can start from the values in the model's variables."""
        settings = self._settings()
        if "warmstart_discrete_vars" in settings or "warmstart" in settings:
            return True
        return isinstance(self.solver, OptSolver) and self.solver.warm_start_capable()

    def _settings(self) -> Any:
        """The solver's ``config``, or an empty dict if its interface has none."""
        config = getattr(self.solver, "config", None)
        return config if isinstance(config, ConfigDict) else {}

    def solve(
        self, model: Any, seconds: float, gap: float | None = None, start: bool = False
    ) -> SolverAnswer:
        """Minimise the model, and load any point that is found into its variables.

        Args:
            seconds: The time limit, or inf.
            gap: For an integer program, the absolute gap at which to stop.
            start: Whether to start from the values in the model's variables.
        """
        began = time.monotonic()
        solver = self.solver
        if hasattr(solver, "set_instance"):
            # set_instance resets the settings of Pyomo's HiGHS, so it runs on a separate copy.
            with self._configured(seconds, gap, start):
                solver.set_instance(model)
        # Silence Pyomo's warnings of models without a solution, and of values just out of bounds.
        with (
            LoggingIntercept(module="pyomo"),
            self._configured(seconds, gap, start),
            _noting_ctrl_c() as presses,
        ):
            if isinstance(solver, SolverBase) and not isinstance(solver, LegacySolverWrapper):
                answer = _current_answer(solver.solve(model))
            elif isinstance(solver, appsi.Solver) and not hasattr(solver, "options"):
                answer = _appsi_answer(solver.solve(model))
            elif _is_meta_solver(solver):
                answer = self._solve_in_place(model, seconds)
            else:
                answer = self._solve_legacy(model, seconds, gap, start)
        if presses or answer.ending in _INTERRUPTED:
            return answer._replace(ending="interrupted")
        # CBC may call a model infeasible because time ran out before it had a point.
        if answer.infeasible and time.monotonic() - began >= seconds:
            return SolverAnswer("maxTimeLimit")
        return answer

    @contextmanager
    def _configured(self, seconds: float, gap: float | None, start: bool) -> Iterator[None]:
        """Give the solver a copy of its settings for one call, with ours among them."""
        if not (original := self._settings()):
            yield
            return
        settings = original(preserve_implicit=True)
        wanted: dict[str, Any] = {
            "load_solutions": False,
            "load_solution": False,
            "raise_exception_on_nonoptimal_result": False,
            "warmstart_discrete_vars": start,
            "warmstart": start,
        }
        if gap is not None:
            gaps = {"rel_gap": 0.0, "mip_gap": 0.0, "abs_gap": gap}
            wanted |= {name: value for name, value in gaps.items() if _is_unset(settings, name)}
        if (limit := self._time_limit(seconds)) is not None:
            wanted["time_limit"] = limit
        for name, value in wanted.items():
            if name in settings:
                settings[name] = value
        if "solver_options" in settings:
            for name, value in self._unless_set(self._by_family(_SAFEGUARDS, {})).items():
                settings.solver_options[name] = value
        # Swap the attributes through __dict__. A normal assignment would copy our values into the
        # user's own configuration objects.
        members = vars(self.solver)
        ours = {"config" if "config" in members else "_config": settings}
        if isinstance(self.solver, LegacySolverWrapper):
            ours["options"] = settings.solver_options
        theirs = {name: members[name] for name in ours}
        members.update(ours)
        try:
            yield
        finally:
            members.update(theirs)

    def _time_limit(self, seconds: float) -> float | None:
        """The smaller of these seconds and the solver's own time limit. None if there is none."""
        users_limit = getattr(self._settings(), "time_limit", None)
        return (
            users_limit if seconds == math.inf else min(max(seconds, 0.01), users_limit or math.inf)
        )

    def _solve_legacy(
        self, model: Any, seconds: float, gap: float | None, start: bool
    ) -> SolverAnswer:
        """Solve through the legacy interface, which takes options as keywords of ``solve``."""
        keywords: dict[str, Any] = {"load_solutions": False}
        if start and self.takes_start and not isinstance(self.solver, LegacySolverWrapper):
            keywords["warmstart"] = True
        if (limit := self._time_limit(seconds)) is not None:
            # GLPK takes only whole seconds.
            keywords["timelimit"] = limit if self._settings() else math.ceil(limit)
        if isinstance(self.solver, OptSolver | appsi.LegacySolverInterface):
            keywords["options"] = {**self.solver.options, **self._options(gap, limit)}
        try:
            results = self.solver.solve(model, **keywords)
        except subprocess.TimeoutExpired:
            return SolverAnswer("maxTimeLimit")
        answer = _legacy_answer(model, results)
        # CBC's bound ignores points that improve by less than its increment, so subtract that.
        increment = float(keywords.get("options", {}).get("increment", 0.0))
        return answer._replace(bound=answer.bound - increment)

    def _solve_in_place(self, model: Any, seconds: float) -> SolverAnswer:
        """Solve with a meta-solver such as MindtPy, which leaves its point in the model."""
        limited = seconds < math.inf and "time_limit" in self.solver.CONFIG
        results = self.solver.solve(
            model, **({"time_limit": math.ceil(seconds)} if limited else {})
        )
        ending = results.solver.termination_condition.name
        return SolverAnswer(ending, ending in _OPTIMAL, _bound(results.problem.lower_bound))

    def _options(self, gap: float | None, seconds: float | None) -> dict[str, Any]:
        """Our gaps, time limit and safeguards, under the names that the solver has for them."""
        names = self._by_family(_OPTION_NAMES, ())
        values = None if gap is None else 0.0, gap, seconds
        pairs = zip(names, values, strict=False)
        wanted = {name: value for name, value in pairs if name and value is not None}
        return self._unless_set(wanted | self._by_family(_SAFEGUARDS, {}))

    def _by_family(self, table: dict[str, Any], default: Any) -> Any:
        """The table's first entry whose key occurs in the solver's name, or else the default."""
        return next((entry for name, entry in table.items() if name in self.name.lower()), default)

    def _unless_set(self, options: dict[str, Any]) -> dict[str, Any]:
        """The given options, without any that the user has set on the solver."""
        theirs = getattr(self.solver, "options", None)
        theirs = getattr(self._settings(), "solver_options", ()) if theirs is None else theirs
        names = {name.lower() for name in theirs}
        return {name: value for name, value in options.items() if name.lower() not in names}


@contextmanager
def _noting_ctrl_c() -> Iterator[list[int]]:
    """Yield a list that gains an entry at each Ctrl-C inside this context.

    HiGHS catches the interrupt and reports it as an ordinary error, so it must be detected here.
    """
    presses: list[int] = []
    previous = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(previous):
        yield presses
        return

    def note(number: int, frame: Any) -> None:
        presses.append(number)
        previous(number, frame)

    signal.signal(signal.SIGINT, note)
    try:
        yield presses
    finally:
        signal.signal(signal.SIGINT, previous)


def _is_meta_solver(solver: Any) -> bool:
    """Whether the solver is one such as MindtPy, which calls others and always loads its point."""
    has_own_interface = not isinstance(solver, OptSolver | SolverBase | appsi.Solver)
    return has_own_interface and hasattr(solver, "CONFIG") and "load_solutions" not in solver.CONFIG


def _is_unset(settings: Any, name: str) -> bool:
    return name in settings and settings[name] is None


def _name_of(solver: Any) -> str:
    """The name of a solver object, for messages and for recognising which solver it is."""
    name = getattr(solver, "name", None)
    if isinstance(name, str) and name and name != "LegacySolver":
        return name
    # Pyomo wraps each solver's class in a subclass called LegacySolver, so use the base's name.
    kinds = (kind.__name__ for kind in type(solver).__mro__)
    return next(kind for kind in kinds if not kind.startswith("LegacySolver"))


def _by_name(name: str, argument: str, nonlinear: bool) -> Any:
    """The first available interface to the named solver, or the last one tried if none is.

    A name that Pyomo does not know is refused.
    """
    names: tuple[str, ...] = _INTERFACES.get(name, (name,))
    if name == "gurobi" and nonlinear:
        names = (_GUROBI_NONLINEAR, *names)
    with LoggingIntercept(module="pyomo"):
        for known in names:
            solver = pyo.SolverFactory(known)
            if _is_available(solver):
                return solver
    if name not in pyo.SolverFactory:
        built_in = ""
        if argument == "solver":
            built_in = f" The package's own are {', '.join(OWN_SOLVERS)}."
        raise InvalidInputError(
            f"Unknown {argument} {name!r}: Pyomo has no solver of that name, and there is no such "
            "executable on the PATH. Pyomo's include highs, scip, gurobi, cbc, glpk and ipopt."
            + built_in
        )
    return solver


def _is_available(solver: Any) -> bool:
    try:
        return not hasattr(solver, "available") or bool(solver.available())
    except (ApplicationError, RuntimeError):
        return False


def _bound(value: Any) -> float:
    """A solver's lower bound as a float, or -inf if it is missing or not finite."""
    return -math.inf if value is None or not math.isfinite(value) else float(value)


def _current_answer(results: Any) -> SolverAnswer:
    """The answer in results of the current interface. Any point is loaded into the model."""
    if has_point := results.incumbent_objective is not None:
        results.solution_loader.load_vars()
    return SolverAnswer(
        results.termination_condition.name, has_point, _bound(results.objective_bound)
    )


def _appsi_answer(results: Any) -> SolverAnswer:
    """The answer in results of the APPSI interface. Any point is loaded into the model."""
    if has_point := results.best_feasible_objective is not None:
        results.solution_loader.load_vars()
    ending = results.termination_condition.name
    return SolverAnswer(ending, has_point, _bound(results.best_objective_bound))


def _legacy_answer(model: Any, results: Any) -> SolverAnswer:
    """The answer in results of the legacy interface. Any point is loaded into the model."""
    ending = results.solver.termination_condition.name
    # CBC gives the last linear program's point if it was stopped before it had an integer one.
    useless = ending in (*_INFEASIBLE, "unbounded", "intermediateNonInteger")
    has_point = not useless and len(results.solution) > 0 and len(results.solution(0).variable) > 0
    if has_point:
        # Pyomo loads no point from a solver that reports an error, as some do at a limit.
        results.solver.status = SolverStatus.ok
        model.solutions.load_from(results, default_variable_value=0.0)
    bound = -math.inf if ending == "locallyOptimal" else _bound(results.problem.lower_bound)
    if ending not in _OPTIMAL:
        bound -= _LOGGED_ROUNDING
    return SolverAnswer(ending, has_point, bound)
