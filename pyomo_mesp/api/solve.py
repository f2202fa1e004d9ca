"""``solve``: the best subset, with a proof."""

import os
import sys
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_mesp.api.problem import Opened, outline, read_target, subset
from pyomo_mesp.api.progress import bar
from pyomo_mesp.constraints.instance import Instance
from pyomo_mesp.methods.gap import Gap
from pyomo_mesp.modeling.search_options import with_search_options
from pyomo_mesp.search.log import SearchLog
from pyomo_mesp.search.report import run, unread
from pyomo_mesp.search.settings import Settings
from pyomo_mesp.support import options
from pyomo_mesp.support.arrays import Array
from pyomo_mesp.support.errors import InvalidInputError, Overdue
from pyomo_mesp.support.limits import Limits
from pyomo_mesp.support.results import Progress, Solution, figure


def solve(
    target: Any,
    *,
    gap: float = 1e-6,
    time_limit: float | None = None,
    work_limit: float | None = None,
    node_limit: int | None = None,
    workers: int = 1,
    executor: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_interval: float = 10.0,
    start: Any = None,
    heuristics: bool = True,
    seed: int = 0,
    progress: bool | None = None,
    relaxation: Any = None,
    scaling: Any = None,
    mip_solver: Any = None,
    tee: bool = False,
) -> Solution:
    """Find the best subset, and prove it, by branch and bound.

    A limit or Ctrl-C returns the best subset so far, with a valid bound. A Pyomo model is not
    changed; ``SolverFactory("mesp")`` loads the result into it.

    Args:
        target: A ``Problem``, or a Pyomo model with one or more of the package's blocks.
        gap: The absolute gap at which a subset counts as optimal. For a variance, which has the
            readings' units, it is a share of the value.
        time_limit: Seconds.
        work_limit: Units of work, each about a second. On one worker it repeats exactly.
        node_limit: The most nodes to process in this call.
        workers: How many local processes to search with, this one included.
        executor: A ``dask.distributed.Client`` or a ``concurrent.futures`` executor to use instead.
        checkpoint: A file to save the search to, and to resume from if it exists.
        checkpoint_interval: Seconds between saves.
        start: A solution, or the labels of a subset, to try first.
        heuristics: Whether to look for good subsets other than by branching.
        seed: For the heuristics.
        progress: Whether to show a progress bar. By default, long runs do on a terminal.
        relaxation: The only bound to search with: anything that :func:`bound` takes, your own grey
            box included. By default the search chooses its bounds, and is much faster.
        scaling: That bound's scaling, which each node tunes from its parent's. By default it is
            generalized. Without ``relaxation``, it is for the one that :func:`bound` would use.
        mip_solver: A Pyomo solver's name or object, to make the integer search on linear cuts. The
            proof then rests on its word, and ``nodes`` counts its runs.
        tee: Whether to print a log of the search: its progress, and which methods start, lead,
            are skipped or fail, and why.
    """
    settings = Settings(
        gap=Gap(options.amount("gap", gap)),
        deadline=options.deadline(time_limit),
        node_limit=np.inf if node_limit is None else options.count("node_limit", node_limit),
        work_limit=options.work_limit(work_limit),
        workers=options.count("workers", workers, 1),
        executor=executor,
        checkpoint=options.path("checkpoint", checkpoint),
        checkpoint_interval=options.amount("checkpoint_interval", checkpoint_interval),
        seed=options.count("seed", seed),
        effort=0 if heuristics else None,
    )
    if not isinstance(tee, bool | np.bool_):
        raise InvalidInputError(f"tee must be True or False, not {tee!r}.")
    log = SearchLog(sys.stdout) if tee else None
    try:
        opened = read_target(target, Limits(deadline=settings.deadline))
    except (Overdue, KeyboardInterrupt) as stop:
        solution = unread(outline(target), stop)
    else:
        if start is not None:
            settings = settings._replace(start=_start_point(start, opened))
        settings = with_search_options(
            settings,
            opened.instance,
            opened.relaxation,
            None if opened.read is None else (target, opened.read),
            relaxation=relaxation,
            scaling=scaling,
            mip_solver=mip_solver,
        )
        # The log shows the progress too, so by default there is no bar beside it.
        solution = _search(
            opened.instance, settings, False if tee and progress is None else progress, log
        )
    if log is not None:
        log.finish(solution)
    return solution


def _search(
    instance: Instance, settings: Settings, progress: bool | None, log: SearchLog | None
) -> Solution:
    with bar("solve", progress, unit=" nodes") as shown:

        def show(now: Progress, open_nodes: int) -> None:
            if log is not None:
                log.show(now, open_nodes)
            gap = abs(now.bound - now.value)
            text = f"best {figure(now.value)}, bound {figure(now.bound)}, gap {gap:.2g}"
            shown.set_postfix_str(f"{text}, {open_nodes} open", refresh=False)
            shown.update(now.nodes - shown.n)

        solution, finished = run(instance, settings, show, log.tell if log else None)
    if finished.start is not None and finished.start.candidate is None:
        solution = replace(solution, message=f"{solution.message} {finished.start.note}".strip())
    return solution


def _start_point(start: Any, opened: Opened) -> Array:
    """The start's subset, with the other variables of a solution, or else those of the model."""
    instance = opened.instance
    y = np.full(instance.program.size - instance.n, np.nan)
    if extras := getattr(start, "extras", None):
        y[: len(instance.extra_names)] = [extras.get(name, np.nan) for name in instance.extra_names]
        y[np.array(instance.program.measured, np.intp) - instance.n] = np.nan
    elif opened.read is not None:
        y = opened.read.other_values()
    return np.append(subset("start", start, instance), y)
