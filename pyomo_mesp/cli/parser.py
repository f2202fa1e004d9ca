"""Declaring, parsing and checking the command's flags.

A flag that is not given stays None, so that the library's default applies. FILE is the command's
main input file. To *add stations* is to change an existing network, with ``--grid``,
``--candidates`` or ``--close``. This module imports no numerical library, so that ``--help`` is
quick.
"""

import csv
import math
import re
from argparse import ArgumentParser, ArgumentTypeError, BooleanOptionalAction, Namespace
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NoReturn

from pyomo_mesp import __version__
from pyomo_mesp.cli.criteria import A_OPTIMAL, CRITERION_INPUTS, CriterionInput
from pyomo_mesp.support.errors import InvalidInputError


class ParserParams:
    """The defaults that the command sets itself.

    Attributes:
        adding_stations_seconds: The time limit when adding stations, if the user gives no limit. A
            proof is seldom within reach among the many cells of a grid.
    """

    adding_stations_seconds = 60


# Groups of flags, by their names in ``Arguments``. Most are also keywords of a library function.
# DIALECT says how any file is written, and TABLE how a table is laid out.
DIALECT = ("member", "sheet", "encoding", "decimal")
TABLE = ("header", "table", "columns", "label")
# The reading flags that each table other than FILE has its own copy of.
OTHER_TABLE = (*DIALECT, *TABLE, "variable")
# The reading flags of a file of polygons.
REGION_FILE = ("member", "table")
# For a file that holds a covariance matrix.
MATRIX = ("repair", "nearest", "triangle")
# For readings: how to estimate their covariance, how they are laid out, and how to filter them.
ESTIMATION = ("standardize", "shrinkage", "gaps", "rank")
OBSERVATIONS = (*ESTIMATION, "missing", "long", "transpose")
PREPROCESSING = ("where", "every", "no_missing", "replace", "marks", "match_labels")
TRANSFORMS = ("log", "season")
# The parameters of a covariance function.
KERNEL = ("kernel", "length_scale", "nu", "variance")
# The choice of a bound.
BOUNDING = ("relaxation", "scaling", "solver", "method")
# The flags of solve that replace its built-in search or bounds.
SEARCH_OVERRIDES = ("mip_solver", "relaxation", "scaling")
# The flags of solve's exact search. "progress" must stay last, as it alone goes with --heuristic.
SEARCH = (
    *SEARCH_OVERRIDES,
    "gap",
    "node_limit",
    "memory_limit",
    "workers",
    "checkpoint",
    "checkpoint_interval",
    "tee",
    "progress",
)


# The argparse settings of an on/off flag, and of a flag that takes a list of labels.
_SWITCH: dict[str, Any] = {"action": "store_true", "default": None}
_LIST: dict[str, Any] = {"nargs": "+", "action": "extend", "metavar": "LABEL"}


class _Parser(ArgumentParser):
    """An argument parser that raises ``InvalidInputError`` on a mistake, instead of exiting."""

    def __init__(self, **settings: Any) -> None:
        # Abbreviated flags are refused, because adding a new flag could make one ambiguous.
        super().__init__(**settings, allow_abbrev=False)

    def error(self, message: str) -> NoReturn:
        raise InvalidInputError(f"{message[:1].upper()}{message[1:]}. See {self.prog} --help.")


class Arguments(Namespace):
    """The parsed flags. A flag that was not given, or that this command lacks, reads as None.

    Attributes:
        files: FILE, followed by any further files of readings.
    """

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return None

    def __init__(self, parsed: Namespace) -> None:
        super().__init__(**vars(parsed))
        self.files = [self.file, *self.more] if self.file else []

    @property
    def criterion_name(self) -> str:
        """The criterion to build. It is that of ``--criterion``, and by default "entropy".

        "variance" becomes "i-optimal" if a flag shows that FILE holds a design's candidate runs.
        """
        name = "i-optimal" if self.criterion == A_OPTIMAL else self.criterion or "entropy"
        on_runs = CRITERION_INPUTS[name].on_runs
        has_runs = self.given("runs", "prior", "repeats", "formula", "done")
        return on_runs if on_runs and has_runs else name

    @property
    def criterion_input(self) -> CriterionInput:
        """What FILE must hold for the criterion, and which flags are the criterion's options."""
        return CRITERION_INPUTS[self.criterion_name]

    @property
    def adds_stations(self) -> bool:
        """Whether the command changes an existing network, by adding or closing stations."""
        return bool(self.given("candidates", "grid", "close"))

    def given(self, *names: str, prefix: str = "") -> dict[str, Any]:
        """Those of the named flags that were given, as a dictionary of keyword arguments.

        With a ``prefix`` such as "sites_", the value of ``--sites-sheet`` is returned under
        "sheet".
        """
        found = {name: getattr(self, prefix + name) for name in names}
        return {name: value for name, value in found.items() if value is not None}


def parse(argv: Sequence[str] | None) -> Arguments:
    """Parse and check the command line, and fill in the defaults for adding stations."""
    args = Arguments(_build().parse_args(argv))
    if args.command in ("solve", "bound", "fix") and args.s is None and args.close:
        args.s = 0
    if args.trend is not None:
        args.trend = [name for word in args.trend for name in _names(word)]
    if args.adds_stations:
        args.criterion = args.criterion or "variance"
        if args.time_limit is None and args.work_limit is None:
            # A sweep's time limit applies to each size, so the total is divided among the sizes.
            args.time_limit = ParserParams.adding_stations_seconds / (
                sum(map(len, args.s)) if args.command == "sweep" else 1
            )
    _check(args)
    return args


def _criteria_with(option: str) -> str:
    """The names of the criteria that take this option, joined by "or" for an error message."""
    return " or ".join(name for name, entry in CRITERION_INPUTS.items() if option in entry.options)


def _check(args: Arguments) -> None:
    """Refuse any flag that would be ignored, or that conflicts with the other flags.

    Each check is a triple: some flags, whether they may be used, and the error's text if not.
    """
    if args.more and not args.observations:
        raise InvalidInputError(
            f"Unrecognized arguments: {' '.join(args.more)}. Only --observations takes "
            "several files."
        )
    _check_size(args)
    _check_rasters(args)
    inspects = args.command == "inspect"
    has_coordinates = args.coordinates or args.sites
    design = args.criterion_input.data == "candidates"
    for names, usable, cause in (
        *_siting_checks(args),
        *(
            (
                [name],
                name in args.criterion_input.options,
                f"needs --criterion {_criteria_with(name)}",
            )
            for name in dict.fromkeys(
                k for entry in CRITERION_INPUTS.values() for k in entry.options
            )
        ),
        (
            ["observations", "coordinates", "nugget", *MATRIX],
            not design,
            f"does not go with --criterion {args.criterion}, whose FILE has the candidate runs",
        ),
        (["runs"], design, "needs --criterion variance"),
        (["targets"], args.criterion != A_OPTIMAL, "needs --criterion i-optimal"),
        (["run_sheet"], design, "needs --criterion d-optimal, a-optimal or i-optimal"),
        ([f"done_{name}" for name in DIALECT], args.done, "needs --done"),
        (MATRIX, not (args.observations or args.coordinates), "is only for a covariance matrix"),
        ([*ESTIMATION, *TRANSFORMS], args.observations, "needs --observations"),
        (
            [*OBSERVATIONS, *PREPROCESSING],
            args.observations or args.holdout,
            "needs --observations",
        ),
        (
            TABLE,
            args.observations or args.coordinates or design,
            "needs --observations or --coordinates",
        ),
        (["min_distance"], has_coordinates, "needs --coordinates or --sites"),
        (
            ["min_distance"],
            args.repeats in (None, 1),
            "does not go with --repeats, as two runs of one candidate are no distance apart",
        ),
        (
            KERNEL,
            args.coordinates or args.adds_stations,
            "needs --coordinates, --grid or --candidates",
        ),
        (["nu"], (args.kernel or "matern").lower().startswith("mat"), "needs --kernel matern"),
        (["coordinates"], args.length_scale is not None or inspects, "needs --length-scale"),
        (
            ["geographic", "crs", "weights", "avoid"],
            has_coordinates,
            "needs --coordinates or --sites",
        ),
        (
            ["plot"],
            has_coordinates or args.command not in ("fix", "evaluate"),
            "needs --coordinates or --sites for its map",
        ),
        ([f"constraints_{name}" for name in DIALECT], args.constraints, "needs --constraints"),
        ([f"sites_{name}" for name in OTHER_TABLE], args.sites, "needs --sites"),
        (
            ["sites"],
            args.command != "sweep"
            or args.adds_stations
            or args.given("min_distance", "weights", "avoid"),
            "needs --min-distance, --weights or --avoid",
        ),
        (["checkpoint_interval"], args.checkpoint, "needs --checkpoint"),
        (["workers"], not args.scheduler, "does not go with --scheduler"),
        ([*SEARCH[:-1], "scheduler"], not args.heuristic, "does not go with --heuristic"),
        (("solver", "method"), not args.exact, "does not go with --exact"),
    ):
        if not usable and (name := next(iter(args.given(*names)), None)):
            raise InvalidInputError(f"--{name.replace('_', '-')} {cause}.")


def _check_size(args: Arguments) -> None:
    """Refuse a missing size or subset, and a size of 0, unless stations are being closed."""
    if args.close:
        if args.s not in (0, None, [range(1)]) and args.grid is None and args.candidates is None:
            raise InvalidInputError(
                "New sites need --grid or --candidates. To only close, omit -s."
            )
    elif args.command in ("solve", "bound", "fix") and args.s is None:
        raise InvalidInputError("The following arguments are required: -s.")
    elif args.command == "evaluate" and args.selected is None:
        raise InvalidInputError("The following arguments are required: --selected.")
    elif args.s == 0:
        raise InvalidInputError("Argument -s: expected a whole number, 1 or more, not '0'.")


def _check_rasters(args: Arguments) -> None:
    """Refuse a raster that no flag would use, or whose name another has too."""
    names = [name for name, _ in args.raster or ()]
    for name in names:
        if names.count(name) > 1:
            raise InvalidInputError(f"--raster gives {name!r} twice. Keep one.")
        if name not in (*(args.trend or ()), args.weights, args.noise):
            raise InvalidInputError(f"--raster {name} needs --trend, --weights or --noise {name}.")


def _siting_checks(args: Arguments) -> list[tuple[Sequence[str], Any, str]]:
    """The checks for adding stations and for ``--holdout``, in the form that ``_check`` uses."""
    grid_can_be_targets = "targets" in args.criterion_input.options and not args.targets
    return [
        (
            ["grid", "candidates", "close"],
            args.observations and args.sites,
            "needs --observations and --sites",
        ),
        (["within"], args.grid or args.candidates, "needs --grid or --candidates"),
        (["avoid"], args.grid or args.candidates or not args.close, "needs --grid or --candidates"),
        (["anisotropic"], args.adds_stations, "needs --grid, --candidates or --close"),
        (
            ["trend", "noise"],
            args.adds_stations or args.coordinates,
            "needs --coordinates, --grid, --candidates or --close",
        ),
        *(
            ([f"{flag}_{name}" for name in REGION_FILE], getattr(args, flag), f"needs --{flag}")
            for flag in ("within", "avoid")
        ),
        (
            ["grid", "candidates", "close", "holdout"],
            args.criterion_input.data != "candidates",
            "does not go with a design, which has no covariance",
        ),
        (
            ["grid"],
            grid_can_be_targets or not args.candidates,
            "gives the targets for --candidates, so it goes with neither --targets nor "
            "--criterion entropy",
        ),
        (
            ESTIMATION,
            not args.adds_stations,
            "does not go with --grid or --candidates, which fit a kernel",
        ),
        *(
            (
                [f"{flag}_{name}" for name in OTHER_TABLE],
                getattr(args, flag),
                f"needs --{flag}",
            )
            for flag in ("candidates", "holdout")
        ),
    ]


def _number(kind: type, least: float, wanted: str) -> Callable[[str], Any]:
    """Make an argparse type that accepts a finite int or float of at least ``least``.

    ``wanted`` describes such a number in the error message.
    """

    def convert(text: str) -> Any:
        with suppress(ValueError):
            if least <= (value := kind(text)) < math.inf:
                return value
        raise ArgumentTypeError(f"expected {wanted}, not {text!r}")

    return convert


_count = _number(int, 0, "a whole number, 0 or more")
_positive_int = _number(int, 1, "a whole number, 1 or more")
_amount = _number(float, 0, "a number, 0 or more")
_positive = _number(float, math.ulp(0), "a positive number")
_fraction = _number(float, 0, "auto, or a number from 0 to 1")


def _nonempty(text: str) -> str:
    # An unset shell variable gives an empty argument, which must not be mistaken for an absent
    # flag.
    if not text.strip():
        raise ArgumentTypeError("it is empty")
    return text


def _repeats(text: str) -> int | str:
    """Parse ``--repeats``: a whole number of at least 1, or else the name of a column."""
    return _positive_int(text) if re.fullmatch(r"[-+.,\d\s]*", text) else text


def _sizes(text: str) -> list[range]:
    """Parse a sweep's sizes, such as ``3,5,8`` or ``5:40:5``, into a range for each part.

    A part FIRST:LAST:STEP includes LAST. The ranges are not expanded, because they may be huge.
    """
    ranges = []
    for part in text.split(","):
        found = re.fullmatch(r"(\d{1,18})(?::(\d{1,18})(?::(0*[1-9]\d{0,17}))?)?", part.strip())
        if not found or int(found[2] or found[1]) < int(found[1]):
            raise ArgumentTypeError(f"expected sizes such as 3,5,8 or 5:40:5, not {text!r}")
        ranges.append(range(int(found[1]), int(found[2] or found[1]) + 1, int(found[3] or 1)))
    return ranges


def _size_range(text: str) -> int | tuple[int, int | None]:
    """Parse ``-s``: one size, or a pair (least, most) from ``LEAST:MOST`` or ``any``.

    An omitted least is 0, and an omitted most is None. ``any`` omits both.
    """
    if found := re.fullmatch(r"(\d{0,18}):(\d{0,18})|any", text.strip()):
        return int(found[1] or 0), int(found[2]) if found[2] else None
    return _count(text)


def _names(text: str) -> list[str]:
    """Split names at commas. A name that contains a comma must be in double quotes."""
    return [name.strip() for name in next(csv.reader([text], skipinitialspace=True), [])]


def _condition(text: str) -> tuple[str, str]:
    """Parse an argument COLUMN=VALUE of ``--where`` into the pair (column, value)."""
    column, equals, value = text.partition("=")
    if not equals:
        raise ArgumentTypeError(f"expected COLUMN=VALUE, not {text!r}")
    return column.strip(), value


def _raster(text: str) -> tuple[str, str]:
    """Parse an argument NAME=FILE of ``--raster`` into the pair (name, path)."""
    name, _, path = text.partition("=")
    if not (name.strip() and path):
        raise ArgumentTypeError(f"expected NAME=FILE, not {text!r}")
    return name.strip(), path


def _noise(text: str) -> float | str:
    """Parse ``--noise``: a variance, or else the name of a column."""
    return _amount(text) if re.fullmatch(r"[-+.,\d\s]*([eE][-+]?\d+)?", text) else text


def _replacement(text: str) -> tuple[str, str]:
    """Parse an argument CELL=NUMBER of ``--replace`` into the pair (cell, number)."""
    cell, equals, number = text.rpartition("=")
    if not equals:
        raise ArgumentTypeError(f"expected CELL=NUMBER, not {text!r}")
    return cell.strip(), number.strip()


def _relaxation(text: str) -> str | list[str]:
    """Parse ``--relaxation``: one name, or a list if several are joined by "," or "+"."""
    return re.split("[,+]", text) if re.search("[,+]", text) else text


def _build() -> ArgumentParser:
    """Build the parser, with a subparser for each command."""
    parser = _Parser(
        prog="pyomo-mesp",
        description="Choose the s variables whose covariance has the largest determinant.",
        epilog="Try: pyomo-mesp demo. Each command has its own --help.",
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, purpose, declare in (
        ("solve", "find the best subset, and prove it", _add_solve_flags),
        ("bound", "bound the best value", _add_bound_flags),
        ("fix", "find variables that are certainly in or out", _add_fix_flags),
        ("sweep", "find a subset and a bound for each of many sizes", _add_sweep_flags),
        ("evaluate", "judge a subset of your own", _add_evaluate_flags),
    ):
        needed = {"sweep": "-s SIZES", "evaluate": "--selected LABEL ..."}.get(name, "-s N")
        usage = f"%(prog)s FILE {needed} [options]"
        command = commands.add_parser(name, help=purpose, description=purpose, usage=usage)
        command.add_argument(
            "file", type=_nonempty, metavar="FILE", help="a covariance, by default"
        )
        more = "further files, with --observations"
        command.add_argument(
            "more", nargs="*", default=[], type=_nonempty, metavar="...", help=more
        )
        declare(command.add_argument)
        if name != "evaluate":
            command.add_argument(
                "--time-limit", type=_amount, metavar="SECONDS", help=_time_limit_help(name)
            )
        _add_criterion_flags(command)
        _add_result_flags(command, name)
        _add_constraint_flags(command)
        _add_siting_flags(command, name)
        _add_main_file_flags(command)
    _add_inspect_command(commands.add_parser)
    demo = commands.add_parser("demo", help="design a synthetic monitoring network")
    demo.add_argument("--plot", type=_nonempty, metavar="FILE", help="draw it: .png, .pdf or .svg")
    return parser


def _add_inspect_command(add_parser: Callable[..., ArgumentParser]) -> None:
    """Declare the ``inspect`` command, which has only the flags on how to read the files."""
    purpose = "show how FILE is read, and stop"
    usage = "%(prog)s FILE ... [options]"
    command = add_parser("inspect", help=purpose, description=purpose, usage=usage)
    add = command.add_argument
    add("file", type=_nonempty, metavar="FILE", help="a covariance, by default")
    more = "further files, with --observations"
    add("more", nargs="*", default=[], type=_nonempty, metavar="...", help=more)
    _add_main_file_flags(command, computes=False)
    add = command.add_argument_group("for the candidate runs of a design").add_argument
    designs = [name for name, entry in CRITERION_INPUTS.items() if entry.data == "candidates"]
    add("--criterion", choices=[*designs, A_OPTIMAL], help="says that FILE has candidate runs")
    add("--formula", type=_nonempty, help="the model in FILE's factors")
    add("--repeats", type=_nonempty, metavar="COLUMN", help="the one that limits the repeats")


def _time_limit_help(command: str) -> str:
    return "for each size" if command == "sweep" else "then report what is known so far"


# The add_argument method of a parser, or of one of its groups of flags.
AddArgument = Callable[..., Any]


def _add_size(add: AddArgument) -> None:
    purpose = "how many variables to choose; with LEAST:MOST or any, as many as is best"
    add("-s", type=_size_range, metavar="N", help=purpose)


def _add_criterion_flags(command: ArgumentParser) -> None:
    """Declare ``--criterion`` and the criteria's options."""
    add = command.add_argument_group("what to optimise").add_argument
    add("--criterion", choices=(*CRITERION_INPUTS, A_OPTIMAL), help="default: entropy")
    add("--targets", **_LIST, help="what to learn about or predict (default: all that can be)")
    add("--weights", type=_nonempty, metavar="COLUMN", help="how much each site's variance counts")
    add("--runs", action="store_const", const=True, help="for variance: FILE has candidate runs")
    add("--prior", type=_amount, metavar="P", help="a design's prior information is P times I")
    add(
        "--repeats",
        type=_repeats,
        metavar="N",
        help="how often a design may use each run, or the column that says so (default: 1)",
    )
    add("--formula", type=_nonempty, help="a design's model in FILE's factors: 'a * b + I(t**2)'")
    add("--done", type=_nonempty, metavar="FILE", help="a design's runs that were made already")
    _add_dialect_flags(add, "done-")


def _add_evaluate_flags(add: AddArgument) -> None:
    add("--selected", **_LIST, help="the variables in the subset")
    add("-s", type=_size_range, metavar="N", help="the size that it should have (default: its own)")


def _add_scaling(add: AddArgument) -> None:
    names = ("none", "ordinary", "generalized", "double")
    add("--scaling", choices=names, help="default: generalized")


def _add_relaxation(add: AddArgument, purpose: str) -> None:
    add(
        "--relaxation",
        type=_relaxation,
        metavar="NAME",
        help=f"{purpose}: linx, cluster, natural or spectral; ddfact, augmented, nlp or bqp, each "
        "also with -comp; several joined by commas, to mix them; or best",
    )


def _add_bounding_flags(add: AddArgument) -> None:
    _add_relaxation(add, "the bound (default: linx, or natural for a design or a variance)")
    _add_scaling(add)
    add("--solver", metavar="NAME", help="newton, cyipopt, slsqp, trust-constr, scs or Pyomo's")
    add("--method", choices=("auto", "resolve", "saddle"), help="how the scaling is optimised")
    add("--tol", type=_positive, help="absolute accuracy (default: 1e-6)")


def _add_worker_and_seed_flags(add: AddArgument) -> None:
    add("--workers", type=_positive_int, metavar="N", help="local processes (default: 1)")
    add(
        "--scheduler", type=_nonempty, metavar="ADDRESS", help="a Dask scheduler to work on instead"
    )
    add("--seed", type=_count, help="for the heuristics (default: 0)")


def _add_solve_flags(add: AddArgument) -> None:
    """Declare the flags of the ``solve`` command."""
    _add_size(add)
    add("--heuristic", **_SWITCH, help="find a good subset quickly, without a proof")
    add("--gap", type=_amount, help="what counts as optimal; relative for variance (default: 1e-6)")
    _add_worker_and_seed_flags(add)
    add("--checkpoint", type=_nonempty, metavar="FILE", help="save the search here, and resume it")
    add("--checkpoint-interval", type=_amount, metavar="SECONDS", help="default: 10")
    add("--work-limit", type=_amount, metavar="UNITS", help="like seconds, but repeatable")
    add("--memory-limit", type=_positive, metavar="GB", help="for tables and nodes (default: 4)")
    add("--node-limit", type=_count, metavar="N", help="the most nodes to process")
    _add_relaxation(add, "search with this bound alone")
    _add_scaling(add)
    add(
        "--mip-solver",
        type=_nonempty,
        metavar="NAME",
        help="a Pyomo solver to search with, as scip",
    )
    add("--tee", **_SWITCH, help="log the search and its methods on standard error")


def _add_bound_flags(add: AddArgument) -> None:
    _add_size(add)
    _add_bounding_flags(add)
    add("--max-iter", type=_count, metavar="N", help="the most iterations")


def _add_fix_flags(add: AddArgument) -> None:
    _add_size(add)
    _add_relaxation(add, "fix by this bound alone")
    _add_scaling(add)
    add("--incumbent", type=float, metavar="VALUE", help="a value that some subset attains")
    add("--probing", action=BooleanOptionalAction, help="bound both values of each variable")


def _add_sweep_flags(add: AddArgument) -> None:
    add("-s", type=_sizes, required=True, metavar="SIZES", help="3,5,8 or FIRST:LAST[:STEP]")
    add("--exact", **_SWITCH, help="prove each optimum")
    _add_bounding_flags(add)
    _add_worker_and_seed_flags(add)


def _add_result_flags(command: ArgumentParser, name: str) -> None:
    add = command.add_argument_group("results").add_argument
    add("--json", **_SWITCH, help="print JSON instead of text")
    add(
        "--output",
        type=_nonempty,
        metavar="FILE",
        help="also save: .json, .csv, .tsv, .xlsx, .txt, .geojson or .gpkg",
    )
    add("--plot", type=_nonempty, metavar="FILE", help="draw: .png, .pdf or .svg")
    if name in ("solve", "evaluate"):
        purpose = "save a design's runs in random order: .csv, .tsv or .xlsx"
        add("--run-sheet", type=_nonempty, metavar="FILE", help=purpose)
    if name not in ("fix", "evaluate"):
        add("--progress", action=BooleanOptionalAction, help="default: long runs on a terminal")


def _add_dialect_flags(add: AddArgument, prefix: str = "") -> None:
    """Declare the flags on how a file is written. A prefix such as "sites-" names another file."""
    add(f"--{prefix}member", type=_nonempty, metavar="NAME", help="the file within a zip archive")
    add(f"--{prefix}sheet", metavar="NAME", help="its worksheet")
    add(f"--{prefix}encoding", type=_nonempty, metavar="NAME", help="its encoding, such as cp1252")
    add(f"--{prefix}decimal", choices=(".", ","), metavar="MARK", help="its decimal mark: . or ,")


def _add_table_flags(add: AddArgument, prefix: str = "") -> None:
    """Declare the flags on a table's layout. A prefix such as "sites-" names another file."""
    add(f"--{prefix}columns", **_LIST, help="those with the readings, or with the coordinates")
    add(
        f"--{prefix}label", metavar="COLUMN", help="the one with the labels, if each site has a row"
    )
    add(f"--{prefix}header", action=BooleanOptionalAction, help="is the first row one?")
    add(
        f"--{prefix}table",
        type=_positive_int,
        metavar="N",
        help="which of several, one below another",
    )
    if prefix:
        add(f"--{prefix}variable", metavar="NAME", help="its array, in a .mat, .npz or netCDF file")


def _add_constraint_flags(command: ArgumentParser) -> None:
    add = command.add_argument_group("side constraints").add_argument
    add("--include", **_LIST, help="variables that must be chosen")
    add("--exclude", **_LIST, help="variables that must not be chosen")
    add("--min-distance", type=_amount, metavar="D", help="between chosen sites; km if geographic")
    add(
        "--constraints",
        type=_nonempty,
        metavar="FILE",
        help="a table, or a .mat or .npz of A and b",
    )
    _add_dialect_flags(add, "constraints-")
    _add_region_flags(add, "avoid", "polygons in which to predict, but not to choose sites")


def _add_region_flags(add: AddArgument, flag: str, purpose: str) -> None:
    add(f"--{flag}", type=_nonempty, metavar="FILE", help=purpose)
    add(f"--{flag}-member", type=_nonempty, metavar="NAME", help="the file within a zip archive")
    add(f"--{flag}-table", type=_positive_int, metavar="N", help="which of its layers")


def _add_siting_flags(command: ArgumentParser, name: str) -> None:
    """Declare the flags for adding stations, and ``--holdout`` if the command ``name`` takes it."""
    add = command.add_argument_group(
        "adding stations",
        "With --observations and --sites, fit a kernel, keep the stations, and choose s new sites. "
        "The defaults are then --criterion variance, and a time limit of a minute.",
    ).add_argument
    add("--grid", type=_positive, metavar="SPACING", help="candidates on a grid; km if geographic")
    _add_region_flags(add, "within", "polygons to stay in (default: the stations' hull)")
    add("--close", type=_positive_int, metavar="K", help="also close K of the stations")
    add("--anisotropic", **_SWITCH, help="fit the direction in which correlation reaches farthest")
    columns = {**_LIST, "metavar": "COLUMN"}
    add("--trend", **columns, help="the mean is linear in these columns of the sites")
    add(
        "--noise", type=_noise, metavar="COLUMN", help="each sensor's noise variance, or one number"
    )
    rasters = {**_LIST, "type": _raster, "metavar": "NAME=FILE"}
    add("--raster", **rasters, help="a column for --trend, --weights or --noise, from a GeoTIFF")
    add(
        "--candidates", type=_nonempty, metavar="FILE", help="a table with a row for each candidate"
    )
    _add_dialect_flags(add, "candidates-")
    _add_table_flags(add, "candidates-")
    if name in ("solve", "evaluate", "sweep"):
        add = command.add_argument_group("testing the choice on other readings").add_argument
        add("--holdout", type=_nonempty, metavar="FILE", help="readings to predict from the chosen")
        _add_dialect_flags(add, "holdout-")
        _add_table_flags(add, "holdout-")


def _add_main_file_flags(command: ArgumentParser, computes: bool = True) -> None:
    """Declare the flags that say what FILE holds and how to read it, and those of ``--sites``.

    Unless the command ``computes``, the flags that only shape the covariance are left out.
    """
    group = command.add_argument_group("reading FILE")
    either = group.add_mutually_exclusive_group().add_argument
    either("--observations", **_SWITCH, help="it has readings, with a column for each variable")
    either("--coordinates", **_SWITCH, help="it has coordinates, with a row for each site")
    _add_dialect_flags(group.add_argument)
    add = group.add_argument
    add("--variable", metavar="NAME", help="the array in a .mat, .npz or netCDF file")
    if computes:
        add("--nugget", type=float, help="the variance of independent noise (default: 0)")

    add = command.add_argument_group("for a covariance matrix").add_argument
    add("--repair", **_SWITCH, help="mend what printed rounding did to it")
    add("--nearest", **_SWITCH, help="if it is indefinite, take the nearest covariance")
    add("--triangle", choices=("lower", "upper"), help="only this half is given")

    _add_table_flags(
        command.add_argument_group("with --observations or --coordinates").add_argument
    )

    add = command.add_argument_group("with --observations").add_argument
    add("--long", type=_names, metavar="TIME,SITE,VALUE", help="the columns of a long table")
    add("--transpose", action=BooleanOptionalAction, help="does each station have a row?")
    add("--missing", nargs="+", action="extend", metavar="CODE", help="numbers and words for gaps")
    add("--no-missing", **_SWITCH, help="no number is a code for a gap, but those of --missing")
    pairs = {**_LIST, "type": _replacement, "metavar": "CELL=NUMBER"}
    add("--replace", **pairs, help="what a code stands for, as with T=0 or --replace=-7=0")
    add("--marks", type=_nonempty, metavar="SIGNS", help="ignore these beside a number, as in 1.5*")
    add("--match-labels", action=BooleanOptionalAction, help="are AB01 and ab01 one site?")
    rows = {**_LIST, "type": _condition, "metavar": "COLUMN=VALUE"}
    add("--where", **rows, help="keep only these rows, as with parameter=no2")
    add(
        "--every",
        type=_nonempty,
        metavar="PERIOD",
        help="take means over 10min, 1h, 1D, 1W, 1M or 1Y",
    )
    add("--log", **_SWITCH, help="take the readings' logarithms")
    seasons = "month", "weekday", "hour"
    add("--season", choices=seasons, help="remove each station's mean for each of these")
    if computes:
        _add_estimation_flags(add)

    add = command.add_argument_group(
        "with --coordinates; in a fit, they hold a parameter"
    ).add_argument
    if computes:
        _add_kernel_flags(add)
    add("--geographic", action=BooleanOptionalAction, help="degrees? By default, names decide")
    add("--crs", type=_nonempty, metavar="CODE", help="of files that name none, as EPSG:25832")

    add = command.add_argument_group(
        "coordinates for --min-distance, the map and the table"
    ).add_argument
    add("--sites", type=_nonempty, metavar="FILE", help="a table with a row for each variable")
    _add_dialect_flags(add, "sites-")
    _add_table_flags(add, "sites-")


def _add_estimation_flags(add: AddArgument) -> None:
    add("--gaps", choices=("em", "complete", "pairwise", "mean"), help="default: em")
    add("--standardize", **_SWITCH, help="use correlations")
    add(
        "--rank",
        type=_positive_int,
        metavar="R",
        help="keep R principal components; for many stations",
    )
    add(
        "--shrinkage",
        type=lambda text: text if text == "auto" else _fraction(text),
        metavar="WEIGHT",
        help="from 0 to 1, or auto",
    )


def _add_kernel_flags(add: AddArgument) -> None:
    add("--length-scale", type=float, metavar="LENGTH", help="required; in km if geographic")
    add("--kernel", metavar="NAME", help="matern (default), exponential or gaussian")
    add("--nu", type=float, help="the Matern kernel's smoothness (default: 1.5)")
    add("--variance", type=float, help="default: 1")
