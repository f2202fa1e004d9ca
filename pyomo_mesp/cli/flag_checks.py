"""Refusing flags that would be ignored, or that conflict with each other.

FILE is the command's main input file. To *add stations* is to change an existing network, with
``--grid``, ``--candidates`` or ``--close``.
"""

from collections.abc import Sequence
from typing import Any

from pyomo_mesp.cli.arguments import (
    DIALECT,
    ESTIMATION,
    KERNEL,
    MATRIX,
    OBSERVATIONS,
    OTHER_TABLE,
    PREPROCESSING,
    REGION_FILE,
    SEARCH,
    TABLE,
    TRANSFORMS,
    Arguments,
)
from pyomo_mesp.cli.criteria import A_OPTIMAL, CRITERION_INPUTS
from pyomo_mesp.support.errors import InvalidInputError


def _criteria_with(option: str) -> str:
    """The names of the criteria that take this option, joined by "or" for an error message."""
    return " or ".join(name for name, entry in CRITERION_INPUTS.items() if option in entry.options)


def check_flags(args: Arguments) -> None:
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
    """Refuse a missing size or subset, and a size of 0, unless stations are being closed.

    If they are, refuse any other size than 0 without ``--grid`` or ``--candidates``.
    """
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
    """The checks for adding stations and for ``--holdout``, in the form of ``check_flags``."""
    grid_can_be_targets = "targets" in args.criterion_input.options and not args.targets
    return [
        (
            ["grid", "candidates", "close"],
            args.observations and args.sites,
            "needs --observations and --sites",
        ),
        (["within"], args.grid or args.candidates, "needs --grid or --candidates"),
        (
            ["avoid", "min_distance", *["noise"] * (not isinstance(args.noise, str))],
            args.grid or args.candidates or not args.close,
            "is for new sites, so it needs --grid or --candidates",
        ),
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
