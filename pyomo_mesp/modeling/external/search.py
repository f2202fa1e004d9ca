"""The integer search by another Pyomo solver: outer approximation, with its answers checked.

The solver gets a linear model in which *cuts* bound each block's value in terms of the binary
choices x. That model overestimates a subset until the subset is *pinned*, which means that cuts
have been added that make its value exact. So each round of the solver gives an upper bound, and a
subset to evaluate and pin. The rounds end when the bound meets the *incumbent*, the best feasible
subset so far. A solver with callbacks gets the cuts while it searches, and then one round is
usually enough.

A point v holds the model's variables. It begins with the problem's own variables z, which begin
with x.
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
from pyomo_mesp.support.limits import Limits
from pyomo_mesp.support.numerical import NUMERICAL_ERRORS


class ExternalSearchParams:
    """The tolerances and the effort of a search by another solver.

    Attributes:
        fractional: An answer is rejected if an x is further than this from a whole number, which
            no solver's tolerance explains.
        first_violation: A callback cuts off a point that violates a cut by more than this.
        later_violation: Replaces ``first_violation`` once the point's subset is pinned. It is
            larger because the solver may violate the cuts that it has by its own tolerance.
        fixing_share: The share of the remaining time that may go to solving the relaxation and
            fixing variables, before the solver is called.
        most_checked: After a round, this many of the best integer points that the callback saw are
            checked as possible incumbents.
    """

    fractional = 1e-3
    first_violation = 1e-8
    later_violation = 1e-5
    fixing_share = 0.2
    most_checked = 5


def with_mip_solver(
    settings: Settings, solver: Any, instance: Instance, source: tuple[Any, ReadModel] | None
) -> Settings:
    """The settings for a search by this solver. Settings that it cannot honour are refused."""
    unusable = {
        "work_limit": settings.work_limit < np.inf,
        "node_limit": settings.node_limit < np.inf,
        "memory_limit": settings.memory != Limits().memory,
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
        return _OuterApproximation(external, formulation, workspace, state).run()

    return settings._replace(external=ExternalSearch(external.name, run))


class _OuterApproximation:
    """One search by the solver, in rounds.

    It reports through the shared state ``search``. It lowers the upper bound ``search.ceiling``,
    and empties the open nodes ``search.frontier`` once it has a proof.
    """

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
        # The keys are the bytes of a subset's mask. These hold the cuts that pin each subset, the
        # subsets whose cuts the model has, and the subsets that the model excludes.
        self._rows: dict[bytes, list[Row]] = {}
        self._pinned: set[bytes] = set()
        self._excluded: set[bytes] = set()
        # For each subset, the estimated value of the best point that a callback saw, and the point.
        self._seen: dict[bytes, tuple[float, Array]] = {}

    def run(self) -> str:
        """Run the rounds. Returns why they stopped, or "" after a proof or at the time limit."""
        self._prepare()
        # Save the state that does not rely on the solver, to restore if an answer proves wrong.
        before = self.search.ceiling, self.search.totals
        while self.search.frontier and not self.workspace.limits.expired:
            try:
                answer = self._run_solver()
            except MESPError:
                raise
            except Exception as error:
                if not self._runs:
                    raise self._failure_error(error) from error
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
        """Add cuts at the relaxation's solution, and fix the x that our own bounds can fix."""
        workspace = self.workspace
        instance = workspace.master.instance
        limits = workspace.limits.share(ExternalSearchParams.fixing_share)
        # These steps only speed up the solver, so a failure in them is ignored.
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

    def _admits_incumbent(self) -> bool:
        """Whether there is an incumbent, and the solver's model does not exclude its subset."""
        best = self.incumbent.best
        return best is not None and self.formulation.subset(best.z).tobytes() not in self._excluded

    def _run_solver(self) -> SolverAnswer:
        """Run the solver once, from the incumbent and with callbacks if it supports them."""
        formulation = self.formulation
        best = self.incumbent.best
        start = self.solver.takes_start and self._admits_incumbent()
        gap = self.workspace.problem.gap.absolute
        if best is not None:
            gap = self.workspace.target - best.value
            self._pin(formulation.subset(best.z))
            formulation.start_from(best.z)
            # Without a warm start, require the objective to reach about the incumbent's value.
            formulation.require(None if start else best.value - _tolerance(best.value))
        try:
            with lazy_cuts(self.solver.solver, formulation, self._separate):
                return self.solver.solve(
                    formulation.model, self.workspace.limits.remaining, gap / 4, start
                )
        finally:
            self.search.totals = self.search.totals.plus(SearchTotals(nodes=1))
            self._check_seen()

    def _failure_error(self, error: Exception) -> InvalidInputError:
        """The error to raise if the solver fails in its first round, with any likely cause."""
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
        """The cuts that pin this subset. They are cached."""
        if (key := chosen.tobytes()) not in self._rows:
            self._rows[key] = self.formulation.rows_at(chosen)
        return self._rows[key]

    def _pin(self, chosen: Mask) -> None:
        """Add the cuts that make the model's value exact at this subset."""
        self.formulation.add(self._rows_at(chosen))
        self._pinned.add(chosen.tobytes())

    def _cut_between(self, chosen: Mask) -> None:
        """Add tangent cuts at points between this subset and the mean of recent subsets.

        A tangent at a subset is steep, so it is weak at other subsets. A tangent at an interior
        point is useful at more of them.
        """
        self._mean += (chosen - self._mean) / 4
        for share in (0.1, 0.3, 1.0):
            self.formulation.add(self.formulation.rows_near(chosen + share * (self._mean - chosen)))

    def _separate(self, v: Array) -> list[Row]:
        """The callback: return the cuts that this integer point violates, and record the point."""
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
        least = (
            ExternalSearchParams.later_violation
            if key in self._pinned
            else ExternalSearchParams.first_violation
        )
        violated = [row for row in self._rows_at(chosen) if row.excess(v) > least]
        if violated:
            self._pin(chosen)
        return violated

    def _check_seen(self) -> None:
        """Offer the best points that the callback saw as incumbents.

        A point that was cut off for overestimating a block may still have the best subset so far.
        """
        ranked = sorted(self._seen.values(), key=lambda seen: -seen[0])
        self._seen = {}
        for estimate, v in ranked[: ExternalSearchParams.most_checked]:
            if estimate > self.incumbent.value:
                self._check(v)

    def _check(self, v: Array) -> float:
        """Offer the point and its subset as incumbents. Returns its value, or -inf if rejected."""
        z = v[: self.formulation.instance.program.size]
        with np.errstate(all="ignore"):
            candidate = self.workspace.completer.check(z).candidate
            self.incumbent.take(candidate)
            self.workspace.heuristics.offer(self.formulation.subset(v))
        return -np.inf if candidate is None else candidate.value

    def _claimed_bound(self, answer: SolverAnswer, point: Array | None) -> float:
        """The upper bound that the solver claims for the subsets that its model admits."""
        if answer.infeasible:
            return -np.inf
        if not answer.optimal or point is None:
            return -answer.bound
        objective = self.formulation.objective_at(point)
        return objective if answer.bound == -np.inf else max(-answer.bound, objective)

    def _fault(self, answer: SolverAnswer, point: Array | None) -> str:
        """A phrase that says why the answer must be wrong, or "" if nothing contradicts it."""
        if point is not None:
            x = np.nan_to_num(point[: self.formulation.instance.n])
            chosen = self.formulation.subset(x)
            if np.abs(x - np.rint(x)).max() > ExternalSearchParams.fractional:
                return "returned a fractional x"
            if chosen.sum() != self.formulation.instance.s or chosen.tobytes() in self._excluded:
                return "returned a point that its own model rules out"
        value = self.incumbent.value
        if self._admits_incumbent() and self._claimed_bound(answer, point) < value - _tolerance(
            value
        ):
            claim = "said that nothing is feasible" if answer.infeasible else "gave a bound"
            return f"{claim}, but a feasible subset contradicts that"
        return ""

    def _take_bound(self, answer: SolverAnswer, point: Array | None) -> None:
        """Adopt the solver's bound as an uncertified one, and end the search if it is a proof."""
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
        """Keep the solver from returning this point again.

        The point's subset is pinned. If it was pinned already, it is excluded from the model, after
        a bound on it has been recorded. If a limit cuts short the evaluation that gives this bound,
        the subset stays.

        Args:
            value: The point's true value, or -inf if it was rejected.
            bound: The upper bound that the solver claimed.
        """
        chosen = self.formulation.subset(point)
        if chosen.tobytes() not in self._pinned:
            self._pin(chosen)
            self._cut_between(chosen)
            return
        overstated = self.formulation.objective_at(point) - value
        # The solver's bound covers this subset with any values of the other variables. If the
        # solver overstates the point's value only within its tolerance, that error is subtracted.
        ceiling = bound - overstated if overstated <= _tolerance(bound) else bound
        if ceiling > self.workspace.target:
            totals = self.workspace.try_to_evaluate(chosen.astype(np.int8), ceiling)
            if totals is None:
                return
            self.search.totals = self.search.totals.plus(totals)
        else:
            self.search.totals = self.search.totals.plus(SearchTotals(closed=ceiling))
        self.formulation.add([self.formulation.exclusion(chosen)])
        self._excluded.add(chosen.tobytes())


def _tolerance(value: float) -> float:
    """How far a solver's tolerances may move this objective value."""
    return SOLVER_TOLERANCE * (1.0 + abs(value))
