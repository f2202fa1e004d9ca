"""Turning the flags on how to read a file into keywords, and the readers' advice back into flags.

FILE is the command's main file. Other files have their own copies of some of FILE's reading flags,
with a *prefix*. For example, ``--sites-sheet`` is to the ``--sites`` file what ``--sheet`` is to
FILE.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from pyomo_mesp.cli.arguments import DIALECT, OBSERVATIONS, OTHER_TABLE, TABLE, Arguments
from pyomo_mesp.io import cells
from pyomo_mesp.support.errors import InvalidInputError


def split_commas(text: str) -> list[str]:
    """Split text at its commas into cleaned names, dropping the empty ones."""
    return [cells.clean(name) for name in text.split(",") if name.strip()]


def reading_options(args: Arguments) -> dict[str, Any]:
    """The flags for a table of readings, as keywords of ``covariance_from_observations``."""
    options = args.given(
        *OBSERVATIONS, "every", "variable", "marks", "match_labels", "log", "season"
    )
    options["guess_missing"] = not args.no_missing
    for column, value in args.where or ():
        values = options.setdefault("where", {}).setdefault(column, [])
        values += [value] * (value not in values)
    for cell, value in args.replace or ():
        if options.setdefault("replace", {}).setdefault(cell, value) != value:
            raise InvalidInputError(f"--replace gives two values for {cell!r}. Keep one.")
    if args.missing:
        # Split each --missing argument at its commas, unless the whole is a number such as -99,9.
        # The unsplit text counts as a code too.
        parts = (
            [word] if cells.is_number(word) else [word, *split_commas(word)]
            for word in args.missing
        )
        options["missing"] = list(dict.fromkeys(code for part in parts for code in part))
    return options | table_options(args)


def table_options(args: Arguments, prefix: str = "") -> dict[str, Any]:
    """The flags on how to read a table, as keywords. A prefix such as "sites_" picks the file."""
    options = args.given(*(OTHER_TABLE if prefix else (*DIALECT, *TABLE)), prefix=prefix)
    # Split at commas only if there is a single argument. Several arguments are taken as they are,
    # which lets a column's name contain a comma.
    if len(options.get("columns", ())) == 1:
        options["columns"] = split_commas(options["columns"][0])
    return options


def prefix_flags(message: str, prefix: str) -> str:
    """Add a prefix to the reading flags in a message: "(--sheet a)" becomes "(--sites-sheet a)"."""
    return re.sub(rf"\(--(no-)?(?={'|'.join(OTHER_TABLE)})", rf"(--\1{prefix}-", message)


@contextmanager
def prefixed_errors(prefix: str) -> Iterator[None]:
    """Add a prefix to the reading flags that any input error in the body suggests.

    The readers always suggest FILE's flags, which would be wrong for another file.
    """
    try:
        yield
    except InvalidInputError as error:
        raise InvalidInputError(prefix_flags(str(error), prefix)) from None
