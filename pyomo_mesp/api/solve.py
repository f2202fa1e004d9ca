"""``solve`` and ``heuristic``: subsets, with a proof or in a hurry."""

from __future__ import annotations

import os
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from pyomo_mesp import options
from pyomo_mesp.api.problem import open_target, outline
from pyomo_mesp.api.progress import bar
from pyomo_mesp.constraints.completion import value_of
from pyomo_mesp.constraints.instance import Instance
from pyomo_mesp.errors import Overdue
from pyomo_mesp.results import Progress, Solution, Status
from pyomo_mesp.runtime import Limits
from pyomo_mesp.search import driver
from pyomo_mesp.search.driver import Driver, Settings
from pyomo_mesp.search.frontier import Search, Tally
from pyomo_mesp.search.tree import Gap

# Random restarts.
HEURISTIC_EFFORT = 4


def solve(
    target: Any,
    *,
    gap: float = 1e-6,
    time_limit: float | None = None,
    node_limit: int | None = None,
    workers: int = 1,
    executor: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_interval: float = 10.0,
    start: Any = None,
    heuristics: bool = True,
    seed: int = 0,
    progress: bool | None = None,
) -> Solution:
    """Find the best subset, and prove it, by branch and bound.

    A limit or Ctrl-C returns the best subset so far, with a valid bound. A Pyomo model is not
    changed; ``SolverFactory("mesp")`` loads the result into it.

    Args:
        target: A ``Problem``, or a Pyomo model with an ``EntropyBlock``.
        gap: The absolute gap at which a subset counts as optimal.
        time_limit: Seconds.
        node_limit: The most nodes to process in this call.
        workers: How many local processes to search with, this one included.
        executor: A ``dask.distributed.Client`` or a ``concurrent.futures`` executor to use instead.
        checkpoint: A file to save the search to, and to resume from if it exists.
        checkpoint_interval: Seconds between saves.
        start: The labels of a subset to try first.
        heuristics: Whether to look for good subsets other than by branching.
        seed: For the heuristics.
        progress: Whether to show a progress bar. By default, long runs do on a terminal.
    """
    settings = Settings(
        gap=Gap(options.amount("gap", gap)),
        deadline=options.deadline(time_limit),
        node_limit=np.inf if node_limit is None else options.count("node_limit", node_limit),
        workers=options.count("workers", workers, 1),
        executor=executor,
        checkpoint=options.path("checkpoint", checkpoint),
        checkpoint_interval=options.amount("checkpoint_interval", checkpoint_interval),
        seed=options.count("seed", seed),
        effort=0 if heuristics else None,
    )
    try:
        instance, _ = open_target(target, Limits(deadline=settings.deadline))
    except (Overdue, KeyboardInterrupt) as stop:
        return unread(target, stop)
    if start is not None:
        settings = settings._replace(start=options.subset("start", start, instance))
    with bar("solve", progress, unit=" nodes") as shown:

        def show(now: Progress, open_nodes: int) -> None:
            text = (
                f"best {now.value:.6f}, bound {now.bound:.6f}, gap {abs(now.bound - now.value):.2g}"
            )
            shown.set_postfix_str(f"{text}, {open_nodes} open", refresh=False)
            shown.update(now.nodes - shown.n)

        return run(instance, settings, show)[0]


def heuristic(target: Any, *, seed: int = 0, time_limit: float | None = None) -> Solution:
    """A good subset that meets every constraint, quickly. The same seed gives the same one.

    Greedy choices and a rounded relaxation are improved by tabu search over swaps. Its ``bound``
    is only a rough one; use ``bound`` or ``solve`` for better.
    """
    settings = Settings(
        deadline=options.deadline(time_limit),
        seed=options.count("seed", seed),
        effort=HEURISTIC_EFFORT,
        first=True,
    )
    try:
        instance, _ = open_target(target, Limits(deadline=settings.deadline))
    except Overdue as stop:
        return unread(target, stop)
    return quick(instance, settings)


def unread(target: Any, stop: BaseException) -> Solution:
    """The result of a run that ended while its model was still being read."""
    instance = outline(target)
    value, reason = -np.inf * instance.weight, stopped_by(stop)
    return Solution(
        Status.UNKNOWN, [], value, -value, np.inf, history=(Progress(0.0, 0, value, -value),),
        sense=instance.sense, message=f"Stopped by the {reason} while the model was being read.",
    )  # fmt: skip


def stopped_by(stop: BaseException) -> str:
    return driver.TIME if isinstance(stop, Overdue) else driver.INTERRUPT


def quick(instance: Instance, settings: Settings) -> Solution:
    """A run inside another job, which Ctrl-C ends as a whole."""
    solution, finished = run(instance, settings)
    if finished.reason == driver.INTERRUPT:
        raise KeyboardInterrupt
    return solution


def run(
    instance: Instance, settings: Settings, show: Callable[[Progress, int], None] | None = None
) -> tuple[Solution, Driver]:
    """Search with gaps in the user's units. ``show`` hears the progress, and the open nodes."""
    if not settings.first:
        options.check_order(instance, sparse=True)
    weight = instance.weight
    settings = settings._replace(
        gap=settings.gap._replace(absolute=settings.gap.absolute / abs(weight))
    )
    began, history = time.monotonic(), list[Progress]()

    def watch(search: Search, last: bool = False) -> None:
        seconds, value = time.monotonic() - began, weight * value_of(search.tally.best)
        # Entries thin out as the run goes on, so that a long one keeps a short history.
        pause = min(0.01 + seconds / 50, 1.0 + seconds / 1000)
        recent = history and value == history[-1].value and seconds < history[-1].seconds + pause
        if recent and not last:
            return
        history.append(Progress(seconds, search.tally.nodes, value, weight * search.bound))
        if show:
            show(history[-1], len(search.frontier))

    finished = Driver(instance, settings, watch)
    finished.run()
    watch(finished.search, last=True)
    return _solution(finished, tuple(history)), finished


def _solution(finished: Driver, history: tuple[Progress, ...]) -> Solution:
    instance, tally, bound = finished.instance, finished.search.tally, finished.search.bound
    best, n, last = tally.best, instance.n, history[-1]
    if best is None:
        status = Status.INFEASIBLE if bound == -np.inf else Status.UNKNOWN
        selected, extras, gap = [], {}, 0.0 if bound == -np.inf else np.inf
    else:
        proven = bound <= finished.settings.gap.target(best.value) and not tally.inherited
        status, gap = Status.OPTIMAL if proven else Status.FEASIBLE, abs(last.bound - last.value)
        selected = [instance.covariance.labels[i] for i in best.z[:n].nonzero()[0]]
        z = best.z.copy()
        if (column := instance.program.entropy_column) is not None:
            z[column] *= instance.entropy_unit
        extras = dict(zip(instance.extra_names, z[n:].tolist(), strict=False))
    return Solution(
        status=status,
        selected=selected,
        value=last.value,
        bound=last.bound,
        gap=gap,
        nodes=tally.nodes,
        entropy=-np.inf if best is None else best.entropy,
        extras=extras,
        history=history,
        sense=instance.sense,
        seconds=last.seconds,
        message=f"{_message(finished, status)} {_caveat(tally)}".strip(),
        certified=not _caveat(tally),
        constraints=() if best is None else instance.totals(best.z),
    )


def _caveat(tally: Tally) -> str:
    if tally.inherited:
        return (
            "Not certified: the checkpoint is from release 0.1.0, which took HiGHS's word. The "
            "proof is made again once its open nodes are done."
        )
    if tally.certified:
        return ""
    return (
        "Not certified: an integer problem was too large for checked branching, so this rests on "
        "two runs of HiGHS that agree."
    )


def _message(finished: Driver, status: Status) -> str:
    if status == Status.INFEASIBLE:
        return "No subset meets the constraints, or only singular ones do."
    if status == Status.OPTIMAL or finished.reason == driver.FOUND:
        return ""
    if finished.reason in (driver.TIME, driver.NODES, driver.INTERRUPT):
        return f"Stopped by the {finished.reason}."
    instance = finished.instance
    others = np.arange(instance.program.size) >= instance.n
    names = [row.name for row in instance.program.nonlinear if row.nonlinear_columns(others)]
    cause = f"of the nonlinear {', '.join(names[:5])}" if names else "of badly scaled constraints"
    return f"The other variables could not be solved for exactly, because {cause}."
