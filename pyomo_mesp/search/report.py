"""Running a search in the user's units, and reporting it as a ``Solution``."""

import logging
import time
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from pyomo_mesp.constraints.conflict import conflict
from pyomo_mesp.constraints.instance import Instance
from pyomo_mesp.methods.state import SearchState, SearchTotals
from pyomo_mesp.methods.tree.method import Tree
from pyomo_mesp.problem.capabilities import (
    Reporting,
)
from pyomo_mesp.problem.certificate import check_order
from pyomo_mesp.search.driver import Driver
from pyomo_mesp.search.settings import Settings, StopReason
from pyomo_mesp.support import work
from pyomo_mesp.support.errors import InvalidInputError, Overdue, stopped_by
from pyomo_mesp.support.limits import Limits
from pyomo_mesp.support.results import (
    MethodRecord,
    Progress,
    Solution,
    Status,
    conflict_in_words,
)

_LOG = logging.getLogger("pyomo_mesp")
# No proof is in sight if, after so many seconds, the last half of them has left this share of the
# gap, and no contestant expects to end within so many times the run so far.
_LONG = 10.0
_STILL = 0.85
_FAR = 50.0
# While the root is being solved, its bound may yet come, so the wait is this many times as long.
_ROOT_WAIT = 4.0
# The share of a value that a proof may leave open without a word.
_NOTICEABLE = 1e-3
# The search for a conflict gets this much work plus what the proof took, up to a limit.
_CONFLICT_WORK = 2.0
_MOST_CONFLICT_WORK = 30.0


def unread(instance: Instance, stop: BaseException) -> Solution:
    """The result of a run that ended while its model was still being read."""
    value = -np.inf * instance.weight
    reason = stopped_by(stop)
    return Solution(
        Status.UNKNOWN, [], value, -value, np.inf, history=(Progress(0.0, 0, value, -value),),
        sense=instance.sense, message=f"Stopped by the {reason} while the model was being read.",
    )  # fmt: skip


def quick(instance: Instance, settings: Settings, explain: bool = True) -> Solution:
    """The heuristics alone. Ctrl-C is passed on, to end whatever they are part of."""
    solution, finished = run(instance, settings.heuristic(), explain=explain)
    if finished.reason == StopReason.INTERRUPT:
        raise KeyboardInterrupt
    return solution


def run(
    instance: Instance,
    settings: Settings,
    show: Callable[[Progress, int], None] | None = None,
    tell: Callable[[str], None] | None = None,
    *,
    explain: bool = True,
) -> tuple[Solution, Driver]:
    """Search with gaps in the user's units. ``show`` hears the progress, and the open nodes.

    ``tell`` is given a line of text for each event that belongs in the log. With ``explain``, an
    infeasible instance is searched for a conflict.
    """
    if not settings.first:
        check_order(instance.criterion, instance.least, sparse=True)
    weight = instance.weight
    settings = settings._replace(gap=settings.gap.on(instance))
    began = time.monotonic()
    history = list[Progress]()
    told = settings.first

    def watch(search: SearchState, last: bool = False) -> None:
        nonlocal told
        seconds = time.monotonic() - began
        value = weight * search.incumbent.value
        # Entries thin out as the run goes on, so that a long one keeps a short history.
        pause = min(0.01 + seconds / 50, 1.0 + seconds / 1000)
        recent = history and value == history[-1].value and seconds < history[-1].seconds + pause
        if recent and not last:
            return
        history.append(Progress(seconds, search.totals.nodes, value, weight * search.bound))
        if not (told or last) and (told := _is_hopeless(finished, history)):
            _LOG.info(_outlook(instance, search))
        if show:
            show(history[-1], len(search.frontier))

    with work.metered() as meter:
        before = meter.work
        finished = Driver(instance, settings, watch, tell)
        finished.run()
        names: tuple[str, ...] = ()
        if explain and _is_refuted(finished):
            try:
                names = find_conflict(instance, finished.limits, meter.work - before)
            except KeyboardInterrupt:
                finished.reason = StopReason.INTERRUPT
    watch(finished.state, last=True)
    return _solution(finished, tuple(history), meter.work - before, names), finished


def find_conflict(instance: Instance, limits: Limits, spent: float = 0.0) -> tuple[str, ...]:
    """A conflict of an instance whose proof of infeasibility took this much work."""

    def search(part: Instance, own: Limits) -> bool:
        settings = Settings(deadline=own.deadline, work_limit=own.work - work.done(), first=True)
        running = Driver(part, settings._replace(gap=settings.gap.on(part)), lambda _: None)
        # A part may be refused, as when an information is infinite at a subset that it admits.
        with suppress(InvalidInputError):
            running.run()
        if running.reason == StopReason.INTERRUPT:
            raise KeyboardInterrupt
        return _is_refuted(running)

    with work.metered(), suppress(Overdue):
        allowed = min(_CONFLICT_WORK + spent, _MOST_CONFLICT_WORK)
        own = Limits(deadline=limits.deadline, work=min(limits.work, work.done() + allowed))
        return conflict(instance, own, search)
    return ()


def _is_refuted(finished: Driver) -> bool:
    """Whether the search has a certified proof that no subset is feasible."""
    search = finished.state
    return search.incumbent.best is None and search.bound == -np.inf and not _caveat(search.totals)


def _is_hopeless(running: Driver, history: list[Progress]) -> bool:
    """Whether a long run with a subset in hand promises no proof, by its gap or by the race."""
    now = history[-1]
    if now.seconds < _LONG or running.limits.remaining < _LONG or np.isinf(now.value):
        return False
    then = next((k for k in reversed(history) if k.seconds <= now.seconds / 2), history[0])
    if not then.nodes and now.seconds < _ROOT_WAIT * _LONG:
        return False
    slow = abs(now.bound - now.value) > _STILL * abs(then.bound - then.value)
    return slow and running.remaining > _FAR * now.seconds


def _outlook(instance: Instance, search: SearchState) -> str:
    best = search.incumbent.best
    assert best is not None
    share = instance.efficiency(search.bound - best.value, best.z)
    worth = (
        "" if share is None else f", whose efficiency is at least {np.floor(1e3 * share) / 1e3:.1%}"
    )
    return f"No proof is in sight. Ctrl-C stops the search and keeps the best subset{worth}."


def _solution(
    finished: Driver, history: tuple[Progress, ...], spent: float, names: tuple[str, ...]
) -> Solution:
    instance = finished.instance
    totals = finished.state.totals
    bound = finished.state.bound
    best = finished.state.incumbent.best
    n = instance.n
    last = history[-1]
    nothing = -np.inf * Reporting.of(instance.measures[0].criterion).unit
    if best is None:
        status = Status.INFEASIBLE if bound == -np.inf else Status.UNKNOWN
        selected = []
        extras = {}
        gap = 0.0 if bound == -np.inf else np.inf
    else:
        proven = bound <= finished.settings.gap.target(best.value) and not totals.inherited
        status = Status.OPTIMAL if proven else Status.FEASIBLE
        gap = abs(last.bound - last.value)
        selected = instance.labelled(best.z)
        extras = instance.extras(best.z)
    efficiency = None if best is None else instance.efficiency(bound - best.value, best.z)
    method = finished.bound_source if status in (Status.OPTIMAL, Status.INFEASIBLE) else None
    chosen = finished.settings.chosen
    notes = (
        _message(finished, status),
        conflict_in_words(names),
        chosen.choices.method.remark() if chosen else "",
        _caveat(totals),
        instance.caution,
        _near_zero(finished, status, efficiency),
    )
    return Solution(
        status=status,
        selected=selected,
        value=last.value,
        bound=last.bound,
        gap=gap,
        nodes=totals.nodes,
        entropy=nothing if best is None else instance.total(best.z[:n].nonzero()[0]),
        extras=extras,
        history=history,
        sense=instance.sense,
        seconds=last.seconds,
        work=spent,
        message=" ".join(filter(None, notes)),
        certified=not _caveat(totals),
        constraints=() if best is None else instance.totals(best.z),
        efficiency=efficiency,
        quantity=instance.quantity,
        conflict=names,
        method=method,
        methods=_method_records(finished, method),
    )


def _method_records(finished: Driver, prover: str | None) -> tuple[MethodRecord, ...]:
    """The ledger's records, completed with what is known only at the end of the search."""
    ledger = finished.ledger
    if prover is not None:
        ledger.proved(prover)
    if failed := finished.state.totals.failed_nodes:
        reason = f"The bound failed numerically at {failed:,} of its nodes, which it split instead."
        ledger.set_outcome(Tree.name, ledger.records[Tree.name].outcome, reason)
    return tuple(ledger.records.values())


def _near_zero(finished: Driver, status: Status, efficiency: float | None) -> str:
    """A relative gap has a floor, and a proof that stops at it may leave much of the value open."""
    gap = finished.settings.gap
    instance = finished.instance
    if status != Status.OPTIMAL or efficiency is None or gap.literal or not instance.in_data_units:
        return ""
    return (
        "So little of the variance is left that rounding limits the proof: it holds only to "
        "within the gap. If all the covariances share a large constant, make that smaller."
    ) * (efficiency < 1 - max(_NOTICEABLE, gap.relative) and gap.most == np.inf)


def _caveat(totals: SearchTotals) -> str:
    if totals.inherited:
        return (
            "Not certified: the checkpoint is from release 0.1.0, which could prune wrongly on "
            "this model. The proof is made again once its open nodes are done."
        )
    if totals.certified:
        return ""
    return totals.premise or (
        "Not certified: an integer problem was too large for checked branching, so this rests on "
        "two runs of HiGHS that agree."
    )


def _message(finished: Driver, status: Status) -> str:
    if status == Status.INFEASIBLE:
        return "No subset meets the constraints, or only singular ones do."
    if status == Status.OPTIMAL or finished.reason == StopReason.FOUND:
        return ""
    if finished.reason in (
        StopReason.TIME,
        StopReason.WORK,
        StopReason.NODES,
        StopReason.INTERRUPT,
    ):
        return f"Stopped by the {finished.reason}."
    if finished.remark:
        return finished.remark
    instance = finished.instance
    others = np.arange(instance.program.size) >= instance.n
    names = [row.name for row in instance.program.nonlinear if row.nonlinear_columns(others)]
    cause = f"of the nonlinear {', '.join(names[:5])}" if names else "of badly scaled constraints"
    return f"The other variables could not be solved for exactly, because {cause}."
