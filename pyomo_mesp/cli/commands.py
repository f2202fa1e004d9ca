"""Running a parsed command: read the inputs, call the library, and output the result."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

import pyomo_mesp as mesp
from pyomo_mesp.api.prediction import Predictor
from pyomo_mesp.cli import accuracy, inputs, inspection, outputs, siting, terminal
from pyomo_mesp.cli.arguments import BOUNDING, SEARCH, Arguments
from pyomo_mesp.cli.formats import Presentation, Result
from pyomo_mesp.cli.rules import SideConstraints, listed_positions
from pyomo_mesp.problem.capabilities import (
    Reporting,
    share_of_reduction,
)
from pyomo_mesp.problem.experiment import Experiment
from pyomo_mesp.support.errors import InvalidInputError, SolverUnavailableError
from pyomo_mesp.support.options import positions
from pyomo_mesp.support.results import Evaluation, Solution, Status


class CommandParams:
    """The command's timeouts.

    Attributes:
        connect_seconds: How long to wait for a connection to a Dask scheduler.
    """

    connect_seconds = 10


def run(args: Arguments) -> None:
    """Carry out the command, and print any notes on its inputs and its result."""
    outputs.check(args)
    if args.command == "demo":
        from pyomo_mesp.cli import demo

        demo.run(args)
        return
    if args.command == "inspect":
        inspection.run(args)
        return
    network = siting.network(args) if args.adds_stations else None
    if network is not None and network.close:
        siting.count_stations_in(args, network)
    read = (
        network.main_input if network else inputs.with_geography(args, inputs.read_main_file(args))
    )
    s = args.s[0][0] if args.command == "sweep" else args.s
    problem, constraints, notes = inputs.load(args, s, read)
    covariance = Reporting.of(problem._instance.criterion).sites()
    readings = None
    if covariance is not None and args.holdout:
        readings = accuracy.held_out(args, covariance, network, notes)
    predictor = Predictor.of(problem._instance, readings)
    for note in notes:
        terminal.tell("note", note)
    with _dask_client(args.scheduler) as executor:
        result = _compute(args, problem, executor, readings)
        if isinstance(result, Solution) and result.selected:
            result = replace(result, constraints=constraints.totals(result.selected))
        elif isinstance(result, Evaluation):
            result = constraints.restate(result, sized=s is not None)
        if network is not None and network.close:
            result = _against_present_network(result, problem, network)
        errors = _accuracy(args, predictor, result, network, constraints)
        answer = Presentation(
            result, problem.labels, read.sites, errors, network, avoid=read.surroundings.avoid
        )
        if args.command == "sweep" and network and predictor:
            answer = answer._replace(present_error=predictor.typical_error(network.present))
        experiment = Reporting.of(problem._instance.criterion).experiment()
        outputs.deliver(
            args, answer if experiment is None else _with_runs(args, answer, experiment)
        )
    if not isinstance(result, Solution):
        return
    if result.status == Status.INFEASIBLE:
        for note in [] if isinstance(s, tuple) else constraints.impossible(problem.s):
            terminal.tell("note", note)
    elif result.status != Status.OPTIMAL and args.checkpoint and Path(args.checkpoint).exists():
        terminal.tell("note", f"The same command resumes the search from {args.checkpoint}.")
    if args.plot and read.sites is None:
        terminal.tell("note", "--sites FILE, with coordinates, adds a map to the picture.")


def _against_present_network(result: Result, problem: Any, network: siting.Network) -> Result:
    """Measure a variance's ``Solution.reduction`` from the present network, not an empty one.

    The reduction is the fall in variance, as a share of the greatest possible fall. It becomes None
    if the new sites gain no more than closing the stations costs.
    """
    if not (isinstance(result, Solution) and result.selected and result.quantity == "variance"):
        return result
    criterion = problem._instance.criterion
    present = np.array(positions("stations", network.present, criterion.labels))
    gain = Reporting.of(criterion).unit * criterion.value(present) - result.value
    return replace(result, reduction=share_of_reduction(gain, result.gap) if gain > 0 else None)


def _with_runs(args: Arguments, answer: Presentation, experiment: Experiment) -> Presentation:
    """Add the standard errors of a design's parameters, and the table for any ``--run-sheet``.

    An ``Evaluation`` has those errors already, and a result without a subset gets neither.
    """
    result = answer.result
    if not (isinstance(result, Solution | Evaluation) and result.selected):
        if args.run_sheet:
            terminal.tell("note", f"There is no design, so {args.run_sheet} was not written.")
        return answer
    if isinstance(result, Solution):
        answer = answer._replace(parameters=experiment.precision(result.selected))
    if args.run_sheet:
        sheet = experiment.run_sheet(result.selected, args.seed or 0)
        answer = answer._replace(run_sheet=sheet.reset_index())
    return answer


def _accuracy(
    args: Arguments,
    predictor: Predictor | None,
    result: Result,
    network: siting.Network | None,
    constraints: SideConstraints,
) -> accuracy.Accuracy | None:
    """The prediction errors before and after the result's subset is measured, or None.

    It is None if the result has no subset, or the problem has no covariance. It is also None if
    computing the errors would add much to ``--time-limit``, unless the command needs them for a
    plot, for ``--holdout`` or for adding stations.
    """
    if not (predictor and isinstance(result, Solution | Evaluation) and result.selected):
        return None
    seconds = accuracy.seconds_for(predictor.covariance, len(result.selected))
    wanted = args.adds_stations or args.holdout or args.plot or args.time_limit is None
    if not wanted and seconds > max(1.0, args.time_limit / 10):
        late = f"The standard errors would take about {seconds:.0f} s more, so they are left out."
        terminal.tell("note", f"{late} The evaluate command gives them.")
        return None
    found = accuracy.Accuracy(predictor, result.selected, network.present if network else [])
    if network is not None:
        found.compare(network, constraints)
    if found.note and isinstance(result, Solution):
        terminal.tell("note", found.note)
    return found


def _compute(args: Arguments, problem: Any, executor: Any, readings: Any) -> Result:
    """Call the library function that the command names, with the flags that were given."""
    if args.command == "evaluate":
        labels = problem.labels
        chosen = listed_positions("--selected", args.selected, labels)
        return mesp.evaluate(problem, [labels[i] for i in chosen], readings=readings)
    if args.command == "bound":
        options = args.given(*BOUNDING, "tol", "max_iter", "time_limit", "progress")
        return mesp.bound(problem, **options)
    if args.command == "fix":
        options = args.given("relaxation", "scaling", "incumbent", "probing", "time_limit")
        return mesp.fix_variables(problem, **options)
    if args.command == "sweep":
        options = args.given(*BOUNDING, "exact", "tol", "time_limit", "seed", "workers", "progress")
        return mesp.sweep(problem, chain(*args.s), executor=executor, readings=readings, **options)
    if args.heuristic:
        return mesp.heuristic(problem, **args.given("seed", "time_limit", "work_limit"))
    options = args.given(*SEARCH, "seed", "time_limit", "work_limit")
    # Standard output is for the result alone, so any log goes to standard error.
    with redirect_stdout(sys.stderr):
        return mesp.solve(problem, executor=executor, **options)


@contextmanager
def _dask_client(address: str | None) -> Iterator[Any]:
    """Yield a client of the Dask scheduler at this address, or None if there is no address."""
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise SolverUnavailableError('--scheduler needs Dask: pip install ".[dask]".') from None
    try:
        client = Client(address, timeout=CommandParams.connect_seconds, set_as_default=False)
    except (OSError, ValueError, RuntimeError) as error:
        raise InvalidInputError(
            f"Cannot reach a Dask scheduler at {address} ({error}). Give the address that it "
            "printed when it started."
        ) from None
    with client:
        yield client
