"""``solve``: the best subset, with a proof."""

import os
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_mesp.api.problem import Opened, outline, read_target, subset
from pyomo_mesp.api.progress import bar
from pyomo_mesp.methods.tree.expansion import Gap
from pyomo_mesp.search.driver import Settings
from pyomo_mesp.search.report import run, unread
from pyomo_mesp.support import options
from pyomo_mesp.support.errors import Overdue
from pyomo_mesp.support.results import Array, Progress, Solution, figure
from pyomo_mesp.support.runtime import Limits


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
    try:
        opened = read_target(target, Limits(deadline=settings.deadline))
    except (Overdue, KeyboardInterrupt) as stop:
        return unread(outline(target), stop)
    instance = opened.instance
    if start is not None:
        settings = settings._replace(start=_start_point(start, opened))
    if relaxation is not None or scaling is not None:
        relaxation = opened.relaxation if relaxation is None else relaxation
        settings = settings.with_bound(instance, relaxation, scaling)
    if mip_solver is not None:
        from pyomo_mesp.modeling.external.search import with_mip_solver

        source = None if opened.read is None else (target, opened.read)
        settings = with_mip_solver(settings, mip_solver, instance, source)
    with bar("solve", progress, unit=" nodes") as shown:

        def show(now: Progress, open_nodes: int) -> None:
            gap = abs(now.bound - now.value)
            text = f"best {figure(now.value)}, bound {figure(now.bound)}, gap {gap:.2g}"
            shown.set_postfix_str(f"{text}, {open_nodes} open", refresh=False)
            shown.update(now.nodes - shown.n)

        solution, finished = run(instance, settings, show)
    if finished.start is not None and finished.start.candidate is None:
        return replace(solution, message=f"{solution.message} {finished.start.note}".strip())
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
