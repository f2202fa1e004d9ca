"""The flags. Those that are not given stay None, so that the library's defaults apply."""

import csv
import math
import re
from argparse import ArgumentParser, ArgumentTypeError, BooleanOptionalAction, Namespace
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NoReturn

from pyomo_mesp import __version__
from pyomo_mesp.cli.criteria import CRITERION_INPUTS, CriterionInput
from pyomo_mesp.support.errors import InvalidInputError

DIALECT = ("member", "sheet", "encoding", "decimal")
TABLE = ("header", "table", "columns", "label")
MATRIX = ("repair", "nearest", "triangle")
ESTIMATION = ("standardize", "shrinkage", "gaps", "rank")
OBSERVATIONS = (*ESTIMATION, "missing", "long", "transpose")
DOWNLOADS = ("where", "every", "no_missing")
KERNEL = ("kernel", "length_scale", "nu", "variance")
BOUNDING = ("relaxation", "scaling", "solver", "method")
ROUTE = ("mip_solver", "relaxation", "scaling")
SEARCH = (
    *ROUTE,
    "gap",
    "node_limit",
    "workers",
    "checkpoint",
    "checkpoint_interval",
    "tee",
    "progress",
)

# Among the cells of a grid, a proof is seldom in reach.
_SITING_SECONDS = 60

_SWITCH: dict[str, Any] = {"action": "store_true", "default": None}
_LIST: dict[str, Any] = {"nargs": "+", "action": "extend", "metavar": "LABEL"}


class _Parser(ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        # An abbreviation that works today would break when a flag is added.
        super().__init__(**settings, allow_abbrev=False)

    def error(self, message: str) -> NoReturn:
        raise InvalidInputError(f"{message[:1].upper()}{message[1:]}. See {self.prog} --help.")


class Arguments(Namespace):
    """The parsed flags. A flag that the command does not have counts as not given."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return None

    def __init__(self, parsed: Namespace) -> None:
        super().__init__(**vars(parsed))
        self.files = [self.file, *self.more] if self.file else []

    @property
    def criterion_name(self) -> str:
        """The criterion that is meant, given whether the flags speak of a design's runs."""
        name = self.criterion or "entropy"
        on_runs = CRITERION_INPUTS[name].on_runs
        return on_runs if on_runs and self.given("runs", "prior", "repeats", "formula") else name

    @property
    def entry(self) -> CriterionInput:
        """The input that the criterion takes."""
        return CRITERION_INPUTS[self.criterion_name]

    @property
    def adds_stations(self) -> bool:
        return self.candidates is not None or self.grid is not None

    def given(self, *names: str, prefix: str = "") -> dict[str, Any]:
        """These flags as keyword arguments, without the absent ones."""
        found = {name: getattr(self, prefix + name) for name in names}
        return {name: value for name, value in found.items() if value is not None}


def parse(argv: Sequence[str] | None) -> Arguments:
    args = Arguments(_build().parse_args(argv))
    if args.adds_stations:
        args.criterion = args.criterion or "variance"
        if args.time_limit is None and args.work_limit is None:
            # A sweep's limit is for each size.
            args.time_limit = _SITING_SECONDS / (
                sum(map(len, args.s)) if args.command == "sweep" else 1
            )
    _check(args)
    return args


def _criteria_with(option: str) -> str:
    return " or ".join(name for name, entry in CRITERION_INPUTS.items() if option in entry.options)


def _check(args: Arguments) -> None:
    """Refuse flags that would be ignored."""
    if args.more and not args.observations:
        raise InvalidInputError(
            f"Unrecognized arguments: {' '.join(args.more)}. Only --observations takes "
            "several files."
        )
    placed = args.coordinates or args.sites
    design = args.entry.data == "candidates"
    for names, usable, cause in (
        *_siting_checks(args),
        *(
            ([name], name in args.entry.options, f"needs --criterion {_criteria_with(name)}")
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
        (MATRIX, not (args.observations or args.coordinates), "is only for a covariance matrix"),
        (ESTIMATION, args.observations, "needs --observations"),
        ([*OBSERVATIONS, *DOWNLOADS], args.observations or args.holdout, "needs --observations"),
        (
            TABLE,
            args.observations or args.coordinates or design,
            "needs --observations or --coordinates",
        ),
        (["variable"], not args.coordinates, "does not go with --coordinates"),
        (["min_distance"], placed, "needs --coordinates or --sites"),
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
        (["coordinates"], args.length_scale is not None, "needs --length-scale"),
        (["geographic"], placed, "needs --coordinates or --sites"),
        (
            ["plot"],
            placed or args.command not in ("fix", "evaluate"),
            "needs --coordinates or --sites for its map",
        ),
        ([f"constraints_{name}" for name in DIALECT], args.constraints, "needs --constraints"),
        ([f"sites_{name}" for name in (*DIALECT, *TABLE)], args.sites, "needs --sites"),
        (
            ["sites"],
            args.command != "sweep" or args.min_distance is not None or args.adds_stations,
            "needs --min-distance",
        ),
        (["checkpoint_interval"], args.checkpoint, "needs --checkpoint"),
        (["workers"], not args.scheduler, "does not go with --scheduler"),
        ([*SEARCH[:-1], "scheduler"], not args.heuristic, "does not go with --heuristic"),
        (BOUNDING, not args.exact, "does not go with --exact"),
    ):
        if not usable and (name := next(iter(args.given(*names)), None)):
            raise InvalidInputError(f"--{name.replace('_', '-')} {cause}.")


def _siting_checks(args: Arguments) -> list[tuple[Sequence[str], Any, str]]:
    aimed = "targets" in args.entry.options and not args.targets
    return [
        (
            ["grid", "candidates"],
            args.observations and args.sites,
            "needs --observations and --sites",
        ),
        (["within"], args.adds_stations, "needs --grid or --candidates"),
        (
            ["grid", "candidates", "holdout"],
            args.entry.data != "candidates",
            "does not go with a design, which has no covariance",
        ),
        (
            ["grid"],
            aimed or not args.candidates,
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
                [f"{flag}_{name}" for name in (*DIALECT, *TABLE)],
                getattr(args, flag),
                f"needs --{flag}",
            )
            for flag in ("candidates", "holdout")
        ),
    ]


def _number(kind: type, least: float, wanted: str) -> Callable[[str], Any]:
    def convert(text: str) -> Any:
        with suppress(ValueError):
            if least <= (value := kind(text)) < math.inf:
                return value
        raise ArgumentTypeError(f"expected {wanted}, not {text!r}")

    return convert


_count = _number(int, 0, "a whole number, 0 or more")
_natural = _number(int, 1, "a whole number, 1 or more")
_amount = _number(float, 0, "a number, 0 or more")
_positive = _number(float, math.ulp(0), "a positive number")
_fraction = _number(float, 0, "auto, or a number from 0 to 1")


def _word(text: str) -> str:
    # An unset shell variable gives an empty one, which must not pass for "not given".
    if not text.strip():
        raise ArgumentTypeError("it is empty")
    return text


def _repeats(text: str) -> int | str:
    """What is not a number is the name of a column."""
    return _natural(text) if re.fullmatch(r"[-+.,\d\s]*", text) else text


def _sizes(text: str) -> list[range]:
    """``3,5,8`` or ``5:40:5``, which includes 40. Ranges stay lazy, as they may be huge."""
    ranges = []
    for part in text.split(","):
        found = re.fullmatch(r"(\d{1,18})(?::(\d{1,18})(?::(0*[1-9]\d{0,17}))?)?", part.strip())
        if not found or int(found[2] or found[1]) < int(found[1]):
            raise ArgumentTypeError(f"expected sizes such as 3,5,8 or 5:40:5, not {text!r}")
        ranges.append(range(int(found[1]), int(found[2] or found[1]) + 1, int(found[3] or 1)))
    return ranges


def _size_range(text: str) -> int | tuple[int, int | None]:
    if found := re.fullmatch(r"(\d{0,18}):(\d{0,18})|any", text.strip()):
        return int(found[1] or 0), int(found[2]) if found[2] else None
    return _natural(text)


def _names(text: str) -> list[str]:
    """Joined by commas. One that holds a comma is in double quotes."""
    return [name.strip() for name in next(csv.reader([text], skipinitialspace=True), [])]


def _condition(text: str) -> tuple[str, str]:
    column, equals, value = text.partition("=")
    if not equals:
        raise ArgumentTypeError(f"expected COLUMN=VALUE, not {text!r}")
    return column.strip(), value


def _relaxation(text: str) -> str | list[str]:
    return re.split("[,+]", text) if re.search("[,+]", text) else text


def _build() -> ArgumentParser:
    parser = _Parser(
        prog="pyomo-mesp",
        description="Choose the s variables whose covariance has the largest determinant.",
        epilog="Try: pyomo-mesp demo. Each command has its own --help.",
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, purpose, declare in (
        ("solve", "find the best subset, and prove it", _solve),
        ("bound", "bound the best value", _bound),
        ("fix", "find variables that are certainly in or out", _fix),
        ("sweep", "find a subset and a bound for each of many sizes", _sweep),
        ("evaluate", "judge a subset of your own", _evaluate),
    ):
        needed = {"sweep": "-s SIZES", "evaluate": "--selected LABEL ..."}.get(name, "-s N")
        usage = f"%(prog)s FILE {needed} [options]"
        command = commands.add_parser(name, help=purpose, description=purpose, usage=usage)
        command.add_argument("file", type=_word, metavar="FILE", help="a covariance, by default")
        more = "further files, with --observations"
        command.add_argument("more", nargs="*", default=[], type=_word, metavar="...", help=more)
        declare(command.add_argument)
        if name != "evaluate":
            command.add_argument("--time-limit", type=_amount, metavar="SECONDS", help=_limit(name))
        _criteria(command)
        _results(command, name)
        _constraints(command)
        _siting(command, name)
        _sources(command)
    demo = commands.add_parser("demo", help="design a synthetic monitoring network")
    demo.add_argument("--plot", type=_word, metavar="FILE", help="draw it: .png, .pdf or .svg")
    return parser


def _limit(command: str) -> str:
    return "for each size" if command == "sweep" else "then report what is known so far"


Add = Callable[..., Any]


def _size(add: Add) -> None:
    purpose = "how many variables to choose; with LEAST:MOST or any, as many as is best"
    add("-s", type=_size_range, required=True, metavar="N", help=purpose)


def _criteria(command: ArgumentParser) -> None:
    add = command.add_argument_group("what to optimise").add_argument
    add("--criterion", choices=tuple(CRITERION_INPUTS), help="default: entropy")
    add("--targets", **_LIST, help="what to learn about or predict (default: all that can be)")
    add("--runs", action="store_const", const=True, help="for variance: FILE has candidate runs")
    add("--prior", type=_amount, metavar="P", help="a design's prior information is P times I")
    add(
        "--repeats",
        type=_repeats,
        metavar="N",
        help="how often a design may use each run, or the column that says so (default: 1)",
    )
    add("--formula", type=_word, help="a design's model in FILE's factors: 'a * b + I(t**2)'")


def _evaluate(add: Add) -> None:
    add("--selected", **_LIST, required=True, help="the variables in the subset")
    add("-s", type=_size_range, metavar="N", help="the size that it should have (default: its own)")


def _scaling(add: Add) -> None:
    names = ("none", "ordinary", "generalized", "double")
    add("--scaling", choices=names, help="default: generalized")


def _relaxation_flag(add: Add, purpose: str) -> None:
    add(
        "--relaxation",
        type=_relaxation,
        metavar="NAME",
        help=f"{purpose}: linx, cluster, natural or spectral; ddfact, augmented, nlp or bqp, each "
        "also with -comp; several joined by commas, to mix them; or best",
    )


def _bounding(add: Add) -> None:
    _relaxation_flag(add, "the bound (default: linx)")
    _scaling(add)
    add("--solver", metavar="NAME", help="newton, cyipopt, slsqp, trust-constr, scs or Pyomo's")
    add("--method", choices=("auto", "resolve", "saddle"), help="how the scaling is optimised")
    add("--tol", type=_positive, help="absolute accuracy (default: 1e-6)")


def _searching(add: Add) -> None:
    add("--workers", type=_natural, metavar="N", help="local processes (default: 1)")
    add("--scheduler", type=_word, metavar="ADDRESS", help="a Dask scheduler to work on instead")
    add("--seed", type=_count, help="for the heuristics (default: 0)")


def _solve(add: Add) -> None:
    _size(add)
    add("--heuristic", **_SWITCH, help="find a good subset quickly, without a proof")
    add("--gap", type=_amount, help="what counts as optimal; relative for variance (default: 1e-6)")
    _searching(add)
    add("--checkpoint", type=_word, metavar="FILE", help="save the search here, and resume it")
    add("--checkpoint-interval", type=_amount, metavar="SECONDS", help="default: 10")
    add("--work-limit", type=_amount, metavar="UNITS", help="like seconds, but repeatable")
    add("--node-limit", type=_count, metavar="N", help="the most nodes to process")
    _relaxation_flag(add, "search with this bound alone")
    _scaling(add)
    add("--mip-solver", type=_word, metavar="NAME", help="a Pyomo solver to search with, as scip")
    add("--tee", **_SWITCH, help="log the search and its methods on standard error")


def _bound(add: Add) -> None:
    _size(add)
    _bounding(add)
    add("--max-iter", type=_count, metavar="N", help="the most iterations")


def _fix(add: Add) -> None:
    _size(add)
    _relaxation_flag(add, "fix by this bound alone")
    _scaling(add)
    add("--incumbent", type=float, metavar="VALUE", help="a value that some subset attains")
    add("--probing", action=BooleanOptionalAction, help="bound both values of each variable")


def _sweep(add: Add) -> None:
    add("-s", type=_sizes, required=True, metavar="SIZES", help="3,5,8 or FIRST:LAST[:STEP]")
    add("--exact", **_SWITCH, help="prove each optimum")
    _bounding(add)
    _searching(add)


def _results(command: ArgumentParser, name: str) -> None:
    add = command.add_argument_group("results").add_argument
    add("--json", **_SWITCH, help="print JSON instead of text")
    add(
        "--output",
        type=_word,
        metavar="FILE",
        help="also save: .json, .csv, .tsv, .xlsx, .txt or .geojson",
    )
    add("--plot", type=_word, metavar="FILE", help="draw: .png, .pdf or .svg")
    if name not in ("fix", "evaluate"):
        add("--progress", action=BooleanOptionalAction, help="default: long runs on a terminal")


def _dialect(add: Add, prefix: str = "") -> None:
    add(f"--{prefix}member", type=_word, metavar="NAME", help="the file within a zip archive")
    add(f"--{prefix}sheet", metavar="NAME", help="its worksheet")
    add(f"--{prefix}encoding", type=_word, metavar="NAME", help="its encoding, such as cp1252")
    add(f"--{prefix}decimal", choices=(".", ","), metavar="MARK", help="its decimal mark: . or ,")


def _table(add: Add, prefix: str = "") -> None:
    add(f"--{prefix}columns", **_LIST, help="those with the readings, or with the coordinates")
    add(
        f"--{prefix}label", metavar="COLUMN", help="the one with the labels, if each site has a row"
    )
    add(f"--{prefix}header", action=BooleanOptionalAction, help="is the first row one?")
    add(f"--{prefix}table", type=_natural, metavar="N", help="which of several, one below another")


def _constraints(command: ArgumentParser) -> None:
    add = command.add_argument_group("side constraints").add_argument
    add("--include", **_LIST, help="variables that must be chosen")
    add("--exclude", **_LIST, help="variables that must not be chosen")
    add("--min-distance", type=_amount, metavar="D", help="between chosen sites; km if geographic")
    add("--constraints", type=_word, metavar="FILE", help="a table, or a .mat or .npz of A and b")
    _dialect(add, "constraints-")


def _siting(command: ArgumentParser, name: str) -> None:
    add = command.add_argument_group(
        "adding stations",
        "With --observations and --sites, fit a kernel, keep the stations, and choose s new sites. "
        "The defaults are then --criterion variance, and a time limit of a minute.",
    ).add_argument
    add("--grid", type=_positive, metavar="SPACING", help="candidates on a grid; km if geographic")
    add(
        "--within",
        type=_word,
        metavar="FILE",
        help="polygons to stay in (default: the stations' hull)",
    )
    add("--candidates", type=_word, metavar="FILE", help="a table with a row for each candidate")
    _dialect(add, "candidates-")
    _table(add, "candidates-")
    if name in ("solve", "evaluate", "sweep"):
        add = command.add_argument_group("testing the choice on other readings").add_argument
        add("--holdout", type=_word, metavar="FILE", help="readings to predict from the chosen")
        _dialect(add, "holdout-")
        _table(add, "holdout-")


def _sources(command: ArgumentParser) -> None:
    group = command.add_argument_group("reading FILE")
    either = group.add_mutually_exclusive_group().add_argument
    either("--observations", **_SWITCH, help="it has readings, with a column for each variable")
    either("--coordinates", **_SWITCH, help="it has coordinates, with a row for each site")
    _dialect(group.add_argument)
    add = group.add_argument
    add("--variable", metavar="NAME", help="the array in a .mat, .npz or netCDF file")
    add("--nugget", type=float, help="the variance of independent noise (default: 0)")

    add = command.add_argument_group("for a covariance matrix").add_argument
    add("--repair", **_SWITCH, help="mend what printed rounding did to it")
    add("--nearest", **_SWITCH, help="if it is indefinite, take the nearest covariance")
    add("--triangle", choices=("lower", "upper"), help="only this half is given")

    _table(command.add_argument_group("with --observations or --coordinates").add_argument)

    add = command.add_argument_group("with --observations").add_argument
    add("--long", type=_names, metavar="TIME,SITE,VALUE", help="the columns of a long table")
    add("--transpose", action=BooleanOptionalAction, help="does each station have a row?")
    add("--missing", nargs="+", action="extend", metavar="CODE", help="numbers and words for gaps")
    add("--no-missing", **_SWITCH, help="no number is a code for a gap, but those of --missing")
    rows = {**_LIST, "type": _condition, "metavar": "COLUMN=VALUE"}
    add("--where", **rows, help="keep only these rows, as with parameter=no2")
    add("--every", type=_word, metavar="PERIOD", help="take means over 10min, 1h, 1D, 1W, 1M or 1Y")
    add("--gaps", choices=("em", "complete", "pairwise", "mean"), help="default: em")
    add("--standardize", **_SWITCH, help="use correlations")
    add("--rank", type=_natural, metavar="R", help="keep R principal components; for many stations")
    add(
        "--shrinkage",
        type=lambda text: text if text == "auto" else _fraction(text),
        metavar="WEIGHT",
        help="from 0 to 1, or auto",
    )

    add = command.add_argument_group(
        "with --coordinates; in a fit, they hold a parameter"
    ).add_argument
    add("--length-scale", type=float, metavar="LENGTH", help="required; in km if geographic")
    add("--kernel", metavar="NAME", help="matern (default), exponential or gaussian")
    add("--nu", type=float, help="the Matern kernel's smoothness (default: 1.5)")
    add("--variance", type=float, help="default: 1")
    add("--geographic", action=BooleanOptionalAction, help="degrees? By default, names decide")

    add = command.add_argument_group(
        "coordinates for --min-distance, the map and the table"
    ).add_argument
    add("--sites", type=_word, metavar="FILE", help="a table with a row for each variable")
    _dialect(add, "sites-")
    _table(add, "sites-")
