"""``sweep``: the same problem for many subset sizes."""

import time
from collections.abc import Generator, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, wait
from contextlib import ExitStack, closing
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pyomo_mesp.api import bound as bounds
from pyomo_mesp.api.prediction import Predictor
from pyomo_mesp.api.problem import Problem, open_target
from pyomo_mesp.api.progress import bar
from pyomo_mesp.bounds.computation import BoundChoices
from pyomo_mesp.constraints.instance import Instance
from pyomo_mesp.methods.gap import Gap
from pyomo_mesp.methods.tree.chosen import ChosenBound
from pyomo_mesp.modeling.bound_choice import choose
from pyomo_mesp.problem.certificate import Certificate
from pyomo_mesp.problem.sizes import checked_size
from pyomo_mesp.search.parallel.workers import Workers
from pyomo_mesp.search.report import run
from pyomo_mesp.search.settings import Settings, StopReason
from pyomo_mesp.support import options
from pyomo_mesp.support.blas import blas_threads
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.limits import Limits
from pyomo_mesp.support.results import Status

_COLUMNS = ["s", "status", "value", "bound", "gap", "nodes", "seconds", "selected"]
# Seconds to wait for a cluster that has no workers, and for a worker to load its libraries.
_NO_WORKERS = 0.5
_START_UP = 1.0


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
    readings: Any = None,
) -> pd.DataFrame:
    """A subset and a bound for each size, each bound warm-started from the one before.

    The columns are ``s``, ``status``, ``value``, ``bound``, ``gap``, ``nodes``, ``seconds`` and
    ``selected``, as in a solution. The status is ``"optimal"`` where the gap is within ``tol``.
    With one covariance, ``error`` is the root mean square of the subset's ``errors``, as
    :func:`evaluate` gives them. If there are targets, it is of theirs alone.
    Ctrl-C returns the sizes reached so far, and sets ``attrs["interrupted"]``.
    ``attrs["uncertified"]`` lists the sizes whose bounds are not certified, and
    ``attrs["quantity"]`` names what the blocks measure.

    Args:
        target: A ``Problem`` or a Pyomo model. If its s is a mutable Param, constraints that use
            that Param follow the sweep.
        sizes: The values of s.
        exact: Whether to prove each optimum with ``solve``. By default a row has the subset of
            ``heuristic`` and the bound of ``bound``, which takes ``relaxation``, ``scaling``,
            ``solver`` and ``method``. If any of those is given with ``exact``, each proof uses that
            bound alone, as ``solve`` does with a ``relaxation``.
        time_limit: Seconds for each size.
        workers: How many local processes to use.
        executor: A ``dask.distributed.Client`` or a ``concurrent.futures`` executor instead.
        readings: Held-out readings, as for :func:`evaluate`. They add the column ``rmse``.
    """
    if isinstance(sizes, str) or not isinstance(sizes, Iterable):
        raise InvalidInputError(f"sizes must be a list or a range of values of s, not {sizes!r}.")
    is_default_scaling = isinstance(scaling, str) and scaling == "generalized"
    named_bound = not (relaxation is None and is_default_scaling and solver == method == "auto")
    rows: dict[int, tuple[Any, ...]] = {}
    quantity = "entropy"
    predictor = None
    try:
        instance, default = open_target(target)
        quantity, predictor = instance.quantity, Predictor.of(instance, readings)
        instances = _resized(target, instance, [checked_size(instance.criterion, s) for s in sizes])
        task = _Sweep(
            (default if relaxation is None else relaxation, scaling, solver, method),
            named_bound,
            bool(exact),
            options.amount("tol", tol, positive=True),
            None if time_limit is None else options.amount("time_limit", time_limit),
            options.count("seed", seed),
        )
        # Bad choices are refused here, not inside a worker.
        choose(instance, *task.choices)
        with ExitStack() as stack:
            shown = stack.enter_context(bar("sweep", progress, total=len(instances), unit=" sizes"))
            found: Iterable[tuple[int, tuple[Any, ...]]] = enumerate(task.rows(instances))
            if options.count("workers", workers, 1) > 1 or executor is not None:
                stack.enter_context(blas_threads())
                pool = stack.enter_context(closing(Workers(workers, executor, __name__)))
                found = stack.enter_context(closing(_distributed(task, instances, pool)))
            for k, row in found:
                rows[k] = row
                shown.update()
    except KeyboardInterrupt:
        interrupted = True
    else:
        interrupted = False
    table = pd.DataFrame([rows[k] for k in sorted(rows)], columns=[*_COLUMNS, "certified"])
    uncertified = table["s"][~table.pop("certified").astype(bool)].tolist()
    if predictor is not None:
        _add_errors(table, predictor)
    table.attrs |= {"interrupted": interrupted, "uncertified": uncertified, "quantity": quantity}
    return table


def _add_errors(table: pd.DataFrame, predictor: Predictor) -> None:
    """A size with no subset has NaN."""
    subsets = table["selected"][table["selected"].astype(bool)]
    table["error"] = pd.Series([predictor.typical(k) for k in subsets], subsets.index, float)
    if predictor.held_out is not None:
        table["rmse"] = pd.Series([predictor.rmse(k)[0] for k in subsets], subsets.index, float)


def _resized(target: Any, instance: Instance, sizes: list[int]) -> list[Instance]:
    if not isinstance(target, Problem):
        from pyomo_mesp.modeling.reader import read_sizes

        if (instances := read_sizes(target, sizes)) is not None:
            return instances
    return [instance.resized(s) for s in sizes]


@dataclass(frozen=True)
class _Sweep:
    choices: tuple[Any, Any, Any, str]
    named_bound: bool
    exact: bool
    tol: float
    time_limit: float | None
    seed: int

    def rows(self, instances: list[Instance]) -> Iterator[tuple[Any, ...]]:
        """After Ctrl-C, the row that was under way is given before the interrupt is passed on."""
        if not instances:
            return
        choices = choose(instances[0], *self.choices)
        warm = None
        for instance in instances:
            # A size's time starts when it has its turn.
            with choices.turn:
                row, interrupted, warm = self._row(instance, choices, warm)
            yield row
            if interrupted:
                raise KeyboardInterrupt

    def _row(
        self, instance: Instance, choices: BoundChoices, warm: Certificate | None
    ) -> tuple[tuple[Any, ...], bool, Certificate | None]:
        deadline = options.deadline(self.time_limit)
        settings = Settings(Gap(self.tol), deadline, seed=self.seed)
        if not self.exact:
            settings = settings.heuristic()
        elif self.named_bound:
            settings = settings._replace(chosen=ChosenBound.of(instance, choices))
        found, finished = run(instance, settings, explain=False)
        status = found.status
        bound = found.bound
        gap = found.gap
        seconds = found.seconds
        interrupted = finished.reason == StopReason.INTERRUPT
        certified = found.certified
        if not (self.exact or interrupted or status == Status.INFEASIBLE):
            limits = Limits(self.tol, deadline=deadline)
            relaxed, computed = bounds.run(instance, choices, limits, False, warm)
            interrupted = computed.interrupted
            warm = computed.warm
            seconds += relaxed.seconds
            if relaxed.history or relaxed.status == Status.INFEASIBLE:
                bound = relaxed.value
                certified = relaxed.certified
            if found.selected:
                gap = abs(bound - found.value)
                target = finished.settings.gap.target(found.value / instance.weight)
                proven = certified and bound / instance.weight <= target
                status = Status.OPTIMAL if proven else Status.FEASIBLE
        row = instance.s, str(status), found.value, bound, gap, found.nodes, seconds, found.selected
        return (*row, certified), interrupted, warm

    def __call__(self, instances: list[Instance]) -> list[tuple[Any, ...]]:
        with blas_threads():
            return list(self.rows(instances))


def _distributed(
    task: _Sweep, instances: list[Instance], pool: Workers
) -> Generator[tuple[int, tuple[Any, ...]], None, None]:
    """Runs of neighbouring sizes as tasks. One that fails or is not taken is done here."""
    length = 1 if task.exact else int(np.ceil(len(instances) / (4 * max(pool.slots, 1)))) or 1
    futures = {
        pool.submit(task, instances[k : k + length]): k for k in range(0, len(instances), length)
    }
    patience = np.inf if task.time_limit is None else 1.1 * length * task.time_limit + _START_UP
    heard = time.monotonic()
    try:
        while futures:
            done = wait(futures, 0.05, FIRST_COMPLETED).done
            silence = time.monotonic() - heard
            if not done and silence < (_NO_WORKERS if pool.absent else patience):
                continue
            future = done.pop() if done else next(reversed(futures))
            k = futures.pop(future)
            if future.done() and not future.cancelled() and future.exception() is None:
                heard = time.monotonic()
                yield from enumerate(future.result(), k)
            else:
                pool.cancel([future])
                yield from enumerate(task.rows(instances[k : k + length]), k)
    finally:
        pool.cancel(futures)
