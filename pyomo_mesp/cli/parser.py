"""Declaring and parsing the command's flags.

A flag that is not given stays None, so that the library's default applies. FILE is the command's
main input file. To *add stations* is to change an existing network, with ``--grid``,
``--candidates`` or ``--close``. This module imports no numerical library, so that ``--help`` is
quick.
"""

from argparse import ArgumentParser, BooleanOptionalAction
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

from pyomo_mesp import __version__
from pyomo_mesp.cli import flag_values as values
from pyomo_mesp.cli.arguments import Arguments
from pyomo_mesp.cli.criteria import A_OPTIMAL, CRITERION_INPUTS
from pyomo_mesp.cli.flag_checks import check_flags
from pyomo_mesp.support.errors import InvalidInputError


class ParserParams:
    """The defaults that the command sets itself.

    Attributes:
        adding_stations_seconds: The time limit when adding stations, if the user gives neither a
            time limit nor a work limit. A sweep divides it among its sizes. A proof is seldom
            within reach among the many cells of a grid.
    """

    adding_stations_seconds = 60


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


def parse(argv: Sequence[str] | None) -> Arguments:
    """Parse and check the command line, and fill in the defaults for adding stations."""
    args = Arguments(_build().parse_args(argv))
    if args.command in ("solve", "bound", "fix") and args.s is None and args.close:
        args.s = 0
    if args.trend is not None:
        args.trend = [name for word in args.trend for name in values.name_list(word)]
    if args.adds_stations:
        args.criterion = args.criterion or "variance"
        if args.time_limit is None and args.work_limit is None:
            # A sweep's time limit applies to each size, so the total is divided among the sizes.
            args.time_limit = ParserParams.adding_stations_seconds / (
                sum(map(len, args.s)) if args.command == "sweep" else 1
            )
    check_flags(args)
    return args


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
            "file", type=values.nonempty, metavar="FILE", help="a covariance, by default"
        )
        more = "further files, with --observations"
        command.add_argument(
            "more", nargs="*", default=[], type=values.nonempty, metavar="...", help=more
        )
        declare(command.add_argument)
        if name != "evaluate":
            command.add_argument(
                "--time-limit", type=values.amount, metavar="SECONDS", help=_time_limit_help(name)
            )
        _add_criterion_flags(command)
        _add_result_flags(command, name)
        _add_constraint_flags(command)
        _add_siting_flags(command, name)
        _add_main_file_flags(command)
    _add_inspect_command(commands.add_parser)
    demo = commands.add_parser("demo", help="design a synthetic monitoring network")
    demo.add_argument(
        "--plot", type=values.nonempty, metavar="FILE", help="draw it: .png, .pdf or .svg"
    )
    return parser


def _add_inspect_command(add_parser: Callable[..., ArgumentParser]) -> None:
    """Declare the ``inspect`` command, which has only the flags on how to read the files."""
    purpose = "show how FILE is read, and stop"
    usage = "%(prog)s FILE ... [options]"
    command = add_parser("inspect", help=purpose, description=purpose, usage=usage)
    add = command.add_argument
    add("file", type=values.nonempty, metavar="FILE", help="a covariance, by default")
    more = "further files, with --observations"
    add("more", nargs="*", default=[], type=values.nonempty, metavar="...", help=more)
    _add_main_file_flags(command, computes=False)
    add = command.add_argument_group("for the candidate runs of a design").add_argument
    designs = [name for name, entry in CRITERION_INPUTS.items() if entry.data == "candidates"]
    add("--criterion", choices=[*designs, A_OPTIMAL], help="says that FILE has candidate runs")
    add("--formula", type=values.nonempty, help="the model in FILE's factors")
    add("--repeats", type=values.nonempty, metavar="COLUMN", help="the one that limits the repeats")


def _time_limit_help(command: str) -> str:
    return "for each size" if command == "sweep" else "then report what is known so far"


# The add_argument method of a parser, or of one of its groups of flags.
AddArgument = Callable[..., Any]


def _add_size(add: AddArgument) -> None:
    purpose = "how many variables to choose; with LEAST:MOST or any, as many as is best"
    add("-s", type=values.size_range, metavar="N", help=purpose)


def _add_criterion_flags(command: ArgumentParser) -> None:
    """Declare ``--criterion`` and the criteria's options."""
    add = command.add_argument_group("what to optimise").add_argument
    add("--criterion", choices=(*CRITERION_INPUTS, A_OPTIMAL), help="default: entropy")
    add("--targets", **_LIST, help="what to learn about or predict (default: all that can be)")
    add(
        "--weights",
        type=values.nonempty,
        metavar="COLUMN",
        help="how much each site's variance counts",
    )
    add("--runs", action="store_const", const=True, help="for variance: FILE has candidate runs")
    add(
        "--prior", type=values.amount, metavar="P", help="a design's prior information is P times I"
    )
    add(
        "--repeats",
        type=values.repeats,
        metavar="N",
        help="how often a design may use each run, or the column that says so (default: 1)",
    )
    add(
        "--formula",
        type=values.nonempty,
        help="a design's model in FILE's factors: 'a * b + I(t**2)'",
    )
    add(
        "--done",
        type=values.nonempty,
        metavar="FILE",
        help="a design's runs that were made already",
    )
    _add_dialect_flags(add, "done-")


def _add_evaluate_flags(add: AddArgument) -> None:
    add("--selected", **_LIST, help="the variables in the subset")
    add(
        "-s",
        type=values.size_range,
        metavar="N",
        help="the size that it should have (default: its own)",
    )


def _add_scaling(add: AddArgument) -> None:
    names = ("none", "ordinary", "generalized", "double")
    add("--scaling", choices=names, help="default: generalized")


def _add_relaxation(add: AddArgument, purpose: str) -> None:
    add(
        "--relaxation",
        type=values.relaxation,
        metavar="NAME",
        help=f"{purpose}: linx, cluster, natural or spectral; ddfact, augmented, nlp or bqp, each "
        "also with -comp; several joined by commas, to mix them; or best",
    )


def _add_bounding_flags(add: AddArgument) -> None:
    _add_relaxation(add, "the bound (default: linx, or natural for a design or a variance)")
    _add_scaling(add)
    add("--solver", metavar="NAME", help="newton, cyipopt, slsqp, trust-constr, scs or Pyomo's")
    add("--method", choices=("auto", "resolve", "saddle"), help="how the scaling is optimised")
    add("--tol", type=values.positive, help="accuracy; relative for variance (default: 1e-6)")


def _add_worker_and_seed_flags(add: AddArgument) -> None:
    add("--workers", type=values.positive_int, metavar="N", help="local processes (default: 1)")
    add(
        "--scheduler",
        type=values.nonempty,
        metavar="ADDRESS",
        help="a Dask scheduler to work on instead",
    )
    add("--seed", type=values.count, help="for the heuristics (default: 0)")


def _add_solve_flags(add: AddArgument) -> None:
    """Declare the flags of the ``solve`` command."""
    _add_size(add)
    add("--heuristic", **_SWITCH, help="find a good subset quickly, without a proof")
    add(
        "--gap",
        type=values.amount,
        help="what counts as optimal; relative for variance (default: 1e-6)",
    )
    _add_worker_and_seed_flags(add)
    add(
        "--checkpoint",
        type=values.nonempty,
        metavar="FILE",
        help="save the search here, and resume it",
    )
    add("--checkpoint-interval", type=values.amount, metavar="SECONDS", help="default: 10")
    add("--work-limit", type=values.amount, metavar="UNITS", help="like seconds, but repeatable")
    add(
        "--memory-limit",
        type=values.positive,
        metavar="GB",
        help="for tables and nodes (default: 4)",
    )
    add("--node-limit", type=values.count, metavar="N", help="the most nodes to process")
    _add_relaxation(add, "search with this bound alone")
    _add_scaling(add)
    add(
        "--mip-solver",
        type=values.nonempty,
        metavar="NAME",
        help="a Pyomo solver to search with, as scip",
    )
    add("--tee", **_SWITCH, help="log the search and its methods on standard error")


def _add_bound_flags(add: AddArgument) -> None:
    _add_size(add)
    _add_bounding_flags(add)
    add("--max-iter", type=values.count, metavar="N", help="the most iterations")


def _add_fix_flags(add: AddArgument) -> None:
    _add_size(add)
    _add_relaxation(add, "fix by this bound alone")
    _add_scaling(add)
    add("--incumbent", type=float, metavar="VALUE", help="a value that some subset attains")
    add("--probing", action=BooleanOptionalAction, help="bound both values of each variable")


def _add_sweep_flags(add: AddArgument) -> None:
    add("-s", type=values.sizes, required=True, metavar="SIZES", help="3,5,8 or FIRST:LAST[:STEP]")
    add("--exact", **_SWITCH, help="prove each optimum")
    _add_bounding_flags(add)
    _add_worker_and_seed_flags(add)


def _add_result_flags(command: ArgumentParser, name: str) -> None:
    add = command.add_argument_group("results").add_argument
    add("--json", **_SWITCH, help="print JSON instead of text")
    add(
        "--output",
        type=values.nonempty,
        metavar="FILE",
        help="also save: .json, .csv, .tsv, .xlsx, .txt, .geojson or .gpkg",
    )
    add("--plot", type=values.nonempty, metavar="FILE", help="draw: .png, .pdf or .svg")
    if name in ("solve", "evaluate"):
        purpose = "save a design's runs in random order: .csv, .tsv or .xlsx"
        add("--run-sheet", type=values.nonempty, metavar="FILE", help=purpose)
    if name not in ("fix", "evaluate"):
        add("--progress", action=BooleanOptionalAction, help="default: long runs on a terminal")


def _add_dialect_flags(add: AddArgument, prefix: str = "") -> None:
    """Declare the flags on how a file is written. A prefix such as "sites-" names another file."""
    add(
        f"--{prefix}member",
        type=values.nonempty,
        metavar="NAME",
        help="the file within a zip archive",
    )
    add(f"--{prefix}sheet", metavar="NAME", help="its worksheet")
    add(
        f"--{prefix}encoding",
        type=values.nonempty,
        metavar="NAME",
        help="its encoding, such as cp1252",
    )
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
        type=values.positive_int,
        metavar="N",
        help="which of several, one below another",
    )
    if prefix:
        add(f"--{prefix}variable", metavar="NAME", help="its array, in a .mat, .npz or netCDF file")


def _add_constraint_flags(command: ArgumentParser) -> None:
    add = command.add_argument_group("side constraints").add_argument
    add("--include", **_LIST, help="variables that must be chosen")
    add("--exclude", **_LIST, help="variables that must not be chosen")
    add(
        "--min-distance",
        type=values.amount,
        metavar="D",
        help="between chosen sites; km if geographic",
    )
    add(
        "--constraints",
        type=values.nonempty,
        metavar="FILE",
        help="a table, or a .mat or .npz of A and b",
    )
    _add_dialect_flags(add, "constraints-")
    _add_region_flags(add, "avoid", "polygons in which to predict, but not to choose sites")


def _add_region_flags(add: AddArgument, flag: str, purpose: str) -> None:
    add(f"--{flag}", type=values.nonempty, metavar="FILE", help=purpose)
    add(
        f"--{flag}-member",
        type=values.nonempty,
        metavar="NAME",
        help="the file within a zip archive",
    )
    add(f"--{flag}-table", type=values.positive_int, metavar="N", help="which of its layers")


def _add_siting_flags(command: ArgumentParser, name: str) -> None:
    """Declare the flags for adding stations, and ``--holdout`` if the command ``name`` takes it."""
    add = command.add_argument_group(
        "adding stations",
        "With --observations and --sites, fit a kernel, keep the stations, and choose s new sites. "
        "The defaults are then --criterion variance, and a time limit of a minute.",
    ).add_argument
    add(
        "--grid",
        type=values.positive,
        metavar="SPACING",
        help="candidates on a grid; km if geographic",
    )
    _add_region_flags(add, "within", "polygons to stay in (default: the stations' hull)")
    add("--close", type=values.positive_int, metavar="K", help="also close K of the stations")
    add("--anisotropic", **_SWITCH, help="fit the direction in which correlation reaches farthest")
    columns = {**_LIST, "metavar": "COLUMN"}
    add("--trend", **columns, help="the mean is linear in these columns of the sites")
    add(
        "--noise",
        type=values.noise,
        metavar="COLUMN",
        help="each sensor's noise variance, or one number",
    )
    rasters = {**_LIST, "type": values.raster, "metavar": "NAME=FILE"}
    add("--raster", **rasters, help="a column for --trend, --weights or --noise, from a GeoTIFF")
    add(
        "--candidates",
        type=values.nonempty,
        metavar="FILE",
        help="a table with a row for each candidate",
    )
    _add_dialect_flags(add, "candidates-")
    _add_table_flags(add, "candidates-")
    if name in ("solve", "evaluate", "sweep"):
        add = command.add_argument_group("testing the choice on other readings").add_argument
        add(
            "--holdout",
            type=values.nonempty,
            metavar="FILE",
            help="readings to predict from the chosen",
        )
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
    add(
        "--long",
        type=values.name_list,
        metavar="TIME,SITE,VALUE",
        help="the columns of a long table",
    )
    add("--transpose", action=BooleanOptionalAction, help="does each station have a row?")
    add("--missing", nargs="+", action="extend", metavar="CODE", help="numbers and words for gaps")
    add("--no-missing", **_SWITCH, help="no number is a code for a gap, but those of --missing")
    pairs = {**_LIST, "type": values.replacement, "metavar": "CELL=NUMBER"}
    add("--replace", **pairs, help="what a code stands for, as with T=0 or --replace=-7=0")
    add(
        "--marks",
        type=values.nonempty,
        metavar="SIGNS",
        help="ignore these beside a number, as in 1.5*",
    )
    add("--match-labels", action=BooleanOptionalAction, help="are AB01 and ab01 one site?")
    rows = {**_LIST, "type": values.condition, "metavar": "COLUMN=VALUE"}
    add("--where", **rows, help="keep only these rows, as with parameter=no2")
    add(
        "--every",
        type=values.nonempty,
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
    add(
        "--crs", type=values.nonempty, metavar="CODE", help="of files that name none, as EPSG:25832"
    )

    add = command.add_argument_group(
        "coordinates for --min-distance, the map and the table"
    ).add_argument
    add(
        "--sites", type=values.nonempty, metavar="FILE", help="a table with a row for each variable"
    )
    _add_dialect_flags(add, "sites-")
    _add_table_flags(add, "sites-")


def _add_estimation_flags(add: AddArgument) -> None:
    add("--gaps", choices=("em", "complete", "pairwise", "mean"), help="default: em")
    add("--standardize", **_SWITCH, help="use correlations")
    add(
        "--rank",
        type=values.positive_int,
        metavar="R",
        help="keep R principal components; for many stations",
    )
    add(
        "--shrinkage",
        type=lambda text: text if text == "auto" else values.fraction(text),
        metavar="WEIGHT",
        help="from 0 to 1, or auto",
    )


def _add_kernel_flags(add: AddArgument) -> None:
    add("--length-scale", type=float, metavar="LENGTH", help="required; in km if geographic")
    add("--kernel", metavar="NAME", help="matern (default), exponential or gaussian")
    add("--nu", type=float, help="the Matern kernel's smoothness (default: 1.5)")
    add("--variance", type=float, help="default: 1")
