"""Runs a search, and reports its result as a ``Solution`` in the user's units.

The search always maximises, and the user's objective is the instance's ``weight`` times the
search's. Several exact methods take turns in it, under a ``Driver``. *Work* is an estimate of
computing time, in units of about a second. A *conflict* is a small set of the user's constraints
that no subset meets together.
"""

import logging
import time
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from pyomo_mesp.constraints.conflict import conflict
from pyomo_mesp.constraints.counts import CountInstance
from pyomo_mesp.constraints.instance import Instance, runs
from pyomo_mesp.methods.state import SearchState, SearchTotals
from pyomo_mesp.methods.tree.method import Tree
from pyomo_mesp.problem.capabilities import (
    Reporting,
)
from pyomo_mesp.problem.certificate import check_order
from pyomo_mesp.search.counts import CountDriver
from pyomo_mesp.search.driver import Driver
from pyomo_mesp.search.settings import Settings, StopReason
from pyomo_mesp.support import work
from pyomo_mesp.support.errors import InvalidInputError, Overdue, stopped_by
from pyomo_mesp.support.limits import GIGABYTE, Limits
from pyomo_mesp.support.results import (
    MethodRecord,
    Progress,
    Solution,
    Status,
    conflict_in_words,
)

_LOG = logging.getLogger("pyomo_mesp")


class ReportParams:
    """When to say that no proof is in sight, and other thresholds of the report.

    Attributes:
        long_seconds: That message needs a run of at least this many seconds, with as many left.
        stalled_share: It also needs the second half of the run to have left more than this share of
            the gap.
        far_factor: It also needs every method to expect more than this many times the run so far.
        root_wait_factor: If the root was still being solved halfway through the run, its bound may
            yet close the gap. The run must then be this many times ``long_seconds``.
        noticeable_share: The result has a note if rounding makes a proof leave more than this share
            of a variance open.
        conflict_work: The search for a conflict gets this much work, plus the work that the proof
            of infeasibility took.
        most_conflict_work: The limit on that total.
        most_copies: No conflict is sought if a design's repeats need more binaries than this.
    """

    long_seconds = 10.0
    stalled_share = 0.85
    far_factor = 50.0
    root_wait_factor = 4.0
    noticeable_share = 1e-3
    conflict_work = 2.0
    most_conflict_work = 30.0
    most_copies = 50_000


def stopped_while_reading(instance: Instance, stop: BaseException) -> Solution:
    """The result of a run that ended, by the exception ``stop``, while its model was being read."""
    value = -np.inf * instance.weight
    reason = stopped_by(stop)
    return Solution(
        Status.UNKNOWN,
        [],
        value,
        -value,
        np.inf,
        history=(Progress(0.0, 0, value, -value),),
        sense=instance.sense,
        message=f"Stopped by the {reason} while the model was being read.",
    )


def run_heuristics(instance: Instance, settings: Settings, explain: bool = True) -> Solution:
    """Find a good subset with the heuristics alone, without seeking a proof.

    Unlike ``run``, this raises ``KeyboardInterrupt`` after Ctrl-C, so that the caller stops too.
    """
    solution, driver = run(instance, settings.heuristic(), explain=explain)
    if driver.reason == StopReason.INTERRUPT:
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
    """Run a search whose settings give the gap in the user's units.

    Args:
        show: Is called with each new entry of the history, and the number of open nodes.
        tell: Is given a line of text for each event that belongs in the log.
        explain: Whether to look for a conflict if the instance proves infeasible.

    Returns:
        The solution, and the driver that ran the search.
    """
    if not (settings.first or isinstance(instance, CountInstance)):
        check_order(instance.criterion, instance.least, sparse=True)
    weight = instance.weight
    settings = settings._replace(gap=settings.gap.on(instance))
    began = time.monotonic()
    history = list[Progress]()
    skip_outlook = settings.first

    def watch(search: SearchState, last: bool = False) -> None:
        """Add the present progress to the history, unless the latest entry is recent."""
        nonlocal skip_outlook
        seconds = time.monotonic() - began
        value = weight * search.incumbent.value
        # Entries thin out as the run goes on, so that a long one keeps a short history.
        pause = min(0.01 + seconds / 50, 1.0 + seconds / 1000)
        recent = history and value == history[-1].value and seconds < history[-1].seconds + pause
        if recent and not last:
            return
        history.append(Progress(seconds, search.totals.nodes, value, weight * search.bound))
        if not (skip_outlook or last) and (skip_outlook := _no_proof_in_sight(driver, history)):
            _LOG.info(f"{_outlook(instance, search)} {_memory_note(driver)}".strip())
        if show:
            show(history[-1], len(search.frontier))

    with work.metered() as meter:
        before = meter.work
        driver = (
            CountDriver(instance, settings, watch, tell)
            if isinstance(instance, CountInstance)
            else Driver(instance, settings, watch, tell)
        )
        driver.run()
        names: tuple[str, ...] = ()
        if explain and _proved_infeasible(driver):
            try:
                names = find_conflict(instance, driver.limits, meter.work - before)
            except KeyboardInterrupt:
                driver.reason = StopReason.INTERRUPT
    watch(driver.state, last=True)
    return _solution(driver, tuple(history), meter.work - before, names), driver


def find_conflict(instance: Instance, limits: Limits, spent: float = 0.0) -> tuple[str, ...]:
    """The names of the constraints in a conflict of an infeasible instance, or () if none is found.

    ``spent`` is the work that the proof of infeasibility took, which raises this search's limit.
    """

    def search(part: Instance, own: Limits) -> bool:
        """Whether this instance, which has only some of the constraints, proves infeasible."""
        settings = Settings(deadline=own.deadline, work_limit=own.work - work.done(), first=True)
        driver = Driver(part, settings._replace(gap=settings.gap.on(part)), lambda _: None)
        # With fewer constraints the instance may be invalid, as when it admits a subset whose
        # mutual information is infinite.
        with suppress(InvalidInputError):
            driver.run()
        if driver.reason == StopReason.INTERRUPT:
            raise KeyboardInterrupt
        return _proved_infeasible(driver)

    if isinstance(instance, CountInstance) and instance.copies.sum() > ReportParams.most_copies:
        return ()
    with work.metered(), suppress(Overdue):
        allowed = min(ReportParams.conflict_work + spent, ReportParams.most_conflict_work)
        own = Limits(deadline=limits.deadline, work=min(limits.work, work.done() + allowed))
        return conflict(instance.on_copies(), own, search)
    return ()


def _proved_infeasible(driver: Driver) -> bool:
    """Whether the search has a certified proof that no subset is feasible."""
    search = driver.state
    return search.incumbent.best is None and search.bound == -np.inf and not _caveat(search.totals)


def _no_proof_in_sight(driver: Driver, history: list[Progress]) -> bool:
    """Whether a long run has a subset, a gap that hardly shrinks, and no method near a proof.

    It is False close to the time limit. ``ReportParams`` has the thresholds.
    """
    now = history[-1]
    if (
        now.seconds < ReportParams.long_seconds
        or driver.limits.remaining < ReportParams.long_seconds
        or np.isinf(now.value)
    ):
        return False
    then = next((k for k in reversed(history) if k.seconds <= now.seconds / 2), history[0])
    if not then.nodes and now.seconds < ReportParams.root_wait_factor * ReportParams.long_seconds:
        return False
    slow = abs(now.bound - now.value) > ReportParams.stalled_share * abs(then.bound - then.value)
    return slow and driver.remaining > ReportParams.far_factor * now.seconds


def _outlook(instance: Instance, search: SearchState) -> str:
    """The message that no proof is in sight, which also says how good the best subset is."""
    best = search.incumbent.best
    assert best is not None
    share = instance.efficiency(search.bound - best.value, best.z)
    worth = (
        "" if share is None else f", whose efficiency is at least {np.floor(1e3 * share) / 1e3:.1%}"
    )
    return f"No proof is in sight. Ctrl-C stops the search and keeps the best subset{worth}."


def _solution(
    driver: Driver, history: tuple[Progress, ...], spent: float, names: tuple[str, ...]
) -> Solution:
    """The result of a search that took ``spent`` work. ``names`` is its conflict, if it has one."""
    instance = driver.instance
    totals = driver.state.totals
    bound = driver.state.bound
    best = driver.state.incumbent.best
    n = instance.n
    last = history[-1]
    entropy_of_no_subset = -np.inf * Reporting.of(instance.measures[0].criterion).unit
    if best is None:
        status = Status.INFEASIBLE if bound == -np.inf else Status.UNKNOWN
        selected = []
        extras = {}
        gap = 0.0 if bound == -np.inf else np.inf
    else:
        proven = bound <= driver.settings.gap.target(best.value) and not totals.inherited
        status = Status.OPTIMAL if proven else Status.FEASIBLE
        gap = abs(last.bound - last.value)
        selected = instance.labelled(best.z)
        extras = instance.extras(best.z)
    efficiency = None if best is None else instance.efficiency(bound - best.value, best.z)
    method = driver.bound_source if status in (Status.OPTIMAL, Status.INFEASIBLE) else None
    chosen = driver.settings.chosen
    notes = (
        _message(driver, status),
        _memory_note(driver) if status == Status.FEASIBLE else "",
        conflict_in_words(names),
        chosen.choices.method.remark() if chosen else "",
        _caveat(totals),
        instance.caution,
        _rounding_note(driver, status, efficiency),
    )
    return Solution(
        status=status,
        selected=selected,
        value=last.value,
        bound=last.bound,
        gap=gap,
        nodes=totals.nodes,
        entropy=entropy_of_no_subset if best is None else instance.total(runs(best.z[:n])),
        extras=extras,
        history=history,
        sense=instance.sense,
        seconds=last.seconds,
        work=spent,
        message=" ".join(filter(None, notes)),
        certified=not _caveat(totals),
        constraints=() if best is None else instance.totals(best.z),
        efficiency=efficiency,
        reduction=None if best is None else instance.reduction(bound - best.value, best.z),
        quantity=instance.quantity,
        conflict=names,
        method=method,
        methods=_method_records(driver, method),
    )


def _method_records(driver: Driver, prover: str | None) -> tuple[MethodRecord, ...]:
    """The record of what each method did, with the ``prover`` and the tree's failed nodes noted."""
    ledger = driver.ledger
    if prover is not None:
        ledger.proved(prover)
    if failed := driver.state.totals.failed_nodes:
        reason = f"The bound failed numerically at {failed:,} of its nodes, which it split instead."
        ledger.set_outcome(Tree.name, ledger.records[Tree.name].outcome, reason)
    return tuple(ledger.records.values())


def _memory_note(driver: Driver) -> str:
    """A note that a method has run out of memory, or "" if none has.

    One that lacks the best bound is named too, since it may have fallen behind for that reason.
    """
    if not (short := driver.state.short_of_memory):
        return ""
    leads = driver.bound_source in short
    name = driver.bound_source if leads else " and the ".join(sorted(short))
    effect = "holds up" if leads else "may hold up"
    gigabytes = driver.limits.memory / GIGABYTE
    return (
        f"The {name} have filled their share of {gigabytes:g} GB, which {effect} the proof. To get "
        f"further, pass memory_limit={2 * gigabytes:g} (--memory-limit {2 * gigabytes:g})."
    )


def _rounding_note(driver: Driver, status: Status, efficiency: float | None) -> str:
    """A note that rounding limits the proof of an optimal variance, or "" if it does not.

    The allowed gap is relative to the variance, but has an absolute floor. If the variance is near
    zero, that floor is a large share of it.
    """
    gap = driver.settings.gap
    instance = driver.instance
    if status != Status.OPTIMAL or efficiency is None or gap.literal or not instance.in_data_units:
        return ""
    return (
        "So little of the variance is left that rounding limits the proof: it holds only to "
        "within the gap. If all the covariances share a large constant, make that smaller."
    ) * (efficiency < 1 - max(ReportParams.noticeable_share, gap.relative) and gap.most == np.inf)


def _caveat(totals: SearchTotals) -> str:
    """A sentence on why the search's bound is not certified, or "" if it is certified."""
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


def _message(driver: Driver, status: Status) -> str:
    """A sentence on why the search has no optimal subset, or "" if no explanation is needed."""
    if status == Status.INFEASIBLE:
        return "No subset meets the constraints, or only singular ones do."
    if status == Status.OPTIMAL or driver.reason == StopReason.FOUND:
        return ""
    if driver.reason in (
        StopReason.TIME,
        StopReason.WORK,
        StopReason.NODES,
        StopReason.INTERRUPT,
    ):
        return f"Stopped by the {driver.reason}."
    if driver.remark:
        return driver.remark
    instance = driver.instance
    others = np.arange(instance.program.size) >= instance.n
    names = [row.name for row in instance.program.nonlinear if row.nonlinear_columns(others)]
    cause = f"of the nonlinear {', '.join(names[:5])}" if names else "of badly scaled constraints"
    return f"The other variables could not be solved for exactly, because {cause}."
