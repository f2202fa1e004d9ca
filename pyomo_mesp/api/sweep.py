"""The public function ``sweep``, which solves one problem for many subset sizes s.

Each size has its own ``Instance``, which is the problem as plain data, and gives one *row* of the
result. A row is a tuple with the values of ``_COLUMNS``, followed by whether its bound is
certified. A *certificate* is a bound with its proof and its relaxed solution.
"""

import time
from collections.abc import Generator, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, wait
from contextlib import ExitStack, closing
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pyomo_mesp.api.bound import compute_bound
from pyomo_mesp.api.prediction import Predictor
from pyomo_mesp.api.problem import Problem, open_target
from pyomo_mesp.api.progress import bar
from pyomo_mesp.bounds import counts
from pyomo_mesp.bounds.computation import BoundChoices
from pyomo_mesp.constraints.counts import CountInstance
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


class SweepParams:
    """How long a parallel sweep waits for workers before it computes a size itself.

    Attributes:
        no_workers_seconds: The wait if the executor has no workers available.
        start_up_seconds: The time allowed for a worker to load its libraries, on top of a task's
            time limit.
    """

    no_workers_seconds = 0.5
    start_up_seconds = 1.0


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
    readings: Any = None,
) -> pd.DataFrame:
    """Find a good subset and a bound for each of several subset sizes.

    Use it to see how the entropy, the information, the D-optimality or the prediction variance
    changes with the size s. By default each size gets the subset of :func:`heuristic` and the bound
    of :func:`bound`, which is warm-started from the previous size. Ctrl-C returns the sizes reached
    so far.

    Args:
        target: A ``Problem``, or a Pyomo model with one or more blocks: ``EntropyBlock``,
            ``InformationBlock``, ``DOptimalBlock`` or ``VarianceBlock``. Its size must be fixed,
            and not left to the model. If s is a mutable Param, constraints that use that Param
            change with each size, and the Param gets its value back afterwards. Several blocks must
            share one such Param.
        sizes: The values of s.
        relaxation: The relaxation that gives each bound, as for :func:`bound`.
        scaling: The scaling of that relaxation, as for :func:`bound`.
        exact: Whether to prove each size's optimum with :func:`solve`. If you also set
            ``relaxation``, ``scaling``, ``solver`` or ``method``, each proof uses that bound alone,
            as ``solve`` does when it is given a ``relaxation``.
        solver: The solver of the relaxation, as for :func:`bound`.
        method: How the scaling is optimised, as for :func:`bound`.
        tol: The accuracy of each bound, and the gap within which a size's status is ``"optimal"``.
            It is absolute, except for a ``VarianceBlock``, where the gap is relative to the value.
        time_limit: The seconds allowed for each size.
        seed: The seed of the heuristics' random choices.
        workers: How many local processes to share the sizes among.
        executor: A ``dask.distributed.Client`` or a ``concurrent.futures`` executor, to use in
            place of local worker processes.
        progress: Whether to show a progress bar. By default, a long run shows one on a terminal or
            in a notebook.
        readings: Held-out readings, as for :func:`evaluate`.

    Returns:
        A DataFrame with a row for each size. Its columns are ``s``, and the ``status``, ``value``,
        ``bound``, ``gap``, ``nodes``, ``seconds`` and ``selected`` of a :class:`Solution`.

        If the model has a single block, built on a covariance, there is also a column ``error``. It
        is the root mean square of the standard errors that the subset leaves at the targets, or at
        the unchosen sites if there are no targets. With a variance's ``weights``, it is weighted,
        and is over all the sites of positive weight. With ``readings``, a column ``rmse`` has the
        error of predicting them, as in :func:`evaluate`.

        ``attrs["interrupted"]`` says whether Ctrl-C stopped the sweep, ``attrs["uncertified"]``
        lists the sizes whose bounds are not certified, and ``attrs["quantity"]`` names what the
        blocks measure, such as ``"entropy"`` or ``"variance"``.
    """
    if isinstance(sizes, str) or not isinstance(sizes, Iterable):
        raise InvalidInputError(f"sizes must be a list or a range of values of s, not {sizes!r}.")
    is_default_scaling = isinstance(scaling, str) and scaling == "generalized"
    named_bound = not (relaxation is None and is_default_scaling and solver == method == "auto")
    rows: dict[int, tuple[Any, ...]] = {}
    quantity = "entropy"
    predictor = None
    try:
        instance, default_relaxation = open_target(target, counts=True)
        quantity = instance.quantity
        predictor = Predictor.of(instance, readings)
        criterion = instance.counts if isinstance(instance, CountInstance) else instance.criterion
        instances = _resized(target, instance, [checked_size(criterion, s) for s in sizes])
        task = _SweepTask(
            (default_relaxation if relaxation is None else relaxation, scaling, solver, method),
            named_bound,
            bool(exact),
            options.amount("tol", tol, positive=True),
            None if time_limit is None else options.amount("time_limit", time_limit),
            options.count("seed", seed),
        )
        # Check the relaxation, scaling and solver here, so that no worker is the one to refuse
        # them.
        choose(instance.on_copies(instance.s) if named_bound else instance, *task.choices)
        with ExitStack() as stack:
            progress_bar = stack.enter_context(
                bar("sweep", progress, total=len(instances), unit=" sizes")
            )
            found: Iterable[tuple[int, tuple[Any, ...]]] = enumerate(task.rows(instances))
            if options.count("workers", workers, 1) > 1 or executor is not None:
                stack.enter_context(blas_threads())
                pool = stack.enter_context(closing(Workers(workers, executor, __name__)))
                found = stack.enter_context(closing(_rows_from_workers(task, instances, pool)))
            for k, row in found:
                rows[k] = row
                progress_bar.update()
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
    """Add the column ``error``, and ``rmse`` if there are held-out readings.

    Both are NaN for a size that has no subset.
    """
    subsets = table["selected"][table["selected"].astype(bool)]
    table["error"] = pd.Series([predictor.typical_error(k) for k in subsets], subsets.index, float)
    if predictor.held_out is not None:
        table["rmse"] = pd.Series([predictor.rmse(k)[0] for k in subsets], subsets.index, float)


def _resized(target: Any, instance: Instance, sizes: list[int]) -> list[Instance]:
    """An instance for each size.

    A Pyomo model whose s is a mutable Param is read again for each size, because its constraints
    may depend on s. Otherwise only the instance's size is replaced.
    """
    if not isinstance(target, Problem):
        from pyomo_mesp.modeling.reader import read_sizes

        if (instances := read_sizes(target, sizes)) is not None:
            return instances
    return [instance.resized(s) for s in sizes]


@dataclass(frozen=True)
class _SweepTask:
    """The settings of a sweep, as a callable that can be sent to workers to compute rows.

    Attributes:
        choices: The user's relaxation, scaling, solver and method.
        named_bound: Whether the user set any of those, so that exact searches must use that bound.
        exact: Whether to prove each optimum, in place of running the heuristic and one bound.
        tol: The accuracy of the bounds, and the gap that counts as optimal.
        time_limit: The seconds allowed for each size, or None.
        seed: The heuristics' seed.
    """

    choices: tuple[Any, Any, Any, str]
    named_bound: bool
    exact: bool
    tol: float
    time_limit: float | None
    seed: int

    def rows(self, instances: list[Instance]) -> Iterator[tuple[Any, ...]]:
        """Yield the row of each instance, warm-starting each bound from the previous one.

        After Ctrl-C, the row in progress is yielded before ``KeyboardInterrupt`` is raised.
        """
        if not instances:
            return
        natural = not self.named_bound and self.choices[0] == "natural"
        counted = [natural and counts.suits(k) for k in instances]
        pairs = list(zip(instances, counted, strict=True))
        # A warm start needs the same variables at every size.
        runs = max((k.s for k, stays in pairs if not stays), default=0)
        instances = [k if stays else k.on_copies(runs) for k, stays in pairs]
        choices = choose(instances[0], *self.choices)
        warm = None
        for instance in instances:
            # choices.lock is a lock if the relaxation or solver holds state that threads would
            # share. A size's time limit starts only once the lock is held.
            with choices.lock:
                row, interrupted, warm = self._row(instance, choices, warm)
            yield row
            if interrupted:
                raise KeyboardInterrupt

    def _row(
        self, instance: Instance, choices: BoundChoices, warm: Certificate | None
    ) -> tuple[tuple[Any, ...], bool, Certificate | None]:
        """Solve one size, starting its bound from ``warm``, the previous size's certificate.

        Returns the row, whether Ctrl-C interrupted it, and the warm start for the next size.
        """
        deadline = options.deadline(self.time_limit)
        settings = Settings(Gap(self.tol), deadline, seed=self.seed)
        if not self.exact:
            settings = settings.heuristic()
        elif self.named_bound:
            settings = settings._replace(chosen=ChosenBound.of(instance, choices))
        found, driver = run(instance, settings, explain=False)
        status = found.status
        bound = found.bound
        gap = found.gap
        seconds = found.seconds
        interrupted = driver.reason == StopReason.INTERRUPT
        certified = found.certified
        # A search on counts has solved the natural bound already.
        is_bounded = self.exact or isinstance(instance, CountInstance)
        if not (is_bounded or interrupted or status == Status.INFEASIBLE):
            limits = Limits(self.tol, deadline=deadline)
            relaxed, computed = compute_bound(instance, choices, limits, False, warm)
            interrupted = computed.interrupted
            warm = computed.warm
            seconds += relaxed.seconds
            if relaxed.history or relaxed.status == Status.INFEASIBLE:
                bound = relaxed.value
                certified = relaxed.certified
            if found.selected:
                gap = abs(bound - found.value)
                optimality_threshold = driver.settings.gap.target(found.value / instance.weight)
                proven = certified and bound / instance.weight <= optimality_threshold
                status = Status.OPTIMAL if proven else Status.FEASIBLE
        row = instance.s, str(status), found.value, bound, gap, found.nodes, seconds, found.selected
        return (*row, certified), interrupted, warm

    def __call__(self, instances: list[Instance]) -> list[tuple[Any, ...]]:
        """Compute the rows of these instances. This is what a worker runs."""
        with blas_threads():
            return list(self.rows(instances))


def _rows_from_workers(
    task: _SweepTask, instances: list[Instance], pool: Workers
) -> Generator[tuple[int, tuple[Any, ...]], None, None]:
    """Share the sizes among workers, and yield each row with its index as it arrives.

    A task is a batch of consecutive sizes, so that its bounds can be warm-started. In an exact
    sweep it is a single size. A task is cancelled and computed in this process if it fails, if the
    executor has no workers, or if there is a time limit and no worker answers within it.
    """
    batch_size = 1 if task.exact else int(np.ceil(len(instances) / (4 * max(pool.slots, 1)))) or 1
    futures = {
        pool.submit(task, instances[k : k + batch_size]): k
        for k in range(0, len(instances), batch_size)
    }
    longest_wait = (
        np.inf
        if task.time_limit is None
        else 1.1 * batch_size * task.time_limit + SweepParams.start_up_seconds
    )
    last_answer = time.monotonic()
    try:
        while futures:
            done = wait(futures, 0.05, FIRST_COMPLETED).done
            waited = time.monotonic() - last_answer
            if not done and waited < (
                SweepParams.no_workers_seconds if pool.absent else longest_wait
            ):
                continue
            future = done.pop() if done else next(reversed(futures))
            k = futures.pop(future)
            if future.done() and not future.cancelled() and future.exception() is None:
                last_answer = time.monotonic()
                yield from enumerate(future.result(), k)
            else:
                pool.cancel([future])
                yield from enumerate(task.rows(instances[k : k + batch_size]), k)
    finally:
        pool.cancel(futures)
