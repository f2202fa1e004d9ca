"""The integer search by a Pyomo solver: outer approximation, with its answers checked.

The solver's model overrates each subset until it has that subset's cuts. So each answer gives a
bound, and a subset to judge and to cut. The rounds end when the bound meets the incumbent. A solver
with callbacks gets the cuts while it searches, and then one round is usually enough.
"""

from contextlib import suppress
from typing import Any

import numpy as np

from pyomo_mesp.bounds.linearization import Row
from pyomo_mesp.bounds.rough import rough_bound
from pyomo_mesp.constraints.instance import Instance
from pyomo_mesp.constraints.violations import SOLVER_TOLERANCE
from pyomo_mesp.methods.state import SearchState, SearchTotals
from pyomo_mesp.methods.tree.root_fixing import NothingFeasible, fix_by_incumbent
from pyomo_mesp.methods.workspace import Workspace
from pyomo_mesp.modeling.external.callbacks import lazy_cuts
from pyomo_mesp.modeling.external.formulation import Formulation
from pyomo_mesp.modeling.external.solver import ExternalSolver, SolverAnswer
from pyomo_mesp.modeling.reader import ReadModel
from pyomo_mesp.search.settings import ExternalSearch, Settings
from pyomo_mesp.support.arrays import Array, Mask
from pyomo_mesp.support.errors import InvalidInputError, MESPError, Overdue
from pyomo_mesp.support.numerical import NUMERICAL_ERRORS

# No solver's tolerance explains an x this far from a whole number.
_PLAINLY_FRACTIONAL = 1e-3
# A callback cuts off a point that overrates a block by this much. Once the solver has the cuts for
# that subset, the point may miss them by the solver's own tolerance.
_FIRST_VIOLATION = 1e-8
_LATER_VIOLATION = 1e-5
# The share of a time limit that fixing variables may take.
_FIXING_SHARE = 0.2
# Of the whole points that a callback saw, so many of the best are checked.
_MOST_CHECKED = 5


def with_mip_solver(
    settings: Settings, solver: Any, instance: Instance, source: tuple[Any, ReadModel] | None
) -> Settings:
    """The settings for a search by this solver. Those that it could not honour are refused."""
    unusable = {
        "work_limit": settings.work_limit < np.inf,
        "node_limit": settings.node_limit < np.inf,
        "workers": settings.workers > 1,
        "executor": settings.executor is not None,
        "checkpoint": settings.checkpoint is not None,
        "relaxation or scaling": settings.chosen is not None,
    }
    if given := [name for name, is_given in unusable.items() if is_given]:
        raise InvalidInputError(
            f"{given[0]} does not go with mip_solver, since that solver makes the search. Use "
            "time_limit, or pass a solver object with options of its own."
        )
    formulation = Formulation(instance, source)
    external = ExternalSolver(solver, "mip_solver", formulation.has_general_rows)
    if "ipopt" in external.name.lower():
        raise InvalidInputError(
            f"{external.name} ignores integrality, so it cannot be the mip_solver. Use one such as "
            "highs or scip. Ipopt can solve the relaxation, as bound's solver."
        )
    if external.name == "mesp":
        raise InvalidInputError(
            "mip_solver must be another solver. Leave it out to use mesp's own."
        )

    def run(workspace: Workspace, state: SearchState) -> str:
        return _Rounds(external, formulation, workspace, state).run()

    return settings._replace(external=ExternalSearch(external.name, run))


class _Rounds:
    """One search. It lowers ``search.ceiling``, and empties the frontier once it has a proof."""

    def __init__(
        self,
        solver: ExternalSolver,
        formulation: Formulation,
        workspace: Workspace,
        search: SearchState,
    ) -> None:
        self.solver = solver
        self.formulation = formulation
        self.workspace = workspace
        self.search = search
        self.incumbent = search.incumbent
        self._runs = 0
        # A running mean of the solver's subsets, which starts at the relaxation's solution.
        self._mean = np.full(workspace.master.n, formulation.instance.s / workspace.master.n)
        # By subset: the rows that pin its value, and whether the model has them or excludes it.
        self._rows: dict[bytes, list[Row]] = {}
        self._pinned: set[bytes] = set()
        self._excluded: set[bytes] = set()
        # The best whole point that a callback has seen for each subset, and its estimated value.
        self._seen: dict[bytes, tuple[float, Array]] = {}

    def run(self) -> str:
        """Returns why it stopped, unless that was a proof or the time limit."""
        self._prepare()
        # What is known without the solver's word, in case that is contradicted.
        before = self.search.ceiling, self.search.totals
        while self.search.frontier and not self.workspace.limits.expired:
            try:
                answer = self._ask()
            except MESPError:
                raise
            except Exception as error:
                if not self._runs:
                    raise self._refusal(error) from error
                return f"{self.solver.name} stopped without a proof, and raised {error!r}."
            self._runs += 1
            point = self.formulation.read() if answer.has_point else None
            value = -np.inf if point is None else self._check(point)
            if answer.ending == "interrupted":
                raise KeyboardInterrupt
            if fault := self._fault(answer, point):
                self.search.ceiling, self.search.totals = before
                return f"{self.solver.name} {fault}. None of its bounds is used."
            self._take_bound(answer, point)
            if not (self.search.frontier and answer.optimal):
                break
            assert point is not None
            self._cut_off(point, value, self._claimed_bound(answer, point))
        if not self.search.frontier or self.workspace.limits.expired:
            return ""
        return f"{self.solver.name} stopped without a proof, and reports {answer.ending}."

    def _prepare(self) -> None:
        """Give the model our fixings, and cuts at the relaxation's solution."""
        workspace = self.workspace
        instance = workspace.master.instance
        limits = workspace.limits.share(_FIXING_SHARE)
        # The solver can do without any of this.
        with suppress(Overdue, NothingFeasible, *NUMERICAL_ERRORS), np.errstate(all="ignore"):
            relaxed = rough_bound(workspace.master, self.search.bound, limits)[0]
            if relaxed is not None:
                self._mean = np.clip(relaxed.z[: instance.n], 0.0, 1.0)
                self.formulation.add(self.formulation.rows_near(self._mean))
                self.search.ceiling = min(self.search.ceiling, relaxed.bound)
            if (best := self.incumbent.best) is not None:
                state, _ = fix_by_incumbent(instance, best.value, limits)
                if state is not None:
                    self.formulation.fix(state[: len(instance.labels)])

    def _has_incumbent(self) -> bool:
        """Whether the solver's model admits the incumbent."""
        best = self.incumbent.best
        return best is not None and self.formulation.subset(best.z).tobytes() not in self._excluded

    def _ask(self) -> SolverAnswer:
        formulation = self.formulation
        best = self.incumbent.best
        start = self.solver.takes_start and self._has_incumbent()
        gap = self.workspace.problem.gap.absolute
        if best is not None:
            gap = self.workspace.target - best.value
            self._pin(formulation.subset(best.z))
            formulation.start_from(best.z)
            # A solver that takes no start hears of the incumbent through a row on the objective.
            formulation.require(None if start else best.value - _error(best.value))
        try:
            with lazy_cuts(self.solver.solver, formulation, self._separate):
                return self.solver.solve(
                    formulation.model, self.workspace.limits.remaining, gap / 4, start
                )
        finally:
            self.search.totals = self.search.totals.plus(SearchTotals(nodes=1))
            self._check_seen()

    def _refusal(self, error: Exception) -> InvalidInputError:
        program = self.formulation.instance.program
        advice = ""
        if program.nonlinear:
            advice = f" The constraint {program.nonlinear[0].name} is nonlinear."
        elif len(program.switches):
            advice = " The model has SOS constraints."
        if advice and "scip" not in self.solver.name.lower():
            advice += " Try scip."
        return InvalidInputError(
            f"The mip_solver {self.solver.name} failed on this model, with {error!r}.{advice}"
        )

    def _rows_at(self, chosen: Mask) -> list[Row]:
        if (key := chosen.tobytes()) not in self._rows:
            self._rows[key] = self.formulation.rows_at(chosen)
        return self._rows[key]

    def _pin(self, chosen: Mask) -> None:
        self.formulation.add(self._rows_at(chosen))
        self._pinned.add(chosen.tobytes())

    def _cut_between(self, chosen: Mask) -> None:
        """Add tangents between this subset and the mean of recent ones.

        A tangent at a subset is steep, so it bounds few others. One further inside bounds more.
        """
        self._mean += (chosen - self._mean) / 4
        for share in (0.1, 0.3, 1.0):
            self.formulation.add(self.formulation.rows_near(chosen + share * (self._mean - chosen)))

    def _separate(self, v: Array) -> list[Row]:
        """For a callback: the rows that this whole point violates."""
        chosen = self.formulation.subset(v)
        if chosen.sum() != self.formulation.instance.s:
            return []
        key = chosen.tobytes()
        instance = self.formulation.instance
        z = np.nan_to_num(v[: instance.program.size])
        z[: instance.n] = chosen
        if measured := list(instance.program.measured):
            z[measured] = instance.values(chosen.nonzero()[0])
        if (estimate := instance.objective(z)) > self._seen.get(key, (-np.inf,))[0]:
            self._seen[key] = estimate, v
        least = _LATER_VIOLATION if key in self._pinned else _FIRST_VIOLATION
        violated = [row for row in self._rows_at(chosen) if row.excess(v) > least]
        if violated:
            self._pin(chosen)
        return violated

    def _check_seen(self) -> None:
        """A point that a callback cut off for overrating a block may still be the best so far."""
        ranked = sorted(self._seen.values(), key=lambda seen: -seen[0])
        self._seen = {}
        for estimate, v in ranked[:_MOST_CHECKED]:
            if estimate > self.incumbent.value:
                self._check(v)

    def _check(self, v: Array) -> float:
        """Offer the point and its subset to the incumbent. Returns the point's value, or -inf."""
        z = v[: self.formulation.instance.program.size]
        with np.errstate(all="ignore"):
            candidate = self.workspace.completer.check(z).candidate
            self.incumbent.take(candidate)
            self.workspace.heuristics.offer(self.formulation.subset(v))
        return -np.inf if candidate is None else candidate.value

    def _claimed_bound(self, answer: SolverAnswer, point: Array | None) -> float:
        """The most that the solver says any subset of its model is worth."""
        if answer.infeasible:
            return -np.inf
        if not answer.optimal or point is None:
            return -answer.bound
        worth = self.formulation.worth(point)
        return worth if answer.bound == -np.inf else max(-answer.bound, worth)

    def _fault(self, answer: SolverAnswer, point: Array | None) -> str:
        """What is plainly wrong with an answer, if anything."""
        if point is not None:
            x = np.nan_to_num(point[: self.formulation.instance.n])
            chosen = self.formulation.subset(x)
            if np.abs(x - np.rint(x)).max() > _PLAINLY_FRACTIONAL:
                return "returned a fractional x"
            if chosen.sum() != self.formulation.instance.s or chosen.tobytes() in self._excluded:
                return "returned a point that its own model rules out"
        value = self.incumbent.value
        if self._has_incumbent() and self._claimed_bound(answer, point) < value - _error(value):
            claim = "said that nothing is feasible" if answer.infeasible else "gave a bound"
            return f"{claim}, but a feasible subset contradicts that"
        return ""

    def _take_bound(self, answer: SolverAnswer, point: Array | None) -> None:
        search = self.search
        bound = self.workspace.master.objective.round_down(self._claimed_bound(answer, point))
        proven = bound <= self.workspace.target
        if proven or bound < search.bound:
            premise = (
                f"Not certified: the bound rests on the word of {self.solver.name}, within its "
                "tolerances. Any subset was checked against the constraints."
            )
            search.totals = search.totals._replace(certified=False, premise=premise)
            search.ceiling = min(search.ceiling, bound)
        if proven:
            search.totals = search.totals.plus(SearchTotals(closed=bound))
            search.frontier.clear_to([])
        self.incumbent.announce()

    def _cut_off(self, point: Array, value: float, bound: float) -> None:
        """Pin the subset's value. If the solver has returned it despite that, rule it out."""
        chosen = self.formulation.subset(point)
        if chosen.tobytes() not in self._pinned:
            self._pin(chosen)
            self._cut_between(chosen)
            return
        overstated = self.formulation.worth(point) - value
        # The solver's bound covers this subset with any values of the other variables. If the
        # solver overstates its point only by its tolerance, that much comes off the bound too.
        ceiling = bound - overstated if overstated <= _error(bound) else bound
        if ceiling > self.workspace.target:
            totals = self.workspace.try_to_evaluate(chosen.astype(np.int8), ceiling)
            if totals is None:
                return
            self.search.totals = self.search.totals.plus(totals)
        else:
            self.search.totals = self.search.totals.plus(SearchTotals(closed=ceiling))
        self.formulation.add([self.formulation.exclusion(chosen)])
        self._excluded.add(chosen.tobytes())


def _error(value: float) -> float:
    """How far a solver's tolerances may move this objective value."""
    return SOLVER_TOLERANCE * (1.0 + abs(value))
