"""``heuristic``: a good subset in a hurry."""

from typing import Any

from pyomo_mesp.api.problem import open_target, outline
from pyomo_mesp.search.report import quick, unread
from pyomo_mesp.search.settings import Settings
from pyomo_mesp.support import options
from pyomo_mesp.support.errors import Overdue
from pyomo_mesp.support.limits import Limits
from pyomo_mesp.support.results import Solution


def heuristic(
    target: Any, *, seed: int = 0, time_limit: float | None = None, work_limit: float | None = None
) -> Solution:
    """A good subset that meets every constraint, quickly. The same seed gives the same one.

    Greedy choices and a rounded relaxation are improved by tabu search over swaps. Under routes or
    capacities a neighbourhood search takes over, which may run for half a minute without a limit.
    The result's ``bound`` is only a rough one; use ``bound`` or ``solve`` for better.
    """
    settings = Settings(
        deadline=options.deadline(time_limit),
        seed=options.count("seed", seed),
        work_limit=options.work_limit(work_limit),
    )
    try:
        instance, _ = open_target(target, Limits(deadline=settings.deadline))
    except Overdue as stop:
        return unread(outline(target), stop)
    return quick(instance, settings)
