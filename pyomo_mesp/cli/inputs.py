"""From the files and flags to a problem."""

import re
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyomo_mesp.api.problem import Problem
from pyomo_mesp.cli.parser import DIALECT, KERNEL, MATRIX, OBSERVATIONS, TABLE, Arguments
from pyomo_mesp.cli.rules import SideConstraints, listed, positions, split
from pyomo_mesp.covariances.dense import Covariance
from pyomo_mesp.covariances.form import CovarianceForm
from pyomo_mesp.criteria.registry import CRITERIA
from pyomo_mesp.io import cells
from pyomo_mesp.io.candidates import read_candidates
from pyomo_mesp.io.constraints import read_constraints
from pyomo_mesp.io.coordinates import Kernel
from pyomo_mesp.io.covariance import read_covariance
from pyomo_mesp.io.observations import covariance_from_observations
from pyomo_mesp.io.sites import Sites, read_sites
from pyomo_mesp.problem.capabilities import (
    Repeats,
)
from pyomo_mesp.problem.criterion import Criterion
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.messages import listing


class Input(NamedTuple):
    """What FILE holds: a DataFrame, or a covariance that is not stored, and perhaps its sites.

    ``stations`` are those that exist already, on which the covariance is conditioned.
    """

    data: Any
    labels: list[Hashable]
    notes: list[str]
    sites: Sites | None = None
    stations: Sites | None = None


def load(
    args: Arguments, s: Any, read: Input | None = None
) -> tuple[Problem, Sites | None, SideConstraints, list[str]]:
    """The problem, where its variables and targets are, its side constraints, and the notes."""
    read = read or _read(args)
    data, everything, notes, sites, stations = read
    criterion = _criterion(args, read)
    labels = Repeats.of(criterion).once.labels
    if s is None:
        # A subset to evaluate may have any size.
        places = (listed if Repeats.of(criterion).repeatable else positions)(
            "--selected", args.selected, labels
        )
        s = 0, min(len(places), criterion.n)
    rules = None
    if args.constraints:
        with own_flags("constraints"):
            dialect = args.given(*DIALECT, prefix="constraints_")
            rules = read_constraints(args.constraints, labels, **dialect)
        notes += [f"{args.constraints}: {note}" for note in rules.notes]
    if args.sites and stations is None:
        with own_flags("sites"):
            options = table_options(args, "sites_")
            sites = read_sites(args.sites, geographic=args.geographic, wanted=everything, **options)
            sites = sites.ordered(everything, data.attrs.get("columns"))
        notes += [f"{args.sites}: {prefixed(note, 'sites')}" for note in sites.notes]
    own = sites if sites is None or labels == everything else sites.ordered(labels)
    constraints = SideConstraints(args, labels, rules, own, Repeats.of(criterion).copies, stations)
    with _mending(args, read):
        problem = Problem._of(criterion, s, *constraints.rows(), constraints.spacing)
    problem._instance = problem._instance.with_row_names(constraints.row_names())
    return problem, sites, constraints, notes + constraints.notes


def _read(args: Arguments) -> Input:
    if args.entry.data == "candidates":
        options = table_options(args) | args.given("variable", "formula")
        if isinstance(args.repeats, str):
            options["repeats"] = args.repeats
        frame = read_candidates(args.file, **options)
        return Input(frame, frame.index.tolist(), frame.attrs.pop("notes"))
    sites = None
    if args.coordinates:
        kernel = Kernel(**args.given(*KERNEL, "nugget"))
        sites = read_sites(args.file, geographic=args.geographic, **table_options(args))
        data = kernel.covariance(sites)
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
    return Input(data, labels, notes, sites)


def _criterion(args: Arguments, read: Input) -> Criterion:
    """An option that no flag gives may come with the file."""
    # The reader has applied the formula, and has looked up a column of repeats.
    names = [name for name in args.entry.options if name != "formula"]
    found = {name: read.data.attrs.pop(name) for name in names if name in read.data.attrs}
    given = found | args.given(*(name for name in names if name != "repeats" or name not in found))
    if args.targets and (args.entry.data, args.targets) != ("candidates", ["parameters"]):
        given["targets"] = [
            read.labels[i] for i in positions("--targets", args.targets, read.labels)
        ]
    data = read.data if args.entry.data == "candidates" else Covariance.of(read.data)
    with _mending(args, read):
        return CRITERIA[args.criterion_name](data, **given)


@contextmanager
def _mending(args: Arguments, read: Input) -> Iterator[None]:
    """A refusal is one line, so the note that has the mend for a low rank joins it."""
    try:
        yield
    except InvalidInputError as error:
        if args.entry.data == "candidates" or not re.search("rank|nugget", str(error)):
            raise
        mends = [note for note in read.notes if note.startswith("The rank")]
        variances = (
            read.data.variances if isinstance(read.data, CovarianceForm) else np.diag(read.data)
        )
        nugget = f"For noise of 1% of the mean variance, pass --nugget {variances.mean() / 100:.2g}"
        raise InvalidInputError(" ".join([str(error), *(mends or [nugget])])) from None


def _covariance(args: Arguments) -> Any:
    if not args.observations:
        return read_covariance(args.file, **args.given(*MATRIX, "variable", "nugget", *DIALECT))
    return covariance_from_observations(args.files, **reading_options(args), **args.given("nugget"))


def reading_options(args: Arguments) -> dict[str, Any]:
    options = args.given(*OBSERVATIONS, "every", "variable")
    options["guess_missing"] = not args.no_missing
    for column, value in args.where or ():
        values = options.setdefault("where", {}).setdefault(column, [])
        values += [value] * (value not in values)
    if args.missing:
        # A comma joins codes, unless it is one number's decimal mark.
        parts = ([word] if cells.is_number(word) else [word, *split(word)] for word in args.missing)
        options["missing"] = list(dict.fromkeys(code for part in parts for code in part))
    return options | table_options(args)


def table_options(args: Arguments, prefix: str = "") -> dict[str, Any]:
    options = args.given(*DIALECT, *TABLE, prefix=prefix)
    # Several arguments are names as they stand, which lets a name hold a comma.
    if len(options.get("columns", ())) == 1:
        options["columns"] = split(options["columns"][0])
    return options


def prefixed(message: str, prefix: str) -> str:
    return re.sub(rf"\(--(no-)?(?={'|'.join((*DIALECT, *TABLE))})", rf"(--\1{prefix}-", message)


@contextmanager
def own_flags(prefix: str) -> Iterator[None]:
    """The readers' messages name the flags of FILE, and each other file has its own."""
    try:
        yield
    except InvalidInputError as error:
        raise InvalidInputError(prefixed(str(error), prefix)) from None
