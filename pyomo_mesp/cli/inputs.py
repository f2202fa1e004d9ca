"""From the files and flags to a problem."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterator
from contextlib import contextmanager

import numpy as np
import pandas as pd

from pyomo_mesp.api.problem import Problem
from pyomo_mesp.cli.parser import DIALECT, KERNEL, MATRIX, OBSERVATIONS, Arguments
from pyomo_mesp.errors import InvalidInputError
from pyomo_mesp.io import cells
from pyomo_mesp.io.constraints import Rules, read_constraints
from pyomo_mesp.io.covariance import read_covariance
from pyomo_mesp.io.kernels import covariance_from_coordinates
from pyomo_mesp.io.observations import covariance_from_observations
from pyomo_mesp.io.sites import Sites, read_sites
from pyomo_mesp.results import Array


def load(args: Arguments, s: int) -> tuple[Problem, Sites | None, Rules | None, list[str]]:
    """The problem, where its variables are, the constraints from a file, and the readers' notes."""
    frame = _covariance(args)
    labels, notes = frame.index.tolist(), list(frame.attrs["notes"])
    if labels == list(range(len(labels))):
        notes.append(f"There are no labels, so the variables count from 0 to {len(labels) - 1}.")
    A, b = _forced(args, labels)
    rules = None
    if args.constraints:
        with _own_flags("constraints"):
            dialect = args.given(*DIALECT, prefix="constraints_")
            rules = read_constraints(args.constraints, labels, **dialect)
        A, b = np.vstack((rules.A, A)), np.concatenate((rules.b, b))
        notes += [f"{args.constraints}: {note}" for note in rules.notes]
    sites = None
    if args.sites:
        with _own_flags("sites"):
            dialect = args.given(*DIALECT, prefix="sites_")
            sites = read_sites(args.sites, geographic=args.geographic, **dialect).ordered(labels)
        notes += [f"{args.sites}: {_prefixed(note, 'sites')}" for note in sites.notes]
    elif args.coordinates:
        sites = read_sites(args.file, **args.given("geographic", *DIALECT))
    try:
        return Problem(frame, s, A, b), sites, rules, notes
    except InvalidInputError as error:
        # A refusal is one line, so the note that has the mend for a low rank joins it.
        mends = [note for note in notes if "rank" in str(error) and note.startswith("The rank")]
        raise InvalidInputError(" ".join([str(error), *mends])) from None


def impossible(args: Arguments, problem: Problem, rules: Rules | None) -> list[str]:
    """A sentence for each constraint or flag that rules out every subset by itself."""
    s, labels = problem.s, problem.labels
    found = rules.impossible(s) if rules else []
    if (ones := len(_positions("--include", args.include or [], labels))) > s:
        found.append(f"--include names {ones} variables, but s is {s}.")
    if (left := problem.n - len(_positions("--exclude", args.exclude or [], labels))) < s:
        found.append(f"--exclude leaves {left} of the variables, but s is {s}.")
    return found


def _covariance(args: Arguments) -> pd.DataFrame:
    if args.coordinates:
        return covariance_from_coordinates(args.file, **args.given(*KERNEL, "geographic", *DIALECT))
    if not args.observations:
        return read_covariance(args.file, **args.given(*MATRIX, *DIALECT))
    options = args.given(*OBSERVATIONS, *DIALECT)
    # Several arguments are names as they stand, which lets a name hold a comma.
    if len(options.get("columns", ())) == 1:
        options["columns"] = _split(args.columns[0])
    return covariance_from_observations(args.file, **options)


def _split(text: str) -> list[str]:
    return [cells.clean(name) for name in text.split(",") if name.strip()]


def _forced(args: Arguments, labels: list[Hashable]) -> tuple[Array, Array]:
    """``-x_i <= -1`` for each variable included, and ``x_i <= 0`` for each excluded."""
    ones = _positions("--include", args.include or [], labels)
    zeros = _positions("--exclude", args.exclude or [], labels)
    if both := sorted(set(ones) & set(zeros)):
        raise InvalidInputError(f"{labels[both[0]]!r} is in both --include and --exclude.")
    signs = np.repeat([-1.0, 1.0], [len(ones), len(zeros)])
    A = np.zeros((len(signs), len(labels)))
    A[range(len(signs)), ones + zeros] = signs
    return A, np.minimum(signs, 0.0)


def _positions(flag: str, words: list[str], labels: list[Hashable]) -> list[int]:
    """A word is a label, or else labels joined by commas."""
    words, names = [cells.clean(word) for word in words], list[str]()
    for word, place in zip(words, cells.match(words, labels), strict=True):
        names += (place is None and _split(word)) or [word]
    found = cells.match(names, labels)
    if None in found:
        name = names[found.index(None)]
        raise InvalidInputError(
            f"{flag}: the covariance has no variable {name!r}. {cells.suggest(name, labels)}"
        )
    return sorted({place for place in found if place is not None})


def _prefixed(message: str, prefix: str) -> str:
    return re.sub(rf"\(--(?={'|'.join(DIALECT)})", f"(--{prefix}-", message)


@contextmanager
def _own_flags(prefix: str) -> Iterator[None]:
    """The readers' messages name the flags of FILE, and each other file has its own."""
    try:
        yield
    except InvalidInputError as error:
        raise InvalidInputError(_prefixed(str(error), prefix)) from None
