"""Building the problem from the command's files and flags.

FILE is the command's main file. It holds a covariance, readings, coordinates, or the candidate runs
of an experimental design. *Targets* are variables to predict that cannot be chosen. *Notes* are
sentences that tell the user what was read.
"""

import re
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyomo_mesp.api.problem import Problem
from pyomo_mesp.cli.arguments import (
    DIALECT,
    KERNEL,
    MATRIX,
    Arguments,
)
from pyomo_mesp.cli.criteria import A_OPTIMAL
from pyomo_mesp.cli.geography import Geography, site_options, sites_file
from pyomo_mesp.cli.reading_flags import (
    prefix_flags,
    prefixed_errors,
    reading_options,
    table_options,
)
from pyomo_mesp.cli.rules import SideConstraints, Surroundings, distinct_positions, listed_positions
from pyomo_mesp.covariances.dense import Covariance
from pyomo_mesp.covariances.form import CovarianceForm
from pyomo_mesp.criteria.registry import CRITERIA
from pyomo_mesp.io.candidates import read_candidates
from pyomo_mesp.io.constraints import read_constraints
from pyomo_mesp.io.coordinates import Kernel
from pyomo_mesp.io.covariance import read_covariance
from pyomo_mesp.io.done import read_done
from pyomo_mesp.io.observations import covariance_from_observations
from pyomo_mesp.io.sites import Sites, read_sites
from pyomo_mesp.problem.capabilities import (
    Repeats,
)
from pyomo_mesp.problem.criterion import Criterion
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.messages import listing


class MainInput(NamedTuple):
    """The data from which the criterion is built.

    Attributes:
        data: A DataFrame with a covariance or with candidate runs, or a covariance object that is
            not stored as a matrix.
        labels: The labels of its rows, including any targets.
        notes: What to tell the user about how it was read.
        sites: The coordinates that go with the labels, if they are known.
        surroundings: The existing stations and the areas that limit the choice.
        options: Those of the criterion's options that came with the data, such as weights.
    """

    data: Any
    labels: list[Hashable]
    notes: list[str]
    sites: Sites | None = None
    surroundings: Surroundings = Surroundings()
    options: dict[str, Any] = {}


def load(args: Arguments, s: Any, read: MainInput) -> tuple[Problem, SideConstraints, list[str]]:
    """Build the problem from the flags and the main input.

    ``s`` is a size, a pair (least, most), or None to allow the size of the ``--selected`` subset.

    Returns the problem, its side constraints, and the notes for the user.
    """
    criterion = _criterion(args, read)
    labels = Repeats.of(criterion).once.labels
    notes = read.notes
    if s is None:
        # A subset to evaluate may have any size.
        places = (listed_positions if Repeats.of(criterion).repeatable else distinct_positions)(
            "--selected", args.selected, labels
        )
        s = 0, min(len(places), criterion.n)
    rules = None
    if args.constraints:
        with prefixed_errors("constraints"):
            dialect = args.given(*DIALECT, prefix="constraints_")
            left_out = list(read.surroundings.left_out)
            rules = read_constraints(args.constraints, labels, unchosen=left_out, **dialect)
        notes += [f"{args.constraints}: {prefix_flags(k, 'constraints')}" for k in rules.notes]
    sites = (
        read.sites if read.sites is None or labels == read.labels else read.sites.ordered(labels)
    )
    copies = Repeats.of(criterion).copies
    constraints = SideConstraints(args, labels, rules, sites, copies, read.surroundings)
    with _advising_on_rank(args, read):
        problem = Problem._of(criterion, s, *constraints.rows(), constraints.spacing)
    problem._instance = problem._instance.with_row_names(constraints.row_names())
    return problem, constraints, notes + constraints.notes


def with_geography(args: Arguments, read: MainInput) -> MainInput:
    """Add what ``--sites``, ``--avoid`` and ``--weights`` say about the variables of FILE."""
    sites = read.sites
    if args.sites:
        sites, notes = sites_file(args, "sites", wanted=read.labels)
        with prefixed_errors("sites"):
            sites = sites.ordered(read.labels, read.data.attrs.get("columns"))
        read.notes.extend(notes)
    if sites is None:
        return read
    geography = Geography(args, sites, read.notes)
    surroundings = Surroundings(avoid=geography.area("avoid"))
    options = {} if args.weights is None else {"weights": geography.weights(sites, "sites")}
    return read._replace(sites=geography.anchor, surroundings=surroundings, options=options)


def read_main_file(args: Arguments) -> MainInput:
    """Read FILE as candidate runs, coordinates, readings or a covariance, as the flags say."""
    if args.criterion_input.data == "candidates":
        options = table_options(args) | args.given("variable", "formula")
        if isinstance(args.repeats, str):
            options["repeats"] = args.repeats
        frame = read_candidates(args.file, **options)
        return MainInput(frame, frame.index.tolist(), frame.attrs.pop("notes"))
    sites = None
    if args.coordinates:
        kernel = Kernel(**args.given(*KERNEL, "nugget"))
        sites = read_sites(args.file, **site_options(args) | args.given("variable"))
        geography = Geography(args, sites, sites.notes)
        sites = geography.with_columns(sites, args.trend or (), "sites")
        data = kernel.covariance(sites, trend=args.trend, noise=geography.noise(sites, "sites"))
    else:
        data = _covariance(args)
    labels = data.labels if isinstance(data, CovarianceForm) else data.index.tolist()
    notes = list(data.attrs["notes"])
    if not (args.observations or args.coordinates):
        notes.insert(0, f"Took {len(labels):,} stations from the matrix: {listing(labels, 12)}.")
    if all(isinstance(label, int) for label in labels):
        last = data.attrs.get("columns", len(labels)) - 1
        if pd.Index(labels).is_monotonic_increasing and labels[-1] <= last:
            notes.append(f"There are no labels, so the variables count from 0 to {last}.")
    return MainInput(data, labels, notes, sites)


def _criterion(args: Arguments, read: MainInput) -> Criterion:
    """Build the criterion that ``--criterion`` names, with its options.

    An option such as the prior may also come from the file, through the data's ``attrs``. A flag
    overrides the file.
    """
    # If --repeats named a column, read_candidates has put that column's values in attrs, and they
    # replace the flag.
    names = args.criterion_input.options
    found = {name: read.data.attrs.pop(name) for name in names if name in read.data.attrs}
    given = found | args.given(*(name for name in names if name != "repeats" or name not in found))
    # The flag --weights only names the column that has been read.
    given |= read.options
    if args.criterion == A_OPTIMAL:
        given["targets"] = np.eye(read.data.shape[1])
    if args.criterion == A_OPTIMAL or args.targets == ["parameters"]:
        read.notes.append(
            "An A-optimal design depends on the factors' units. Code each from -1 to 1 unless you "
            "mean those units."
        )
    if args.targets and (args.criterion_input.data, args.targets) != ("candidates", ["parameters"]):
        given["targets"] = [
            read.labels[i] for i in distinct_positions("--targets", args.targets, read.labels)
        ]
    data = read.data if args.criterion_input.data == "candidates" else Covariance.of(read.data)
    if args.formula:
        data = pd.DataFrame(read.data.attrs.pop("factors"), read.data.index)
    if args.done:
        with prefixed_errors("done"):
            dialect = args.given(*DIALECT, prefix="done_")
            given["done"], notes = read_done(args.done, data, args.formula, **dialect)
        read.notes.extend(f"{args.done}: {prefix_flags(note, 'done')}" for note in notes)
    with _advising_on_rank(args, read):
        return CRITERIA[args.criterion_name](data, **given)


@contextmanager
def _advising_on_rank(args: Arguments, read: MainInput) -> Iterator[None]:
    """Add advice to any error in the body that is about the covariance's rank or nugget.

    The command prints no notes when it fails, so the advice must be in the error itself. It is the
    reader's note about the rank if there is one, and otherwise a value to try for ``--nugget``.
    """
    try:
        yield
    except InvalidInputError as error:
        if args.criterion_input.data == "candidates" or not re.search("rank|nugget", str(error)):
            raise
        rank_notes = [note for note in read.notes if note.startswith("The rank")]
        variances = (
            read.data.variances if isinstance(read.data, CovarianceForm) else np.diag(read.data)
        )
        nugget = f"For noise of 1% of the mean variance, pass --nugget {variances.mean() / 100:.2g}"
        raise InvalidInputError(" ".join([str(error), *(rank_notes or [nugget])])) from None


def _covariance(args: Arguments) -> Any:
    """Read the covariance in FILE or, with ``--observations``, estimate it from the readings."""
    if not args.observations:
        return read_covariance(args.file, **args.given(*MATRIX, "variable", "nugget", *DIALECT))
    return covariance_from_observations(args.files, **reading_options(args), **args.given("nugget"))
