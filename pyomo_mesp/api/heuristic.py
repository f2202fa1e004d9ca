"""The public function ``heuristic``, which finds a good subset quickly and without a proof."""

from typing import Any

from pyomo_mesp.api.problem import open_target, outline
from pyomo_mesp.search.report import run_heuristics, stopped_while_reading
from pyomo_mesp.search.settings import Settings
from pyomo_mesp.support import options
from pyomo_mesp.support.errors import Overdue
from pyomo_mesp.support.limits import Limits
from pyomo_mesp.support.results import Solution


def heuristic(
    target: Any, *, seed: int = 0, time_limit: float | None = None, work_limit: float | None = None
) -> Solution:
    """Find a good subset that meets every constraint, quickly and without proving it optimal.

    It starts from greedy subsets and from a rounded solution of a relaxation, and improves them by
    a tabu search that swaps chosen and unchosen variables. Under constraints such as routes or
    capacities, a neighbourhood search takes over. Without a limit, that may run for half a minute.

    Args:
        target: A ``Problem``, or a Pyomo model with one or more blocks: ``EntropyBlock``,
            ``InformationBlock``, ``DOptimalBlock`` or ``VarianceBlock``. It is not changed.
        seed: The seed of the random choices. The same seed gives the same subset, unless the time
            limit stops the search.
        time_limit: The seconds after which the best subset so far is returned.
        work_limit: A limit in units of estimated work, each about a second. Unlike a time limit, it
            stops every run at the same point.

    Returns:
        A :class:`Solution`. Its ``selected`` is empty if no feasible subset was found. Its
        ``bound`` comes from a rough solve of a relaxation. :func:`bound` and :func:`solve` give
        tighter ones.
    """
    settings = Settings(
        deadline=options.deadline(time_limit),
        seed=options.count("seed", seed),
        work_limit=options.work_limit(work_limit),
    )
    try:
        instance, _ = open_target(target, Limits(deadline=settings.deadline), counts=True)
    except Overdue as stop:
        return stopped_while_reading(outline(target), stop)
    return run_heuristics(instance, settings)
