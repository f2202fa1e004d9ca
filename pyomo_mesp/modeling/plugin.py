"""``SolverFactory("mesp")``, on Pyomo's current solver interface and on the legacy one."""

import datetime
import io
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.common.config import Bool, ConfigValue, NonNegativeFloat, NonNegativeInt, PositiveInt
from pyomo.common.tee import TeeStream
from pyomo.common.timing import HierarchicalTimer
from pyomo.contrib.solver.common.base import Availability, LegacySolverWrapper, SolverBase
from pyomo.contrib.solver.common.config import BranchAndBoundConfig
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import Results, SolutionStatus, TerminationCondition
from pyomo.contrib.solver.common.solution_loader import SolutionLoader
from pyomo.contrib.solver.common.util import NoOptimalSolutionError, NoSolutionError
from pyomo.core import Suffix, maximize, minimize
from pyomo.core.base.PyomoModel import ModelSolutions
from pyomo.opt import OptSolver, SolverStatus

from pyomo_mesp import __version__
from pyomo_mesp.methods.gap import Gap
from pyomo_mesp.modeling.search_options import with_search_options
from pyomo_mesp.search.log import SearchLog
from pyomo_mesp.search.report import run, stopped_while_reading
from pyomo_mesp.search.settings import Settings, StopReason
from pyomo_mesp.support import options
from pyomo_mesp.support.errors import InvalidInputError, Overdue, stopped_by
from pyomo_mesp.support.limits import Limits
from pyomo_mesp.support.results import Status

# Other names that are accepted for options.
_ALIASES = {"gap": "abs_gap", "timelimit": "time_limit"}


class MESPConfig(BranchAndBoundConfig):
    """The options of ``SolverFactory("mesp")``. ``threads`` is the number of processes."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        for name, default, domain, description in (
            ("work_limit", None, NonNegativeFloat, "The most work, in units of about a second."),
            ("node_limit", None, NonNegativeInt, "The most nodes to process."),
            ("memory_limit", None, NonNegativeFloat, "The gigabytes for tables and open nodes."),
            ("warmstart", True, Bool, "Try the values that are in the variables first."),
            ("heuristics", True, Bool, "Look for good subsets other than by branching."),
            ("seed", 0, NonNegativeInt, "The heuristics' seed."),
            ("executor", None, None, "A Dask client or concurrent.futures executor to search on."),
            ("checkpoint", None, None, "A file to save the search to, and to resume from."),
            ("checkpoint_interval", 10.0, NonNegativeFloat, "Seconds between saves."),
            ("logfile", None, None, "A file to write the log to."),
            ("workers", None, PositiveInt, "Another name for threads."),
            ("relaxation", None, None, "The only bound to search with."),
            ("scaling", None, None, "The scaling of that bound."),
            ("mip_solver", None, None, "A Pyomo solver's name or object, to make the search."),
        ):
            self.declare(name, ConfigValue(default, domain, description))


class _Loader(SolutionLoader):
    """Gives Pyomo the solution, from a list of (variable, value) that is empty if there is none."""

    def __init__(self, model: Any, pairs: list[tuple[Any, float]]) -> None:
        self._pyomo_model = model
        self._values = ComponentMap(pairs)

    def get_number_of_solutions(self) -> int:
        return int(bool(self._values))

    def get_vars(self, vars_to_load: Sequence[Any] | None = None) -> Any:
        if not self._values:
            raise NoSolutionError()
        wanted = self._values if vars_to_load is None else vars_to_load
        return ComponentMap((v, self._values.get(v, v.value)) for v in wanted)

    def get_duals(self, cons_to_load: Sequence[Any] | None = None) -> dict[Any, float]:
        """No duals, since an integer program has none."""
        return {}

    def get_reduced_costs(self, vars_to_load: Sequence[Any] | None = None) -> Any:
        return ComponentMap()

    def load_import_suffixes(self) -> None:
        """Clear the suffixes that an earlier solver filled, if there is a new solution."""
        for suffix in self._pyomo_model.component_objects(Suffix, active=True):
            # An IMPORT_EXPORT suffix is kept as the user's data, unless it is "dual" or "rc".
            dual = suffix.import_enabled() and suffix.local_name in ("dual", "rc")
            if self._values and (dual or suffix.direction == Suffix.IMPORT):
                suffix.clear()


class MESPSolver(SolverBase):
    """Solves a model with any of this package's blocks, to proven optimality or to a limit."""

    CONFIG = MESPConfig()

    def available(self) -> Availability:
        return Availability.FullLicense

    def version(self) -> tuple[int, ...]:
        return tuple(map(int, __version__.split(".")))

    def _configure(self, given: dict[str, Any]) -> Any:
        """The configuration for one solve: the solver's own, overridden by the given keywords.

        The entries of ``solver_options`` set the same options, and take precedence.
        """
        try:
            options_given = {
                **self.config.solver_options.value(),
                **given.get("solver_options", {}),
            }
            for name in (*given, *options_given):
                if _ALIASES.get(name, name) not in self.config:
                    raise ValueError(f"{name!r} is not one of {', '.join(self.CONFIG)}.")
            config = self.config(value=given, preserve_implicit=True)
            for name, value in options_given.items():
                config[_ALIASES.get(name, name)] = value
        except ValueError as error:
            raise InvalidInputError(f"Bad option for the mesp solver: {error}") from None
        return config

    def solve(self, model: Any, **kwargs: Any) -> Results:
        # Imported late to avoid a cycle: this module is loaded when Pyomo is first imported, which
        # may happen in the middle of importing the reader.
        from pyomo_mesp.modeling.reader import read_model, read_outline

        began = datetime.datetime.now(datetime.UTC)
        config = self._configure(kwargs)
        deadline = options.deadline(config.time_limit)
        log = io.StringIO()
        with ExitStack() as stack:
            files = (
                [] if config.logfile is None else [stack.enter_context(_open_log(config.logfile))]
            )
            tee = stack.enter_context(TeeStream(log, *config.tee, *files))
            search_log = SearchLog(tee.STDOUT)
            pairs = []
            reason: str | None
            try:
                own_search = config.relaxation, config.scaling, config.mip_solver
                counts = all(option is None for option in own_search)
                read = read_model(model, Limits(deadline=deadline), counts)
            except (Overdue, KeyboardInterrupt) as stop:
                solution = stopped_while_reading(read_outline(model), stop)
                reason = stopped_by(stop)
            else:
                settings = _settings(config, model, read, deadline)
                solution, finished = run(read.instance, settings, search_log.show, search_log.tell)
                reason = finished.reason
                if (best := finished.state.incumbent.best) is not None:
                    pairs = read.values(best.z)
            search_log.finish(solution)
        results = Results()
        has_subset = solution.status in (Status.OPTIMAL, Status.FEASIBLE)
        results.solver_name = self.name
        results.solver_version = self.version()
        results.solver_config = config
        results.solver_log = log.getvalue()
        results.termination_condition = _termination(solution.status, reason)
        results.solution_status = {
            Status.OPTIMAL: SolutionStatus.optimal,
            Status.FEASIBLE: SolutionStatus.feasible,
        }.get(solution.status, SolutionStatus.noSolution)
        results.incumbent_objective = solution.value if has_subset else None
        results.objective_bound = solution.bound
        results.solution_loader = _Loader(model, pairs)
        results.extra_info.nodes = solution.nodes
        results.extra_info.solution = solution
        results.timing_info.start_timestamp = began
        results.timing_info.wall_time = solution.seconds
        results.timing_info.timer = config.timer or HierarchicalTimer()
        if config.raise_exception_on_nonoptimal_result and solution.status != Status.OPTIMAL:
            raise NoOptimalSolutionError()
        if config.load_solutions and (has_subset or not isinstance(self, LegacySolverWrapper)):
            results.solution_loader.load_solution()
        return results


class LegacyMESPSolver(LegacySolverWrapper, MESPSolver):
    """``MESPSolver`` on the legacy interface, which ``pyomo.environ.SolverFactory`` returns.

    It raises no error if the model has no solution.
    """

    def __init__(self, solver_io: str | None = None, **kwargs: Any) -> None:
        if solver_io not in (None, "python", "direct"):
            raise InvalidInputError(f"The mesp solver's solver_io is 'python', not {solver_io!r}.")
        super().__init__(**kwargs)

    def solve(self, model: Any, *args: Any, **kwargs: Any) -> Any:
        # Pyomo's wrapper writes each call's keywords into the configuration. Give it a copy, so
        # that they do not carry over to the next call.
        config = self.config
        copy = self.config(preserve_implicit=True)
        self.__dict__["config"] = copy
        try:
            # These keywords are ignored: there are no suffixes to import and no solver files.
            for unused in ("suffixes", "keepfiles", "file_determinism"):
                kwargs.pop(unused, None)
            wrapper_keywords = LegacySolverWrapper.solve.__code__.co_varnames
            given = {**self.options.value(), **(kwargs.pop("options", None) or {})}
            given |= kwargs.pop("solver_options", None) or {}
            given |= OptSolver._options_string_to_dict(kwargs.pop("options_string", ""))
            given |= {
                name: kwargs.pop(name) for name in list(kwargs) if name not in wrapper_keywords
            }
            # The wrapper refuses logfile as a keyword, so it is passed as an option.
            if (logfile := kwargs.pop("logfile", None)) is not None:
                given["logfile"] = logfile
            return super().solve(model, *args, options=given, **kwargs)
        finally:
            self.__dict__["config"] = config

    def _map_results(self, model: Any, results: Results) -> tuple[Any, Any]:
        """Also fill in the sense, the bounds and the node count of the legacy results."""
        legacy, solution = super()._map_results(model, results)
        mesp_solution = results.extra_info.solution
        legacy.problem.sense = maximize if mesp_solution.sense == "maximize" else minimize
        legacy.problem.lower_bound, legacy.problem.upper_bound = sorted(
            (mesp_solution.value, mesp_solution.bound)
        )
        legacy.solver.statistics.branch_and_bound.number_of_bounded_subproblems = (
            mesp_solution.nodes
        )
        if legacy.solver.status == SolverStatus.unknown and mesp_solution.status == Status.FEASIBLE:
            # model.solutions.load_from refuses results whose status is unknown.
            legacy.solver.status = SolverStatus.warning
        return legacy, solution

    def _solution_handler(
        self, load_solutions: bool, model: Any, results: Results, legacy: Any, solution: Any
    ) -> Any:
        """Also record a loaded solution in ``model.solutions``, where ``pyomo solve`` looks."""
        legacy = super()._solution_handler(load_solutions, model, results, legacy, solution)
        recorded = getattr(model, "solutions", None)
        if load_solutions and isinstance(recorded, ModelSolutions):
            recorded.clear(clear_symbol_maps=False)
            if results.incumbent_objective is not None:
                symbols = solution.symbol_map
                for variable, value in results.solution_loader.get_vars().items():
                    solution.variable[symbols.getSymbol(variable)] = {"Value": value}
                recorded.add_symbol_map(symbols)
                recorded.index = recorded.add_solution(solution, id(symbols))
        return legacy

    def set_options(self, options: Any) -> None:
        """Take ``"name=value ..."`` or a mapping, as ``pyomo solve`` passes them."""
        if isinstance(options, str):
            options = OptSolver._options_string_to_dict(options)
        for name, value in options.items():
            if value is not None:
                self.options[name] = value

    def warm_start_capable(self) -> bool:
        return True


def _open_log(path: Any) -> Any:
    try:
        return open(options.path("logfile", path), "w", encoding="utf-8")
    except OSError as error:
        raise InvalidInputError(f"Cannot write {path}: {error.strerror or error}.") from None


def _settings(config: Any, model: Any, read: Any, deadline: float) -> Settings:
    """The search's settings from the solver's options. ``read`` is the model's ``ReadModel``."""
    has_abs_gap = config.abs_gap is not None
    settings = Settings(
        gap=Gap(
            config.abs_gap if has_abs_gap else 1e-6, config.rel_gap or 0.0, literal=has_abs_gap
        ),
        deadline=deadline,
        work_limit=options.work_limit(config.work_limit),
        node_limit=np.inf if config.node_limit is None else config.node_limit,
        workers=config.workers or config.threads or 1,
        executor=config.executor,
        checkpoint=options.path("checkpoint", config.checkpoint),
        checkpoint_interval=config.checkpoint_interval,
        seed=config.seed,
        memory=options.memory_limit(config.memory_limit),
        start=read.point() if config.warmstart else None,
    ).for_proof(config.heuristics)
    return with_search_options(
        settings,
        read.instance,
        read.relaxation,
        (model, read),
        relaxation=config.relaxation,
        scaling=config.scaling,
        mip_solver=config.mip_solver,
    )


def _termination(status: Status, reason: str | None) -> TerminationCondition:
    """Pyomo's termination condition for a search with this status and reason for stopping."""
    if status == Status.OPTIMAL:
        return TerminationCondition.convergenceCriteriaSatisfied
    if status == Status.INFEASIBLE:
        return TerminationCondition.provenInfeasible
    by_reason: dict[str | None, TerminationCondition] = {
        StopReason.TIME: TerminationCondition.maxTimeLimit,
        StopReason.WORK: TerminationCondition.iterationLimit,
        StopReason.NODES: TerminationCondition.iterationLimit,
        StopReason.INTERRUPT: TerminationCondition.interrupted,
    }
    return by_reason.get(reason, TerminationCondition.unknown)


SolverFactory.register("mesp", doc="Maximum-entropy sampling by branch and bound")(
    MESPSolver, LegacyMESPSolver
)
