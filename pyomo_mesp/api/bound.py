"""``bound``: a certified bound from any relaxation, scaling and solver."""

from __future__ import annotations

from typing import Any

from pyomo_mesp import options
from pyomo_mesp.api.problem import open_target, outline
from pyomo_mesp.bounding.computation import Bounder
from pyomo_mesp.errors import Overdue
from pyomo_mesp.results import Bound
from pyomo_mesp.runtime import Limits


def bound(
    target: Any,
    relaxation: Any = None,
    scaling: Any = "generalized",
    *,
    solver: Any = "auto",
    method: str = "auto",
    tol: float = 1e-6,
    max_iter: int | None = None,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> Bound:
    """Bound the best objective value. It is valid even if a limit or Ctrl-C stops it early.

    Args:
        target: A ``Problem``, or a Pyomo model with an ``EntropyBlock``. It is not changed.
        relaxation: ``"linx"``, ``"ddfact"``, ``"ddfact-comp"``, ``"bqp"``, ``"bqp-comp"``,
            ``"augmented"``, ``"augmented-comp"``, a list of them to mix, or ``"best"``.
            None means the block's, or linx.
        scaling: ``"none"``, ``"ordinary"``, ``"generalized"``, ``"double"`` (linx), or the
            vector Upsilon, which is then held fixed.
        solver: ``"newton"``, ``"cyipopt"``, ``"slsqp"``, ``"trust-constr"``, ``"scs"`` (BQP),
            or a Pyomo solver object that understands grey boxes.
        method: ``"resolve"`` tunes the scaling by re-solving, around any solver. ``"saddle"``
            moves it inside the built-in solver, which is much faster.
        tol: The absolute accuracy to aim for.
        max_iter: The most iterations, of the outer loop and of each solve.
        time_limit: Seconds, after which the best bound so far is returned.
        progress: Whether to show a progress bar. By default, long runs do on a terminal.
    """
    limits = Limits(
        options.amount("tol", tol, positive=True),
        None if max_iter is None else options.count("max_iter", max_iter),
        options.deadline(time_limit),
    )
    try:
        instance, default = open_target(target, limits)
    except (Overdue, KeyboardInterrupt) as stop:
        instance = outline(target)
        return Bounder(instance, relaxation or "linx", "none", "auto", "auto").unread(
            instance, stop
        )
    chosen = default if relaxation is None else relaxation
    return Bounder(instance, chosen, scaling, solver, method).run(instance, limits, progress)
