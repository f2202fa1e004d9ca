"""From the files and flags to a problem."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from pyomo_mesp import runtime
from pyomo_mesp.api.problem import Problem
from pyomo_mesp.cli.parser import DIALECT, KERNEL, MATRIX, OBSERVATIONS, TABLE, Arguments
from pyomo_mesp.cli.rules import SideConstraints, positions, split
from pyomo_mesp.covariances.dense import Covariance
from pyomo_mesp.errors import InvalidInputError
from pyomo_mesp.io import cells
from pyomo_mesp.io.candidates import read_candidates
from pyomo_mesp.io.constraints import read_constraints
from pyomo_mesp.io.coordinates import covariance_from_coordinates
from pyomo_mesp.io.covariance import read_covariance
from pyomo_mesp.io.observations import covariance_from_observations
from pyomo_mesp.io.sites import Sites, read_sites
from pyomo_mesp.messages import listing
from pyomo_mesp.problem.criterion import Criterion


def load(args: Arguments, s: Any) -> tuple[Problem, Sites | None, SideConstraints, list[str]]:
    """The problem, where its variables are, its side constraints, and the readers' notes."""
    frame, notes = _read(args)
    everything, criterion = frame.index.tolist(), _criterion(args, frame, notes)
    labels = criterion.labels
    if s is None:
        # A subset to evaluate may have any size.
        s = 0, len(positions("--selected", args.selected, labels))
    rules = None
    if args.constraints:
        with _own_flags("constraints"):
            dialect = args.given(*DIALECT, prefix="constraints_")
            rules = read_constraints(args.constraints, labels, **dialect)
        notes += [f"{args.constraints}: {note}" for note in rules.notes]
    sites = None
    if args.sites:
        with _own_flags("sites"):
            options = _table_options(args, "sites_")
            sites = read_sites(args.sites, geographic=args.geographic, wanted=everything, **options)
            sites = sites.ordered(everything, frame.attrs.get("columns"))
        notes += [f"{args.sites}: {_prefixed(note, 'sites')}" for note in sites.notes]
    elif args.coordinates:
        sites = read_sites(args.file, geographic=args.geographic, **_table_options(args))
    sites = sites if sites is None or labels == everything else sites.ordered(labels)
    constraints = SideConstraints(args, labels, rules, sites)
    with _mending(frame, notes):
        problem = Problem._of(criterion, s, *constraints.rows())
    return problem, sites, constraints, notes + constraints.notes


def _read(args: Arguments) -> tuple[pd.DataFrame, list[str]]:
    if args.entry.data == "candidates":
        frame = read_candidates(args.file, **_table_options(args), **args.given("variable"))
        return frame, frame.attrs["notes"]
    frame = _covariance(args)
    labels, notes = frame.index.tolist(), list(frame.attrs["notes"])
    if not (args.observations or args.coordinates):
        notes.insert(0, f"Took {len(labels):,} stations from the matrix: {listing(labels, 12)}.")
    if all(isinstance(label, int) for label in labels):
        last = frame.attrs.get("columns", len(labels)) - 1
        if labels == sorted(labels) and labels[-1] <= last:
            notes.append(f"There are no labels, so the variables count from 0 to {last}.")
    return frame, notes


def _criterion(args: Arguments, frame: pd.DataFrame, notes: list[str]) -> Criterion:
    """An option that no flag gives may come with the file."""
    names = args.entry.options
    given = {name: frame.attrs[name] for name in names if name in frame.attrs} | args.given(*names)
    if "targets" in given:
        given["targets"] = frame.index[
            positions("--targets", args.targets, [*frame.index])
        ].tolist()
    if args.entry.data == "candidates":
        return runtime.load(args.entry.build)(frame, **given)
    covariance = Covariance(frame)
    with _mending(frame, notes):
        return runtime.load(args.entry.build)(covariance, **given)


@contextmanager
def _mending(frame: pd.DataFrame, notes: list[str]) -> Iterator[None]:
    """A refusal is one line, so the note that has the mend for a low rank joins it."""
    try:
        yield
    except InvalidInputError as error:
        if not re.search("rank|nugget", str(error)):
            raise
        mends = [note for note in notes if note.startswith("The rank")]
        nugget = (
            f"For noise of 1% of the mean variance, pass --nugget {np.diag(frame).mean() / 100:.2g}"
        )
        raise InvalidInputError(" ".join([str(error), *(mends or [nugget])])) from None


def _covariance(args: Arguments) -> pd.DataFrame:
    if args.coordinates:
        options = args.given(*KERNEL, "nugget", "geographic")
        return covariance_from_coordinates(args.file, **options, **_table_options(args))
    if not args.observations:
        return read_covariance(args.file, **args.given(*MATRIX, "variable", "nugget", *DIALECT))
    options = args.given(*OBSERVATIONS, "variable", "nugget")
    if args.missing:
        # A comma joins codes, unless it is one number's decimal mark.
        parts = ([word] if cells.is_number(word) else [word, *split(word)] for word in args.missing)
        options["missing"] = list(dict.fromkeys(code for part in parts for code in part))
    return covariance_from_observations(args.file, **options, **_table_options(args))


def _table_options(args: Arguments, prefix: str = "") -> dict[str, Any]:
    options = args.given(*DIALECT, *TABLE, prefix=prefix)
    # Several arguments are names as they stand, which lets a name hold a comma.
    if len(options.get("columns", ())) == 1:
        options["columns"] = split(options["columns"][0])
    return options


def _prefixed(message: str, prefix: str) -> str:
    return re.sub(rf"\(--(no-)?(?={'|'.join((*DIALECT, *TABLE))})", rf"(--\1{prefix}-", message)


@contextmanager
def _own_flags(prefix: str) -> Iterator[None]:
    """The readers' messages name the flags of FILE, and each other file has its own."""
    try:
        yield
    except InvalidInputError as error:
        raise InvalidInputError(_prefixed(str(error), prefix)) from None
