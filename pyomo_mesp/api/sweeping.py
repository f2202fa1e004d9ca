"""``sweep``: the same problem for many subset sizes."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from concurrent.futures import as_completed
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pyomo_mesp.api import options
from pyomo_mesp.api.bounder import Bounder
from pyomo_mesp.api.problem import Problem, open_target
from pyomo_mesp.api.progress import bar
from pyomo_mesp.api.solving import HEURISTIC_EFFORT, quick
from pyomo_mesp.errors import InvalidInputError
from pyomo_mesp.problem.instance import Instance
from pyomo_mesp.results import Status
from pyomo_mesp.runtime import Limits, blas_threads
from pyomo_mesp.search.driver import Settings
from pyomo_mesp.search.tree import Gap
from pyomo_mesp.search.workers import Workers

_COLUMNS = ["s", "status", "value", "bound", "gap", "nodes", "seconds", "selected"]


def sweep(
    target: Any,
    sizes: Iterable[int],
    relaxation: Any = None,
    scaling: Any = "generalized",
    *,
    exact: bool = False,
    solver: Any = "auto",
    method: str = "auto",
    tol: float = 1e-6,
    time_limit: float | None = None,
    seed: int = 0,
    workers: int = 1,
    executor: Any = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """A subset and a bound for each size, each bound warm-started from the one before.

    The columns are ``s``, ``status``, ``value``, ``bound``, ``gap``, ``nodes``, ``seconds`` and
    ``selected``, as in a solution. The status is ``"optimal"`` where the gap is within ``tol``.

    Args:
        target: A ``Problem`` or a Pyomo model. If its s is a mutable Param, constraints that use
            that Param follow the sweep.
        sizes: The values of s.
        exact: Whether to prove each optimum with ``solve``. By default a row has the subset of
            ``heuristic`` and the bound of ``bound``, which takes ``relaxation``, ``scaling``,
            ``solver`` and ``method``.
        time_limit: Seconds for each size.
        workers: How many local processes to use.
        executor: A ``dask.distributed.Client`` or a ``concurrent.futures`` executor instead.
    """
    instance, default = open_target(target)
    if isinstance(sizes, str) or not isinstance(sizes, Iterable):
        raise InvalidInputError(f"sizes must be a list or a range of values of s, not {sizes!r}.")
    instances = _resized(target, instance, [instance.covariance.check_size(s) for s in sizes])
    job = _Sweep(
        (default if relaxation is None else relaxation, scaling, solver, method),
        bool(exact),
        options.amount("tol", tol, positive=True),
        None if time_limit is None else options.amount("time_limit", time_limit),
        options.count("seed", seed),
    )
    # Bad choices are refused here, not inside a worker.
    Bounder(instance, *job.choices)
    rows: dict[int, tuple[Any, ...]] = {}
    with ExitStack() as stack:
        shown = stack.enter_context(bar("sweep", progress, total=len(instances), unit=" sizes"))
        found: Iterable[tuple[int, tuple[Any, ...]]] = enumerate(job.rows(instances))
        if options.count("workers", workers, 1) > 1 or executor is not None:
            stack.enter_context(blas_threads())
            pool = stack.enter_context(closing(Workers(workers, executor)))
            found = _distributed(job, instances, pool)
        for k, row in found:
            rows[k] = row
            shown.update()
    return pd.DataFrame([rows[k] for k in range(len(rows))], columns=_COLUMNS)


def _resized(target: Any, instance: Instance, sizes: list[int]) -> list[Instance]:
    if not isinstance(target, Problem):
        from pyomo_mesp.modeling.reader import read_sizes

        if (instances := read_sizes(target, sizes)) is not None:
            return instances
    return [replace(instance, region=replace(instance.region, s=s)) for s in sizes]


@dataclass(frozen=True)
class _Sweep:
    choices: tuple[Any, Any, Any, str]
    exact: bool
    tol: float
    time_limit: float | None
    seed: int

    def rows(self, instances: list[Instance]) -> Iterator[tuple[Any, ...]]:
        bounder = Bounder(instances[0], *self.choices) if instances else None
        for instance in instances:
            deadline = options.deadline(self.time_limit)
            settings = Settings(Gap(self.tol), deadline, seed=self.seed)
            if not self.exact:
                settings = settings._replace(effort=HEURISTIC_EFFORT, first=True)
            found = quick(instance, settings)
            status, bound, gap, seconds = found.status, found.bound, found.gap, found.seconds
            if bounder and not self.exact and status != Status.INFEASIBLE:
                relaxed = bounder.run(instance, Limits(self.tol, deadline=deadline), False)
                bound, seconds = relaxed.value, seconds + relaxed.seconds
                if found.selected:
                    gap = abs(bound - found.value)
                    proven = relaxed.certified and gap <= self.tol
                    status = Status.OPTIMAL if proven else Status.FEASIBLE
            s, selected = instance.region.s, found.selected
            yield s, str(status), found.value, bound, gap, found.nodes, seconds, selected

    def __call__(self, instances: list[Instance]) -> list[tuple[Any, ...]]:
        with blas_threads():
            return list(self.rows(instances))


def _distributed(
    job: _Sweep, instances: list[Instance], pool: Workers
) -> Iterator[tuple[int, tuple[Any, ...]]]:
    """Runs of neighbouring sizes as tasks. One that fails is done here instead."""
    length = 1 if job.exact else int(np.ceil(len(instances) / (4 * pool.slots))) or 1
    futures = {
        pool.submit(job, instances[k : k + length]): k for k in range(0, len(instances), length)
    }
    try:
        for future in as_completed(futures):
            k = futures[future]
            failed = future.cancelled() or future.exception() is not None
            yield from enumerate(job(instances[k : k + length]) if failed else future.result(), k)
    finally:
        for future in futures:
            future.cancel()
