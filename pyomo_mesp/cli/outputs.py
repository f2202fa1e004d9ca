"""The command's output files: checking their paths before computing, and writing them after."""

from pathlib import Path

from pyomo_mesp.cli import formats, pictures, terminal
from pyomo_mesp.cli.arguments import Arguments
from pyomo_mesp.cli.formats import Presentation
from pyomo_mesp.io import features, writing
from pyomo_mesp.plots import figures as plots
from pyomo_mesp.support.errors import InvalidInputError

_SUFFIXES = {
    "output": (".json", ".csv", ".tsv", ".xlsx", ".txt", ".geojson", ".gpkg"),
    "run_sheet": (".csv", ".tsv", ".xlsx"),
    "plot": (".png", ".pdf", ".svg"),
}


def _input_paths(args: Arguments) -> list[str]:
    """The paths of all the files that the command reads, which no output may overwrite."""
    others = args.given("constraints", "sites", "candidates", "within", "holdout", "done", "avoid")
    return [*(args.files or ()), *others.values(), *(path for _, path in args.raster or ())]


def check(args: Arguments) -> None:
    """Refuse, before any computing, an output that could not be written afterwards."""
    taken: dict[str, Path] = {}
    for flag, path in args.given("output", "run_sheet", "plot", "checkpoint").items():
        flag = flag.replace("_", "-")
        target = writing.check_output(path, _input_paths(args))
        for other, used in taken.items():
            if target == used or (target.exists() and used.exists() and target.samefile(used)):
                raise InvalidInputError(f"--{other} and --{flag} are the same file. Rename one.")
        taken[flag] = target
    for flag, path in args.given(*_SUFFIXES).items():
        if Path(path).suffix.lower() not in _SUFFIXES[flag]:
            suffixes = ", ".join(_SUFFIXES[flag])
            raise InvalidInputError(f"--{flag.replace('_', '-')} {path} must end in {suffixes}.")
    has_chosen_sites = args.command in ("solve", "evaluate") and (args.sites or args.coordinates)
    suffix = Path(args.output or "").suffix.lower()
    if suffix in (".geojson", ".gpkg") and not has_chosen_sites:
        raise InvalidInputError(
            f"A {suffix} file holds chosen sites, so it needs solve or evaluate, with --sites or "
            "--coordinates."
        )
    if suffix == ".gpkg":
        features.require_geopackage()
    if args.plot:
        plots.require("matplotlib.figure")


def deliver(args: Arguments, answer: Presentation) -> None:
    """Print the result, write any ``--output`` and ``--run-sheet``, and draw any ``--plot``.

    It is printed before it is saved, and is saved even if printing fails. So one failure does not
    lose the result.
    """
    data = formats.as_data(answer)
    text = formats.as_text(answer)
    try:
        terminal.show(writing.to_json(data) if args.json else text)
    finally:
        suffix = Path(args.output or "").suffix.lower()
        if suffix == ".json":
            writing.write_json(args.output, data, _input_paths(args))
        elif suffix == ".geojson":
            collection = features.feature_collection(*formats.as_features(answer))
            writing.write_json(args.output, collection, _input_paths(args))
        elif suffix == ".gpkg":
            with writing.atomic(args.output, _input_paths(args)) as draft:
                features.write_geopackage(draft, *formats.as_features(answer))
        elif suffix == ".txt":
            writing.write_text(args.output, text, _input_paths(args))
        elif suffix:
            table = formats.as_table(answer, args.repeats not in (None, 1))
            writing.write_table(args.output, table, _input_paths(args))
    if answer.run_sheet is not None:
        writing.write_table(args.run_sheet, answer.run_sheet, _input_paths(args))
    if args.plot:
        draw(args, answer)


def draw(args: Arguments, answer: Presentation) -> None:
    """Draw the result, and save the figure to the ``--plot`` file."""
    has_units = args.observations and not args.standardize
    unit = pictures.LOG_UNIT if args.log else "units of the readings" * bool(has_units)
    figure = pictures.figure(answer, bool(args.exact), unit)
    with writing.atomic(args.plot, _input_paths(args)) as draft:
        figure.savefig(draft, dpi=130)
