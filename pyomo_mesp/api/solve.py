"""The public function ``solve``, which finds the best subset and proves it optimal.

An ``Instance`` is the user's problem as plain arrays. Its variables are the n binary choices x,
followed by the model's other variables y.

A *grey box* is Pyomo's wrapper for a function that is evaluated in Python. Here that function is a
relaxation. A *node* is a part of the problem in branch and bound.
"""

import os
import sys
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_mesp.api.problem import TargetContents, outline, read_target, subset
from pyomo_mesp.api.progress import bar
from pyomo_mesp.constraints.instance import Instance
from pyomo_mesp.methods.gap import Gap
from pyomo_mesp.modeling.search_options import with_search_options
from pyomo_mesp.search.log import SearchLog
from pyomo_mesp.search.report import run, stopped_while_reading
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
    memory_limit: float | None = None,
) -> Solution:
    """Find the best subset, and prove by branch and bound that it is optimal.

    "Best" refers to the model's objective. Typically that maximises the entropy of an
    ``EntropyBlock``, the mutual information of an ``InformationBlock`` or the log-determinant of a
    ``DOptimalBlock``, or minimises the mean prediction variance of a ``VarianceBlock``. It may also
    combine several blocks and other variables. A ``Problem`` maximises the entropy.

    If a limit or Ctrl-C stops the search, the best subset so far is returned with a valid bound.

    Args:
        target: A ``Problem``, or a Pyomo model with one or more blocks: ``EntropyBlock``,
            ``InformationBlock``, ``DOptimalBlock`` or ``VarianceBlock``. It is not changed. To load
            the result into a model, solve it with ``SolverFactory("mesp")``.
        gap: A subset counts as optimal once its value is within this distance of the bound. The gap
            is absolute, except for a ``VarianceBlock``. A variance depends on the units of the
            readings, so its gap is relative to the value. If the objective has other terms, it is
            relative to the variance that one good candidate explains.
        time_limit: The seconds after which the search stops.
        work_limit: A limit in units of estimated work, each about a second. With one worker, it
            stops every run at the same point, which a time limit does not. The search then begins
            as :func:`heuristic` does, so its subset is at least as good for the same work.
        node_limit: The most branch-and-bound nodes to process in this call.
        workers: How many local processes to search with, including the calling one.
        executor: A ``dask.distributed.Client`` or a ``concurrent.futures`` executor, to use in
            place of local worker processes.
        checkpoint: A file to save the search to, and to resume from if it exists.
        checkpoint_interval: The least number of seconds between saves of the checkpoint.
        start: A :class:`Solution`, or the labels of a subset, to try first. A size that the problem
            does not allow is an error. If the start is otherwise infeasible, the result's
            ``message`` says so.
        heuristics: Whether to run heuristics that look for good subsets, in addition to branching.
        seed: The seed of the heuristics' random choices.
        progress: Whether to show a progress bar. By default, a long run shows one on a terminal or
            in a notebook, unless ``tee`` is set.
        relaxation: The only relaxation to bound the nodes with, in any form that :func:`bound`
            takes, including your own grey box. By default the search chooses its own bounds and
            methods, which is much faster.
        scaling: The scaling of that relaxation, as for :func:`bound`. It is generalized by default,
            and each node optimises it starting from its parent's. If it is given without
            ``relaxation``, the search uses only the relaxation that :func:`bound` uses by default.
        mip_solver: A Pyomo solver, by name or as an object, that does the integer search on linear
            cuts in place of the built-in methods. The proof then relies on that solver's answers,
            and the result's ``nodes`` counts its runs. It cannot be combined with several workers,
            an executor, a checkpoint, ``relaxation``, ``scaling``, or any limit but ``time_limit``.
        tee: Whether to print a log of the search. The log shows the progress, and says which exact
            methods start, lead, are skipped or fail, and why.
        memory_limit: The gigabytes that the search's tables and open nodes may take, 4 by default.
            More lets it prove larger problems. If this is what holds up a proof, the result's
            ``message`` says so.

    Returns:
        A :class:`Solution`. Its ``status`` is ``"optimal"`` if the subset in ``selected`` is proven
        to be within ``gap`` of the best.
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
        memory=options.memory_limit(memory_limit),
    ).for_proof(heuristics)
    if not isinstance(tee, bool | np.bool_):
        raise InvalidInputError(f"tee must be True or False, not {tee!r}.")
    log = SearchLog(sys.stdout) if tee else None
    try:
        counts = relaxation is None and scaling is None and mip_solver is None
        contents = read_target(target, Limits(deadline=settings.deadline), counts)
    except (Overdue, KeyboardInterrupt) as stop:
        solution = stopped_while_reading(outline(target), stop)
    else:
        if start is not None:
            settings = settings._replace(start=_start_point(start, contents))
        settings = with_search_options(
            settings,
            contents.instance,
            contents.relaxation,
            None if contents.read is None else (target, contents.read),
            relaxation=relaxation,
            scaling=scaling,
            mip_solver=mip_solver,
        )
        # The log shows the progress too, so by default there is no bar beside it.
        solution = _search(
            contents.instance, settings, False if tee and progress is None else progress, log
        )
    if log is not None:
        log.finish(solution)
    return solution


def _search(
    instance: Instance, settings: Settings, progress: bool | None, log: SearchLog | None
) -> Solution:
    """Run the search, showing its progress in the bar and in any log.

    If the user's starting subset was rejected, the reason is added to the solution's message.
    """
    with bar("solve", progress, unit=" nodes") as progress_bar:

        def show(now: Progress, open_nodes: int) -> None:
            if log is not None:
                log.show(now, open_nodes)
            gap = abs(now.bound - now.value)
            text = f"best {figure(now.value)}, bound {figure(now.bound)}, gap {gap:.2g}"
            progress_bar.set_postfix_str(f"{text}, {open_nodes} open", refresh=False)
            progress_bar.update(now.nodes - progress_bar.n)

        solution, driver = run(instance, settings, show, log.tell if log else None)
    if driver.start is not None and driver.start.candidate is None:
        solution = replace(solution, message=f"{solution.message} {driver.start.note}".strip())
    return solution


def _start_point(start: Any, contents: TargetContents) -> Array:
    """The user's start as one vector of x and y, with NaN for each unknown entry of y.

    y comes from ``start`` if that is a solution with values for other variables. Otherwise it comes
    from the current values of the Pyomo model's variables.
    """
    instance = contents.instance
    y = np.full(instance.program.size - instance.n, np.nan)
    if extras := getattr(start, "extras", None):
        y[: len(instance.extra_names)] = [extras.get(name, np.nan) for name in instance.extra_names]
        # The columns that hold the blocks' own values follow from the subset, so they stay unknown.
        y[np.array(instance.program.measured, np.intp) - instance.n] = np.nan
    elif contents.read is not None:
        y = contents.read.other_values()
    return np.append(subset("start", start, instance), y)
